"""The maps on which a click shows a voxel's spectrum. `browser.js` reads what is packed here."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrsinode.report import components, fits, plots
from mrsinode.report.panels import Plot
from mrsinode.report.pictures import Scale, backdrop, section, views
from mrsinode.results.preview import strongest, voxel_at
from recon_core.model.fitted import FitOutcome
from recon_core.model.geometry import AXIS_NAMES
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.spectral.bands import band, spectrum

USUAL_BYTES = 2_400_000  # of spectra and numbers, before base64
MAX_BYTES = 12_000_000  # to which that may grow, to keep one plane whole
PARTED_BYTES = 6_000_000  # in the place of the usual, where fits have components
MIN_POINTS = 128
WHOLE_PLANE = 80 * 80
MAX_FRAMES = 16
MAX_MAP_VOXELS = 1_000_000
MAX_ANATOMY_PIXELS = 300_000
BLOCK = 256  # voxels transformed at once


def spread(size: int, count: int) -> np.ndarray:
    """At most `count` evenly spread indices below `size`, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(int))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The flat indices of the `count` largest values, in ascending order."""
    return np.sort(np.argsort(-values.ravel(), kind="stable")[: max(count, 1)])


def _text(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _curves(spectra: Spectra, fit: FitOutcome | None, index: Any, run: int) -> np.ndarray:
    """(frames, voxels, points, real | imaginary | fit), with the highest of each `run` points."""
    if fit is None:
        data, more = spectrum(spectra.fids[index], band(spectra)), []
    else:
        data, model = fits.phased(spectra, fit, index)
        more = [model.real]
    curves = np.stack([data.real, data.imag, *more], axis=-1)
    if run > 1:
        runs = np.pad(np.abs(data), ((0, 0), (0, 0), (0, -data.shape[2] % run)))
        picks = runs.reshape(*data.shape[:2], -1, run).argmax(axis=-1) + np.arange(0, data.shape[2], run)
        curves = np.take_along_axis(curves, picks[..., None], axis=2)
    return curves


def _packed(
    spectra: Spectra, fit: FitOutcome | None, frames: np.ndarray, kept: np.ndarray, run: int, size: int
) -> dict[str, Any]:
    """Curves as integers of `size` bytes with a unit each. The lowest integer marks a missing value."""
    top, units, samples = 2 ** (8 * size - 1) - 1, [], []
    for i in range(0, len(kept), BLOCK):
        curves = _curves(spectra, fit, np.ix_(frames, kept[i : i + BLOCK]), run)
        finite = np.isfinite(curves)
        unit = np.abs(curves).max(axis=(2, 3), where=finite, initial=0) / top
        scaled = np.rint(curves / np.where(unit > 0, unit, 1)[..., None, None])
        units.append(unit)
        samples.append(np.where(finite, scaled, -top - 1).astype(f"<i{size}"))
    packed = {
        "size": size,
        "points": samples[0].shape[2],
        "voxels": _text(kept, "<i4"),
        "units": _text(np.concatenate(units, axis=1), "<f4"),
        "samples": _text(np.concatenate(samples, axis=1), f"<i{size}"),
        "fit": None,
    }
    if fit is not None:
        values, flags = fits.numbers(fit, np.ix_(frames, kept))
        overall = [own[np.ix_(frames, kept)] for own in fits.figures(fit).values()]
        reasons, which = np.unique(flags, return_inverse=True)
        packed["fit"] = {
            **fits.layout(fit),
            "colours": fits.COLOURS,
            "columns": values.shape[-1],
            "values": _text(values, "<f4"),
            "reasons": reasons.tolist(),
            "flags": _text(which, "<u2"),
            "overall": [
                _text(own, "<f4") if own.dtype.kind == "f" else own.ravel().tolist() for own in overall
            ],
            "parts": fit.parts and components.packed(fit.parts, frames.tolist(), kept.tolist()),
        }
    return packed


def _fixed_bytes(fit: FitOutcome | None) -> int:
    """What a voxel takes besides its spectrum."""
    if fit is None:
        return 8
    layout = fits.layout(fit)
    table = len(fit.names) * (4 * len(layout["headings"]) + 2) + 4 * len(layout["figures"])
    return 8 + table + (components.usual_bytes(fit.parts) if fit.parts else 0)


def browser(
    spectra: Spectra, maps: Sequence[Picture], anatomy: Volume | None, fit: FitOutcome | None
) -> dict[str, Any]:
    """The first view and all that the script needs. `maps` lie on the grid; the first is the signal map.

    Voxels are kept in this order: the plane shown first, those with a good fit, those with most signal.
    """
    grid, view, ppm = spectra.grid, views(spectra.grid)[0], spectra.ppm()[band(spectra)]
    voxels = view.stack(np.arange(grid.size))
    rank = np.nan_to_num(view.stack(maps[0].values), posinf=0).astype(float)
    rank /= rank.max() or 1
    if fit is not None:
        rank += view.stack((fit.flags[0] == "").mean(axis=-1)) * len(fit.names)
    start = voxel_at(strongest(rank), rank.shape)
    channels, fixed, parts = 2 if fit is None else 3, _fixed_bytes(fit), fit.parts if fit else None
    whole = min(voxels[0].size, WHOLE_PLANE, MAX_BYTES // (fixed + channels * MIN_POINTS))
    rank[start[0]] += (rank.max() + 1) * (whole == voxels[0].size)
    planes = _largest(rank.max(axis=(1, 2)), MAX_MAP_VOXELS // (voxels[0].size * len(maps)))

    run = -(-len(ppm) // max((MAX_BYTES // whole - fixed) // channels, MIN_POINTS))
    curve = channels * -(-len(ppm) // run)
    frames = spread(len(spectra.data), int(np.clip(MAX_BYTES // (whole * (curve + fixed)), 1, MAX_FRAMES)))
    most = max((PARTED_BYTES if parts else USUAL_BYTES) // (len(frames) * (curve + fixed)), whole)
    kept = voxels[planes].ravel()[_largest(rank[planes], most)]
    size = 2 if len(frames) * len(kept) * (2 * curve + fixed) <= USUAL_BYTES else 1

    scales, names = [Scale.of(picture) for picture in maps], spectra.frame_titles()
    images = [[s.paint(view.stack(p.values)[i]) for i in planes] for s, p in zip(scales, maps, strict=True)]
    pixels = min(256, int((MAX_ANATOMY_PIXELS / len(planes)) ** 0.5))
    unders = [backdrop(view, anatomy, plane, pixels) for plane in planes]
    first = planes.tolist().index(start[0])
    cursor = f'<rect class="cursor" x="{start[2]}" y="{start[1]}" width="1" height="1"/>'
    line = np.abs(spectrum(spectra.fids[0, voxels[start]], band(spectra)))
    through = voxel_at(voxels[start], grid.shape)
    title = f"Voxel {through}, magnitude"
    chosen_by = "their signal" if fit is None else "their unflagged values and their signal"
    notes = {
        f"To stay small, this page holds the spectra of {len(kept)} of {grid.size} voxels, chosen by "
        f"{chosen_by}. The result files hold them all.": len(kept) < grid.size,
        f"{len(planes)} of {len(voxels)} planes are here.": len(planes) < len(voxels),
        f"{len(frames)} of {len(names)} frames are here.": len(frames) < len(names),
        f"The highest of every {run} points is drawn.": run > 1,
        "Each curve is rounded to 1/127 of the peak.": size == 1 and not parts,
        "The magnitude and real views are rounded to 1/127 of the peak.": size == 1 and parts,
    }
    under = unders[first] or next(filter(None, unders), "")
    return {
        "maps": [(picture.title, scale.bar()) for picture, scale in zip(maps, scales, strict=True)],
        "map": section(view, images[0][first], under, extra=cursor),
        "through": through,
        "plot": plots.plot_figure(Plot(title, {"": (ppm, line)}, "Chemical shift, ppm", "Signal, a.u.")),
        "layout": fit and fits.layout(fit),
        "stack": components.stack_figure(parts) if parts else "",
        "axis": AXIS_NAMES[view.normal],
        "frames": [names[frame] for frame in frames],
        "note": " ".join(note for note, applies in notes.items() if applies),
        "data": {
            "shape": [int(n) for n in grid.shape],
            "affine": grid.affine[:3].tolist(),
            "box": [plots.LEFT, plots.RIGHT, plots.TOP, plots.BOTTOM],
            "planes": planes.tolist(),
            "screen": voxels.shape[1:],
            "origin": int(voxels[0, 0, 0]),
            "strides": [stride // voxels.itemsize for stride in voxels.strides],
            "start": start,
            "step": run / max(len(ppm) - 1, 1),
            "offset": (run - 1) / 2 / max(len(ppm) - 1, 1),
            "maps": images,
            "unders": unders,
            **_packed(spectra, fit, frames, kept, run, size),
        },
    }
