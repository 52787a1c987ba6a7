"""Where a live scan's mask and maps come from. None may come from another examination."""

import json
import re
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mrsinode.inputs import read_input
from protocols.mrd.image import Image
from protocols.server import MAX_IMAGE_BYTES
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, as_shape, stack_slices
from recon_core.model.header import Exam
from recon_core.model.plausible import misread
from recon_core.model.volume import Volume, as_labels

MAX_UNMARKED_LABELS = 32
Warn = Callable[[str], None]


class ServerFile:
    """A mask or map named at the start.

    It serves the first examination that uses it, until it is rewritten.
    """

    def __init__(self, role: str, paths: list[Path], any_exam: bool) -> None:
        self.role, self.paths, self.any_exam = role, paths, any_exam
        self._lock = threading.Lock()
        self._stamps: list[tuple[int, int]] = []
        self._owner: tuple[str, ...] | None = None
        self._refresh()

    def _refresh(self) -> None:
        stamps = [(s.st_mtime_ns, s.st_size) for s in (path.stat() for path in self.paths if path.exists())]
        if not stamps or stamps != self._stamps:
            self._volume: Volume = read_input(self.role, self.paths)
            self._stamps, self._owner = stamps, None

    def for_exam(self, exam: Exam, warn: Warn) -> Volume | None:
        identity = (exam.frame_of_reference_uid or exam.study_uid, exam.patient_id, exam.patient_name)
        with self._lock:
            try:
                self._refresh()
            except (InputError, OSError):
                warn(f"--{self.role} was not used: the file can no longer be read.")
                return None
            self._owner = self._owner or identity
            if self._owner != identity and not self.any_exam:
                warn(
                    f"--{self.role} was not used: it has served another examination. "
                    "Replace the file, or restart the server."
                )
                return None
            if not any(identity):
                warn(f"The scan names no examination, so check that --{self.role} belongs to it.")
            return self._volume


def mask_in_folder(folder: Path | None, exam: Exam) -> Path | None:
    """The file that is named after the scan's frame of reference."""
    uid = exam.frame_of_reference_uid
    if folder is None or len(uid) > 64 or not re.fullmatch(r"\d+(\.\d+)+", uid):
        return None
    names = [f"{stem}{suffix}" for stem in (uid, f"{uid}/mask") for suffix in (".nii", ".nii.gz")]
    return next((folder / name for name in names if (folder / name).is_file()), None)


class StreamedMask:
    """Label images in the stream: one volume, or the slices of one. A new series replaces the last."""

    def __init__(self) -> None:
        self.images: dict[tuple[float, ...], Image] = {}

    def add(self, image: Image, warn: Warn) -> bool:
        """Whether the image was taken as labels."""
        if not _is_labels(image):
            warn(
                "An image in the stream is not a label image, and was ignored. Mark a mask as DataRole Mask."
            )
            return False
        axes = np.reshape(image.placement[3:], (3, 3))
        if not (np.allclose(axes @ axes.T, np.eye(3), atol=1e-2) and all(size > 0 for size in image.fov_mm)):
            raise InputError(
                "The mask image has no geometry. Set its field of view, position and directions."
            )
        if any((old.series, old.data.shape) != (image.series, image.data.shape) for old in self._first()):
            self.images.clear()
        if image.data.shape[1] > 1:
            self.images.clear()
        if (len(self.images) + 1) * image.data.nbytes > MAX_IMAGE_BYTES or len(self.images) >= 1024:
            raise InputError(f"The mask is past 1024 slices or {MAX_IMAGE_BYTES >> 20} MB. Crop it.")
        self.images[tuple(image.placement[:3])] = image
        return True

    def _first(self) -> list[Image]:
        return list(self.images.values())[:1]

    def volume(self, exam: Exam, warn: Warn) -> Volume | None:
        if not self.images:
            return None
        images = sorted(self.images.values(), key=lambda i: np.dot(i.placement[:3], i.placement[9:]))
        stated = {uid for image in images for uid in image.meta.get("FrameOfReferenceUID", ()) if uid}
        if exam.frame_of_reference_uid and stated - {exam.frame_of_reference_uid}:
            warn("The mask in the stream was not used: it has another frame of reference.")
            return None
        grids = [_grid(image) for image in images]
        grid = grids[0] if len(grids) == 1 else stack_slices(grids)
        labels = as_labels(np.concatenate([image.data[0] for image in images]).T)
        names = _label_names(images[0])
        notes = tuple(misread("The text of the label names", names.values()))
        return Volume(labels, grid.affine, "The streamed mask", names, notes)


def _label_names(image: Image) -> dict[int, str]:
    try:
        names = json.loads("".join(image.meta.get("LabelNames", ())) or "{}")
        return {int(label): str(name) for label, name in names.items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError('The mask\'s LabelNames must look like {"1": "heart"}. Correct them.') from None


def _grid(image: Image) -> Grid:
    place = np.array(image.placement)
    return Grid(as_shape(image.data.shape[:0:-1]), np.array(image.fov_mm), place[:3], place[3:].reshape(3, 3))


def _is_labels(image: Image) -> bool:
    """Marked as a mask, or holding just a few whole numbers."""
    data = image.data
    if len(data) != 1 or not data.size or data.dtype.kind == "c":
        return False
    if re.search("mask|label|segment", " ".join(image.meta.get("DataRole", ())), re.I):
        return True
    values = np.unique(data)
    return len(values) <= MAX_UNMARKED_LABELS and values[0] >= 0 and bool(np.all(values == np.round(values)))
