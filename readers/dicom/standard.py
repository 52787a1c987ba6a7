"""MR Spectroscopy Storage (PS3.3 A.36.3), from any maker."""

import re

import numpy as np
from pydicom import Dataset

from readers.dicom import philips, siemens
from readers.dicom.export import Export, Kind, byte_order, nucleus, optional, samples, yes_or_no
from readers.dicom.files import attribute, placeholders, read_exam
from readers.dicom.planes import Unplaced, frame_plane, placeholder_planes, slab_box, slab_sizes
from readers.image_space import stated_averages
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.facts import Parameter, stating
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, excited_volume_parameters

STORAGE = "1.2.840.10008.5.1.4.1.1.4.2"
UNCONFIRMED = "The geometry of this kind of DICOM is unconfirmed on scanner files. Check it on a phantom."


def read_standard(dataset: Dataset, options: ReadOptions) -> Export:
    notes: list[str] = []
    data = samples(dataset.get("SpectroscopyData"), dataset, notes, byte_order(dataset))
    exam, unknown, comments = read_exam(dataset), placeholders(dataset), str(dataset.get("ImageComments", ""))
    ours, single = "mrsinode" in exam.software, data.shape[1:3] == (1, 1)
    by_philips = "philips" in exam.manufacturer.lower() and not ours
    box = slab_box(dataset) or (philips.excited_voxel(dataset) if by_philips else None)
    planes = [box] * len(data) if by_philips and single and box else _planes(dataset, data.shape, box)
    if not (single or ours):
        notes.append(UNCONFIRMED)

    def stated(frame: int, group: str, keyword: str) -> float | None:
        return None if keyword in unknown else optional(attribute(dataset, frame, group, keyword))

    def counted(frame: int, kind: Kind) -> Kind:
        if by_philips:
            return kind._replace(averages=philips.averages(dataset, kind.water))
        if "NumberOfAverages" in unknown:
            return kind
        return kind._replace(
            averages=stated_averages(attribute(dataset, frame, "MRAverages", "NumberOfAverages"))
        )

    condition = found[1] if ours and (found := re.search(r"[( ]EditCondition ([^,)]+)", comments)) else ""
    kinds = [
        (
            philips.frame_kind(dataset, frame, len(data)) if by_philips else Kind(edit_condition=condition)
        )._replace(
            echo_time_ms=stated(frame, "MREcho", "EffectiveEchoTime"),
            repetition_time_ms=stated(frame, "MRTimingAndRelatedParameters", "RepetitionTime"),
        )
        for frame in range(len(data))
    ]
    kinds = [counted(frame, kind) for frame, kind in enumerate(kinds)]
    header = Header(
        1e6 * (optional(dataset.get("TransmitterFrequency")) or 0),
        nucleus=nucleus(dataset.get("ResonantNucleus"), options, notes),
        flip_angle_deg=stated(0, "MRTimingAndRelatedParameters", "FlipAngle"),
        field_t=optional(dataset.get("MagneticFieldStrength")),
        exam=exam,
        parameters=_parameters(dataset, box, ours, notes),
    )
    if not ours and (whole_ms := siemens.whole_echo_time_ms(dataset, exam.sequence_name, notes)):
        kinds = [kind._replace(echo_time_ms=whole_ms) for kind in kinds]
    width = optional(dataset.get("SpectralWidth"))
    start = re.search(r"The first sample is at (\S+) ms", comments)
    excited = re.search(r"each excited slice is (\S+) mm", comments)
    sliced = planes and dataset.get("MRSpectroscopyAcquisitionType") != "VOLUME"
    return Export(
        header.noting(*notes),
        data,
        planes or placeholder_planes(data.shape),
        kinds,
        1 / width if width else 0.0,
        1e-3 * float(start[1]) if start else 0.0,
        float(excited[1] if excited else planes[0].fov_mm[2]) if sliced else None,
        bool(planes) and not {"ImagePositionPatient", "PixelSpacing"} & set(unknown),
    )


def _planes(dataset: Dataset, shape: tuple[int, ...], box: Grid | None) -> list[Grid]:
    """A plane for each frame, or none. XA30 may state a voxel's size only in its slabs."""
    frames, single, sizes = shape[0], shape[1:3] == (1, 1), slab_sizes(dataset)
    if frames > 1 and not single and "PerFrameFunctionalGroupsSequence" not in dataset:
        raise InputError("The frames have no positions of their own. Export the original series.")
    stand_ins = (sizes[1::-1] if single else None, sizes[2] / (1 if single else frames)) if sizes else ()
    try:
        planes = [frame_plane(dataset, frame, *stand_ins) for frame in range(frames)]
    except Unplaced:
        planes = []
    if single and box and not (planes and _same_extent(planes[0], box)):
        return [box] * frames
    return planes


def _same_extent(voxel: Grid, box: Grid) -> bool:
    return np.allclose(np.abs(voxel.axes @ box.axes.T) @ box.fov_mm, voxel.fov_mm, rtol=0.01)


def _parameters(dataset: Dataset, box: Grid | None, ours: bool, notes: list[str]) -> dict[str, Parameter]:
    comments = str(dataset.get("ImageComments", ""))
    if dataset.get("VolumeLocalizationTechnique") == "SLIM" and ours:
        box = None
        notes.append("This is a compartment's spectrum; its voxel is only the compartment's bounding box.")
    notes += re.findall(r"PARTIAL scan\.|These spectra lie in a fitted subspace[^.]*\.", comments)
    ppm = optional(dataset.get("ChemicalShiftReference"))
    return excited_volume_parameters(box) | stating(
        partial="PARTIAL scan." in comments or None,
        stated_centre_ppm=ppm if ppm or ours else None,
        eddy_corrected=yes_or_no(dataset.get("WaterReferencedPhaseCorrection")),
    )
