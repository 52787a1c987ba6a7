"""What planned encodes recover and let in: `python -m benchmarks.validation.fslam`.

Each tissue in turn is simulated alone and uniform, on a grid finer than its mask, and goes through `recon`.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mrsinode
from benchmarks.validation.common import print_table
from gadgets.chain.values import by
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from recon_core.model.geometry import Grid, Shape, voxel_positions
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.cardiac import cardiac_phantom
from recon_core.phantoms.phantom import Phantom, Species, oblique_axes
from recon_core.phantoms.presets import CARDIAC_GRID
from recon_core.phantoms.simulation import simulate

Case = tuple[str, Phantom, Shape, Shape, int, int]  # matrix, encodes, the target and its main contaminant


def cases() -> Iterator[Case]:
    for seed in range(5):
        phantom = cardiac_phantom(CARDIAC_GRID.with_shape((48, 64, 40)), seed=seed)
        yield f"`cardiac`, seed {seed}", phantom, CARDIAC_GRID.shape, (4, 4, 4), 1, 2
    slab = Grid((96, 96, 1), np.array([260.0, 240, 25]), np.array([17.0, -26, 14]), oblique_axes(35, -20, 12))
    for size, steps in ((12, 4), (16, 6)):
        yield "2D chest", cardiac_phantom(slab, seed=7), (size, size, 1), (steps, steps, 1), 1, 2
    head = replace(slab, fov_mm=np.array([176.0, 198, 15]))
    yield "2D lesion", brain_phantom(head, seed=3), (16, 16, 1), (5, 5, 1), 2, 3
    head = replace(head, shape=(48, 48, 32), fov_mm=np.array([176.0, 198, 150]))
    yield "3D lesion", brain_phantom(head, seed=4), (12, 12, 8), (4, 4, 4), 2, 3


def readings(folder: Path, phantom: Phantom, matrix: Shape, k: np.ndarray, target: int) -> np.ndarray:
    """What the target's spectrum reads for each label from 1 at unit density."""
    parts = np.where(np.array(matrix) > 1, 2, 1)
    labels = np.kron(phantom.labels, np.ones(parts, np.uint8))
    fine = Phantom(
        phantom.grid.with_shape(labels.shape), labels, {}, (), phantom.frequency_hz, phantom.nucleus
    )
    found = []
    for label in range(1, labels.max() + 1):
        alone = Species("uniform", np.float32(labels == label), np.ones_like)
        flat = np.ones((*labels.shape, 1), np.complex64)
        scan = simulate(replace(fine, species=(alone,)), matrix, k, points=16, sens=flat, noise_readouts=0)
        write_hdf5(folder / "scan.h5", scan.header, scan.readouts())
        result = mrsinode.recon(folder / "scan.h5", mask=folder / "mask.nii", method="slam")
        found.append(result.spectra.fids[0, target, 1])
    return np.array(found)


def uneven(phantom: Phantom, matrix: Shape, k: np.ndarray, row: np.ndarray, label: int) -> float:
    """Σ|SRF| over the mask's points of one label: the most that it can leak."""
    u = voxel_positions(phantom.labels.shape)[phantom.labels.ravel() == label]
    return float(np.abs(np.exp(-2j * np.pi * u @ k.T) @ row).sum())


def rows(folder: Path) -> Iterator[list[str]]:
    for name, phantom, matrix, encodes, target, wall in cases():
        write_volume(mask := folder / "mask.nii", phantom.labels, phantom.grid.affine)
        like = simulate(phantom, matrix, points=16)
        write_hdf5(folder / "like.h5", like.header, like.readouts())
        free, default = (
            mrsinode.fslam(mask, like=folder / "like.h5", encodes=encodes, target=target, **more)
            for more in ({"min_recovery": 0}, {})
        )
        costs = default.central, free.planned, default.planned
        read = [readings(folder, phantom, matrix, cost.encodes.k, target) for cost in costs]
        sums = [uneven(phantom, matrix, cost.encodes.k, cost.rows[0], wall) for cost in costs]
        yield [
            name,
            f"{by(encodes)} of {by(matrix)}",
            " / ".join(f"{own[target - 1].real:.3f}" for own in read),
            f"{default.figures['recovery']:.3f}"
            + " (warns)" * any("recovers" in w for w in default.warnings),
            " / ".join(f"{plan.figures['leakage_ratio']:.2f}" for plan in (free, default)),
            " / ".join(f"{own / sums[0]:.2f}" for own in sums[1:]),
            " / ".join(f"{np.abs(np.delete(own, target - 1)).max():.2f}" for own in read),
            f"{default.figures['noise_ratio']:.2f}",
        ]


def main() -> None:
    columns = ["Phantom", "Encodes", "Recovery", "Predicted", "Leakage", "Wall or scalp", "Taken in", "Noise"]
    with TemporaryDirectory() as folder:
        print_table("Central encodes / --min-recovery 0 / the default", columns, rows(Path(folder)))


if __name__ == "__main__":
    main()
