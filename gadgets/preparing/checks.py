"""Where a collected scan lies, and whether its k-space can be trusted."""

from dataclasses import replace

import numpy as np

from gadgets.chain.run import Run
from gadgets.chain.values import by
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import is_integer
from recon_core.fourier.resolution import EARLY_SAMPLES, is_coarser, reach, smooth_reach, without_filling
from recon_core.model.geometry import AXIS_NAMES, Grid, Shape, as_shape
from recon_core.model.kspace import KSpace, Scan, Slab

PLACEHOLDER_VOXEL_MM = 10.0
UNSUPPRESSED = 20.0  # between frames; suppression leaves less than a twentieth of the water
UNEVEN = 0.1  # the SD of a map over its mean, from which it would show in concentrations


def slab_grid(run: Run, placement: tuple[float, ...], slice_number: int) -> Grid:
    """The grid of one slice or volume. What the source does not state becomes a marked placeholder."""
    header = run.header
    fov = np.array(header.fov_mm)
    voxel = header.voi_size_mm
    if header.matrix == (1, 1, 1) and voxel.min() > 0:
        fov = voxel
        run.header = header = replace(header, fov_mm=(voxel[0], voxel[1], voxel[2]))
    centre, axes = np.array(placement[:3]), np.reshape(placement[3:], (3, 3))
    if fov.min() <= 0 or not axes.any():
        run.header = header.having(geometry_known=False)
        lacking = "position or orientation" if fov.min() > 0 else "field of view"
        run.warn(f"The scan states no {lacking}. The geometry in the results is a placeholder.")
        fov = np.where(fov > 0, fov, PLACEHOLDER_VOXEL_MM * np.array(header.matrix))
        if not axes.any():
            centre, axes = np.array([0, 0, slice_number * fov[2]]), np.eye(3)
    return Grid(header.matrix, fov, centre, axes)


def same_place(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """Within a millimetre and about a degree, or not stated."""
    if not (any(first[3:]) and any(second[3:])):
        return True
    difference = np.abs(np.subtract(first, second))
    return bool(difference[:3].max() <= 1 and difference[3:].max() <= 0.02)


def check_samples(kspace: KSpace, role: str) -> None:
    if not any(shot.any() for shot in kspace.data):
        raise InputError(f"Every {role} sample is zero. Export the scan again.")


def check_frames(run: Run, slab: Slab) -> None:
    """Catch a water reference that its file does not mark, as after the loss of private attributes."""
    if slab.water or len(slab.frames) < 2 or run.header.nucleus != "1H":
        return
    sizes = [float(np.abs(frame.data[..., :EARLY_SAMPLES]).max()) for frame in slab.frames]
    if max(sizes) > UNSUPPRESSED * np.median(sorted(sizes)[:-1]):
        run.warn(
            f"Frame {np.argmax(sizes)} (counting from 0) is far stronger than the others, as a water "
            "reference is. Nothing marks it as one, so it was kept as a spectrum."
        )


def check_coverage(run: Run, kspace: KSpace, counted: bool) -> None:
    """Catch a wrong layout of `counted` encodes, a normalised trajectory and an unfinished scan."""
    k, matrix = kspace.k.reshape(-1, 3), run.header.matrix
    if max(matrix) >= 4 and max(k.max(), -k.min()) <= 0.5001 and len(np.unique(k[:, np.argmax(matrix)])) > 3:
        raise InputError(
            "The trajectory stays within ±0.5, so it looks normalised. Give k in cycles per field of view."
        )
    if kspace.moves or not is_integer(k):
        return
    k = np.round(k).astype(int)
    low, high = k.min(axis=0), k.max(axis=0)
    missing = np.flatnonzero((low > 0) | (high < 0))
    # A raster that stops early misses the centre on one axis, whose counter has moved.
    misplaced = run.seems_short and not run.relayed and (len(missing) > 1 or (low == high)[missing].any())
    for axis in missing:
        problem = (
            f"The encodes along {AXIS_NAMES[axis]} run from {low[axis]} to {high[axis]} "
            "and miss the centre of k-space."
        )
        if counted and (misplaced or not run.header.partial):
            raise InputError(f"{problem} Check --set layout.{AXIS_NAMES[axis]} and layout.matrix.")
        run.warn(f"{problem} The result is not a true image of the object.")
    # An even number of steps has one more on one side, which is no fault.
    spare = ((k == low) & (-low > high)) | ((k == high) & (high > -low))
    have = set(map(tuple, k.tolist()))
    if lone := sum(tuple(encode) not in have for encode in (-k[~spare.any(axis=1)]).tolist()):
        run.warn(
            f"k-space is lopsided: {lone} encodes lack their opposite. The scan may be incomplete, "
            "or its layout wrong."
        )


def with_true_water(run: Run, scan: Scan) -> Scan:
    """The scan with the zero-filling of its water reference undone, and marked if that is the coarser."""
    slabs, coarse = [], False
    for slab in scan.slabs:
        if slab.water and is_coarser(own := reach(slab.water), reach(slab.frames[0])):
            water = without_filling(slab.water, own)
            if water is not slab.water and not own.any():  # an object that fills the FOV evenly does this too
                run.warn("The water reference is the same in every voxel. Check that it was phase-encoded.")
                slabs.append(slab)
                continue
            if water is not slab.water:
                sizes = by(as_shape(np.minimum(2 * own + 1, slab.grid.shape)))
                run.warn(f"The water reference was zero-filled: it has at most the central {sizes} encodes.")
            run.quality["water_reach_cycles"] = own.tolist()
            slab, coarse = replace(slab, water=water), True
        elif slab.water and run.header.image_space and not run.thinned:
            _suspect_interpolation(run, slab.grid.shape, slab.water, slab.frames[0])
        slabs.append(slab)
    return replace(scan, slabs=slabs, coarse_water=coarse)


def _suspect_interpolation(run: Run, shape: Shape, water: KSpace, signal: KSpace) -> None:
    """Warn of water that is smooth and far from flat, where the scan does not share its shape."""
    if len(water.k) == 1 or water.points < 2 * EARLY_SAMPLES:
        return
    fourier = Fourier(shape, shape)
    fids, scan = fourier.channels(water)[:, 0], fourier.channels(signal.head(EARLY_SAMPLES))[:, 0]
    level, scan_level = np.abs(fids[:, 0]), np.linalg.norm(scan, axis=1)
    inside = level > 0.2 * level.max()
    if any(
        np.std(values) <= UNEVEN * np.mean(values)
        for values in (level[inside], scan_level[inside] / level[inside])
    ):
        return
    noise_sd = np.median(np.std(np.diff(fids[inside, -EARLY_SAMPLES:]), axis=1)) / np.sqrt(2)
    if largest := smooth_reach(fids[:, 0].reshape(shape), float(noise_sd)):
        run.warn(
            f"The water reference is as smooth as an image of the central {2 * largest + 1} encodes. "
            "If it was interpolated from those, concentrations are wrong near every edge: "
            f"use --central {2 * largest + 1}."
        )
