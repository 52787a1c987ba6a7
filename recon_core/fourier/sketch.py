"""A coarse magnitude image from the centre of k-space, which shows where the object is."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.geometry import Shape, as_shape, lattice
from recon_core.model.kspace import KSpace

EARLY_POINTS = 8
REACHES = (10, 7, 5, 3)  # in cycles per FOV, tried in turn
FEWEST_ENCODES = 6  # along two axes
FILLED, INNER = 0.95, 0.8  # the share of the cells of k-space that must be sampled, within this of the reach
NOISE_PERCENTILE = 25  # of the voxels at the end of the FID
CLEAR_OF_NOISE = 16.0  # in power
BRIGHT_PERCENTILE = 95


@dataclass(frozen=True, eq=False)
class Sketch:
    image: np.ndarray  # (read, phase, slice), less its noise floor
    k: np.ndarray
    weights: np.ndarray

    def blurred(self, values: np.ndarray) -> np.ndarray:
        """Values on the image's grid, as its encodes and filter would show them."""
        encoding = GridEncoding(self.k, as_shape(self.image.shape))
        flat, own = (
            encoding.adjoint(self.weights * encoding.forward(part.ravel())).real
            for part in (np.ones(values.shape), values.astype(float))
        )
        return (own / flat.mean()).reshape(values.shape)


def sketch(kspace: KSpace, matrix: Shape) -> Sketch | None:
    """The root sum of squares over channels and early samples, for a k that holds still.

    None if the encodes are too few or too far apart, or the image is hardly above its noise.
    """
    encoded = np.array(matrix) > 1
    reaches = REACHES[1:] if encoded.all() else REACHES
    rows = next((rows for reach in reaches if len(rows := _filled_centre(kspace.k[:, 0], reach))), None)
    if rows is None or kspace.points < 2 * EARLY_POINTS:
        return None
    ends = np.r_[:EARLY_POINTS, -EARLY_POINTS:0]
    data = kspace.data[..., ends][rows]
    centre = KSpace.phase_encoded(data, kspace.k[rows, 0], kspace.dwell_s)
    if not 0 < (unit := np.abs(data).max()) < np.inf:
        return None
    fourier = Fourier(matrix, as_shape(np.where(encoded, 2 * reaches[0] + 4, 1)), "hamming")
    power = np.sum(np.abs(fourier.channels(replace(centre, data=data / unit))) ** 2, axis=1)
    early, late = power[:, :EARLY_POINTS].mean(axis=1), power[:, EARLY_POINTS:].mean(axis=1)
    floor = np.percentile(late, NOISE_PERCENTILE)
    if np.percentile(early, BRIGHT_PERCENTILE) < CLEAR_OF_NOISE * floor:
        return None
    image = unit * np.sqrt(np.maximum(early - floor, 0).astype(float)).reshape(fourier.shape)
    return Sketch(image, centre.encodes, fourier.weights(centre))


def _filled_centre(k: np.ndarray, reach: int) -> np.ndarray:
    """The rows of `k` within the reach, or none unless they fill an ellipse about the centre."""
    radii = np.minimum(np.minimum(-k.min(axis=0), k.max(axis=0)), reach)
    rows = np.flatnonzero((np.abs(k) <= np.minimum(radii + 1, reach) + 1e-3).all(axis=1))
    if radii.min() < -1e-3 or not len(rows) or np.sum(np.ptp(k[rows], axis=0) + 1 > FEWEST_ENCODES - 0.5) < 2:
        return rows[:0]
    cells = lattice([np.arange(-round(radius), round(radius) + 1) for radius in radii])
    cells = cells[np.linalg.norm(cells / np.maximum(INNER * radii, 1), axis=1) <= 1]
    sampled = set(map(tuple, np.round(k[rows]).astype(int).tolist()))
    return rows if np.mean([tuple(cell) in sampled for cell in cells.tolist()]) >= FILLED else rows[:0]
