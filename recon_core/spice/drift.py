"""How far the sparse data have drifted in frequency from the training data, whose subspace they must fit."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from recon_core.model.kspace import KSpace
from recon_core.spectral.eddy import phasor
from recon_core.spice.samples import sample_times

MOST_HZ, STEP_HZ = 20.0, 0.05
LEAST_HZ, SURE = 0.25, 5.0  # a smaller drift is left, and so is one of fewer standard errors
ALIKE = 0.9  # the least correlation of the two signals
CENTRE = 0.02  # cycles per FOV within which a sample is at k = 0
FEWEST_TIMES = 12


def _at_centre(kspace: KSpace) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times at k = 0 in order, and their samples (times, channels)."""
    central = np.all(np.abs(kspace.k) < CENTRE, axis=2)
    own = kspace.take(shots := np.flatnonzero(central.any(axis=1)))
    shot, n = np.nonzero(np.broadcast_to(central[shots], (len(shots), kspace.points)))
    times_s, first = np.unique(sample_times(own)[shot, n].round(9), return_index=True)
    return times_s, own.data[shot, :, n][first].astype(complex)


def drift_hz(training: KSpace, sparse: KSpace, middle_hz: float) -> float:
    """From both signals at k = 0, which lie about `middle_hz`. Zero unless they show it clearly."""
    (known_s, known), (times_s, found) = _at_centre(training), _at_centre(sparse)
    if (
        len(known_s) < FEWEST_TIMES
        or (held := (times_s >= known_s[0]) & (times_s <= known_s[-1])).sum() < FEWEST_TIMES
    ):
        return 0.0
    times_s, found = times_s[held], found[held]
    slow = make_interp_spline(known_s, known * np.exp(-2j * np.pi * middle_hz * known_s)[:, None], k=5)
    expected = slow(times_s) * np.exp(2j * np.pi * middle_hz * times_s)[:, None]
    if not (size := np.linalg.norm(found) * np.linalg.norm(expected)):
        return 0.0
    trials_hz = np.arange(-MOST_HZ, MOST_HZ + STEP_HZ / 2, STEP_HZ)
    products = np.sum(found * expected.conj(), axis=1) / size
    likeness = np.abs(np.exp(-2j * np.pi * np.outer(trials_hz, times_s)) @ products)
    best, hz = likeness.max(), float(trials_hz[likeness.argmax()].round(2))
    spread_s = np.sqrt(np.cov(times_s, aweights=np.sum(np.abs(expected) ** 2, axis=1), ddof=0))
    doubt = np.sqrt(max(1 - best**2, 0) / (2 * found.size))  # of the phase, in radians
    clear = best > ALIKE and LEAST_HZ <= abs(hz) < MOST_HZ and 2 * np.pi * abs(hz) * spread_s > SURE * doubt
    return hz if clear else 0.0


def without_drift(kspace: KSpace, hz: float) -> KSpace:
    return replace(kspace, data=kspace.data * phasor(-2 * np.pi * hz * sample_times(kspace))[:, None])
