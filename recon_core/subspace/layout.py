"""Where and when a scan's samples lie. Sorting them is slow, so a scan's operators share the result."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from recon_core.parallel import chunks
from recon_core.subspace.space import locate

BLOCK = 2**16  # samples that are indexed at once, to stay within the cache


@dataclass(frozen=True)
class Group:
    """Points of k-space that share their times. `samples` (points, times) index the flat data."""

    rows: np.ndarray
    times: np.ndarray
    samples: np.ndarray


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """It overwrites the keys. Sorting them with their index in the low bits beats `argsort` several times."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys


def group_points(rows: np.ndarray, times: np.ndarray) -> list[Group]:
    """From each sample's point of k-space and its time, both as whole numbers from zero."""
    order = _stable_order(rows * np.int64(int(times.max()) + 1) + times)
    order, times = order.astype(np.int32 if len(order) < 2**31 else int), times[order]
    counts = np.bincount(rows)
    points = np.flatnonzero(counts)
    edges = np.append(0, np.cumsum(counts[points]))
    members: dict[bytes, list[int]] = {}
    for number, (start, stop) in enumerate(pairwise(edges.tolist())):
        members.setdefault(times[start:stop].tobytes(), []).append(number)
    shared = [(np.frombuffer(key, times.dtype), own) for key, own in members.items()]
    return [Group(points[own], at, order[edges[own][:, None] + np.arange(len(at))]) for at, own in shared]


def alike(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and each row's kind. It is far faster than sorting long rows."""
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(row.tobytes(), number) for number, row in enumerate(rows)]
    return np.unique(firsts, return_inverse=True)


def distinct_times(times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values of (shots, samples), and the flat index of each."""
    first, kind = alike(times_s)
    distinct, index = np.unique(times_s[first], return_inverse=True)
    return distinct, index.reshape(len(first), -1).astype(np.int32)[kind].ravel()


def _flat(data: np.ndarray, samples: np.ndarray) -> np.ndarray:
    _, channels, length = data.shape
    first = samples + (samples // length).astype(int) * ((channels - 1) * length)
    return first[:, None] + length * np.arange(channels)[:, None]


def read_samples(data: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(points, channels, times) of the data (shots, channels, samples), at a group's `samples`."""
    if not data.flags.c_contiguous:
        shot, n = np.divmod(samples, data.shape[2])
        return np.ascontiguousarray(data[shot, :, n].mT)
    values = np.empty((len(samples), data.shape[1], samples.shape[1]), data.dtype)
    for part in chunks(len(samples), BLOCK // (data.shape[1] * samples.shape[1])):
        data.take(_flat(data, samples[part]), out=values[part], mode="wrap")
    return values


def write_samples(data: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
    """The reverse of `read_samples`."""
    if not data.flags.c_contiguous:
        shot, n = np.divmod(samples, data.shape[2])
        data[shot, :, n] = values.mT
        return
    for part in chunks(len(samples), BLOCK // (data.shape[1] * samples.shape[1])):
        data.reshape(-1)[_flat(data, samples[part])] = values[part]


class Layout:
    """Samples at `k` (shots, 1 or samples, 3) and `times_s` (shots, samples), for the grid `shape`.

    The `groups` index `times_s`, the distinct times, and the output of `space`. With a phase for each of
    their samples and a `ramp` over the voxels, that transform is exp(−2πi k·u).
    """

    def __init__(self, k: np.ndarray, times_s: np.ndarray, shape: tuple[int, ...], tolerance: float) -> None:
        self.shape, self.size, self.tolerance = shape, times_s.shape, tolerance
        self.times_s, times = distinct_times(times_s)
        self.space, rows, phase, self.ramp = locate(k, shape, tolerance)
        self.groups = group_points(np.broadcast_to(rows, self.size).ravel(), times)
        phase = np.broadcast_to(phase, self.size).ravel()
        phases = (phase[group.samples] for group in self.groups)
        self.phases = [own[:, :1].copy() if (own == own[:, :1]).all() else own for own in phases]
