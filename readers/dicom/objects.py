"""One spectroscopy object: MR Spectroscopy Storage (PS3.3 A.36.3), or Siemens' classic private class."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydicom import Dataset

from readers.dicom.files import attribute, placeholders, read_exam
from readers.dicom.planes import frame_plane, plane, shifted
from readers.image_space import CLASSIC_3D
from readers.source import NO_NUCLEUS, ReadOptions
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, Parameter, excited_volume_parameters, normalise_nucleus

STANDARD, SIEMENS = "1.2.840.10008.5.1.4.1.1.4.2", "1.3.12.2.1107.5.9.1"


@dataclass(frozen=True, eq=False)
class Export:
    """`data` is (frames, rows, columns, time) in our sense of frequency, with a plane for each frame."""

    header: Header
    data: np.ndarray
    planes: list[Grid]
    dwell_s: float
    start_s: float = 0.0
    thickness_mm: float | None = None  # of separately excited slices
    placed: bool = True


def is_spectroscopy(dataset: Dataset) -> bool:
    kind = dataset.get("SOPClassUID")
    return kind == STANDARD or (
        kind == SIEMENS and _private(dataset, 0x29, "NON-IMAGE", 8, "").startswith("SPEC")
    )


def read_object(dataset: Dataset, options: ReadOptions) -> Export:
    return (_standard if dataset.SOPClassUID == STANDARD else _classic)(dataset, options)


def _private(dataset: Dataset, group: int, creator: str, element: int, default: Any = None) -> Any:
    try:
        value = dataset.get_private_item(group, element, f"SIEMENS CSA {creator}").value
    except KeyError:
        return default
    return value.decode("latin-1") if isinstance(default, str) and isinstance(value, bytes) else value


def _optional(value: Any) -> float | None:
    return None if value is None or not np.isfinite(float(value)) else float(value)


def _first(value: Any) -> Any:
    return np.ravel(value)[0] if value is not None and np.size(value) else None


def _samples(raw: bytes | None, fields: Any, notes: list[str], order: str = "<") -> np.ndarray:
    """(frames, rows, columns, time), from either domain."""
    keys = ("NumberOfFrames", "Rows", "Columns", "DataPointColumns")
    frames, rows, columns, points = (int(fields.get(key) or 0) for key in keys)
    if int(fields.get("DataPointRows") or 1) != 1 or fields.get("DataRepresentation", "COMPLEX") != "COMPLEX":
        raise InputError("Only complex spectra with one spectral axis are read. Export the complex FIDs.")
    if min(frames, rows, columns, points) < 1 or len(raw or b"") != 8 * frames * rows * columns * points:
        raise InputError(
            f"The data have {len(raw or b'')} bytes, which is not {columns} × {rows} × {frames} voxels of "
            f"{points} points. Export the file again."
        )
    data = np.frombuffer(raw or b"", f"{order}c8").reshape(frames, rows, columns, points)
    if fields.get("SignalDomainColumns") != "FREQUENCY":
        return data
    notes.append(
        "Frequency-domain data were taken to run from high to low, with the transmitter at point N/2 from 0. "
        "This is unconfirmed on scanner files: check a known peak."
    )
    return np.fft.ifft(data[..., (points // 2 - np.arange(points)) % points]).astype(np.complex64)


def _nucleus(stated: Any, options: ReadOptions, notes: list[str]) -> str:
    if not (name := options.nucleus or stated):
        notes.append(NO_NUCLEUS)
    return normalise_nucleus(str(name or "1H"))


def _slab_box(dataset: Dataset) -> Grid | None:
    """The box where three perpendicular slabs meet."""
    try:
        slabs = list(dataset.VolumeLocalizationSequence)[::-1]
        axes = np.array([slab.SlabOrientation for slab in slabs], float).reshape(3, 3)
        centre = np.linalg.solve(axes, (axes * [slab.MidSlabPosition for slab in slabs]).sum(1))
        return Grid((1, 1, 1), np.array([slab.SlabThickness for slab in slabs]), centre, axes)
    except (AttributeError, ValueError, TypeError, InputError):
        return None


def _standard(dataset: Dataset, options: ReadOptions) -> Export:
    notes: list[str] = []
    order = ">" if dataset.original_encoding[1] is False else "<"
    data = _samples(dataset.get("SpectroscopyData"), dataset, notes, order)
    exam, unknown, comments = read_exam(dataset), placeholders(dataset), str(dataset.get("ImageComments", ""))
    ours, box, single = "mrsinode" in exam.software, _slab_box(dataset), data.shape[1:3] == (1, 1)
    philips = "philips" in exam.manufacturer.lower() and not ours
    if philips and single and box:
        planes = [box] * len(data)
    else:
        planes = [frame_plane(dataset, frame) for frame in range(len(data))]
    if len(data) > 1 and not single and "PerFrameFunctionalGroupsSequence" not in dataset:
        raise InputError("The frames have no positions of their own. Export the original series.")
    if philips or not (single or ours):
        notes.append(
            "The geometry of this kind of DICOM is unconfirmed on scanner files. Check it on a phantom."
        )
    if philips and single and len(data) == 2:
        notes.append(
            "Philips usually stores the water reference as the second frame; it is repetition 1 here."
        )
    parameters: dict[str, Parameter] = excited_volume_parameters(box) if box else {}
    if dataset.get("VolumeLocalizationTechnique") == "SLIM" and ours:
        parameters = {}
        notes.append("This is a compartment's spectrum; its voxel is only the compartment's bounding box.")
    if "PARTIAL scan." in comments:
        parameters["Partial"] = 1
    notes += re.findall(r"PARTIAL scan\.|These spectra lie in a fitted subspace[^.]*\.", comments)
    nucleus = _nucleus(_first(dataset.get("ResonantNucleus")), options, notes)
    ppm = _optional(_first(dataset.get("ChemicalShiftReference")))
    if ppm is not None and (ppm or ours):
        parameters["CentrePpm"] = ppm

    def stated(group: str, keyword: str) -> float | None:
        return None if keyword in unknown else _optional(attribute(dataset, 0, group, keyword))

    header = Header(
        1e6 * (_optional(_first(dataset.get("TransmitterFrequency"))) or 0),
        nucleus=nucleus,
        echo_time_ms=stated("MREcho", "EffectiveEchoTime"),
        repetition_time_ms=stated("MRTimingAndRelatedParameters", "RepetitionTime"),
        flip_angle_deg=stated("MRTimingAndRelatedParameters", "FlipAngle"),
        field_t=_optional(dataset.get("MagneticFieldStrength")),
        exam=exam,
        parameters=parameters,
        notes=tuple(notes),
    )
    width = _optional(_first(dataset.get("SpectralWidth")))
    start = re.search(r"The first sample is at (\S+) ms", comments)
    excited = re.search(r"each excited slice is (\S+) mm", comments)
    thickness_mm = float(excited[1] if excited else planes[0].fov_mm[2])
    return Export(
        header,
        data,
        planes,
        1 / width if width else 0.0,
        1e-3 * float(start[1]) if start else 0.0,
        None if dataset.get("MRSpectroscopyAcquisitionType") == "VOLUME" else thickness_mm,
        not {"ImagePositionPatient", "PixelSpacing"} & set(unknown),
    )


def _classic(dataset: Dataset, options: ReadOptions) -> Export:
    from nibabel.nicom import csareader  # warns on import, so only inside `parsing`

    if not (raw := _private(dataset, 0x29, "HEADER", 0x10)):
        raise InputError("The Siemens CSA header is missing. Export the file again, keeping private tags.")
    tags = {name: tag["items"] for name, tag in csareader.read(raw)["tags"].items() if tag["items"]}
    csa = {name: items[0] for name, items in tags.items()}
    notes: list[str] = []
    data = _samples(_private(dataset, 0x7FE1, "NON-IMAGE", 0x10), csa, notes)
    if csa.get("SignalDomainColumns") == "FREQUENCY":
        raise InputError(
            "Classic Siemens spectra are read only in the time domain. Export the original series."
        )
    keys = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
    position, orientation, spacing = (tags.get(key) for key in keys)
    first = plane(data.shape[2:0:-1], position, orientation, spacing, csa.get("SliceThickness"), corner=True)
    box = None
    size = np.array([csa.get(f"Voi{key}", 0) for key in ("ReadoutFoV", "PhaseFoV", "Thickness")], float)
    if size.min() > 0 and len(tags.get("VoiPosition", ())) == 3:
        box = Grid((1, 1, 1), size, tags["VoiPosition"], first.axes)
    if box and data.shape[:3] == (1, 1, 1):
        first = box
    if len(data) > 1:
        notes.append(CLASSIC_3D)
    header = Header(
        1e6 * (_optional(csa.get("ImagingFrequency")) or 0),
        nucleus=_nucleus(csa.get("ImagedNucleus") or csa.get("ResonantNucleus"), options, notes),
        echo_time_ms=_optional(csa.get("EchoTime")),
        repetition_time_ms=_optional(csa.get("RepetitionTime")),
        flip_angle_deg=_optional(csa.get("FlipAngle")),
        field_t=_optional(csa.get("MagneticFieldStrength")),
        exam=replace(read_exam(dataset), sequence_name=str(csa.get("SequenceName", ""))),
        parameters=excited_volume_parameters(box) if box else {},
        notes=tuple(notes),
    )
    planes = [shifted(first, z * first.fov_mm[2]) for z in range(len(data))]
    return Export(header, data.conj(), planes, 1e-9 * float(csa.get("RealDwellTime", 0)))
