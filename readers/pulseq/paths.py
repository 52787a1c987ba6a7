"""Each ADC's way through k-space in cycles per FOV, without the rounding of the file's six digits."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from readers.pulseq.timeline import Window

STILL = 1e-3  # cycles per FOV between neighbouring samples
ROUNDING = 5e-3  # what six digits can leave of a crusher pair
DRIFT = 0.05  # and of a whole echo train
RESIDUE = 0.25  # the most that a slice's rephasing may leave without a warning
FEWEST_STILL, FEWEST_ECHOES = 4, 4
MOSTLY = 0.8  # of a readout that counts as still, once its ends are dropped
RECENT = 8  # paths of one shot with which the next is compared
PERIODS_TRIED = 16


@dataclass(frozen=True, eq=False)
class Sweep:
    """How k moves from where it starts: (samples, 3), or one row of zeros."""

    k: np.ndarray
    period: int = 0
    blipped: bool = False

    @property
    def moves(self) -> bool:
        return len(self.k) > 1

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([self.k.min(axis=0), self.k.max(axis=0)])

    @cached_property
    def glides(self) -> np.ndarray:
        """Along which axes it moves other than by blips."""
        return (np.ptp(self.bounds, axis=0) > 0) & (not self.blipped)


NO_SWEEP = Sweep(np.zeros((1, 3)))


@dataclass(frozen=True)
class Path:
    start: tuple[float, ...]
    sweep: Sweep
    discard: tuple[int, int] = (0, 0)  # samples at the ends of a still readout, while a gradient is on

    @property
    def k(self) -> np.ndarray:
        return self.sweep.k + self.start


def paths_of(windows: Sequence[Window], scale: np.ndarray) -> list[Path]:
    """`scale` turns 1/m along Pulseq's axes into cycles per FOV along ours."""
    tidied: dict[int, Path] = {}
    alike: dict[bytes, Sweep] = {}
    paths: list[Path] = []
    recent: list[Path] = []
    for index, window in enumerate(windows):
        if id(window.sweep) not in tidied:
            own = _tidied(window.sweep * scale)
            sweep = alike.setdefault((own.sweep.k.round(3) + 0.0).tobytes(), own.sweep)
            tidied[id(window.sweep)] = replace(own, sweep=sweep)
        own = tidied[id(window.sweep)]
        path = replace(own, start=tuple((scale * window.k + own.start).tolist()))
        if index and window.pathway is not windows[index - 1].pathway:
            recent = []
        if same := next((other for other in recent if _is_again(path, other)), None):
            path = same
        else:
            recent = [*recent[1 - RECENT :], path]
        paths.append(path)
    return paths


def _is_again(path: Path, other: Path) -> bool:
    near = all(abs(one - two) < DRIFT for one, two in zip(path.start, other.start, strict=True))
    return near and path.sweep is other.sweep and path.discard == other.discard


def _tidied(k: np.ndarray) -> Path:
    nowhere = (0.0, 0.0, 0.0)
    k = k * (np.ptp(k, axis=0) > STILL)
    if not k.any():
        return Path(nowhere, NO_SWEEP)
    edges = np.r_[0, np.flatnonzero(np.abs(np.diff(k, axis=0)).max(axis=1) > STILL) + 1, len(k)]
    runs = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) >= FEWEST_STILL]
    if len(runs) == 1:
        first, end = runs[0].tolist()
        if end - first >= MOSTLY * len(k) and np.ptp(k[first:end], axis=0).max() < ROUNDING:
            return Path(tuple(k[(first + end) // 2]), NO_SWEEP, (first, len(k) - end))
    if period := _period(k):
        return Path(nowhere, Sweep(k[np.arange(len(k)) % period], period))
    if len(runs) < 2 or 2 * np.diff(runs).sum() < len(k):
        return Path(nowhere, Sweep(k))
    start = k[runs[0].sum() // 2].copy()
    k = k - start
    for first, end in runs.tolist():
        if np.abs(k[first:end] - (whole := k[first].round())).max() < ROUNDING:
            k[first:end] = whole
    return Path(tuple(start), Sweep(k, blipped=True))


def _period(k: np.ndarray) -> int:
    """The fewest samples after which the path repeats; 0 if it does not."""
    left = int(np.argmax(np.abs(k).max(axis=1) > min(DRIFT, np.abs(k).max() / 2)))
    steps = np.arange(1, len(k) // FEWEST_ECHOES + 1)
    steps = steps[steps > left]
    away = np.maximum(np.abs(k[steps]), np.abs(k[steps + left] - k[left])).max(axis=1, initial=0)
    for period in steps[away < ROUNDING][:PERIODS_TRIED].tolist():
        if np.abs(k - k[np.arange(len(k)) % period]).max() < DRIFT:
            return period
    return 0


def extent(paths: Sequence[Path]) -> np.ndarray:
    """The lowest and the highest k: (2, 3)."""
    bounds = np.array([path.sweep.bounds + path.start for path in set(paths)])
    return np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])


def encoded_axes(paths: Sequence[Path]) -> np.ndarray:
    low, high = extent(paths)
    return (high - low > DRIFT) & (np.maximum(high, -low) > RESIDUE)


def on_lattice(paths: Sequence[Path], encoded: np.ndarray) -> list[Path]:
    """With zero along the axes that are not encoded, and whole numbers where all are, but for rounding."""
    distinct = list(dict.fromkeys(paths))
    starts = np.array([path.start for path in distinct]) * encoded
    stepped = ~np.array([path.sweep.glides for path in distinct])
    for axis in range(3):
        values = starts[stepped[:, axis], axis]
        errors = values - values.round()
        if len(values) and np.ptp(errors) < 2 * ROUNDING and np.abs(errors).max() < 2 * ROUNDING:
            starts[stepped[:, axis], axis] = values.round()
    sweeps = {own: _along(own, encoded) for own in {path.sweep for path in distinct}}
    moved = {
        path: Path(tuple(start), sweeps[path.sweep], path.discard)
        for path, start in zip(distinct, (starts.round(4) + 0.0).tolist(), strict=True)
    }
    return [moved[path] for path in paths]


def _along(sweep: Sweep, encoded: np.ndarray) -> Sweep:
    if not sweep.k[:, ~encoded].any():
        return sweep
    return replace(sweep, k=sweep.k * encoded) if sweep.k[:, encoded].any() else NO_SWEEP


def matrix_for(paths: Sequence[Path], encoded: np.ndarray) -> np.ndarray:
    """The smallest grid that holds every k. Along a moving k it is even."""
    low, high = extent(paths)
    reach = np.maximum(high, -low)
    glides = np.any([sweep.glides for sweep in {path.sweep for path in paths}], axis=0)
    stepped = np.maximum(np.round(high - low + 1), np.ceil(2 * reach - DRIFT))
    return np.where(encoded, np.maximum(np.where(glides, 2 * np.ceil(reach - DRIFT), stepped), 2), 1)


def surplus_echoes(paths: Sequence[Path]) -> list[int] | None:
    """Of one shot with an ADC for each echo, those past its last whole period. None for any other shot."""
    counts = Counter(paths)
    if min(counts.values()) < FEWEST_ECHOES or not all(path.sweep.moves for path in counts):
        return None
    left = dict.fromkeys(counts, min(counts.values()))
    surplus = []
    for index, path in enumerate(paths):
        left[path] -= 1
        surplus += [index] * (left[path] < 0)
    return surplus
