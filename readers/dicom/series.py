"""A DICOM image series, classic or enhanced, as one volume."""

from pathlib import Path

import numpy as np
from pydicom import Dataset

from readers.dicom.files import acquisition_order, attribute, find, load, parsing, read_exam, series_name
from readers.dicom.planes import frame_plane, stack
from readers.scans import blaming
from readers.volumes import FIRST_VOLUME
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam
from recon_core.model.volume import SourceImage, Volume

MAX_COMPRESSION = 1000  # pixels for each stored byte
SCOUT_SLICES = 16  # a scout has fewer in each orientation
NOMINAL_THICKNESS_MM = 1.0  # a stack's slices are placed by their positions, whatever their thickness


def read_series(path: Path) -> Volume:
    """`path` is a folder with one series, or a file, which picks its series, orientation and echo.

    Of a cine or any other repeated volume, the first is taken.
    """
    with blaming(path), parsing(path):
        members = _members(path)
        planes, images, moments, origins, exam = [], [], [], [], Exam()
        for member in members:
            dataset = load(member)
            pixels, exam = pixels_of(dataset, member, len(members)), read_exam(dataset)
            for frame, image in enumerate(pixels):
                planes.append(frame_plane(dataset, frame, thickness=NOMINAL_THICKNESS_MM))
                images.append(rescaled(dataset, frame, image))
                moments.append((moment(dataset, frame), acquisition_order(member, dataset), frame))
                origins.append(source_image(dataset, frame))
        chosen, choice = _one_orientation(planes)
        grid, order = stack([planes[index] for index in chosen], equal_repeats=False)
        order = [chosen[repeats] for repeats in order]
        earliest = [min(repeats, key=moments.__getitem__) for repeats in order]
        notes = choice + (FIRST_VOLUME,) * (len(chosen) > len(earliest))
        volume = np.stack([images[index] for index in earliest], -1)
        sources = tuple(origins[index] for index in earliest)
        return Volume(volume, grid.affine, path.name, notes=notes, exam=exam, sources=sources)


def _one_orientation(planes: list[Grid]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Of a three-plane localizer the transverse slices, and of a volume with its scout the volume."""
    stacks: list[list[int]] = []
    for index, plane in enumerate(planes):
        own = next((own for own in stacks if np.allclose(planes[own[0]].axes, plane.axes, atol=2e-3)), None)
        if own is not None:
            own.append(index)
        elif len(stacks) < 3:
            stacks.append([index])
        else:
            raise InputError("The series has more than three orientations. Name one file of the right one.")
    best = max(stacks, key=lambda own: (len(own) // SCOUT_SLICES, abs(planes[own[0]].axes[2, 2])))
    name = ("sagittal", "coronal", "transverse")[np.argmax(np.abs(planes[best[0]].axes[2]))]
    note = (
        f"The anatomy has {len(stacks)} orientations, as a localizer has. The {name} one was used. "
        "For another, name one of its files."
    )
    return np.array(best), (note,) * (len(stacks) > 1)


def source_image(dataset: Dataset, frame: int) -> SourceImage:
    keywords = ("SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID")
    series, kind, instance = (str(dataset.get(keyword) or "") for keyword in keywords)
    return SourceImage(
        series, kind, instance, frame + 1 if int(dataset.get("NumberOfFrames") or 1) > 1 else 0
    )


def rescaled(dataset: Dataset, frame: int, image: np.ndarray) -> np.ndarray:
    """A frame's stored pixels as values: (columns, rows)."""
    slope = attribute(dataset, frame, "PixelValueTransformation", "RescaleSlope") or 1
    offset = attribute(dataset, frame, "PixelValueTransformation", "RescaleIntercept") or 0
    return image.T.astype(np.float32) * float(slope) + float(offset)


def moment(dataset: Dataset, frame: int) -> tuple[float, ...]:
    """Where an image lies in a cine or a dynamic series."""
    stated = (
        dataset.get("TemporalPositionIdentifier"),
        attribute(dataset, frame, "FrameContent", "TemporalPositionIndex"),
        dataset.get("TriggerTime"),
        attribute(dataset, frame, "CardiacSynchronization", "NominalCardiacTriggerDelayTime"),
    )
    return tuple(float(value or 0) for value in stated)


def _is_image(dataset: Dataset) -> bool:
    oriented = attribute(dataset, 0, "PlaneOrientation", "ImageOrientationPatient")
    return "BitsAllocated" in dataset and oriented is not None


def _alike(a: Dataset, b: Dataset) -> bool:
    return all(a.get(key) == b.get(key) for key in ("SeriesInstanceUID", "EchoNumbers", "ImageType"))


def _parallel(a: Dataset, b: Dataset) -> bool:
    first, second = (
        np.array(attribute(d, 0, "PlaneOrientation", "ImageOrientationPatient"), float) for d in (a, b)
    )
    return np.allclose(first, second, atol=1e-3)


def _members(path: Path) -> list[Path]:
    named = None if path.is_dir() else load(path, pixels=False)
    if named is not None and not _is_image(named):
        raise InputError("This is not an image with a position in the patient. Give an MR image.")
    if named is not None and int(named.get("NumberOfFrames") or 1) > 1:
        return [path]
    paths = find(path)[0] if named is None else sorted({path, *find(path.parent, recursive=False)[0]})
    images = {p: d for p in paths if _is_image(d := load(p, pixels=False))}
    if not images:
        raise InputError("The folder holds no DICOM images. Give the folder of an image series.")
    model = next(iter(images.values())) if named is None else named
    members = [p for p, d in images.items() if _alike(d, model) and (named is None or _parallel(d, model))]
    if named is not None and (position := named.get("TemporalPositionIdentifier")):
        return [p for p in members if images[p].get("TemporalPositionIdentifier") == position]
    if named is None and len(members) < len(images):
        names = ", ".join(sorted({series_name(d) for d in images.values()})[:6])
        raise InputError(
            f"The folder holds several series or echoes ({names}). Name one file of the right one."
        )
    return members


def pixels_of(dataset: Dataset, path: Path, files: int) -> np.ndarray:
    """(frames, rows, columns)."""
    if dataset.get("SamplesPerPixel", 1) != 1 or "MOSAIC" in dataset.get("ImageType", ""):
        raise InputError("Colour and mosaic images are not read. Convert the series to NIfTI.")
    shape = (int(dataset.get("NumberOfFrames") or 1), int(dataset.Rows), int(dataset.Columns))
    size, syntax = shape[0] * shape[1] * shape[2], dataset.file_meta.TransferSyntaxUID
    if size > len(dataset.PixelData) * (MAX_COMPRESSION if syntax.is_compressed else 1):
        raise InputError(f"{path.name} holds fewer pixels than it states. Copy it again.")
    require_memory(10 * size * files, "This series", "Give a smaller one")
    try:
        return dataset.pixel_array.reshape(shape)
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{syntax.name} cannot be decoded. Export the series uncompressed.") from None
