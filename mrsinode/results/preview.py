"""Quick looks at a result: a signal map and a picture of the spectra. Nothing here keeps state."""

import math

import numpy as np

from recon_core import DISCLAIMER
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import WHOLE_BAND, band, spectrum

MAPPED_PPM = {"1H": (1.8, 4.0), "31P": (-20.0, 10.0)}  # for 1H, between lipid and water
MAX_PREVIEW_ROWS = 8
BLOCK_SAMPLES = 2**17  # transformed at once


def ticks(low: float, high: float, count: int = 6) -> np.ndarray:
    """At most about `count` round numbers between the limits."""
    if not high > low:
        return np.array([low])
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    step = next(m * power for m in (1, 2, 5, 10, 20) if m * power * count >= high - low)
    return np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1) * step


def _mapped(spectra: Spectra) -> slice:
    return band(spectra, MAPPED_PPM.get(spectra.nucleus, WHOLE_BAND))


def signal_title(spectra: Spectra) -> str:
    """The title of `signal_map`, which states the range that it covers."""
    ppm = spectra.ppm()[_mapped(spectra)]
    return f"Magnitude integral, {ppm[0]:.1f} to {ppm[-1]:.1f} ppm"


def signals(spectra: Spectra) -> np.ndarray:
    """∫ |S| d(ppm) over the metabolite range, as a mean over frames: (locations,)."""
    part, fids = _mapped(spectra), spectra.fids
    total = np.zeros(fids.shape[1])
    block = max(1, BLOCK_SAMPLES // spectra.points)
    for frame in fids:
        for i in range(0, len(frame), block):
            total[i : i + block] += np.abs(spectrum(frame[i : i + block], part)).sum(axis=-1)
    return total * 1e6 / (spectra.points * spectra.dwell_s * spectra.frequency_hz * len(fids))


def signal_map(spectra: Spectra) -> Picture:
    """`signals` on the result's grid. Compartments are painted on their label image."""
    values, parts = signals(spectra), spectra.compartments
    if parts is None:
        return Picture(signal_title(spectra), values.reshape(spectra.grid.shape), spectra.grid, "a.u.")
    image = parts.image.reshape(parts.grid.shape)
    painted = np.zeros(image.shape)
    for label, value in zip(parts.labels, values, strict=True):
        painted[image == label] = value
    voxels = np.argwhere(image == parts.labels[strongest(values)])
    x, y, z = np.median(voxels, axis=0).astype(int).tolist() if len(voxels) else (0, 0, 0)
    return Picture(signal_title(spectra), painted, parts.grid, "a.u.", outline=image, through=(x, y, z))


def strongest(values: np.ndarray) -> int:
    """The flat index of the largest finite magnitude."""
    return int(np.argmax(np.nan_to_num(np.abs(values), posinf=0)))


def voxel_at(index: int, shape: Shape) -> Shape:
    """A flat index as plain integers, which print as (1, 2, 0)."""
    return as_shape(np.array(np.unravel_index(index, shape)))


def preview_rows(spectra: Spectra) -> list[tuple[str, np.ndarray]]:
    """The FIDs of the first frame that stand for a result, with their titles."""
    fids = spectra.fids[0]
    if spectra.compartments is not None:
        return list(zip(spectra.compartments.names, fids, strict=True))
    if len(fids) == 1:
        return [("Single voxel", fids[0])]
    best = strongest(signals(spectra))
    voxel = voxel_at(best, spectra.grid.shape)
    return [(f"Strongest voxel {voxel}", fids[best]), ("Mean of all voxels", fids.mean(axis=0))]


def preview_rgb(spectra: Spectra, partial: bool = False) -> np.ndarray:
    """Magnitude spectra of the first frame over a ppm axis, light on dark: uint8 (512, 768, 3)."""
    from PIL import Image, ImageDraw, ImageFont

    rows, part = preview_rows(spectra), band(spectra)
    notes = [spectra.nucleus, spectra.method, "magnitude", *filter(None, spectra.frame_titles()[:1])]
    if partial:
        notes.insert(0, "PARTIAL scan")
    if spectra.modelled:
        notes.append("modelled")
    if len(rows) > MAX_PREVIEW_ROWS:
        notes.append(f"first {MAX_PREVIEW_ROWS} of {len(rows)} compartments")
    rows = rows[:MAX_PREVIEW_ROWS]
    image = Image.new("RGB", (1536, 1024), "#0d1218")  # twice the size, to smooth the lines
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(26)
    left, right, top, bottom = 50, 1486, 80, 900
    ppm = spectra.ppm()[part]
    span = float(ppm[-1] - ppm[0]) or 1.0

    for tick in ticks(ppm[0], ppm[-1], 10):
        x = right - (tick - ppm[0]) / span * (right - left)
        draw.line([(x, top), (x, bottom + 10)], "#26303b", 2)
        draw.text((x, bottom + 16), f"{tick:g}", "#dbe3ea", font, "ma")
    xs = right - (ppm - ppm[0]) / span * (right - left)
    height = (bottom - top) / len(rows)
    for i, (name, fid) in enumerate(rows):
        values = np.nan_to_num(np.abs(spectrum(fid, part)), posinf=0).astype(float)
        base = top + (i + 1) * height
        ys = base - values / (values.max() or 1) * (height - 38)
        draw.line([(left, base), (right, base)], "#566574", 2)
        draw.line(np.column_stack([xs, ys]).ravel().tolist(), "#6fd3ff", 3)
        draw.text((left, base - height + 6), " ".join(name.split())[:60], "#ffffff", font)
        draw.text((right, base - height + 6), f"peak {values.max():.3g}", "#9aa9b7", font, "ra")
    draw.text((left, 24), ", ".join(notes), "#ffffff", font)
    draw.text((right, 970), "Chemical shift, ppm", "#dbe3ea", font, "ra")
    draw.text((left, 970), DISCLAIMER, "#e8b455", font)
    return np.array(image.reduce(2))
