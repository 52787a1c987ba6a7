"""The raw noise, carried through to the voxels."""

from collections.abc import Callable

import numpy as np

from recon_core.rapid.poles import exponentials
from recon_core.rapid.system import System, hermitian

PROBES = 32  # scans of pure noise, where the covariance has no closed form
MAIN_LINES, APART_HZ = 3, 12.0
SHARPEST_PER_S = 10.0  # a line that decays more slowly counts as hardly any taller
FAINT = 0.03  # of the tallest peak: a spectrum of one or two lines has no further main ones


def main_lines(rates: np.ndarray, power: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """(time, lines) of unit norm: the tallest peaks, each apart from the others. `power` is zero to omit."""
    chosen: list[complex] = []
    heights = power / (SHARPEST_PER_S**2 + rates.real**2)
    for line in np.argsort(-heights)[: max(np.count_nonzero(heights > FAINT**2 * heights.max()), 1)]:
        if all(abs(rates[line].imag - other.imag) > 2 * np.pi * APART_HZ for other in chosen):
            chosen.append(rates[line])
    shapes = exponentials(np.array(chosen[:MAIN_LINES]), times_s)
    return shapes / np.linalg.norm(shapes, axis=0)


def variances(covariance: np.ndarray, basis: np.ndarray, main: np.ndarray) -> np.ndarray:
    """(2, ...) for covariances (..., signals, signals) of the coefficients of a basis (time, signals).

    The first is the mean variance of a sample. But this noise looks like the lines, and so moves their fitted
    amplitudes far more than white noise would. The second is that of the white noise which would move the
    `main` lines as much.
    """
    grams = [rows.T @ rows.conj() / len(rows) for rows in (basis, main.conj().T @ basis)]
    return np.abs([np.sum(covariance * gram, axis=(-2, -1)) for gram in grams])


def map_covariance(
    system: System, inverses: np.ndarray, filtered: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """(voxels, signals, signals) of the joint solve's maps for unit noise, after any filter."""
    encoding, columns, basis = system.encoding, system.encoding.columns, system.basis
    if columns.exact and filtered is None:
        twice = system.whiteners @ system.whiteners

        def work(column: int) -> tuple[np.ndarray]:
            left = inverses[column] @ hermitian(encoding.gram(column, encoding.signals(column, basis, twice)))
            left, right = (
                own.reshape(columns.length, basis.shape[2], -1) for own in (left, inverses[column])
            )
            return (left @ right.conj().swapaxes(1, 2),)

        return columns.join(encoding.by_column(work)[0])
    rng, partitions = np.random.default_rng(0), encoding.partitions
    calls, channels = (1, PROBES) if encoding.sens is None else (PROBES, partitions.channels)

    def probe() -> np.ndarray:
        noise = rng.standard_normal((len(partitions.k), channels, 2 * partitions.points)).view(complex)
        return system.solved(noise / np.sqrt(2 * partitions.repeats)[:, None, None], inverses, 0.01)

    maps = np.concatenate([probe() for _ in range(calls)], axis=2)
    maps = filtered(maps) if filtered else maps
    return maps @ maps.conj().swapaxes(1, 2) / PROBES
