"""The objects of one series, in any order, as a volume for each stack of parallel slices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
from pydicom import Dataset

from readers.dicom.files import attribute, load, parsing, read_exam
from readers.dicom.planes import frame_plane, stack
from readers.dicom.series import NOMINAL_THICKNESS_MM, moment, pixels_of, rescaled, source_image
from readers.masks.structures import tidy
from readers.siemens.protocol import main_plane
from readers.volumes import FIRST_VOLUME
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume

MAX_STACKS = 8  # more are projections or a radial set, and no anatomy
MAX_FRAMES = 50_000
MAX_VOXELS = 1 << 27  # of one stack, and of one object
PLANES = ("sagittal", "coronal", "transverse")
NO_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "I", "IMAGINARY"}  # in Image Type


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    index: int
    plane: Grid
    rank: tuple[float, ...]  # among the images of one slice, the least is taken
    kind: tuple[object, ...]  # what the slices of one volume share


def series_title(dataset: Dataset) -> str:
    name = tidy(dataset.get("SeriesDescription") or dataset.get("ProtocolName"))[:64]
    return name or f"series {tidy(dataset.get('SeriesNumber'))[:12]}".strip()


def assemble(paths: Sequence[Path]) -> Iterator[Volume | str]:
    """Each volume, and for what gives none the reason. Of echoes and repeats, the first is taken."""
    frames: list[Frame] = []
    title, faults = "A series", []
    for path in paths:
        try:
            with parsing(Path("An image")):
                dataset = load(path, pixels=False)
                title = series_title(dataset)
                frames += _frames(path, dataset, MAX_FRAMES - len(frames))
        except InputError as error:
            faults.append(str(error).replace(path.name, "An image"))
    if faults:
        yield f"{title}: {len(faults)} of its {len(paths)} objects could not be used. {faults[0]}"
    stacks = _stacks(frames)
    if len(stacks) > MAX_STACKS:
        yield f"{title}: it has more than {MAX_STACKS} orientations, and is no anatomy."
        return
    for own in stacks:
        name = f"{title} ({PLANES[main_plane(own[0].plane.axes[2])]})" if len(stacks) > 1 else title
        try:
            yield _volume(own, name)
        except InputError as error:
            yield f"{name}: {error}"


def _frames(path: Path, dataset: Dataset, room: int) -> list[Frame]:
    count = int(dataset.get("NumberOfFrames") or 1)
    if count > room or count * int(dataset.Rows) * int(dataset.Columns) > MAX_VOXELS:
        raise InputError("The series has too many images. Send one volume.")
    frames = []
    for index in range(count):
        stated = attribute(dataset, index, "MRImageFrameType", "FrameType") or dataset.get("ImageType") or ()
        types = (stated,) if isinstance(stated, str) else tuple(map(str, stated))
        component = str(attribute(dataset, index, "MRImageFrameType", "ComplexImageComponent") or "")
        is_phase = bool(NO_MAGNITUDE & {*types[2:], component})
        echo_ms = float(
            attribute(dataset, index, "MREcho", "EffectiveEchoTime") or dataset.get("EchoTime") or 0
        )
        plane = frame_plane(dataset, index, thickness=NOMINAL_THICKNESS_MM)
        if not np.isfinite(plane.affine).all():
            raise InputError("An image's position is not a number. Send the original series.")
        order = is_phase, component == "REAL" or "R" in types[2:], echo_ms, *moment(dataset, index)
        rank = *order, int(dataset.get("InstanceNumber") or 0), index
        frames.append(Frame(path, index, plane, rank, (types, component, round(echo_ms, 1))))
    return frames


def _stacks(frames: list[Frame]) -> list[list[Frame]]:
    """By orientation and size, each with only the kind of image that ranks first. Largest first."""
    stacks: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.rank):
        own = next((own for own in stacks if _are_parallel(own[0].plane, frame.plane)), None)
        if own is None:
            stacks.append([frame])
        elif own[0].kind == frame.kind:
            own.append(frame)
        if len(stacks) > MAX_STACKS:
            break
    return sorted(stacks, key=len, reverse=True)


def _are_parallel(first: Grid, second: Grid) -> bool:
    alike = first.shape == second.shape and np.abs(first.fov_mm - second.fov_mm)[:2].max() < 0.1
    return bool(alike and np.abs(first.axes - second.axes).max() < 1e-3)


def _volume(frames: list[Frame], name: str) -> Volume:
    try:
        grid, order = stack([frame.plane for frame in frames], equal_repeats=False)
    except InputError:
        raise InputError(
            "Its slices are not evenly spaced, so some may be missing. Send all of it."
        ) from None
    if grid.size > MAX_VOXELS:
        raise InputError(f"It has more than {MAX_VOXELS >> 20} million voxels. Send a coarser series.")
    require_memory(16 * grid.size, "This series", "Send a smaller one")
    data = np.empty(grid.shape, np.float32, order="F")
    origins = {}
    chosen = sorted(((frames[min(own)], z) for z, own in enumerate(order)), key=lambda pair: pair[0].path)
    for path, slices in groupby(chosen, lambda pair: pair[0].path):
        try:
            with parsing(path):
                dataset = load(path)
                pixels, exam = pixels_of(dataset, path, 1), read_exam(dataset)
                for frame, z in slices:
                    data[..., z] = rescaled(dataset, frame.index, pixels[frame.index])
                    origins[z] = source_image(dataset, frame.index)
        except InputError as error:
            raise InputError(str(error).replace(path.name, "An image")) from None
    notes = (FIRST_VOLUME,) * (len(frames) > len(order))
    np.nan_to_num(data, copy=False, posinf=0, neginf=0)
    sources = tuple(origins[z] for z in sorted(origins))
    return Volume(data, grid.affine, name, notes=notes, exam=exam, sources=sources)
