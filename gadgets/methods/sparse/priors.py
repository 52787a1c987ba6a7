"""The priors of `sparse` and `tikhonov`: from the water reference, unless a file gives them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gadgets.chain.run import Run
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Slab
from recon_core.model.volume import Volume
from recon_core.sparse.calibration.maps import calibrate
from recon_core.sparse.pipeline import Priors

LIPID_NAMES = ("lipid", "fat", "scalp")
BORDER_VOXELS = 2
SHORTEST_T2STAR_MS = 1.0


def gather_priors(run: Run, slab: Slab, lipid_label: int | None, method: str) -> Priors:
    """The slab's first frame and its water, if any, are still-k series."""
    grid, water, channels = slab.grid, slab.water, slab.frames[0].channels
    found = None
    if water and np.ptp(water.k, axis=(0, 1)).any():
        run.progress("Calibrating", 0, 1)
        proton_hz = run.header.frequency_hz if run.header.nucleus == "1H" else None
        found = calibrate(water, grid.shape, proton_hz, slab.frames[0])
        for note in found.notes:
            run.warn(note)

    if slab.sens:
        sens = slab.sens.on(grid, extend=True)
    elif found:
        sens = found.sens
    elif channels == 1:
        sens = np.ones((grid.size, 1), np.complex64)
    else:
        raise InputError(
            f"--method {method} needs the sensitivities of the {channels} channels, "
            "and there is no spatially "
            "encoded water reference. Give --water or --sens."
        )

    if mask := run.volume("mask"):
        brain, nuisance = _supports(run, mask, grid, lipid_label, method)
    elif lipid_label is not None:
        raise InputError(f"{method}.lipid_label names a label of a mask. Give --mask.")
    elif found and found.lipid.any():
        brain, nuisance = found.brain, found.lipid | found.border
    elif found:  # with no lipid to hold, a free border would only take up what smoothing leaves
        brain, nuisance = found.brain | found.border, found.lipid
    else:
        run.warn("Without a water reference or --mask, all voxels count as brain, so lipid leaks further.")
        brain, nuisance = np.ones(grid.size, bool), np.zeros(grid.size, bool)
    seen = np.any(sens != 0, axis=1)
    if not (brain & seen).any():
        raise InputError(
            "A slice has no brain voxel that the coils see. Check --mask and --sens, or set select.slice."
        )

    b0_hz, decay_per_s = (found.b0_hz, found.decay_per_s) if found else (None, None)
    if field := run.volume("b0"):
        b0_hz = field.on(grid, extend=True).real.ravel()
    elif b0_hz is None:
        run.warn(
            "There is no field map, so B0 stays in the spectra. Give --b0, or a --water that is long enough."
        )
    if method == "sparse" and (t2star := run.volume("t2star")):
        decay_per_s = _decay(t2star, grid)
    elif method == "sparse" and decay_per_s is None:
        run.warn("There is no T2* map, so lines are not narrowed by one. Give --t2star or a longer --water.")
    b0_hz, decay_per_s = (np.zeros(grid.size) if own is None else own for own in (b0_hz, decay_per_s))
    return Priors(grid.shape, sens, brain & seen, nuisance & seen & ~brain, b0_hz, decay_per_s)


def _decay(t2star: Volume, grid: Grid) -> np.ndarray:
    """1/T2* from a map in milliseconds, in which zero means unknown."""
    ms = t2star.data.real
    if ms.min() < 0 or not ms.any() or np.median(ms[ms > 0]) < SHORTEST_T2STAR_MS:
        raise InputError(f"{t2star.name} does not look like T2* in milliseconds. Check its unit.")
    rate = np.where(ms > 0, 1e3 / np.maximum(ms, SHORTEST_T2STAR_MS), 0)
    total, share = (replace(t2star, data=data).on(grid, extend=True).ravel() for data in (rate, ms > 0))
    return total / np.maximum(share, 1e-6)


def _supports(
    run: Run, mask: Volume, grid: Grid, lipid_label: int | None, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Brain is every label above 0 but lipid. A voxel with any lipid in it is lipid."""
    if lipid_label is not None and lipid_label not in mask.data:
        raise InputError(f"{mask.name} has no label {lipid_label}. Check {method}.lipid_label.")
    named = [label for label, name in mask.label_names.items() if any(w in name.lower() for w in LIPID_NAMES)]
    labels = named if lipid_label is None else [lipid_label]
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
