"""DICOM Segmentation: binary, fractional or a label map."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np
from pydicom import Dataset
from pydicom.encaps import generate_frames
from pydicom.pixels import iter_pixels
from pydicom.uid import JPEG2000TransferSyntaxes, JPEGLSTransferSyntaxes

from readers.dicom.files import attribute, read_exam
from readers.masks.contours import distinct, plane_limits
from readers.masks.structures import MARGIN_MM, Choice, Structures, dicom_name, require_held
from recon_core.compartments.regions import cropped, moved, require_size
from recon_core.errors import InputError
from recon_core.model.volume import Volume

MAX_FRAMES = 100_000
MAX_PIXELS = 1 << 33  # of all frames: 32,768 of 512 × 512
DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
SAME_PLANE_MM = 0.02
OFF_LATTICE = 0.05  # of a step, allowed for rounded positions
UNEVEN_STEP_MM = 0.5  # at which unevenly spaced frames are sampled
UNSTATED_THICKNESS_MM = 1.0


def read_seg(dataset: Dataset, name: str, choice: Choice) -> Structures:
    count, columns, rows = int(dataset.get("NumberOfFrames") or 1), int(dataset.Columns), int(dataset.Rows)
    require_size((columns, rows))
    if count > MAX_FRAMES or count * columns * rows > MAX_PIXELS:
        raise InputError(f"{count} frames of {columns} × {rows} are past the limit. Export fewer segments.")
    if len(dataset.get("PerFrameFunctionalGroupsSequence") or [None]) != count or "PixelData" not in dataset:
        raise InputError("Its frames or their positions are missing. Export it again from MR or CT images.")
    is_map = str(dataset.get("SegmentationType")).upper() == "LABELMAP"
    names = _names(dataset, is_map)
    chosen = choice.among(names)
    affine, shape, corners, depths = _lattice(dataset, count)
    require_size(shape)
    pieces: dict[int, list[Volume]] = {number: [] for number in chosen}
    held = 0
    for frame, pixels in zip(range(count), _frames(dataset, count), strict=True):
        for number, share in _segments(dataset, frame, pixels.T, is_map):
            if number not in names:
                raise InputError(f"A frame holds segment {number}, which is not described. Export it again.")
            if number in chosen and share.any():
                piece = cropped(Volume(share[..., None], moved(np.eye(4), corners[frame])))
                require_held(held := held + piece.data.nbytes * depths[frame])
                pieces[number].append(Volume(piece.data.repeat(depths[frame], axis=2), piece.affine))
    found = Structures(name, affine, shape, read_exam(dataset), automatic=_automatic(dataset))
    for number, label in chosen.items():
        data, first = _joined(pieces.pop(number))
        found.add(number, Volume(data, moved(affine, first), label))
    if dataset.get("SegmentationType") == "FRACTIONAL":
        found.notes.append(f"{name} is fractional. A voxel belongs to a segment from half its maximum on.")
    _restore_empty_slices(found)
    return found


def _names(dataset: Dataset, is_map: bool) -> dict[int, str]:
    """By segment number, without a label map's background."""
    names = {}
    for segment in dataset.SegmentSequence:
        kinds = segment.get("SegmentedPropertyTypeCodeSequence") or [{}]
        stated = (segment.get("SegmentLabel"), segment.get("SegmentDescription"), kinds[0].get("CodeMeaning"))
        number = int(segment.SegmentNumber)
        if number in names or (number < 1 and not is_map):
            raise InputError("Its segments are not numbered 1, 2, … once each. Export it again.")
        names[number] = next(filter(None, map(dicom_name, stated)), f"segment {number}")
    return {n: name for n, name in names.items() if not (is_map and n in _background(dataset))}


def _automatic(dataset: Dataset) -> set[int]:
    """The segments that mrsinode made on its own, so that results from its SEG say so again."""
    return {
        int(segment.SegmentNumber)
        for segment in dataset.SegmentSequence
        if segment.get("SegmentAlgorithmType") == "AUTOMATIC"
        and "mrsinode" in str(segment.get("SegmentAlgorithmName"))
    }


def _background(dataset: Dataset) -> set[int]:
    return {0, int(dataset.get("PixelPaddingValue") or 0)}


