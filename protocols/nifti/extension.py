"""The JSON header extension of NIfTI-MRS (Clarke et al., Magn Reson Med 88:2358, 2022)."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from recon_core import DISCLAIMER, VERSION
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.header import Header
from recon_core.model.loops import DYNAMIC, STANDARD_KEYS
from recon_core.model.spectra import Spectra

REPEATS = ("repetition", "average")  # the counters that are dynamics, unless the scan says otherwise
EXAM_KEYS = {
    "Manufacturer": "manufacturer", "ManufacturersModelName": "model", "DeviceSerialNumber": "serial_number",
    "SoftwareVersions": "software", "InstitutionName": "institution", "TxCoil": "transmit_coil",
    "RxCoil": "receive_coil", "SequenceName": "sequence_name", "ProtocolName": "protocol_name",
    "PatientPosition": "patient_position", "PatientName": "patient_name", "PatientID": "patient_id",
    "PatientDoB": "birth_date", "PatientSex": "sex",
}  # fmt: skip


def _user(value: Any, description: str) -> dict[str, Any]:
    return {"Value": value, "Description": description}


def _user_fields(spectra: Spectra, header: Header) -> dict[str, Any]:
    """What NIfTI-MRS has no standard key for, where it applies. Anonymisers remove the `private_` ones."""
    fields = {
        "private_FrameOfReferenceUID": (header.exam.frame_of_reference_uid, "DICOM frame of reference"),
        "private_StudyInstanceUID": (header.exam.study_uid, "DICOM study"),
        "private_ScansUsed": (header.scans_used, "Other scans of the examination that went into these"),
        "MultiSliceThickness": (
            not spectra.compartments and spectra.grid.thickness_mm,
            "Of each separately excited slice, in mm",
        ),
        "Modelled": (
            bool(spectra.modelled),
            "The signals lie in a fitted subspace; their visible noise is no guide to their error",
        ),
        "NumberOfAverages": (
            round(spectra.averages) if header.averages_each else 0,
            "The excitations in each spectrum, as mrsinode wrote it; of the most repeated encode in a grid",
        ),
        "FirstOrderPhase": (spectra.first_order_deg, "Added across the spectral width, in degrees"),
        "EddyCorrectedBySource": (header.eddy_corrected, "Eddy currents were corrected before export"),
        "CoarserThanScan": (spectra.coarse, "This water reference has a lower resolution than its scan"),
        "Localisation": (header.localisation, "As the pulses of the Pulseq sequence show it"),
        "EchoIntervalsMs": (header.echo_intervals_ms.tolist(), "The length of each of its spin echoes"),
        "EditingPulses": (header.editing_pulses, "The number of its editing pulses"),
        "PlaceholderGeometry": (
            bool(not header.geometry_known or min(header.fov_mm) <= 0),
            "The source lacks the position, orientation or voxel size",
        ),
    }
    return {key: _user(value, description) for key, (value, description) in fields.items() if value}


def extension(spectra: Spectra, header: Header, automatic: str = "") -> dict[str, Any]:
    """`automatic` says which of the mask and the tissues were segmented automatically."""
    now = datetime.now().isoformat(timespec="milliseconds")
    meta: dict[str, Any] = {
        "SpectrometerFrequency": [spectra.frequency_hz / 1e6],
        "ResonantNucleus": [spectra.nucleus],
        "SpectralWidth": 1 / spectra.dwell_s,
        "SpecFreqChemShift": spectra.centre_ppm,
        "kSpace": [False, False, False],
        "ConversionMethod": f"mrsinode {VERSION}. {DISCLAIMER}",
        "ConversionTime": now,
        "ProcessingApplied": [
            {"Time": now, "Program": "mrsinode", "Version": VERSION, "Method": s} for s in spectra.steps
        ],
    }
    for key, value, scale in (
        ("EchoTime", header.echo_time_ms, 1e3),
        ("RepetitionTime", header.repetition_time_ms, 1e3),
        ("MixingTime", header.mixing_time_ms, 1e3),
        ("ExcitationFlipAngle", header.flip_angle_deg, 1),
        ("AcquisitionStartTime", spectra.start_s or None, 1),
    ):
        if value is not None:
            meta[key] = value / scale
    meta |= {key: getattr(header.exam, name) for key, name in EXAM_KEYS.items() if getattr(header.exam, name)}
    if header.edit_condition:
        meta["EditCondition"] = [header.edit_condition]
    meta |= _user_fields(spectra, header)
    if automatic:
        meta["AutomaticSegmentation"] = _user(automatic, "What mrsinode segmented from the anatomy")
    if voi := header.excited_volume():
        meta["VOI"] = (LPS_TO_RAS @ voi.affine).tolist()
    for number, (tag, info, described) in enumerate(_dimensions(spectra), start=5):
        meta |= {f"dim_{number}": tag, f"dim_{number}_info": info, f"dim_{number}_header": described}
    pulses = {name: pulse for own in spectra.dimensions for name, pulse in own.loop.pulses.items()}
    return meta | ({"EditPulse": pulses} if pulses else {})


def _dimensions(spectra: Spectra) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The tag, name and values of each axis after time. No tag may be used twice."""
    spare, used = iter(("DIM_USER_0", "DIM_USER_1", "DIM_USER_2")), {""}
    if compartments := spectra.compartments:
        labels = _user(list(compartments.labels), "The compartment's value in the mask")
        names = _user(list(compartments.names), "The compartment's name")
        yield next(spare), "compartment", {"Label": labels, "Name": names}
    present = [dimension.name for dimension in spectra.dimensions]
    dynamic = next((name for name in REPEATS if name in present), None)
    for dimension in spectra.dimensions:
        loop = dimension.loop
        tag = loop.tag or (DYNAMIC if dimension.name == dynamic else "")
        described = {
            key: values if key in STANDARD_KEYS else _user(values, loop.descriptions.get(key, key))
            for key, values in loop.steps.items()
        }
        described["Counter"] = _user(list(dimension.values), f"The {dimension.name} counter")
        yield next(spare) if tag in used else tag, dimension.name, described
        used.add(tag)
