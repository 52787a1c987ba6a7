"""Philips' private spectroscopy class, and the private attributes that its standard objects need too."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import Dataset

from readers.dicom.export import Export, Kind, byte_order, first, nucleus, optional, samples, yes_or_no
from readers.dicom.files import read_exam
from readers.dicom.planes import placeholder_planes
from readers.image_space import stated_averages
from readers.philips.spar import angled_axes, as_voxel
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.facts import stating
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, excited_volume_parameters

STORAGE = "1.3.46.670589.11.0.0.12.1"
# Tags as (group, element) with the creators in their usual blocks, and the type of a value left as bytes.
FREQUENCY_MHZ, NUCLEUS = (0x2001, 0x1083, "S"), (0x2001, 0x1087, "S")
AVERAGES = (0x2001, 0x1088, "S")
VOLUMES, FRAME_DETAILS = (0x2005, 0x1085, ""), (0x2005, 0x140F, "")
SAMPLES, WIDTH_HZ = (0x2005, 0x1270, ""), (0x2005, 0x1357, "i4")
MIX, ECHO_TIME_MS, POINTS = (0x2005, 0x1304, "i2"), (0x2005, 0x1310, "f4"), (0x2005, 0x1315, "i2")
IS_EDITED, EDIT_TYPE = (0x2005, 0x1597, "S"), (0x2005, 0x1598, "S")
ANGLES, SIZES, CENTRE = (0x56, 0x54, 0x55), (0x59, 0x57, 0x58), (0x5C, 0x5A, 0x5B)  # each as lr, ap, fh
EDIT_CONDITIONS = {"0": "OFF", "1": "ON"}  # as spec2nii has them


def _private(dataset: Dataset, tag: tuple[int, int, str]) -> Any:
    """None when absent. A file with implicit types leaves the values that pydicom does not know as bytes."""
    group, element, kind = tag
    creator = f"Philips {'MR ' * (group == 0x2005)}Imaging DD {(element >> 8) - 0x0F:03d}"
    try:
        value = dataset.get_private_item(group, element & 0xFF, creator).value
    except KeyError:
        return None
    if not (kind and isinstance(value, bytes)):
        return value
    return value.decode("latin-1").strip(" \0") if kind == "S" else np.frombuffer(value, f"<{kind}")


def _items(dataset: Dataset, tag: tuple[int, int, str]) -> list[Dataset]:
    return [item for item in _private(dataset, tag) or () if isinstance(item, Dataset)]


def excited_voxel(dataset: Dataset) -> Grid | None:
    """Placed as in a SPAR. Old releases give one slab, whose orientation holds these angles in degrees."""
    volumes = _items(dataset, VOLUMES)
    if len(volumes) != 1:
        return None
    angles, sizes, centre = (
        np.array([optional(_private(volumes[0], (0x2005, 0x1000 + n, "f4"))) for n in elements], float)
        for elements in (ANGLES, SIZES, CENTRE)
    )
    if not (np.isfinite([angles, centre]).all() and sizes.min() > 0):
        return None
    return as_voxel(Grid((1, 1, 1), sizes, centre, angled_axes(angles)))


def is_water(dataset: Dataset) -> bool:
    return bool(optional(_private(dataset, MIX)))


def averages(dataset: Dataset, water: bool) -> int:
    """Of each dynamic. The water only repeats the signal's count, and the standard attribute says 1."""
    return 0 if water else stated_averages(first(_private(dataset, AVERAGES)))


def frame_kind(dataset: Dataset, frame: int, frames: int) -> Kind:
    """Mix 1 is the water reference. Without private attributes, it is the second of two frames."""
    details = _items(dataset, FRAME_DETAILS)[frame:]
    if not details and (groups := dataset.get("PerFrameFunctionalGroupsSequence")):
        details = _items(groups[frame], FRAME_DETAILS)
    if not details or _private(details[0], MIX) is None:
        referenced = dataset.get("WaterReferencedPhaseCorrection") == "YES" and dataset.get("Rows", 1) == 1
        return Kind(water=referenced and (frame, frames) == (1, 2))
    return _kind(details[0], _private(dataset, IS_EDITED) == "Y")


def _kind(details: Dataset, edited: bool) -> Kind:
    step = str(_private(details, EDIT_TYPE))
    if not (edited and step.isdecimal()):
        return Kind(is_water(details))
    return Kind(is_water(details), int(step), edit_condition=EDIT_CONDITIONS.get(step, step))


def read_private(dataset: Dataset, options: ReadOptions) -> Export:
    """One FID. Each dynamic, and the water reference, is an object of its own in the series."""
    notes: list[str] = []
    details = next(iter(_items(dataset, FRAME_DETAILS)), Dataset())
    if max(int(dataset.get(key) or 1) for key in ("Rows", "Columns")) > 1:
        raise InputError("Philips' private class is read only for single voxels. Export the grid as SDAT.")
    if details.get("SignalDomainColumns") == "FREQUENCY":
        raise InputError(
            "Philips' private class is read only in the time domain. Export the original series."
        )
    points = optional(_private(dataset, POINTS)) or details.get("DataPointColumns")
    data = samples(_private(dataset, SAMPLES), {"DataPointColumns": points}, notes, byte_order(dataset))
    voxel, ppm = excited_voxel(dataset), optional(details.get("ChemicalShiftReference"))
    corrected = yes_or_no(details.get("WaterReferencedPhaseCorrection"))
    header = Header(
        1e6 * (optional(_private(dataset, FREQUENCY_MHZ)) or 0),
        nucleus=nucleus(_private(dataset, NUCLEUS), options, notes),
        flip_angle_deg=optional(dataset.get("FlipAngle")),
        field_t=optional(dataset.get("MagneticFieldStrength")),
        exam=replace(read_exam(dataset), receive_coil=str(dataset.get("ReceiveCoilName") or "")),
        parameters=excited_volume_parameters(voxel)
        | stating(eddy_corrected=corrected, stated_centre_ppm=ppm or None),
        notes=tuple(notes),
    )
    kind = _kind(dataset, _private(dataset, IS_EDITED) == "Y")._replace(
        echo_time_ms=optional(_private(dataset, ECHO_TIME_MS)),
        repetition_time_ms=optional(dataset.get("RepetitionTime")),
        averages=averages(dataset, is_water(dataset)),
    )
    width = optional(_private(dataset, WIDTH_HZ))
    planes = [voxel] if voxel else placeholder_planes(data.shape)
    return Export(header, data, planes, [kind], 1 / width if width else 0.0, placed=voxel is not None)
