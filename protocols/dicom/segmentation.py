"""A mask as a binary Segmentation object (DICOM PS3.3 A.51).

Written with pydicom alone: highdicom needs source images, which a NIfTI mask has not, and its import and
first object take half a second. The tests read these objects with it.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import SegmentationStorage

from protocols.dicom.common import Study, decimal, decimals, item, new_uid, put, text, valid_uid
from protocols.dicom.mask_slices import MaskSlices, mask_slices
from recon_core import VERSION
from recon_core.compartments.masks import MAX_LABELS
from recon_core.errors import InputError
from recon_core.model.geometry import transform
from recon_core.model.volume import SourceImage, Volume

MAX_BYTES, MAX_SIDE = 1 << 29, 0xFFFF
Code = tuple[str, str, str]
TISSUE = ("85756007", "SCT", "Tissue")
ANATOMY = ("123037004", "SCT", "Anatomical Structure")
ALTERED = ("49755003", "SCT", "Morphologically Altered Structure")
# The category and type of a segment, by its whole name. Any other is plain tissue: a code is no guess.
KINDS = {
    "brain": (ANATOMY, ("12738006", "SCT", "Brain")),
    "scalp": (ANATOMY, ("41695006", "SCT", "Scalp")),
    "heart": (ANATOMY, ("80891009", "SCT", "Heart")),
    "lesion": (ALTERED, ("52988006", "SCT", "Lesion")),
    "tumou?r": (ALTERED, ("108369006", "SCT", "Neoplasm")),
}
SEGMENTATION = ("113076", "DCM", "Segmentation")
SOURCE = ("121322", "DCM", "Source image for image processing operation")
Frame = tuple[int, int]  # a label and a slice


def segmentation_object(study: Study, mask: Volume, anatomy: Volume | None = None) -> Dataset:
    """The labels but 0 as segments 1, 2, … in ascending order. Raises `InputError` if DICOM cannot hold them.

    It refers to the anatomy's images if they are DICOM, of the same study and frame of reference.
    """
    anatomy = anatomy if anatomy and _can_refer(study, anatomy) else None
    slices = mask_slices(mask, anatomy)
    planes = np.ascontiguousarray(slices.labels.T)
    frames = _frames(planes)
    labels = sorted({label for label, _ in frames})
    study = study.last_series("segmentation")
    dataset = study.start(SegmentationStorage, "segmentation", 1)
    study.place(dataset)
    put(
        dataset,
        Modality="SEG",
        ImageType=["DERIVED", "PRIMARY"],
        ContentLabel="MASK",
        ContentDescription="The mask that was used for the spectra",
        ContentCreatorName="",
        SegmentationType="BINARY",
        SegmentsOverlap="NO",
        SegmentSequence=[_segment(number, label, mask) for number, label in enumerate(labels, start=1)],
        LossyImageCompression="00",
        SharedFunctionalGroupsSequence=_shared_groups(slices),
    )
    _add_dimensions(dataset)
    _add_pixels(dataset, planes, frames)
    _add_frame_groups(dataset, slices, frames, labels)
    if anatomy:
        _add_references(dataset, slices.sources or anatomy.sources, related_only=not slices.sources)
    sheared = "Its grid is sheared, so it was resampled by nearest neighbour." * slices.resampled
    study.comment(dataset, "The mask that was used.", sheared)
    return dataset


def _can_refer(study: Study, anatomy: Volume) -> bool:
    exam, sources = anatomy.exam, anatomy.sources
    if not (exam and sources) or study.header.anonymized:
        return False
    uids = {uid for source in sources for uid in (source.series_uid, source.class_uid, source.uid)}
    same = (exam.study_uid, exam.frame_of_reference_uid) == (study.study_uid, study.frame_uid)
    return same and all(map(valid_uid, uids))


def _frames(planes: np.ndarray) -> list[Frame]:
    """Those that are not empty, by label. The first and last slices always have one, to keep the extent."""
    found = set()
    for z, plane in enumerate(planes.reshape(len(planes), -1)):
        runs = np.append(plane[:-1][plane[:-1] != plane[1:]], plane[-1])
        found |= {(int(label), z) for label in np.unique(runs) if label}
    if not 0 < len({label for label, _ in found}) <= MAX_LABELS:
        raise InputError(f"It must have 1 to {MAX_LABELS} labels besides 0.")
    if len(found) * planes[0].size > 8 * MAX_BYTES or max(planes.shape[1:]) > MAX_SIDE:
        raise InputError(f"It would be past the limit of {MAX_BYTES >> 20} MiB, or {MAX_SIDE} pixels a side.")
    ends = {0, len(planes) - 1} - {z for _, z in found}
    return sorted(found | {(min(found)[0], z) for z in ends})


def _coded(code: Code) -> Dataset:
    return item(CodeValue=code[0], CodingSchemeDesignator=code[1], CodeMeaning=code[2])


def _segment(number: int, label: int, mask: Volume) -> Dataset:
    name = text(mask.label_names.get(label, "")) or f"label {label}"
    kinds = (kind for pattern, kind in KINDS.items() if re.fullmatch(pattern, name, re.I))
    category, kind = next(kinds, (TISSUE, TISSUE))
    automatic = label in mask.automatic
    origin = "segmented automatically by mrsinode" if automatic else "as drawn or given by the user"
    return item(
        SegmentNumber=number,
        SegmentLabel=name,
        SegmentDescription=f"Label {label} of the mask, {origin}",
        SegmentAlgorithmType="AUTOMATIC" if automatic else "MANUAL",
        **({"SegmentAlgorithmName": f"mrsinode {VERSION}"} if automatic else {}),
        SegmentedPropertyCategoryCodeSequence=_coded(category),
        SegmentedPropertyTypeCodeSequence=_coded(kind),
        RecommendedDisplayCIELabValue=_colour(label),
    )


def _colour(label: int) -> list[int]:
    """Hues a golden angle apart, in DICOM's scaling of L*, a* and b*."""
    angle = np.radians(200 + 137.5 * label)
    a, b = 50 * np.cos(angle), 50 * np.sin(angle)
    return [round(0.7 * 0xFFFF), round((a + 128) * 257), round((b + 128) * 257)]


