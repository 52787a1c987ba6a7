"""The table in docs/compartments.md: which masks are said not to fit. It also tries every preset's own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.validation.common import DATA
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.methods.mask_fit import check_mask_later
from readers.volumes import read_anatomy, read_mask
from recon_core.model.geometry import Grid, transform
from recon_core.model.kspace import Scan, Slab
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.presets import PRESETS
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulate
from recon_core.phantoms.spice import spice_scan
from recon_core.phantoms.spiral import spiral_scan

ANATOMY = DATA / "anatomy"
CHANGES = {  # the scale along read and phase, and the shift in shares of the FOV
    "right": (1, 1, 0, 0), "2% off": (1, 1, 0.02, 0), "× 0.95": (0.95, 0.95, 0, 0),
    "× 1.05": (1.05, 1.05, 0, 0), "10% off": (1, 1, 0.1, 0), "15% off": (1, 1, 0, 0.15),
    "mirrored": (-1, 1, -0.1, 0), "× 0.8": (0.8, 0.8, 0, 0), "× 1.3": (1.3, 1.3, 0, 0),
}  # fmt: skip


def verdict(scan: Simulation, mask: Volume, change: str) -> str:
    move, to_lps = np.eye(4), scan.grid.fov_affine
    move[0, 0], move[1, 1], move[0, 3], move[1, 3] = CHANGES[change]
    mask = replace(mask, affine=to_lps @ move @ np.linalg.solve(to_lps, mask.affine))
    run = Run(scan.header, Inputs(mask=mask), used={"mask"})
    check_mask_later(run, Scan([Slab(scan.grid, [scan.signal], scan.water, scan.reference)]))
    run.settle()
    return "warns" if run.warnings else "silent" if run.quality else "not judged"


def cases() -> Iterator[tuple[str, Simulation, Volume]]:
    for name in ("demo", "brain"):
        scan = PRESETS[name](seed=1)
        yield f"{name}, water", scan, scan.mask
        yield f"{name}, signal", replace(scan, water=None), scan.mask
    scan = spiral_scan((40, 40, 1), echoes=32, snr=3, b0_hz=20, lipid=30, seed=1)
    yield "spiral", scan, scan.mask
    scan = spice_scan((32, 32, 1), echoes=8, channels=4, lipid=10, residual_water=10, seed=1)
    yield "SPICE", scan, scan.mask
    if not DATA.exists():
        print(f"The real head is left out: {DATA} is absent.")
        return
    head = read_anatomy(ANATOMY / "head-t1")
    mask = replace(read_mask([ANATOMY / "head-labels.nii.gz"]), label_names={1: "brain", 2: "scalp"})
    centre = transform(mask.affine, np.argwhere(mask.data == 1).mean(axis=0))
    for height in (-20, 0, 20, 40):
        grid = Grid((20, 20, 1), np.array([240.0, 240, 15]), centre + np.array([0, 0, height]))
        image = head.on(grid.with_shape((80, 80, 5))).reshape(80, 80, 5).mean(axis=2, keepdims=True)
        phantom = brain_phantom(refine(grid, 4))
        phantom = replace(phantom, water=phantom.water and replace(phantom.water, amplitude=100 * image))
        k = full_encodes(grid.shape)
        yield (
            f"real head, {height} mm",
            simulate(phantom, grid.shape, channels=8, noise_sd=3, water_k=k),
            mask,
        )


def main() -> None:
    for name, scan, mask in cases():
        print(f"{name}: " + "; ".join(f"{change} {verdict(scan, mask, change)}" for change in CHANGES))
    for name, preset in PRESETS.items():
        scan = preset()
        print(f"{name}, its own mask: {verdict(scan, scan.mask, 'right')}", flush=True)


if __name__ == "__main__":
    main()
