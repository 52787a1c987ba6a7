"""Siemens CSI readouts of a known object, for `write_twix`."""

import numpy as np

from tests.support.twix import LAST_IN_MEASUREMENT, NOISE, PLAIN, Line, Measurement

DWELL_S = 166.7e-6
ENCODING = {"ve": ("Seg", "Lin", "Par"), "vb": ("Lin", "Phs", "Par")}
REPEAT = {"ve": "Ave", "vb": "Set"}
GAINS = np.array([0.8, 0.36 + 0.48j])  # of unit norm


def complex_noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def phantom(shape, samples=64, seed=0):
    """FIDs (read, phase, slice, time) at the raw dwell. Each voxel has its own height and frequency."""
    rng = np.random.default_rng(seed)
    height, hz = rng.uniform(0.3, 1, (*shape, 1)), rng.uniform(-700, 300, (*shape, 1))
    t = np.arange(samples) * DWELL_S
    return height * np.exp((2j * np.pi * hz - 400) * t)


def encode(fids, k, final=None, half_voxel=True):
    """Product CSI: s = Σ ρ exp(+2πi k·(g − 0.5/N)), with the half voxel only where the final N is even.

    g runs along the gradients, of which read points against the first axis of `fids`. test_real_directions
    ties these signs to a scanner's image.
    """
    result = fids
    for n, n_final, k_axis, sign in zip(fids.shape[:3], final or fids.shape[:3], k, (-1, 1, 1), strict=True):
        g = sign * (np.arange(n) - (n - 1) / 2) / n
        g -= 0.5 / n_final if half_voxel and n_final % 2 == 0 else 0
        result = np.tensordot(np.exp(2j * np.pi * k_axis * g), result, 1)
    return result


def csi_lines(
    fids, version="ve", *, repeats=None, names=None, counters=None, final=None, half_voxel=True, **line
):
    """A readout for each encode, `repeats(k)` times, from two coils with a little noise."""
    shape, lines = fids.shape[:3], []
    for index in np.ndindex(*shape[::-1]):
        k = np.array(index[::-1]) - np.array(shape) // 2
        signal = GAINS[:, None] * encode(fids, k, final, half_voxel)
        for repeat in range(repeats(k) if repeats else 1):
            values = dict(zip(names or ENCODING[version], index[::-1], strict=True))
            values |= {REPEAT[version]: repeat, **(counters or {})}
            lines.append(Line(signal + 1e-4 * complex_noise(signal.shape, len(lines)), values, **line))
    return lines


def csi_measurement(shape, lines, keys=None, *, base=PLAIN, closed=True):
    """The lines under a protocol with this matrix. `closed` flags the last one, as a finished scan does."""
    if closed:
        lines[-1].mask |= LAST_IN_MEASUREMENT
    protocol = dict(base, **{"sKSpace.ucDimension": 4 if shape[2] > 1 else 2})
    acquired = ("lBaseResolution", "lPhaseEncodingLines", "lPartitions")
    for size, name, axis in zip(shape, acquired, ("Read", "Phase", "Slice"), strict=True):
        protocol |= {f"sKSpace.{name}": size, f"sSpecPara.lFinalMatrixSize{axis}": size}
    return Measurement(protocol | (keys or {}), lines)


def noise_lines(count=4, channels=2, samples=128, **line):
    return [Line(complex_noise((channels, samples), 1000 + i), mask=NOISE, **line) for i in range(count)]


def elliptical(shape):
    return lambda k: int(np.sum((k / np.maximum(np.array(shape) // 2, 1)) ** 2) <= 1)


def weighted(k):
    return 1 + int(np.abs(k).max() <= 2) + 2 * int(np.abs(k).max() <= 1)
