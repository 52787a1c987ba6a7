"""A `Header` from a protocol and the counters that its readouts really use."""

import re
from collections.abc import Sequence

import numpy as np

from readers.siemens.mdh import AVE, IDA, LIN, PAR, PHS, SEG, SET, SLI, TICK_S, Mdh
from readers.siemens.protocol import COIL_KEYS, Protocol
from readers.siemens.sequences import echo_time_ms, sequence_name
from readers.source import NO_NUCLEUS
from recon_core.model.facts import Parameter, stating
from recon_core.model.geometry import Grid, Shape, as_shape
from recon_core.model.header import Exam, Header, excited_volume_parameters, normalise_nucleus

SAMPLING = {1: "full", 2: "elliptical", 4: "weighted"}
THREE_D = 4  # of sKSpace.ucDimension
MIN_IMAGE_LINES = 32


def is_imaging(protocol: Protocol, samples: int) -> bool:
    points, columns = protocol.integer("sSpecPara.lVectorSize"), protocol.integer("sKSpace.lBaseResolution")
    return not points or (samples < points and samples == 2 * columns and columns >= MIN_IMAGE_LINES)


def exam(protocol: Protocol) -> Exam:
    text = protocol.text
    frame = text("FrameOfReference", "tFrameOfReference", "FrameOfReferenceUID")
    # The frame of reference is stamped with the moment at which the study began.
    began = re.search(r"\.1\.((?:19|20)\d{6})(\d{6})\d{3}\.", frame)
    studies = map(text, ("StudyInstanceUID", "StudyUID", "Study", "StudyLOID"))
    return Exam(
        patient_name=text("tPatientName", "PatientName", "PatientsName"),
        patient_id=text("PatientID", "tPatientID"),
        birth_date=text("PatientBirthDay", "PatientBirthDate"),
        sex={1: "F", 2: "M", 3: "O"}.get(protocol.integer("lPatientSex", "PatientSex"), ""),
        study_uid=next((uid for uid in studies if re.fullmatch(r"[12]\.[\d.]{22,62}", uid)), ""),
        study_date=began[1] if began else "",
        study_time=began[2] if began else "",
        study_description=text("tStudyDescription"),
        frame_of_reference_uid=frame,
        patient_position=text("tPatientPosition", "PatientPosition"),
        body_part=text("tBodyPartExamined"),
        protocol_name=text("tProtocolName", "ProtocolName"),
        sequence_name=sequence_name(protocol),
        institution=text("InstitutionName"),
        manufacturer=text("Manufacturer") or "SIEMENS",
        model=text("ManufacturersModelName"),
        serial_number=text("DeviceSerialNumber"),
        software=text(
            "SoftwareVersions",
            "sProtConsistencyInfo.tMeasuredBaselineString",
            "sProtConsistencyInfo.tBaselineString",
        ),
        receive_coil=text(*COIL_KEYS),
        transmit_coil=text("TransmittingCoil"),
    )


def matrix(protocol: Protocol, counters: np.ndarray) -> Shape:
    """The acquired matrix. Single-voxel and 2D protocols can keep stale sizes on their unused axes."""
    keys = ("lBaseResolution", "lPhaseEncodingLines", "lPartitions")
    sizes = [max(protocol.integer(f"sKSpace.{key}"), 1) for key in keys]
    if not counters[:, PAR].any() and protocol.integer("sKSpace.ucDimension") != THREE_D:
        sizes[2] = 1
    name = sequence_name(protocol).lower()
    if "csi" in name or counters[:, [LIN, PAR, SEG]].any():
        return as_shape(sizes)
    # A sequence of any name may count its encodes elsewhere; only a CSI protocol has a final matrix.
    elsewhere = counters[:, [PHS, *range(IDA, counters.shape[1])]].max() > 1
    encoded = sizes[0] == 1 or (elsewhere and protocol.integer("sSpecPara.lFinalMatrixSizeRead") > 1)
    return as_shape(sizes) if encoded and "svs" not in name else (1, 1, 1)


def slice_boxes(protocol: Protocol, shape: Shape, heads: Sequence[Mdh]) -> dict[int, Grid | None]:
    """The box of each slice counter. Counters follow the order of excitation, so positions match them."""
    if shape == (1, 1, 1) and (voxel := protocol.box("sSpecPara.sVoI")):
        return {head.counters[SLI]: voxel for head in heads}
    positions = {head.counters[SLI]: head.position for head in heads}
    count = min(max(protocol.integer("sSliceArray.lSize"), max(positions) + 1), 256)
    boxes = [protocol.box(f"sSliceArray.asSlice[{i}]", shape) for i in range(count)]
    table = protocol.vector("lScanRegionPos")
    matched = {
        counter: box
        for counter, position in positions.items()
        for box in boxes
        if box and np.allclose(box.centre_mm - table, position, atol=0.05)
    }
    if len(matched) == len(positions) == len(set(positions.values())):
        return dict(matched)
    return {counter: boxes[counter] if counter < count else None for counter in positions}


