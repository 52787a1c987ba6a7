"""What the joint solve expects of the object: a few signals made of lines, each with a map.

A short partition cannot tell close lines apart. So the lines of one kind mostly keep their ratios: they vary
from place to place all together, less as groups of neighbours, and least on their own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from recon_core.model.geometry import Shape
from recon_core.rapid.poles import exponentials

KINDS = TISSUE, BROAD, WATER = range(3)  # the broad lines are mostly the scalp's lipid
GROUP_POWER, OWN_POWER = 0.2, 0.003  # over the power of the common variation
GROUP_HZ = 10.0  # or a line's width, if that is more
SHIFT_HZ = 0.3  # by which a voxel's lines may stray from the field map, or from their widths
FAINT = 8.0  # noise SDs: a signal with less in its whole FID at k = 0 is left out
RIDGE = 0.03  # of a line's energy, against lines that cancel
LASTING_PER_S = 35.0  # lines that decay faster could be lipid, and do not say where the tissue is
BLUR_VOXELS, FLOOR = 1.0, 0.15  # of each kind's outline


@dataclass(frozen=True, eq=False)
class Lines:
    rates: np.ndarray
    amplitudes: np.ndarray  # at k = 0
    kinds: np.ndarray

    def with_tissue(self, rates: np.ndarray, amplitudes: np.ndarray) -> "Lines":
        """These in the place of the tissue's lines."""
        kept = self.kinds != TISSUE
        kinds = np.r_[np.full(len(rates), TISSUE), self.kinds[kept]]
        return Lines(np.r_[rates, self.rates[kept]], np.r_[amplitudes, self.amplitudes[kept]], kinds)

    def size(self, times_s: np.ndarray) -> float:
        """The tissue's rms in the first eighth of the times."""
        return float(np.sqrt(np.mean(np.abs(self.fid(TISSUE, times_s[: len(times_s) // 8])) ** 2)))

    def fid(self, kind: int, times_s: np.ndarray) -> np.ndarray:
        return exponentials(self.rates, times_s) @ (self.amplitudes * (self.kinds == kind))


@dataclass(frozen=True, eq=False)
class Prior:
    """`mixing` (2 × lines, signals) acts on the lines, followed by the lines times t."""

    lines: Lines
    mixing: np.ndarray
    kinds: np.ndarray  # (signals,)
    spread: np.ndarray  # (voxels, kinds): the relative SD of each kind's maps
    shifts: bool

    @classmethod
    def of(
        cls,
        lines: Lines,
        spread: np.ndarray,
        times_s: np.ndarray,
        sd: float,
        shifts: bool,
        freedom: float = 1,
    ) -> "Prior":
        """The first signal of each kind is the sum of its lines. `shifts` adds that times t as the last.

        `freedom` multiplies the SD with which the tissue's lines leave their ratios.
        """
        rates, count = lines.rates, len(lines.rates)
        hz, widths_hz = rates.imag / (2 * np.pi), np.maximum(-rates.real / np.pi, GROUP_HZ)
        squares = np.add.outer(widths_hz**2, widths_hz**2)
        near = np.sqrt(2 * np.outer(widths_hz, widths_hz) / squares)
        near *= np.exp(-(np.subtract.outer(hz, hz) ** 2) / squares)
        values, vectors = np.linalg.eigh(GROUP_POWER * near + OWN_POWER * np.eye(count))
        columns, kinds, decays = [], [], exponentials(rates, times_s)
        for kind in np.unique(lines.kinds):
            own, members = lines.amplitudes * (lines.kinds == kind), np.sum(lines.kinds == kind)
            ways = _uncancelled(own, decays)[:, None] * vectors * np.sqrt(values)
            ways *= freedom if kind == TISSUE else 1
            _, sizes, right = np.linalg.svd(decays @ ways, full_matrices=False)
            kept = right[: min(np.sum(sizes > FAINT * sd), members * (members > 1))]
            found = [np.r_[each, np.zeros(count)] for each in (own, *(ways @ kept.conj().T).T)]
            columns += found + [np.r_[np.zeros(count), 2 * np.pi * SHIFT_HZ * own]] * shifts
            kinds += [kind] * (len(found) + shifts)
        return cls(lines, np.transpose(columns), np.array(kinds), spread, shifts)

    def basis(self, times_s: np.ndarray) -> np.ndarray:
        """(..., signals) at times (...)."""
        lines = exponentials(self.lines.rates, times_s)
        return np.concatenate([lines, lines * times_s[..., None]], axis=-1) @ self.mixing

    def tissue(self, maps: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """How much of the tissue's sum of lines the maps (voxels, signals, channels) have."""
        signals = self._telling(TISSUE, times_s)
        overlaps = signals[:, 0].conj() @ signals
        return overlaps @ maps / overlaps[0]

    def outlines(self, maps: np.ndarray, times_s: np.ndarray, shape: Shape) -> np.ndarray:
        """Where the maps have each kind: (voxels, kinds), with an rms near one."""
        outlines = np.ones_like(self.spread)
        for kind in np.unique(self.kinds):
            root = np.linalg.qr(self._telling(kind, times_s)[:, self.kinds == kind])[1]
            power = np.sum(np.abs(root @ maps[:, self.kinds == kind]) ** 2, axis=(1, 2))
            power = gaussian_filter(power.reshape(shape), BLUR_VOXELS).ravel() + 1e-300
            outlines[:, kind] = np.sqrt(power / power.mean() + FLOOR**2)
        return outlines

    def _telling(self, kind: int, times_s: np.ndarray) -> np.ndarray:
        """The basis, with only the lines that tell where this kind is."""
        doubt = (self.lines.rates.real / LASTING_PER_S) ** 4 * (kind == TISSUE)
        weights = (self.lines.kinds == kind) / (1 + doubt)
        return replace(self, mixing=self.mixing * np.tile(weights, 2)[:, None]).basis(times_s)


def _uncancelled(amplitudes: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """Smaller amplitudes for nearly the same FID. Huge lines that cancel would let anything through."""
    decays = decays * (amplitudes != 0)
    gram = decays.conj().T @ decays
    return np.linalg.solve(gram + RIDGE * np.diag(np.diag(gram) + (amplitudes == 0)), gram @ amplitudes)