def _segments(
    dataset: Dataset, frame: int, pixels: np.ndarray, is_map: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each segment in a frame, and its share of every pixel."""
    if is_map:
        for number in sorted(set(np.unique(pixels).tolist()) - _background(dataset)):
            yield number, pixels == number
        return
    number = attribute(dataset, frame, "SegmentIdentification", "ReferencedSegmentNumber")
    if number is None and len(dataset.SegmentSequence) == 1:
        number = dataset.SegmentSequence[0].SegmentNumber
    if dataset.get("SegmentationType") == "FRACTIONAL":
        yield int(number), pixels / np.float32(dataset.get("MaximumFractionalValue") or 255)
    else:
        yield int(number), pixels != 0


def _joined(pieces: list[Volume]) -> tuple[np.ndarray, np.ndarray]:
    """Pieces whose affines are shifts by whole voxels, as one array and its first index."""
    if not pieces:
        return np.zeros((1, 1, 1), bool), np.zeros(3)
    starts = np.array([piece.affine[:3, 3] for piece in pieces], int)
    ends, first = starts + [piece.data.shape for piece in pieces], starts.min(axis=0)
    data = np.zeros(ends.max(axis=0) - first, pieces[0].data.dtype)
    for piece, start, end in zip(pieces, starts - first, ends - first, strict=True):
        part = data[tuple(map(slice, start, end))]
        np.maximum(part, piece.data, out=part)
    return data, first


def _restore_empty_slices(found: Structures) -> None:
    """Most writers leave out the empty frames. If so, the labels reach both ends of the stack."""
    drawn = [own for own in found.regions.values() if own.data.any()]
    starts = [round(np.linalg.solve(found.affine, own.affine)[2, 3]) for own in drawn]
    ends = [start + own.data.shape[2] for start, own in zip(starts, drawn, strict=True)]
    x, y, z = found.shape
    if z > 1 and drawn and min(starts) == 0 and max(ends) == z:
        margin = int(np.ceil(MARGIN_MM / np.linalg.norm(found.affine[:3, 2])))
        found.affine, found.shape = moved(found.affine, (0, 0, -margin)), (x, y, z + 2 * margin)


def _stated(dataset: Dataset, count: int, group: str, keyword: str, size: int) -> np.ndarray:
    values = [attribute(dataset, frame, group, keyword) for frame in range(count)]
    if any(value is None for value in values) or not np.isfinite(array := np.array(values, float)).all():
        raise InputError(f"It states no {keyword}, so its place is unknown. Export it with its geometry.")
    return array.reshape(count, size)


def _lattice(dataset: Dataset, count: int) -> tuple[np.ndarray, tuple[int, ...], np.ndarray, np.ndarray]:
    """The grid's affine and shape; and for each frame its first index, and how many slices it fills."""
    positions = _stated(dataset, count, "PlanePosition", "ImagePositionPatient", 3)
    orientations = _stated(dataset, count, "PlaneOrientation", "ImageOrientationPatient", 6)
    spacings = _stated(dataset, count, "PixelMeasures", "PixelSpacing", 2)
    if max(np.ptp(orientations, axis=0).max(), np.ptp(spacings, axis=0).max()) > 1e-3:
        raise InputError("Its frames differ in orientation or pixel size. Draw it on one stack of images.")
    along = orientations[0].reshape(2, 3)
    normal = np.cross(*along)
    if abs(np.linalg.norm(normal) - 1) > 0.01 or spacings.min() <= 0:
        raise InputError("Its orientation or pixel size is impossible. Export it again.")
    normal /= np.linalg.norm(normal)
    heights = positions @ normal
    lowest, highest = positions[heights.argmin()], positions[heights.argmax()]
    stated = (
        attribute(dataset, 0, "PixelMeasures", key) for key in ("SpacingBetweenSlices", "SliceThickness")
    )
    spacing_mm, thickness_mm = (abs(float(value or 0)) for value in stated)
    step_mm, starts, depths = _slices(heights - heights.min(), spacing_mm, thickness_mm)
    affine = np.eye(4)
    affine[:3] = np.column_stack([*(along * spacings[0, ::-1, None]), normal * step_mm, lowest])
    shifts = np.linalg.solve(affine[:3, :3], (positions - lowest).T).T[:, :2]
    if np.abs(shifts - shifts.round()).max() > OFF_LATTICE and np.ptp(heights) > SAME_PLANE_MM:
        # A sheared stack, as of a tilted gantry.
        affine[:3, 2] = (highest - lowest) * step_mm / np.ptp(heights)
        shifts = np.linalg.solve(affine[:3, :3], (positions - lowest).T).T[:, :2]
    if np.abs(shifts - shifts.round()).max() > OFF_LATTICE:
        raise InputError("Its frames are shifted by parts of a pixel. Draw it on one stack of images.")
    corners = np.column_stack([shifts.round(), starts])
    sizes = np.column_stack([np.tile([int(dataset.Columns), int(dataset.Rows)], (count, 1)), depths])
    first = corners.min(axis=0)
    shape = (corners + sizes).max(axis=0) - first
    return moved(affine, first), tuple(map(int, shape)), (corners - first).astype(int), depths.astype(int)


def _slices(
    heights: np.ndarray, spacing_mm: float, thickness_mm: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The step between slices, and each frame's first slice and number of slices. Slice 0 is at height 0."""
    planes = distinct(heights, SAME_PLANE_MM)
    if len(planes) == 1:
        return (
            thickness_mm or spacing_mm or UNSTATED_THICKNESS_MM,
            np.zeros(len(heights)),
            np.ones(len(heights)),
        )
    gaps = np.diff(planes)
    # Without a stated spacing, frames much further apart than they are thick have empty ones between.
    lone = thickness_mm if gaps.min() > 2.5 * thickness_mm else 0
    for step in filter(None, (spacing_mm, lone, gaps.min())):
        steps = np.round(gaps / step)
        if steps.min() >= 1 and np.abs(gaps / step - steps).max() < OFF_LATTICE:
            step = planes[-1] / steps.sum()
            if np.abs(planes / step - np.round(planes / step)).max() < 2 * OFF_LATTICE:
                return float(step), np.round(heights / step), np.ones(len(heights))
    low, high = plane_limits(planes, spacing_mm or thickness_mm or float(np.median(gaps)), planes)
    own = np.searchsorted(planes, heights, side="right") - 1
    step = min(UNEVEN_STEP_MM, float(gaps.min()))
    starts, ends = np.ceil(low[own] / step), np.ceil(high[own] / step)
    return step, starts, np.maximum(ends - starts, 1)


def _frames(dataset: Dataset, count: int) -> Iterator[np.ndarray]:
    """(rows, columns), one at a time."""
    shape, bits = (int(dataset.Rows), int(dataset.Columns)), int(dataset.BitsAllocated)
    size, syntax = shape[0] * shape[1], dataset.file_meta.get("TransferSyntaxUID")
    if bits not in (1, 8, 16) or dataset.get("SamplesPerPixel", 1) != 1:
        raise InputError("Its pixels are not of 1, 8 or 16 bits. Export it again.")
    if syntax == DEFLATED_FRAMES:
        for frame in generate_frames(dataset.PixelData, number_of_frames=count):
            raw = zlib.decompressobj(-zlib.MAX_WBITS).decompress(frame, -(-size * bits // 8))
            yield _unpacked(raw, 0, size, bits).reshape(shape)
    elif syntax is None or not syntax.is_compressed:
        if syntax and not syntax.is_little_endian:
            raise InputError("Big-endian segmentations are not read. Export it again as little-endian.")
        for index in range(count):
            yield _unpacked(dataset.PixelData, index * size, size, bits).reshape(shape)
    else:
        for frame in generate_frames(dataset.PixelData, number_of_frames=count):
            if _coded_shape(frame, syntax) not in (None, shape):
                raise InputError("A compressed frame is not of the stated size. Export it again.")
        try:
            yield from iter_pixels(dataset, raw=True)
        except (RuntimeError, NotImplementedError):
            raise InputError(
                f"Its frames cannot be decoded from {syntax.name}. Export it uncompressed."
            ) from None


def _coded_shape(frame: bytes, syntax: str) -> tuple[int, ...] | None:
    """The size that a decoder would allocate, which the frame states for itself."""
    if syntax in JPEGLSTransferSyntaxes:
        return struct.unpack_from(">HH", frame, frame.index(b"\xff\xf7") + 5)
    if syntax in JPEG2000TransferSyntaxes:
        return struct.unpack_from(">II", frame, frame.index(b"\xff\x4f\xff\x51") + 8)[::-1]
    return None


def _unpacked(raw: bytes, start: int, size: int, bits: int) -> np.ndarray:
    """`size` pixels from pixel `start`. Frames of one bit follow each other without padding."""
    if (start + size) * bits > 8 * len(raw):
        raise InputError("It holds fewer pixels than it states. Copy it again.")
    if bits > 1:
        return np.frombuffer(raw, f"<u{bits // 8}", size, start * bits // 8)
    first, skipped = divmod(start, 8)
    packed = np.frombuffer(raw, np.uint8, -(-(skipped + size) // 8), first)
    return np.unpackbits(packed, bitorder="little")[skipped : skipped + size]
