"""Odd/even echo correction of bipolar EPSI from navigators (Lam et al., Magn Reson Med 76:1059, 2016).

A sample on a backward lobe of the read gradient is taken to be exp(i·phase)·s(k + shift), where k is its
stated position along the moving axis. Forward lobes are the reference.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import voxel_centres
from recon_core.model.kspace import KSpace
from recon_core.subspace.layout import alike

SHORTEST_LOBE = 4  # samples
MAX_LOBES = 32  # of each navigator; later ones are mostly noise


@dataclass(frozen=True)
class Ghost:
    shift: float  # cycles per FOV
    phase: float  # radians
    coherence: float  # how well this model explains the navigators, from 0 to 1


def moving_axis(kspace: KSpace) -> int:
    return int(np.argmax(np.abs(np.diff(kspace.k[:16], axis=1)).sum(axis=(0, 1))))


def lobes(path: np.ndarray) -> list[tuple[slice, bool]]:
    """The stretches over which k runs one way, and whether that is backwards. Quick flybacks are left out."""
    backward = np.gradient(path) < 0
    edges = [0, *(np.flatnonzero(np.diff(backward)) + 1).tolist(), len(path)]
    shortest = max(SHORTEST_LOBE, 0.7 * np.diff(edges).max())
    return [(slice(a, b), bool(backward[a])) for a, b in pairwise(edges) if b - a >= shortest]


def is_bipolar(kspace: KSpace) -> bool:
    """Whether k goes to and fro along just one axis."""
    if not kspace.moves or np.count_nonzero(np.ptp(kspace.k[0], axis=0) > 0.5) != 1:
        return False
    paths = kspace.k[:64, :, moving_axis(kspace)]
    return len({backward for path in paths[alike(paths)[0]] for _, backward in lobes(path)}) == 2


def estimate_ghost(navigator: KSpace, size: int) -> Ghost:
    """From the phase between the profiles of backward and forward lobes, along an axis of `size` voxels.

    Two trains of opposite polarity are compared at equal times. A lone train compares each lobe with both its
    neighbours, which cancels the phase that the field adds in between.
    """
    u, axis = voxel_centres(2 * size), moving_axis(navigator)
    profiles: dict[tuple[int, bool], np.ndarray] = {}  # by the sample at the middle, and the direction
    scale = float(np.abs(navigator.data).max())
    for data, k, start_s in zip(navigator.data, navigator.k[..., axis], navigator.start_s, strict=True):
        for part, backward in lobes(k)[:MAX_LOBES]:
            weights = np.abs(np.gradient(k[part])) * np.cos(np.pi * k[part] / (2.2 * np.abs(k).max())) ** 2
            middle = round(start_s / navigator.dwell_s + (part.start + part.stop) / 2)
            waves = np.exp(2j * np.pi * np.outer(k[part], u))
            profiles[middle, backward] = data[:, part] * weights / scale @ waves
    forward = np.array(sorted(middle for middle, backward in profiles if not backward))
    paired, between = np.zeros(len(u), complex), np.zeros(len(u), complex)
    for (middle, backward), profile in profiles.items():
        if not (backward and len(forward)):
            continue
        nearest, after = forward[np.argmin(np.abs(forward - middle))], np.searchsorted(forward, middle)
        if abs(nearest - middle) <= 2:
            paired += np.sum(profile * profiles[nearest, False].conj(), axis=0)
        elif 0 < after < len(forward):
            sides = [np.sum(profile * profiles[forward[n], False].conj(), axis=0) for n in (after - 1, after)]
            between += sides[0] * sides[1]
    turns, product = (1, paired) if paired.any() else (2, between)
    if not product.any():
        raise InputError("The navigators do not have echoes of both polarities. Set echoes.enabled=false.")
    slope = np.angle(np.vdot(product[:-1], product[1:])) / (u[1] - u[0])
    level = product * np.exp(-1j * slope * u)
    phase = np.angle(level.sum())
    more_slope, more_phase = np.polyfit(u, np.angle(level * np.exp(-1j * phase)), 1, w=np.sqrt(np.abs(level)))
    slope, phase = slope + more_slope, phase + more_phase
    coherence = abs(np.sum(product * np.exp(-1j * slope * u))) / np.abs(product).sum()
    return Ghost(float(-slope / (2 * np.pi * turns)), float(phase / turns), float(coherence))


def without_ghost(kspace: KSpace, ghost: Ghost, *, overwrite: bool = False) -> KSpace:
    """Evenly sampled lobes are interpolated back to their stated k; others get their true k instead."""
    axis, data, k = moving_axis(kspace), kspace.data if overwrite else kspace.data.copy(), kspace.k
    first, group = alike(kspace.k[..., axis])
    for number, path in enumerate(kspace.k[first, :, axis]):
        shots = np.flatnonzero(group == number)
        for part in (part for part, backward in lobes(path) if backward):
            steps = np.diff(path[part])
            turned = data[shots, :, part] * np.complex64(np.exp(-1j * ghost.phase))
            if np.ptp(steps) < 1e-3:
                u = np.fft.fftfreq(len(steps) + 1) / steps[0]
                u += (1 - len(u) % 2) * 0.5 / len(u) / steps[0]  # centred on the FOV
                waves = np.exp(2j * np.pi * np.outer(path[part], u))
                shifting = (waves * np.exp(2j * np.pi * ghost.shift * u)) @ waves.conj().T / len(u)
                turned = np.tensordot(turned, shifting.astype(np.complex64), 1)
            else:
                k = k.copy() if k is kspace.k else k
                k[shots, part, axis] += ghost.shift
            data[shots, :, part] = turned
    return replace(kspace, data=data, k=k)
