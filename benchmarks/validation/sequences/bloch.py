"""The Bloch equations, for the pulses and gradients of a Pulseq file as pypulseq reads them.

Nothing here comes from the code that writes our sequences. Magnetisation is (M+, M−, Mz), where
M± = Mx ± iMy, and a higher field turns M+ forwards, as in a scanner's samples.
"""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pypulseq
from numpy.typing import ArrayLike

PLUS, MINUS, Z = range(3)
ORDER = np.array([1, -1, 0])  # of coherence
STEP_S = 10e-6  # under a gradient; ten times as long without
RELAX_EVERY_S = 5e-4


@dataclass(frozen=True, eq=False)
class Pulse:
    use: str
    start_s: float
    centre_s: float
    step_s: float
    rf_hz: np.ndarray
    gradient_hz_m: np.ndarray  # (steps, 3)

    @property
    def end_s(self) -> float:
        return self.start_s + self.step_s * len(self.rf_hz)

    @property
    def axis(self) -> int | None:
        """The axis that it selects along, if any."""
        (axes,) = np.nonzero(np.abs(self.gradient_hz_m).max(axis=0) > 1)
        if len(axes) > 1:
            raise ValueError("a pulse selects along an oblique axis")
        return int(axes[0]) if len(axes) else None

    def rotation(
        self, position_m: ArrayLike = 0, hz: ArrayLike = 0, b1: ArrayLike = 1, steps: slice = slice(None)
    ) -> np.ndarray:
        """Matrices (..., 3, 3) without relaxation, at positions along the pulse's own axis."""
        position_m, hz, b1 = np.broadcast_arrays(position_m, hz, b1)
        a, b = np.ones(hz.shape, complex), np.zeros(hz.shape, complex)
        for rf, gradient in zip(self.rf_hz[steps], self.gradient_hz_m[steps, self.axis or 0], strict=True):
            along, across = hz + gradient * position_m, b1 * rf
            size = np.maximum(np.hypot(along, b1 * abs(rf)), 1e-12)
            sine = np.sin(np.pi * self.step_s * size) / size
            da, db = np.cos(np.pi * self.step_s * size) - 1j * along * sine, -1j * across * sine
            a, b = da * a - db.conj() * b, db * a + da.conj() * b
        ac, bc = a.conj(), b.conj()
        rows = (
            (ac * ac, -b * b, 2 * ac * b),
            (-bc * bc, a * a, 2 * a * bc),
            (-ac * bc, -a * b, a * ac - b * bc),
        )
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def transfer(self, hz: ArrayLike, b1: ArrayLike, t1_s: ArrayLike, t2_s: float) -> np.ndarray:
        """Matrices (..., 4, 4) on (M+, M−, Mz, 1) with relaxation, at the centre of the field of view."""
        total, run = np.eye(4), max(round(RELAX_EVERY_S / self.step_s), 1)
        for first in range(0, len(self.rf_hz), run):
            steps = slice(first, first + run)
            half = precession(self.step_s * len(self.rf_hz[steps]) / 2, 0, t1_s, t2_s)
            turn = self.rotation(0, hz, b1, steps)
            turn = np.pad(turn, [(0, 0)] * (turn.ndim - 2) + [(0, 1)] * 2)
            turn[..., 3, 3] = 1
            total = half @ turn @ half @ total
        return total


def precession(seconds: float, hz: ArrayLike, t1_s: ArrayLike, t2_s: float) -> np.ndarray:
    """Matrices (..., 4, 4) on (M+, M−, Mz, 1), without RF."""
    hz, t1_s = np.broadcast_arrays(hz, t1_s)
    matrix = np.zeros((*hz.shape, 4, 4), complex)
    matrix[..., PLUS, PLUS] = np.exp((2j * np.pi * hz - 1 / t2_s) * seconds)
    matrix[..., MINUS, MINUS] = matrix[..., PLUS, PLUS].conj()
    matrix[..., Z, Z] = np.exp(-seconds / t1_s)
    matrix[..., Z, 3], matrix[..., 3, 3] = 1 - matrix[..., Z, Z], 1
    return matrix


@dataclass(frozen=True, eq=False)
class Shot:
    """A readout, and the pulses since the shot before it. `areas` (pulses, 3) follow each pulse, in 1/m."""

    role: str
    pulses: list[Pulse]
    areas: np.ndarray
    first_sample_s: float
    rested_s: float  # from the last pulse of the shot before to the first of this one

    @property
    def gaps_s(self) -> np.ndarray:
        starts = [*(pulse.start_s for pulse in self.pulses[1:]), self.first_sample_s]
        return np.array(starts) - [pulse.end_s for pulse in self.pulses]

    @property
    def excitation(self) -> int:
        return [pulse.use for pulse in self.pulses].index("excitation")


