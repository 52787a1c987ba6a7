"""Writing NIfTI-MRS and plain NIfTI volumes."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from recon_core import DISCLAIMER, VERSION
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

MRS_EXTENSION_CODE = 44
EXAM_KEYS = {
    "Manufacturer": "manufacturer", "ManufacturersModelName": "model", "DeviceSerialNumber": "serial_number",
    "SoftwareVersions": "software", "InstitutionName": "institution", "TxCoil": "transmit_coil",
    "RxCoil": "receive_coil", "SequenceName": "sequence_name", "ProtocolName": "protocol_name",
    "PatientPosition": "patient_position", "PatientName": "patient_name", "PatientID": "patient_id",
    "PatientDoB": "birth_date", "PatientSex": "sex",
}  # fmt: skip


def _placed(image: Any) -> Any:
    """The image with its affine as both qform and sform, in scanner millimetres."""
    image.set_qform(image.affine, code="scanner")
    image.set_sform(image.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image


def write_volume(path: Path, data: np.ndarray, affine_lps: np.ndarray) -> None:
    import nibabel

    nibabel.save(_placed(nibabel.Nifti1Image(data, LPS_TO_RAS @ affine_lps)), path)


def write_spectra(path: Path, spectra: Spectra, header: Header) -> None:
    """Time-domain NIfTI-MRS: (read, phase, slice, t), or (1, 1, 1, t, compartments), then any other loops.

    The standard stores the complex conjugate of our signals.
    """
    import nibabel

    loops = [len(d.values) for d in spectra.dimensions]
    data = np.moveaxis(spectra.data, 0, -1)
    grid = spectra.grid
    if spectra.compartments:
        data, grid = data.swapaxes(0, 1)[None, None, None], grid.with_shape((1, 1, 1))
    data = np.conjugate(data.reshape(*data.shape[:-1], *loops), dtype=np.complex64, order="F")
    if data.ndim > 7:
        raise InputError("NIfTI-MRS holds at most three loops. Merge some with --set collect.average=NAME.")
    image = _placed(nibabel.Nifti2Image(data, LPS_TO_RAS @ grid.affine))
    image.header["pixdim"][4] = spectra.dwell_s
    image.header["intent_name"] = b"mrs_v0_11"
    content = json.dumps(_metadata(spectra, header), default=np.generic.item).encode()
    content += b" " * (-(len(content) + 8) % 16)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(MRS_EXTENSION_CODE, content))
    nibabel.save(image, path)


def _user(value: Any, description: str) -> dict[str, Any]:
    return {"Value": value, "Description": description}


def _user_fields(spectra: Spectra, header: Header) -> dict[str, Any]:
    """What NIfTI-MRS has no standard key for, where it applies."""
    fields = {
        "FrameOfReferenceUID": (header.exam.frame_of_reference_uid, "DICOM frame of reference"),
        "StudyInstanceUID": (header.exam.study_uid, "DICOM study"),
        "MultiSliceThickness": (
            not spectra.compartments and spectra.grid.thickness_mm,
            "Of each separately excited slice, in mm",
        ),
        "Modelled": (
            bool(spectra.modelled),
            "The signals lie in a fitted subspace; their visible noise is no guide to their error",
        ),
        "FirstOrderPhase": (spectra.first_order_deg, "Added across the spectral width, in degrees"),
        "EddyCorrectedBySource": (header.eddy_corrected, "Eddy currents were corrected before export"),
        "CoarserThanScan": (spectra.coarse, "This water reference has a lower resolution than its scan"),
        "PlaceholderGeometry": (
            bool(not header.geometry_known or min(header.fov_mm) <= 0),
            "The source lacks the position, orientation or voxel size",
        ),
    }
    return {key: _user(value, description) for key, (value, description) in fields.items() if value}


def _metadata(spectra: Spectra, header: Header) -> dict[str, Any]:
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
        ("ExcitationFlipAngle", header.flip_angle_deg, 1),
        ("AcquisitionStartTime", spectra.start_s or None, 1),
    ):
        if value is not None:
            meta[key] = value / scale
    meta |= {key: getattr(header.exam, name) for key, name in EXAM_KEYS.items() if getattr(header.exam, name)}
    meta |= _user_fields(spectra, header)
    if voi := header.excited_volume():
        meta["VOI"] = (LPS_TO_RAS @ voi.affine).tolist()
    user_tags = iter(("DIM_USER_0", "DIM_USER_1", "DIM_USER_2"))
    loops: list[tuple[str, str, dict[str, Any]]] = []
    if compartments := spectra.compartments:
        described = {
            "Label": _user(list(compartments.labels), "The compartment's value in the mask"),
            "Name": _user(list(compartments.names), "The compartment's name"),
        }
        loops.append((next(user_tags), "compartment", described))
    for dimension in spectra.dimensions:
        tag = "DIM_DYN" if dimension.name == "repetition" else next(user_tags)
        described = {"Counter": _user(list(dimension.values), f"The {dimension.name} counter")}
        loops.append((tag, dimension.name, described))
    for number, (tag, info, described) in enumerate(loops, start=5):
        meta |= {f"dim_{number}": tag, f"dim_{number}_info": info, f"dim_{number}_header": described}
    return meta