def repeat_counters(averages: int, is_vb: bool, counters: np.ndarray) -> str:
    """Set counts the averages when Ave stands still: always on VB, and later if it matches their number."""
    sets = len(np.unique(counters[:, SET]))
    in_set = not counters[:, AVE].any() and (is_vb or sets == averages)
    return "average set" if in_set else "average"


def _encoding_problem(protocol: Protocol, samples: int, oversampling: int) -> str:
    sampling = protocol.integer("sSpecPara.lPhaseEncodingType") or 1
    points = protocol.integer("sSpecPara.lVectorSize")
    if sampling not in SAMPLING:
        return f"sSpecPara.lPhaseEncodingType is {sampling}"
    if protocol.integer("sKSpace.ucTrajectory") > 1:
        return "sKSpace.ucTrajectory is not Cartesian"
    if not points <= samples <= 1.25 * oversampling * points + 64:
        return f"readouts have {samples} samples for {points} spectral points"
    return ""


def _spectroscopy_parameters(
    protocol: Protocol, is_vb: bool, counters: np.ndarray, samples: int, shape: Shape
) -> dict[str, Parameter]:
    if is_imaging(protocol, samples):
        return stating(scan_kind="imaging")
    points = protocol.integer("sSpecPara.lVectorSize")
    factor = max(round(protocol.number("flReadoutOSFactor", "ReadoutOSFactor") or 2), 1)
    problem = "" if shape == (1, 1, 1) else _encoding_problem(protocol, samples, factor)
    return stating(
        layout="siemens-vb" if is_vb else "siemens-ve",
        repeat_counters=repeat_counters(protocol.integer("lAverages"), is_vb, counters),
        sampling=SAMPLING.get(protocol.integer("sSpecPara.lPhaseEncodingType") or 1, "unknown"),
        spectral_points=points,
        remove_oversampling=bool(protocol.integer("sSpecPara.ucRemoveOversampling")),
        oversampling=float(factor if samples >= factor * points else 1),
        final_matrix=[protocol.integer(f"sSpecPara.lFinalMatrixSize{a}") for a in ("Read", "Phase", "Slice")],
        unknown_encoding=problem or None,
    ) | excited_volume_parameters(protocol.box("sSpecPara.sVoI"))


def time_of_day(time_stamp: int) -> str | None:
    """A readout's time stamp as HHMMSS, if it is a time of day."""
    seconds = int(time_stamp * TICK_S)
    return f"{seconds // 3600:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}" if 0 < seconds < 86400 else None


def build_header(
    protocol: Protocol, is_vb: bool, signal: Sequence[Mdh], shape: Shape, box: Grid | None
) -> Header:
    counters, first = np.array([head.counters for head in signal]), signal[0]
    notes: list[str] = []
    table = protocol.vector("lScanRegionPos")
    parameters = _spectroscopy_parameters(protocol, is_vb, counters, first.samples, shape) | stating(
        format_version=1,
        table_offset_mm=table if table.any() else None,
        acquisition_time=time_of_day(first.time_stamp),
        duration_s=protocol.number("lTotalScanTimeSec") or None,
    )
    x, y, z = box.fov_mm.tolist() if box else (0.0, 0.0, 0.0)
    repetition_us = protocol.number("alTR[0]")
    nucleus = protocol.text(
        "sTXSPEC.asNucleusInfo[0].tNucleus", "sRXSPEC.asNucleusInfo[0].tNucleus", "ResonantNucleus", "Nucleus"
    )
    if not nucleus:
        notes.append(NO_NUCLEUS)
    return Header(
        frequency_hz=protocol.number("sTXSPEC.asNucleusInfo[0].lFrequency", "lFrequency", "Frequency") or 0.0,
        matrix=shape,
        fov_mm=(x, y, z),
        nucleus=normalise_nucleus(nucleus or "1H"),
        slices=int(counters[:, SLI].max()) + 1,
        echo_time_ms=echo_time_ms(protocol, notes),
        repetition_time_ms=repetition_us / 1e3 if repetition_us else None,
        flip_angle_deg=protocol.number("adFlipAngleDegree[0]"),
        field_t=protocol.number("sProtConsistencyInfo.flNominalB0", "flMagneticFieldStrength"),
        exam=exam(protocol),
        parameters=parameters,
        notes=tuple(notes),
    )
