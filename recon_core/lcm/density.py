"""The lines of coupled protons after a sequence of ideal pulses, by the density matrix.

Pulses are instantaneous and act on all protons alike, crushers keep one pathway, and nothing relaxes.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Literal

import numpy as np

from recon_core.lcm.spins import Spins

Kind = Literal["fid", "press", "steam", "slaser"]
WEAKEST_LINE = 1e-5  # of one proton's signal


@dataclass(frozen=True)
class Sequence:
    """`first_echo_s` is PRESS's TE1, and `mixing_s` STEAM's TM. A FID has no echo time.

    `intervals_s` are the lengths of its spin echoes where they are known, of any number.
    """

    kind: Kind
    echo_s: float = 0.0
    first_echo_s: float = 0.0
    mixing_s: float = 0.0
    intervals_s: tuple[float, ...] = ()

    @property
    def echoes_s(self) -> tuple[float, ...]:
        """The lengths of its spin echoes."""
        if self.intervals_s:
            return self.intervals_s
        if self.kind == "press":
            return self.first_echo_s, self.echo_s - self.first_echo_s
        return (self.echo_s / 4,) * 4 if self.kind == "slaser" else ()


@cache
def _states(spins: int) -> np.ndarray:
    """m = ±½ of each spin in each product state: (2ⁿ, n)."""
    return 0.5 - (np.arange(2**spins)[:, None] >> np.arange(spins) & 1)


@cache
def _rotation(spins: int, angle: float) -> np.ndarray:
    """exp(−i·angle·Fy)."""
    one = np.array([[np.cos(angle / 2), -np.sin(angle / 2)], [np.sin(angle / 2), np.cos(angle / 2)]])
    return one if spins == 1 else np.kron(one, _rotation(spins - 1, angle))


def _hamiltonian(offsets_hz: np.ndarray, j_hz: dict[tuple[int, int], float]) -> np.ndarray:
    """H/h = Σ ν_a Iz_a + Σ J_ab I_a·I_b, in Hz."""
    m = _states(len(offsets_hz))
    h = np.diag(m @ offsets_hz + sum(j * m[:, a] * m[:, b] for (a, b), j in j_hz.items()))
    for (a, b), j in j_hz.items():
        unlike = np.flatnonzero(m[:, a] != m[:, b])
        h[unlike, unlike ^ (1 << a | 1 << b)] += j / 2
    return h


def _lines(offsets_hz: np.ndarray, j_hz: dict[tuple[int, int], float], sequence: Sequence) -> np.ndarray:
    """s(t) = Tr(F₊ ρ(t)) as rows of frequency and amplitude. Each proton gives 1 if nothing is coupled."""
    spins = len(offsets_hz)
    total = _states(spins).sum(axis=1)
    order = total[:, None] - total
    energies, vectors = np.linalg.eigh(_hamiltonian(offsets_hz, j_hz))
    steps = np.arange(2**spins)
    raising = (np.bitwise_count(steps[:, None] ^ steps) == 1) & (order == 1)

    def wait(rho: np.ndarray, time_s: float) -> np.ndarray:
        propagator = vectors * np.exp(-2j * np.pi * energies * time_s) @ vectors.T
        return propagator @ rho @ propagator.conj().T

    def pulse(rho: np.ndarray, angle: float, keep: int) -> np.ndarray:
        return _rotation(spins, angle) @ rho @ _rotation(spins, angle).T * (order == keep)

    rho = np.diag(total).astype(complex)
    if sequence.kind == "steam":  # which keeps half of the signal, as it does of the water
        rho = pulse(wait(pulse(rho, np.pi / 2, 1), sequence.echo_s / 2), np.pi / 2, 0)
        rho = -2 * wait(pulse(wait(rho, sequence.mixing_s), np.pi / 2, -1), sequence.echo_s / 2)
    else:
        keep = -((-1) ** len(sequence.echoes_s))
        rho = pulse(rho, np.pi / 2, keep)
        for echo_s in sequence.echoes_s:
            keep = -keep
            rho = -wait(pulse(wait(rho, echo_s / 2), np.pi, keep), echo_s / 2)
    amplitudes = (vectors.T @ rho @ vectors) * (vectors.T @ raising @ vectors).T * 4 / 2**spins
    kept = np.abs(amplitudes) > WEAKEST_LINE
    return np.array([(energies - energies[:, None])[kept], amplitudes[kept]])


def lines(spins: Spins, sequence: Sequence, hz_per_ppm: float) -> tuple[np.ndarray, np.ndarray]:
    """Shifts in ppm and complex amplitudes at the echo. Another nucleus only shifts lines, by each m·J."""
    centre_ppm = float(np.mean(spins.ppm))
    offsets_hz = (np.array(spins.ppm) - centre_ppm) * hz_per_ppm
    splittings = [
        [m * np.array([j_hz.get(n, 0.0) for n in range(len(spins.ppm))]) for m in np.arange(-spin, spin + 1)]
        for spin, j_hz in spins.others
    ]
    parts = [_lines(offsets_hz + sum(own), spins.j_hz, sequence) for own in product(*splittings)]
    hz, amplitudes = np.hstack(parts)
    return centre_ppm + hz.real / hz_per_ppm, amplitudes * spins.count / len(parts)
