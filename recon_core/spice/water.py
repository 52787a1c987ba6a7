"""What SPICE takes from a water reference: FIDs at low resolution, and the phase of the eddy currents.

The phase is Klose's, less what the field map explains. At each time it is a polynomial in space, so it
holds in voxels without water and at any resolution. Its mean is taken out of the samples, and the rest
enters the encoding beside B0.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import GridEncoding, is_undersampled
from recon_core.fourier.voxels import within
from recon_core.model.geometry import Shape, as_shape, voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks
from recon_core.spectral.eddy import MIN_LEVEL, phasor, resample_phase
from recon_core.spice.coils import coil_maps
from recon_core.spice.samples import as_fids, resized
from recon_core.subspace.time import VaryingPhase

MOST_SIDE = 32  # encodes along an axis that are used
HALF_BAND_HZ = 100.0  # about the water
DEGREE = 2
BRIGHT = 0.1  # of the water's peak: fainter voxels have no say
FEWEST_TIMES = 8  # over which the polynomial must explain the phase well
COHERENT, LOST = 0.8, 0.5  # how well, from 0 to 1; and where the phase is no longer followed
MOST_MAPS, LEAST_RAD = 3, 0.01  # of the part that varies in space, and the RMS phase that earns a map
COURSE_DEGREE = 12  # of those maps' courses, in the root of time, which follows fast decays and not noise


@dataclass(frozen=True, eq=False)
class Eddy:
    """The phase since the water's first sample: `mean` (times,) over the object, and what `varying` adds."""

    mean: np.ndarray
    varying: VaryingPhase

    def without_mean(self, kspace: KSpace) -> KSpace:
        times_s = np.arange(kspace.points) * kspace.dwell_s
        starts_s, which = np.unique(kspace.start_s, return_inverse=True)
        turns = [resample_phase(self.mean[None], self.varying.times_s, own + times_s) for own in starts_s]
        return replace(kspace, data=kspace.data * phasor(-np.array(turns))[which])


def water_fids(water: KSpace, shape: Shape, water_hz: float) -> KSpace | None:
    """The centre of the reference's k-space as FIDs, or None if it gives no unfolded image."""
    low = as_shape(np.minimum(shape, MOST_SIDE))
    central = np.all(np.abs(water.k) <= np.array(low) / 2, axis=2).any(axis=1)
    if not central.any():
        return None
    try:
        band_hz = (water_hz - HALF_BAND_HZ, water_hz + HALF_BAND_HZ)
        fids = within(as_fids(water if central.all() else water.take(np.flatnonzero(central)), band_hz), low)
    except InputError:  # its path does not repeat
        return None
    return fids if len(fids.k) > 1 and not is_undersampled(fids.encodes) else None


def phased_by(water: KSpace, maps: np.ndarray, shape: Shape) -> np.ndarray:
    """The coil maps (voxels, channels), turned so that the water starts real and positive."""
    start = Fourier(shape, shape, "hamming").combined(water.head(1), maps)
    return maps * phasor(np.angle(start))


def estimate_eddy(water: KSpace, shape: Shape, b0_hz: np.ndarray) -> Eddy | None:
    """From `water_fids`, for the grid `shape` with its field (voxels,). None if the water is too weak."""
    coarse = as_shape(np.minimum(np.rint(np.ptp(water.encodes, axis=0)) + 1, shape))
    if water.points < FEWEST_TIMES or not water.data.any():
        return None
    signals = _beyond_field(replace(water, data=water.data / np.abs(water.data).max()), shape, coarse, b0_hz)
    bright = np.abs(signals[:, 0]) > BRIGHT * np.abs(signals[:, 0]).max()
    signals, design = signals[bright], _polynomials(coarse, coarse)[bright]
    courses = _followed(signals * phasor(-np.angle(signals[:, :1])), design)
    if courses.shape[1] < FEWEST_TIMES:
        return None
    times_s, centre = water.times[: courses.shape[1]], design.mean(axis=0)
    root = np.sqrt(np.linspace(0, 1, len(times_s)))
    smooth = np.polynomial.chebyshev.chebvander(2 * root - 1, min(COURSE_DEGREE, len(root) // 4))
    slow = courses @ np.linalg.pinv(smooth).T @ smooth.T
    spread = np.linalg.qr(design - centre, mode="r") @ slow
    _, sizes, right = np.linalg.svd(spread / np.sqrt(len(design) * len(times_s)), full_matrices=False)
    right = right[: int(np.clip(np.sum(sizes > LEAST_RAD), 1, MOST_MAPS))]
    inside, maps = ((own - centre) @ slow @ right.T for own in (design, _polynomials(shape, coarse)))
    maps = np.clip(maps, 1.2 * inside.min(axis=0), 1.2 * inside.max(axis=0))  # polynomials run away in air
    return Eddy(centre @ courses, VaryingPhase(maps, right, times_s))


def _beyond_field(water: KSpace, shape: Shape, coarse: Shape, b0_hz: np.ndarray) -> np.ndarray:
    """The water's image (coarse voxels, time), less the phase that the field gives at its resolution."""
    fourier, encoding = Fourier(shape, coarse, "hamming"), GridEncoding(water.encodes, shape)
    signals = fourier.combined(water, coil_maps(water, coarse, water=True))
    density = resized(np.abs(signals[:, :1]), coarse, shape).astype(np.float32)
    for part in chunks(water.points, 32):
        encoded = encoding.forward(density * phasor(2 * np.pi * np.outer(b0_hz, water.times[part])))
        expected = fourier.channels(replace(water, data=encoded[:, None]))[:, 0]
        signals[:, part] *= phasor(-np.angle(expected))
    return signals


def _polynomials(shape: Shape, encodes: Shape) -> np.ndarray:
    """(voxels, terms), of no higher degree along an axis than its encodes can show."""
    most = [range(min(DEGREE, n // 2) + 1) for n in encodes]
    powers = np.array([own for own in product(*most) if sum(own) <= DEGREE])
    return np.prod((2 * voxel_positions(shape)[:, None]) ** powers, axis=2)


def _followed(signals: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The phase's coefficients (terms, times) for as long as it can be followed.

    Each time starts from the one before, so nothing is unwrapped.
    """
    found: list[np.ndarray] = []
    terms, start = np.zeros(design.shape[1]), np.abs(signals[:, 0]).sum()
    for values in signals.T:
        weights = np.abs(values).astype(float)
        if weights.sum() < MIN_LEVEL * start:
            break
        normal = design.T * weights**2 @ design
        inverse = np.linalg.pinv(normal, rcond=1e-6, hermitian=True)
        for _ in range(2):
            left = values * phasor(-design @ terms)
            common = np.angle(weights @ left)
            terms = terms + inverse @ ((weights * (left * np.exp(-1j * common)).imag) @ design)
            terms[0] += common
        coherence = abs(weights @ (values * phasor(-design @ terms))) / (weights @ weights)
        if coherence < (COHERENT if len(found) < FEWEST_TIMES else LOST):
            break
        found.append(terms)
    return np.reshape(found, (-1, design.shape[1])).T
