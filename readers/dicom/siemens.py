"""Siemens' classic private class (IMA), and the protocol that its exports of every release carry."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import Dataset

from readers.dicom.export import Export, Kind, nucleus, optional, samples, yes_or_no
from readers.dicom.files import read_exam
from readers.dicom.planes import Unplaced, placeholder_planes, plane, shifted
from readers.image_space import CLASSIC_3D, stated_averages
from readers.siemens.protocol import Protocol
from readers.siemens.sequences import echo_time_ms, has_split_echo_time, notes_without_protocol, sequence_name
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.facts import stating
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, excited_volume_parameters

STORAGE = "1.3.12.2.1107.5.9.1"
PROTOCOL_GROUPS = (0x0021, 0x0029)  # XA, and earlier releases


def is_classic_spectroscopy(dataset: Dataset) -> bool:
    kind = _private(dataset, 0x29, "NON-IMAGE", 8, "") if dataset.get("SOPClassUID") == STORAGE else ""
    return bool(kind.startswith("SPEC"))


def _private(dataset: Dataset, group: int, creator: str, element: int, default: Any = None) -> Any:
    try:
        value = dataset.get_private_item(group, element, f"SIEMENS CSA {creator}").value
    except KeyError:
        return default
    return value.decode("latin-1") if isinstance(default, str) and isinstance(value, bytes) else value


def embedded_protocol(dataset: Dataset) -> Protocol | None:
    """The protocol, unless an anonymiser has removed it."""
    groups = [dataset, *(dataset.get("SharedFunctionalGroupsSequence") or ())]
    elements = (e for own in groups for group in PROTOCOL_GROUPS for e in own.group_dataset(group).iterall())
    for element in elements:
        if isinstance(element.value, bytes) and b"### ASCCONV BEGIN" in element.value:
            return Protocol(element.value.decode("latin-1"))
    return None


def whole_echo_time_ms(dataset: Dataset, name: str, notes: list[str]) -> float | None:
    """The echo time of a sequence whose exports state only its first part; None for any other."""
    if (protocol := embedded_protocol(dataset)) is None or not sequence_name(protocol):
        notes += notes_without_protocol(name)
        return None
    return echo_time_ms(protocol, notes) if has_split_echo_time(protocol) else None


def read_classic(dataset: Dataset, options: ReadOptions) -> Export:
    from nibabel.nicom import csareader  # warns on import, so only inside `parsing`

    if not (raw := _private(dataset, 0x29, "HEADER", 0x10)):
        raise InputError("The Siemens CSA header is missing. Export the file again, keeping private tags.")
    tags = {name: tag["items"] for name, tag in csareader.read(raw)["tags"].items() if tag["items"]}
    csa = {name: items[0] for name, items in tags.items()}
    notes: list[str] = []
    data = samples(_private(dataset, 0x7FE1, "NON-IMAGE", 0x10), csa, notes)
    if csa.get("SignalDomainColumns") == "FREQUENCY":
        raise InputError(
            "Classic Siemens spectra are read only in the time domain. Export the original series."
        )
    planes, box = _geometry(tags, data.shape)
    notes += [CLASSIC_3D] * (len(data) > 1)
    name = str(csa.get("SequenceName", ""))
    echo_ms = whole_echo_time_ms(dataset, name, notes) or optional(csa.get("EchoTime"))
    header = Header(
        1e6 * (optional(csa.get("ImagingFrequency")) or 0),
        nucleus=nucleus(csa.get("ImagedNucleus") or csa.get("ResonantNucleus"), options, notes),
        flip_angle_deg=optional(csa.get("FlipAngle")),
        field_t=optional(csa.get("MagneticFieldStrength")),
        exam=replace(read_exam(dataset), sequence_name=name),
        parameters=excited_volume_parameters(box)
        | stating(eddy_corrected=yes_or_no(csa.get("WaterReferencedPhaseCorrection"))),
        notes=tuple(notes),
    )
    kind = Kind(echo_time_ms=echo_ms, repetition_time_ms=optional(csa.get("RepetitionTime")))
    kinds = [kind._replace(averages=stated_averages(csa.get("NumberOfAverages")))] * len(data)
    dwell_s = 1e-9 * float(csa.get("RealDwellTime", 0))
    return Export(
        header, data.conj(), planes or placeholder_planes(data.shape), kinds, dwell_s, placed=bool(planes)
    )


def _geometry(tags: dict[str, list[Any]], shape: tuple[int, ...]) -> tuple[list[Grid], Grid | None]:
    """A plane for each frame, or none; and the excited volume, which places a single voxel."""
    size = np.array([tags.get(f"Voi{key}", [0])[0] for key in ("ReadoutFoV", "PhaseFoV", "Thickness")], float)
    centre = tags.get("VoiPosition", [])
    excited = size.min() > 0 and len(centre) == 3
    position, spacing = tags.get("ImagePositionPatient"), tags.get("PixelSpacing")
    orientation, thickness = tags.get("ImageOrientationPatient"), tags.get("SliceThickness", [None])[0]
    if is_voxel := excited and shape[:3] == (1, 1, 1):
        position, spacing, thickness = centre, size[1::-1].tolist(), size[2]
    try:
        first = plane(shape[2:0:-1], position, orientation, spacing, thickness, corner=not is_voxel)
    except Unplaced:
        return [], None
    box = Grid((1, 1, 1), size, np.array(centre), first.axes) if excited else None
    return [shifted(first, z * first.fov_mm[2]) for z in range(shape[0])], box
