"""DICOM RT Structure Sets, without the images that they were drawn on."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom import Dataset

from readers.dicom.files import read_exam
from readers.masks.contours import MAX_SLICE_MM, Stack, area_vector, distinct, plane_limits
from readers.masks.structures import MARGIN_MM, Choice, Structures, dicom_name, require_held
from recon_core.compartments.regions import bounds, cropped, listed, moved, placed, require_size
from recon_core.errors import InputError
from recon_core.model.volume import Volume

CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
NO_TISSUE = ("SUPPORT", "FIXATION", "BOLUS", "DOSE_REGION")  # values of RT ROI Interpreted Type
COUCH = re.compile(r"(?i)couch|table.?top|^table$")
MAX_POINTS, MAX_CONTOURS, MAX_ORIENTATIONS = 5_000_000, 100_000, 16
MAX_COORDINATE_MM = 1e4
OFF_PLANE_MM = 0.3  # allowed for rounded coordinates
PIXELS_MM = (0.5, 1.0, 2.0)  # the first that keeps the grid within USUAL_VOXELS
USUAL_VOXELS = 50_000_000
UNSTATED_THICKNESS_MM = 5.0  # of a lone plane


@dataclass
class Family:
    """The contours of all structures that share an orientation, in its axes."""

    axes: np.ndarray  # rows: two in the plane, then the normal
    contours: dict[int, list[np.ndarray]] = field(default_factory=dict)


def read_rtstruct(dataset: Dataset, name: str, choice: Choice) -> Structures:
    rois = {int(roi.ROINumber): roi for roi in dataset.StructureSetROISequence}
    if len(rois) != len(dataset.StructureSetROISequence) or "ROIContourSequence" not in dataset:
        raise InputError("Its structures lack their contours, or share a number. Export it again.")
    names = choice.among({n: dicom_name(roi.get("ROIName")) or f"structure {n}" for n, roi in rois.items()})
    aids = [] if choice.wanted else _aids(dataset, names)
    contours, unclosed, thickness_mm = _contours(dataset, names.keys() - aids)
    if not contours:
        raise InputError("It has no closed contours of tissue. Draw a structure, and export it again.")
    exam = replace(read_exam(dataset), frame_of_reference_uid=_frame(dataset, [rois[n] for n in contours]))
    families = _families(contours)
    pieces: dict[int, list[Volume]] = {}
    for family in families:
        for number, piece in _voxels(family, thickness_mm).items():
            pieces.setdefault(number, []).append(piece)
    lattice = next(iter(pieces.values()))[0].affine
    low, high = bounds([piece for own in pieces.values() for piece in own], lattice)
    margin = np.ceil(MARGIN_MM / np.linalg.norm(lattice[:3, :3], axis=0)) * (high > low)
    shape = tuple(int(n) for n in high - low + 1 + 2 * margin)
    require_size(shape)
    found = Structures(name, moved(lattice, low - margin), shape, exam)
    offset = max(1 - min(names), 0)  # some systems count from 0
    for number in (number for number in names if number in pieces):
        found.add(number + offset, replace(_united(pieces[number], found), name=names[number]))
    empty = [n for n in names if n not in (*contours, *aids, *unclosed)]
    for numbers, what in (
        (aids, "left out, as couch, fixation, bolus or dose"),
        (unclosed, "points and open contours enclose nothing, and were skipped in"),
        (empty, "left out, as empty"),
    ):
        if numbers:
            found.notes.append(f"{name}: {what}: {listed(names[n] for n in numbers)}.")
    if shape[2] == 1 and not thickness_mm:
        found.notes.append(
            f"{name} has one plane and no thickness. It is taken as {UNSTATED_THICKNESS_MM:g} mm."
        )
    return found


def _aids(dataset: Dataset, names: dict[int, str]) -> list[int]:
    """The structures that are no part of the patient."""
    kinds = {
        own.get("ReferencedROINumber"): str(own.get("RTROIInterpretedType")).upper()
        for own in dataset.get("RTROIObservationsSequence") or ()
    }
    return [n for n, name in names.items() if kinds.get(n) in NO_TISSUE or COUCH.search(name)]


def _frame(dataset: Dataset, rois: list[Dataset]) -> str:
    frames = {str(roi.get("ReferencedFrameOfReferenceUID") or "") for roi in rois} - {""}
    if len(frames) > 1:
        raise InputError("Its structures lie in several frames of reference. Choose with --structures.")
    owners = [*(dataset.get("ReferencedFrameOfReferenceSequence") or ()), dataset]
    return next(filter(None, (*frames, *(str(own.get("FrameOfReferenceUID") or "") for own in owners))), "")


def _contours(dataset: Dataset, wanted: set[int]) -> tuple[dict[int, list[np.ndarray]], list[int], float]:
    """The closed contours by structure, the structures that have others, and any stated thickness."""
    closed: dict[int, list[np.ndarray]] = {}
    unclosed, thickness_mm, points, count = set(), 0.0, 0, 0
    for roi in dataset.ROIContourSequence:
        number = int(roi.ReferencedROINumber)
        for contour in (roi.get("ContourSequence") or ()) if number in wanted else ():
            raw = contour.get_item("ContourData").value or b""  # pydicom would make an object of each number
            points, count = points + (raw.count(b"\\") + 1) // 3, count + 1
            if points > MAX_POINTS or count > MAX_CONTOURS:
                raise InputError("It has too many contours or points. Choose some with --structures.")
            own = _points(raw, contour.get("NumberOfContourPoints"))
            if str(contour.get("ContourGeometricType")).upper() not in CLOSED:
                unclosed.add(number)
            elif len(own) > 2 and np.linalg.matrix_rank(own - own[0], tol=1e-3) > 1:
                closed.setdefault(number, []).append(own)
                thickness_mm = thickness_mm or abs(float(contour.get("ContourSlabThickness") or 0))
    return closed, sorted(unclosed), thickness_mm


def _points(raw: bytes, stated: int | None) -> np.ndarray:
    text = raw.strip(b" \0").replace(b",", b".")
    values = np.array(text.split(b"\\") if text else [], float)
    if (
        len(values) % 3
        or len(values) < 3 * int(stated or 0)
        or not (np.abs(values) < MAX_COORDINATE_MM).all()
    ):
        raise InputError("A contour is cut short, or has impossible coordinates. Export it again.")
    return values.reshape(-1, 3)


def _families(contours: dict[int, list[np.ndarray]]) -> list[Family]:
    """The first is that of the largest contour, which gives the surest normal."""
    every = [(number, points) for number, own in contours.items() for points in own]
    families: list[Family] = []
    for number, points in sorted(every, key=lambda entry: -np.linalg.norm(area_vector(entry[1]))):
        family = next((own for own in families if np.ptp(points @ own.axes[2]) < OFF_PLANE_MM), None)
        if family is None:
            families.append(family := Family(_axes(points)))
            if len(families) > MAX_ORIENTATIONS or np.ptp(points @ family.axes[2]) > OFF_PLANE_MM:
                raise InputError("Its contours do not lie on parallel planes. Export it as DICOM SEG.")
        family.contours.setdefault(number, []).append(points @ family.axes.T)
    return families


def _axes(points: np.ndarray) -> np.ndarray:
    """Of the contour's plane, as near to the patient's axes as they can be."""
    normal = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][2]
    main = int(np.abs(normal).argmax())
    normal = normal * np.sign(normal[main])
    across = np.eye(3)[int(main == 0)]
    across -= normal * (across @ normal)
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(normal, across), normal])


def _voxels(family: Family, thickness_mm: float) -> dict[int, Volume]:
    """Each structure on one lattice, whose slices are the planes if those are evenly spaced."""
    planes = {n: distinct([points[:, 2].mean() for points in own]) for n, own in family.contours.items()}
    known = distinct(np.concatenate(list(planes.values())))
    gaps = np.concatenate([np.diff(own) for own in planes.values()])
    gaps = np.sort(gaps if len(gaps) else np.diff(known))
    gaps = gaps[gaps <= MAX_SLICE_MM]
    usual_mm = float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else thickness_mm or UNSTATED_THICKNESS_MM
    if steps := np.round(np.diff(known) / usual_mm).sum():  # the whole span is less touched by rounding
        exact_mm = float(np.ptp(known) / steps)
        usual_mm = exact_mm if abs(exact_mm / usual_mm - 1) < 0.05 else usual_mm
    stacks = {
        n: Stack(family.contours[n], own, *plane_limits(own, usual_mm, known)) for n, own in planes.items()
    }
    faces = np.concatenate([side for own in stacks.values() for side in (own.low, own.high)])
    faces = (faces - known[0]) / usual_mm + 0.5
    even = np.abs(faces - faces.round()).max() < 0.1
    spans = [np.ptp(np.concatenate(own.contours), axis=0) + 1 for own in stacks.values()]
    whole = np.ptp(np.concatenate([points for own in stacks.values() for points in own.contours]), axis=0)
    for pixel_mm in PIXELS_MM:
        step_mm = np.array([pixel_mm, pixel_mm, usual_mm if even else pixel_mm])
        if np.prod((whole + 2 * MARGIN_MM) / step_mm) <= USUAL_VOXELS:
            break
    require_held(np.prod(spans / step_mm + 1, axis=1).sum())
    origin_mm = np.array([pixel_mm / 2, pixel_mm / 2, known[0] + (0 if even else pixel_mm / 2)])
    return {n: own.voxels(family.axes, step_mm, origin_mm) for n, own in stacks.items()}


def _united(pieces: list[Volume], grid: Structures) -> Volume:
    """A structure that was drawn in several orientations holds what any of them encloses."""
    if len(pieces) == 1:
        return pieces[0]
    data = np.zeros(grid.shape, bool)
    for piece in pieces:
        box, inside = placed(piece, grid.affine, grid.shape)
        data[box] |= inside
    return cropped(Volume(data, grid.affine))
