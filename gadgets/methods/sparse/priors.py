"""The priors of `sparse` and `tikhonov`: from the water reference, unless a file gives them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gadgets.chain.run import Run
from gadgets.methods.method import lipid_labels
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Slab
from recon_core.model.volume import Volume
from recon_core.sparse.calibration.maps import BORDER_VOXELS, Calibration, calibrate
from recon_core.sparse.pipeline import Priors

SHORTEST_T2STAR_MS = 1.0


def gather_priors(run: Run, slab: Slab, lipid_label: int | None, method: str) -> tuple[Priors, bool]:
    """The priors, and whether they hold a field map. The slab's first frame and water are still-k series."""
    grid, water = slab.grid, slab.water
    found = None
    if water and np.ptp(water.k, axis=(0, 1)).any():
        run.progress("Calibrating", 0, 1)
        proton_hz = run.header.frequency_hz if run.header.nucleus == "1H" else None
        found = calibrate(water, grid.shape, proton_hz, slab.frames[0])
        for note in found.notes:
            run.warn(note)
    sens = _sensitivities(slab, found, method)
    brain, nuisance = _supports(run, grid, found, lipid_label, method)
    seen = np.any(sens != 0, axis=1)
    if not (brain & seen).any():
        raise InputError(
            "A slice has no brain voxel that the coils see. Check --mask and --sens, or set select.slice."
        )

    b0_hz, decay_per_s = (found.b0_hz, found.decay_per_s) if found else (None, None)
    if field := run.volume("b0"):
        b0_hz = field.on(grid, extend=True).real.ravel()
    has_field = b0_hz is not None
    if method == "sparse" and (t2star := run.volume("t2star")):
        decay_per_s = _decay(t2star, grid)
    elif method == "sparse" and decay_per_s is None:
        run.warn("There is no T2* map, so lines are not narrowed by one. Give --t2star or a longer --water.")
    b0_hz, decay_per_s = (np.zeros(grid.size) if own is None else own for own in (b0_hz, decay_per_s))
    return Priors(grid.shape, sens, brain & seen, nuisance & seen & ~brain, b0_hz, decay_per_s), has_field


def _sensitivities(slab: Slab, found: Calibration | None, method: str) -> np.ndarray:
    if slab.sens:
        return slab.sens.on(slab.grid, extend=True)
    if found:
        return found.sens
    if (channels := slab.frames[0].channels) > 1:
        raise InputError(
            f"--method {method} needs the sensitivities of the {channels} channels, and there is no "
            "spatially encoded water reference. Give --water or --sens."
        )
    return np.ones((slab.grid.size, 1), np.complex64)


def _supports(
    run: Run, grid: Grid, found: Calibration | None, lipid_label: int | None, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """The brain's voxels, and those of lipid and the border."""
    if mask := run.volume("mask"):
        return _supports_of_mask(run, mask, grid, lipid_label, method)
    if lipid_label is not None:
        raise InputError(f"{method}.lipid_label names a label of a mask. Give --mask.")
    if found and found.lipid.any():
        return found.brain, found.lipid | found.border
    if found:  # with no lipid to hold, a free border would only take up what smoothing leaves
        return found.brain | found.border, found.lipid
    run.warn("Without a water reference or --mask, all voxels count as brain, so lipid leaks further.")
    return np.ones(grid.size, bool), np.zeros(grid.size, bool)


def _decay(t2star: Volume, grid: Grid) -> np.ndarray:
    """1/T2* from a map in milliseconds, in which zero means unknown."""
    ms = t2star.data.real
    if ms.min() < 0 or not ms.any() or np.median(ms[ms > 0]) < SHORTEST_T2STAR_MS:
        raise InputError(f"{t2star.name} does not look like T2* in milliseconds. Check its unit.")
    rate = np.where(ms > 0, 1e3 / np.maximum(ms, SHORTEST_T2STAR_MS), 0)
    total, share = (replace(t2star, data=data).on(grid, extend=True).ravel() for data in (rate, ms > 0))
    return total / np.maximum(share, 1e-6)


def _supports_of_mask(
    run: Run, mask: Volume, grid: Grid, lipid_label: int | None, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Brain is every label above 0 but lipid. A voxel with any lipid in it is lipid."""
    labels = lipid_labels(mask, lipid_label, f"{method}.lipid_label")
    if not labels:
        run.warn(
            "No label of the mask is marked as lipid, "
            "so all count as brain and any signal beyond a border of "
            f"{BORDER_VOXELS} voxels leaks in. Set {method}.lipid_label if there is scalp."
        )
    fat = np.isin(mask.data, labels)
    lipid = replace(mask, data=fat).on(grid).ravel() > 0.05
    brain = (replace(mask, data=(mask.data > 0) & ~fat).on(grid).ravel() >= 0.5) & ~lipid
    head = (brain | lipid).reshape(grid.shape)
    head = ndimage.binary_fill_holes(ndimage.binary_dilation(head, iterations=BORDER_VOXELS).squeeze())
    return brain, head.ravel() & ~brain