class Played:
    """A file's definitions and shots. Dummy shots and noise readouts are left out."""

    def __init__(self, path: Path) -> None:
        sequence = pypulseq.Sequence()
        sequence.read(str(path))
        self.definitions, self.shots = sequence.definitions, []
        self._integrals = [g and g.antiderivative() for g in sequence.get_gradients()]
        roles = self.definitions.get("Roles", "signal").split()
        now, before, labels, pulses = 0.0, -np.inf, {}, []
        for number, seconds in sequence.block_durations.items():
            block = sequence.get_block(number)
            for label in (block.label or {}).values():
                labels[label.label] = label.value + (label.type == "labelinc") * labels.get(label.label, 0)
            if block.rf is not None:
                if block.rf.use != "refocusing" and any(p.use == "excitation" for p in pulses):
                    before, pulses = pulses[-1].end_s, []
                pulses.append(self._pulse(block.rf, now))
            if block.adc is not None and not labels.get("NOISE"):
                first = now + block.adc.delay + block.adc.dwell / 2
                edges = [t for pulse in pulses for t in (pulse.start_s, pulse.end_s)][1:]
                areas = np.diff(self._area([*edges, first]), axis=0)[::2]
                role = roles[int(labels.get("SET", 0))]
                self.shots.append(Shot(role, list(pulses), areas, first, pulses[0].start_s - before))
            now += seconds

    def _area(self, times: ArrayLike) -> np.ndarray:
        return np.transpose([f(times) if f else np.zeros(np.shape(times)) for f in self._integrals])

    def _pulse(self, rf, block_start_s: float) -> Pulse:
        """The pulse in steps, each with the mean of the file's finer samples."""
        if rf.freq_ppm:
            raise ValueError("a pulse's frequency is in ppm")
        start = block_start_s + rf.delay
        selective = np.ptp(self._area(start + np.linspace(0, rf.shape_dur, 9)), axis=0).max() > 1e-3
        steps = max(round(rf.shape_dur / (STEP_S if selective else 10 * STEP_S)), 1)
        t = (np.arange(steps * 10) + 0.5) * rf.shape_dur / (steps * 10)
        fine = np.interp(t, rf.t, rf.signal) * np.exp(1j * (rf.phase_offset + 2 * np.pi * rf.freq_offset * t))
        step = rf.shape_dur / steps
        gradient = np.diff(self._area(start + step * np.arange(steps + 1)), axis=0) / step
        return Pulse(rf.use, start, start + rf.center, step, fine.reshape(steps, 10).mean(axis=1), gradient)


def wanted_pathway(shot: Shot) -> tuple[int, ...]:
    """The component after each pulse from the excitation on, which every refocusing pulse turns over."""
    count = len(shot.pulses) - shot.excitation
    return tuple((PLUS, MINUS)[(count - 1 - n) % 2] for n in range(count))


class Pathways:
    """One shot's signal by coherence pathway, without relaxation.

    Each pulse selects along one axis, so a pathway's signal is a product of one profile for each.
    """

    def __init__(self, shot: Shot, positions_m: np.ndarray, hz: float = 0, b1: float = 1) -> None:
        """`positions_m` is (3, points): where each axis is sampled."""
        self.shot, self.positions_m, self.hz = shot, positions_m, hz
        self.pulses = shot.pulses[shot.excitation :]
        self.rotations = [
            pulse.rotation(0 if pulse.axis is None else positions_m[pulse.axis], hz, b1)
            for pulse in self.pulses
        ]

    def area(self, pathway: tuple[int, ...], shot: Shot | None = None) -> np.ndarray:
        """What the gradients between the pulses add up to. Another shot gives its own phase encoding."""
        shot = shot or self.shot
        return ORDER[list(pathway)] @ shot.areas[shot.excitation :]

    def profiles(self, pathway: tuple[int, ...]) -> np.ndarray:
        """(3, points), whose outer product is M+ at the first sample."""
        profiles = np.exp(2j * np.pi * self.area(pathway)[:, None] * self.positions_m)
        seconds = ORDER[list(pathway)] @ self.shot.gaps_s[self.shot.excitation :]
        profiles[2] *= np.exp(2j * np.pi * self.hz * seconds)
        for pulse, rotation, (old, new) in zip(
            self.pulses, self.rotations, pairwise((Z, *pathway)), strict=True
        ):
            profiles[2 if pulse.axis is None else pulse.axis] *= rotation[..., new, old]
        return profiles
