"""The temporal half of the subspace operator: a basis under B0, in few functions of time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from recon_core.errors import InputError
from recon_core.parallel import chunks
from recon_core.spectral.eddy import phasor, resample_phase

MOST_CYCLES = 250  # The spread of B0 times the spread of sample times.
CHUNK = 4096  # Voxels or times at once, which bounds the array of their products.
MOST_BINS, BIN_VOXELS = 24, 400  # ranges of B0, and the fewest voxels that they have on average
EXAMPLES = 192  # voxels from which the terms of a varying phase are found


@dataclass(frozen=True, eq=False)
class VaryingPhase:
    """Radians that the signal gains beside B0: `maps` (voxels, n) times `courses` (n, times) at `times_s`."""

    maps: np.ndarray
    courses: np.ndarray
    times_s: np.ndarray


def phase_factors(
    b0_hz: np.ndarray, varying: VaryingPhase | None, times_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(voxels, n) and (n, times), whose product is the whole phase in radians."""
    maps, courses = b0_hz[:, None], 2 * np.pi * times_s[None]
    if varying is not None:
        maps = np.hstack([maps, varying.maps])
        courses = np.vstack([courses, resample_phase(varying.courses, varying.times_s, times_s)])
    return maps, courses


@dataclass(frozen=True)
class Expansion:
    """exp(2πi b0_v t) basis_l(t) ≈ Σ_jp field[v, j] mixings[bins[v]][j, l, p] functions[t, p].

    A bin is a narrow range of B0, and so needs few terms j.
    """

    field: np.ndarray
    bins: np.ndarray
    mixings: list[np.ndarray]
    functions: np.ndarray

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.mixings[0].shape[2]

    def times(self, matrix: np.ndarray) -> "Expansion":
        """One whose `expand` gives this one's times `matrix`, in one product over the bin's few terms."""
        return replace(self, mixings=[mixing @ matrix for mixing in self.mixings], functions=np.zeros(0))

    def _by_bin(self, voxels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Places in `voxels`, their field (places, terms), and the mixing (terms and rank, functions)."""
        bins = self.bins[voxels]
        for number, mixing in enumerate(self.mixings):
            places = np.flatnonzero(bins == number)
            for own in (places[part] for part in chunks(len(places), CHUNK)):
                yield own, self.field[voxels[own], : len(mixing)], mixing.reshape(-1, self.size)

    def expand(self, coefficients: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """(voxels, rank) to (voxels, functions), for the voxels of these indices."""
        result = np.empty((len(voxels), self.size), np.complex64)
        for own, field, mixing in self._by_bin(voxels):
            result[own] = (field[:, :, None] * coefficients[own, None]).reshape(len(own), -1) @ mixing
        return result

    def reduce(self, images: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """The adjoint of `expand`."""
        result = np.empty((len(voxels), self.mixings[0].shape[1]), np.complex64)
        for own, field, mixing in self._by_bin(voxels):
            products = (images[own] @ mixing.conj().T).reshape(*field.shape, -1)
            result[own] = (field.conj()[:, None] @ products)[:, 0]
        return result


def _leading(gram: np.ndarray, lost: float) -> np.ndarray:
    """The fewest eigenvectors that leave out no more energy than `lost`."""
    energies, vectors = np.linalg.eigh(gram)
    return vectors[:, min(int(np.sum(np.cumsum(np.abs(energies)) <= lost)), len(gram) - 1) :]


def _field_terms(b0_hz: np.ndarray, times_s: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """a (voxels, terms) and τ (terms, times) with exp(2πi b0 t) ≈ a τ, from Chebyshev nodes in b0."""
    centre_hz, half_hz = (b0_hz.max() + b0_hz.min()) / 2, np.ptp(b0_hz) / 2
    middle_s, angle = (times_s.max() + times_s.min()) / 2, np.pi * half_hz * np.ptp(times_s)
    nodes = chebyshev.chebpts1(int(angle + 6 * angle ** (1 / 3)) + 4)
    waves = np.exp(2j * np.pi * np.outer(centre_hz + half_hz * nodes, times_s - middle_s))
    vectors = _leading(waves @ waves.conj().T, tolerance**2 * waves.size)
    series = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), vectors)
    field = chebyshev.chebvander((b0_hz - centre_hz) / (half_hz or 1), len(nodes) - 1) @ series
    field *= np.exp(2j * np.pi * b0_hz * middle_s)[:, None]
    return field * len(nodes) ** 0.5, vectors.conj().T @ waves / len(nodes) ** 0.5


def _phase_terms(maps: np.ndarray, courses: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """a and τ likewise for exp(i maps courses), from the voxels whose phases differ most."""
    places = (maps @ np.linalg.qr(courses.T - courses.mean(axis=1)).R.T).astype(np.float32)
    cycles = np.ptp(maps @ (courses[:, -1] - courses[:, 0])) / (2 * np.pi)
    chosen, away = [], np.full(len(maps), np.inf)
    for _ in range(min(EXAMPLES + int(4 * cycles), len(maps))):
        chosen.append(int(away.argmax()))
        steps = places - places[chosen[-1]]
        away = np.minimum(away, np.einsum("vn,vn->v", steps, steps))
    waves = np.exp(1j * maps[chosen] @ courses)
    terms = _leading(waves @ waves.conj().T, tolerance**2 * waves.size).conj().T @ waves / len(chosen) ** 0.5
    # The terms change fastest at the ends, so Chebyshev's points keep the fit well conditioned.
    seen = np.unique(np.rint((chebyshev.chebpts2(8 * len(terms)) + 1) / 2 * (waves.shape[1] - 1)).astype(int))
    fit = np.linalg.pinv(terms[:, seen])
    field = [phasor(maps[part] @ courses[:, seen]) @ fit for part in chunks(len(maps), CHUNK)]
    return np.concatenate(field), terms


def _binned(
    field: np.ndarray, sizes: np.ndarray, mixing: np.ndarray, b0_hz: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The field, bins and mixings of an `Expansion`. `sizes` are the RMS of the field's terms in time."""
    count = min(len(field) // BIN_VOXELS, MOST_BINS, 2 * len(sizes) - 1)
    if count < 2:
        return field.astype(np.complex64), np.zeros(len(field), np.uint8), [mixing.astype(np.complex64)]
    bins = np.digitize(b0_hz, np.linspace(b0_hz.min(), b0_hz.max(), count + 1)[1:-1])
    bins = np.unique(bins, return_inverse=True)[1].astype(np.uint8)
    local, mixings = np.zeros(field.shape, np.complex64), []
    for number in range(bins.max() + 1):
        own = field[bins == number] * sizes
        vectors = _leading(own.conj().T @ own, tolerance**2 * len(own))
        local[bins == number, : vectors.shape[1]] = own @ vectors
        mixings.append(np.tensordot(vectors.conj().T / sizes, mixing, 1).astype(np.complex64))
    return local[:, : max(map(len, mixings))].copy(), bins, mixings


def expansion(
    basis: np.ndarray,
    times_s: np.ndarray,
    b0_hz: np.ndarray,
    tolerance: float,
    varying: VaryingPhase | None = None,
) -> Expansion:
    """Compress `basis` (rank, times) under every B0 in the map's range, to a relative RMS `tolerance`."""
    if np.ptp(b0_hz) * np.ptp(times_s) > MOST_CYCLES:
        raise InputError(
            f"B0 spans {np.ptp(b0_hz):.0f} Hz over {np.ptp(times_s):.3g} s, past the limit of {MOST_CYCLES} "
            "cycles. Check that the map is in Hz, and mask its outliers."
        )
    if varying is None:
        field, terms = _field_terms(b0_hz, times_s, tolerance / 3)
    else:
        field, terms = _phase_terms(*phase_factors(b0_hz, varying, times_s), tolerance / 3)
    norms = np.linalg.norm(basis, axis=1)
    unit = basis / np.where(norms > 0, norms, 1)[:, None]

    def products(part: slice) -> np.ndarray:
        return (terms[:, None, part] * unit[:, part]).reshape(len(terms) * len(unit), -1)

    parts, lost = chunks(len(times_s), CHUNK), (tolerance / 2) ** 2 * len(basis)
    if len(times_s) < min(len(terms) * len(unit), CHUNK):
        whole = products(parts[0])
        right = _leading(whole.conj().T @ whole, lost)
        mixing, functions = whole @ right, right.conj()
    else:
        mixing = _leading(np.asarray(sum(block @ block.conj().T for block in map(products, parts))), lost)
        functions = np.concatenate([products(part).T @ mixing.conj() for part in parts])
    mixing, sizes = mixing.reshape(len(terms), len(unit), -1) * norms[:, None], np.linalg.norm(terms, axis=1)
    binned = _binned(field, sizes / len(times_s) ** 0.5, mixing, b0_hz, tolerance / 3)
    return Expansion(*binned, np.ascontiguousarray(functions, np.complex64))
