"""The map on which a click shows a voxel's spectrum. `browser.js` reads what is packed here."""

import base64
from typing import Any

import numpy as np

from gadgets.panels import Picture, Plot
from gadgets.preview import band, spectrum, strongest
from mrsinode.report import plots
from mrsinode.report.pictures import Scale, backdrop, section
from mrsinode.report.sections import views
from recon_core.model.geometry import AXIS_NAMES
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

MAX_BYTES = 2_400_000  # of spectra, before base64
MAX_FRAMES = 16
MAX_MAP_VOXELS = 400_000
MAX_ANATOMY_PIXELS = 150_000


def spread(size: int, count: int) -> np.ndarray:
    """At most `count` evenly spread indices below `size`, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(int))


def _lattice(shape: tuple[int, ...], start: tuple[int, ...], most: int) -> list[np.ndarray]:
    """Planes, rows and columns at regular steps through `start`, with at most `most` voxels in all."""
    steps = [1, 1, 1]
    while True:
        kept = [np.arange(at % step, n, step) for n, at, step in zip(shape, start, steps, strict=True)]
        sizes = [len(axis) for axis in kept]
        too_deep = sizes[0] > 1 and sizes[0] * shape[1] * shape[2] > MAX_MAP_VOXELS
        if np.prod(sizes) <= max(most, 1) and not too_deep:
            return kept
        steps[0 if too_deep else 2 - int(np.argmax(sizes[::-1]))] += 1


def _text(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def browser(spectra: Spectra, signal: Picture, anatomy: Volume | None) -> dict[str, Any]:
    """The first view, and spectra as scaled integers: (frames, planes, rows, columns, points, 2)."""
    grid, part = spectra.grid, band(spectra)
    view, scale, ppm = views(grid)[0], Scale.of(signal), spectra.ppm()[part]
    voxels, values = view.stack(np.arange(grid.size)), view.stack(signal.values)
    start = tuple(int(i) for i in np.unravel_index(strongest(values), values.shape))
    frames = spread(len(spectra.data), MAX_FRAMES)
    most = MAX_BYTES // (len(frames) * (2 * len(ppm) + 8))
    planes, rows, columns = _lattice(voxels.shape, start, most)
    kept = voxels[np.ix_(planes, rows, columns)].ravel()
    size = 2 if 2 * len(kept) <= most else 1
    lines = spectrum(spectra.fids[np.ix_(frames, kept)], part)
    pairs = np.nan_to_num(np.stack([lines.real, lines.imag], axis=-1), posinf=0, neginf=0)
    units = np.abs(pairs).max(axis=(2, 3)) / (2 ** (8 * size - 1) - 1)
    pixels = min(200, int((MAX_ANATOMY_PIXELS / len(planes)) ** 0.5))
    maps = [scale.paint(values[plane]) for plane in planes]
    unders = [backdrop(view, anatomy, plane, pixels) for plane in planes]
    first, names = planes.tolist().index(start[0]), spectra.frame_names()
    cursor = f'<rect class="cursor" x="{start[2]}" y="{start[1]}" width="1" height="1"/>'
    line = np.abs(lines[0, kept.tolist().index(voxels[start])])
    plot = Plot("Strongest voxel, magnitude", {"": (ppm, line)}, "Chemical shift, ppm", "Signal, a.u.")
    notes = []
    if len(kept) < grid.size:
        notes.append(
            f"To stay small, this page holds {len(kept)} of {grid.size} voxels, at regular steps; "
            "a click picks the nearest. The result files hold them all."
        )
    if len(frames) < len(names):
        notes.append(f"{len(frames)} of {len(names)} frames are here.")
    if size == 1:
        notes.append("Each spectrum is rounded to 1/127 of its peak.")
    return {
        "title": signal.title,
        "map": section(view, maps[first], unders[first] or next(filter(None, unders), ""), extra=cursor),
        "bar": scale.bar(),
        "plot": plots.plot_figure(plot),
        "axis": AXIS_NAMES[view.normal],
        "frames": [names[frame] for frame in frames],
        "note": " ".join(notes),
        "anatomy": any(unders),
        "data": {
            "shape": [int(n) for n in grid.shape],
            "affine": grid.affine[:3].tolist(),
            "box": [plots.LEFT, plots.RIGHT, plots.TOP, plots.BOTTOM],
            "planes": planes.tolist(),
            "rows": rows.tolist(),
            "columns": columns.tolist(),
            "start": start,
            "points": len(ppm),
            "ppm": [float(ppm[0]), float(ppm[-1])],
            "size": size,
            "maps": maps,
            "unders": unders,
            "voxels": _text(kept, "<i4"),
            "units": _text(units, "<f4"),
            "samples": _text(np.rint(pairs / np.where(units > 0, units, 1)[..., None, None]), f"<i{size}"),
        },
    }