def _shared_groups(slices: MaskSlices) -> Dataset:
    step_mm = decimal(slices.spacing_mm[2])
    return item(
        PlaneOrientationSequence=item(ImageOrientationPatient=decimals(slices.axes[:2].ravel().round(9))),
        PixelMeasuresSequence=item(
            PixelSpacing=decimals(slices.spacing_mm[1::-1]),
            SliceThickness=step_mm,
            SpacingBetweenSlices=step_mm,
        ),
    )


def _add_dimensions(dataset: Dataset) -> None:
    uid = new_uid()
    dataset.DimensionOrganizationSequence = [item(DimensionOrganizationUID=uid)]
    dataset.DimensionIndexSequence = [
        item(
            DimensionOrganizationUID=uid,
            DimensionIndexPointer=Tag(keyword),
            FunctionalGroupPointer=Tag(group),
            DimensionDescriptionLabel=keyword,
        )
        for keyword, group in (
            ("ReferencedSegmentNumber", "SegmentIdentificationSequence"),
            ("ImagePositionPatient", "PlanePositionSequence"),
        )
    ]


def _add_pixels(dataset: Dataset, planes: np.ndarray, frames: list[Frame]) -> None:
    """Frames follow each other without padding, so eight of them end on a byte."""
    bits = b"".join(
        np.packbits([planes[z] == label for label, z in frames[n : n + 8]], bitorder="little").tobytes()
        for n in range(0, len(frames), 8)
    )
    put(dataset, NumberOfFrames=len(frames), Rows=planes.shape[1], Columns=planes.shape[2])
    put(dataset, SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", PixelRepresentation=0)
    put(dataset, BitsAllocated=1, BitsStored=1, HighBit=0)
    dataset.add_new("PixelData", "OB", bits + bytes(len(bits) % 2))


def _add_frame_groups(dataset: Dataset, slices: MaskSlices, frames: list[Frame], labels: list[int]) -> None:
    ranks = {z: rank for rank, z in enumerate(sorted({z for _, z in frames}), start=1)}
    segments = {label: item(ReferencedSegmentNumber=number) for number, label in enumerate(labels, start=1)}
    places = {
        z: item(ImagePositionPatient=decimals(transform(slices.affine, np.array([0, 0, z])))) for z in ranks
    }
    derived = dict(enumerate(_derivations(slices.sources)))
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            FrameContentSequence=item(
                DimensionIndexValues=[segments[label].ReferencedSegmentNumber, ranks[z]]
            ),
            PlanePositionSequence=places[z],
            SegmentIdentificationSequence=segments[label],
            **derived.get(z, {}),
        )
        for label, z in frames
    ]


def _instance(source: SourceImage) -> Dataset:
    return item(ReferencedSOPClassUID=source.class_uid, ReferencedSOPInstanceUID=source.uid)


def _derivations(sources: Sequence[SourceImage]) -> Iterator[dict[str, Dataset]]:
    """The functional group that names each image."""
    purpose, method = _coded(SOURCE), _coded(SEGMENTATION)
    for source in sources:
        image = put(
            _instance(source), PurposeOfReferenceCodeSequence=purpose, SpatialLocationsPreserved="YES"
        )
        if source.frame:
            image.ReferencedFrameNumber = source.frame
        yield {"DerivationImageSequence": item(DerivationCodeSequence=method, SourceImageSequence=image)}


def _add_references(dataset: Dataset, sources: Sequence[SourceImage], related_only: bool) -> None:
    """Images on another grid than the mask's are only related: it may not have been made on them."""
    instances = [_instance(source) for source in {source.uid: source for source in sources}.values()]
    series = item(SeriesInstanceUID=sources[0].series_uid, ReferencedInstanceSequence=instances)
    dataset.ReferencedSeriesSequence = [series]
    if related_only:
        dataset.ReferencedImageSequence = instances
