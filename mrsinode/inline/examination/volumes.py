"""Masks and maps known by their content: in the files that the server watches, and in the record."""

import hashlib
import threading
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from mrsinode.inline.examination.record import digest
from mrsinode.inline.examination.sketch import MaskSource
from mrsinode.inline.stored import Stored
from mrsinode.inputs import read_input
from mrsinode.results.staging import staged_file
from protocols.disk import sync_file, sync_folder
from readers.volumes import load_nifti
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.header import Exam
from recon_core.model.volume import SourceImage, Volume


@dataclass(frozen=True, eq=False)
class Known:
    """A volume, and where it came from."""

    volume: Volume
    digest: str
    paths: tuple[Path, ...] = ()
    stamp: str = ""  # of its first path and the files' times and sizes
    claim: str = ""  # what an examination must own to use it
    scan: str = ""  # the earlier session that it came from
    source: MaskSource = "file"

    @classmethod
    def of(cls, volume: Volume, paths: tuple[Path, ...] = (), stamp: str = "") -> "Known":
        """The digest is of values and place alone, so it outlasts copying, compressing and saving again."""
        content = hashlib.sha256(
            ascii((volume.data.shape, (np.round(volume.affine, 2) + 0).tolist())).encode()
        )
        content.update(np.asfortranarray(volume.data).T.data)
        return cls(volume, content.hexdigest()[:32], paths, stamp)


class WatchedFile:
    """Read again whenever it has changed. `label` is how messages name it."""

    def __init__(self, role: str, paths: list[Path], label: str) -> None:
        self.role, self.paths, self.label = role, paths, label
        self._lock = threading.Lock()
        self._known: Known | None = None

    def current(self) -> Known:
        with self._lock:
            stamps = [(s.st_mtime_ns, s.st_size) for s in (p.stat() for p in self.paths if p.exists())]
            stamp = digest((self.paths[0].resolve(), stamps))
            if self._known is None or self._known.stamp != stamp:
                self._known = Known.of(read_input(self.role, self.paths), tuple(self.paths), stamp)
            return self._known


class Sidecar(Stored):
    """`labels` is where `--mask` looks for names, so a stored mask serves offline too."""

    name: str
    labels: dict[int, str]
    notes: tuple[str, ...]
    exam: dict[str, str] | None
    automatic: tuple[int, ...] = ()
    sources: tuple[SourceImage, ...] = ()


def _path(folder: Path, role: str, content: str) -> Path:
    return folder / "volumes" / f"{role}-{content}.nii"


def store(folder: Path, role: str, known: Known, *, sync: bool = False) -> None:
    """As NIfTI-2, whose affine loses no digits."""
    import nibabel

    volume, path = known.volume, _path(folder, role, known.digest)
    exam = asdict(volume.exam) if volume.exam else None
    sidecar = Sidecar(
        name=volume.name,
        labels=volume.label_names,
        notes=volume.notes,
        exam=exam,
        automatic=volume.automatic,
        sources=volume.sources,
    )
    if Sidecar.read(path.with_suffix(".json")) != sidecar:
        sidecar.write(path.with_suffix(".json"), sync=sync)
    if not path.exists():
        with staged_file(path, overwrite=True) as stage:
            stage.write_bytes(nibabel.Nifti2Image(volume.data, LPS_TO_RAS @ volume.affine).to_bytes())
    if sync:
        sync_file(path)
        sync_folder(path.parent)


def discard(folder: Path, role: str, content: str) -> None:
    for suffix in (".json", ".nii"):
        _path(folder, role, content).with_suffix(suffix).unlink(missing_ok=True)


def glance(folder: Path, role: str, content: str) -> tuple[str, tuple[int, ...]] | None:
    """The name and shape of a stored volume, without its values."""
    from nibabel.filebasedimages import ImageFileError

    path = _path(folder, role, content)
    try:
        sidecar = Sidecar.read(path.with_suffix(".json"))
        return (sidecar.name, _shape(path)) if sidecar else None
    except (OSError, ImageFileError):
        return None


@lru_cache(maxsize=1024)
def _shape(path: Path) -> tuple[int, ...]:
    import nibabel

    return tuple(map(int, nibabel.Nifti2Image.from_filename(path).shape))


def stored(folder: Path, role: str, content: str) -> Known | None:
    path = _path(folder, role, content)
    if (sidecar := Sidecar.read(path.with_suffix(".json"))) is None:
        return None
    try:
        image, data = load_nifti(path)
    except (InputError, OSError):
        return None
    exam = Exam(**sidecar.exam) if sidecar.exam else None
    volume = Volume(
        data,
        LPS_TO_RAS @ image.affine,
        sidecar.name,
        sidecar.labels,
        sidecar.notes,
        exam,
        sidecar.automatic,
        sidecar.sources,
    )
    return Known(volume, content, (path,))
