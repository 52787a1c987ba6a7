"""The joint solve's operator and solver against the signal equation, written out as one matrix."""

import numpy as np
import pytest

from recon_core.model.geometry import voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.rapid.noise import map_covariance
from recon_core.rapid.prior import Lines, Prior
from recon_core.rapid.system import Encoding, System
from recon_core.rapid.turns import Turns

SHAPE, SAMPLES, CHANNELS, SD = (6, 4, 1), 6, 4, 0.3
READ = {"full": range(-3, 3), "odd": (-3, -1, 1), "uneven": (-3, -1, 0, 1)}


def case(read, phase_step, coupled):
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j]

    k = np.array([[x, y, 0.0] for x in READ[read] for y in range(-2, 2, phase_step)])
    starts_s = 0.01 * (np.abs(k[:, 1] + 0.4) > 1)
    data = random(len(k), CHANNELS, SAMPLES)
    partitions = KSpace(data, k[:, None], starts_s, 1.0 + (starts_s > 0), 1e-3)
    u, times_s = voxel_positions(SHAPE), starts_s[:, None] + 1e-3 * np.arange(SAMPLES)
    b0_hz, sens = 5 + u @ [4.0, -3, 0], random(len(u), CHANNELS)
    turns = Turns(b0_hz[:, None], SHAPE, lambda t: np.outer(u[:, 0], np.sqrt(50 * t)))
    lines = Lines(np.array([-20 - 900j, -30 + 400j]), np.array([9, 6j]), np.array([0, 1]))
    prior = Prior.of(lines, rng.uniform(0.5, 2, (len(u), 3)), times_s[0], SD, shifts=False)
    encoding = Encoding(partitions, turns, sens if coupled else None)
    whitener = np.eye(SAMPLES) - 0.1 * 1j ** np.subtract.outer(np.arange(SAMPLES), np.arange(SAMPLES))
    system = System(encoding, prior, encoding.columns.precision(), np.array([whitener] * 2), SD)
    phase = 2 * np.pi * (times_s[..., None] * b0_hz - (k @ u.T)[:, None])
    phase += np.sqrt(50 * times_s)[..., None] * u[:, 0]
    coils = sens if coupled else np.ones((len(u), 1))
    return system, np.einsum("stv,vc,stj->sctvj", np.exp(1j * phase), coils, prior.basis(times_s)), random


@pytest.mark.parametrize(
    ("read", "phase_step", "coupled"),
    [("full", 1, False), ("full", 2, True), ("odd", 1, True), ("uneven", 1, True)],
)
def test_against_the_plain_matrix(read, phase_step, coupled):
    system, matrix, random = case(read, phase_step, coupled)
    encoding, columns, partitions = system.encoding, system.encoding.columns, system.encoding.partitions
    maps = random(24, 2, 1 if coupled else CHANNELS)
    samples = encoding.forward(system.basis, maps)
    wanted = np.einsum("sctvj,vjn->scnt", matrix, maps).reshape(samples.shape)
    np.testing.assert_allclose(samples, wanted, atol=1e-6)
    back = encoding.adjoint(system.basis, partitions.data)
    assert np.vdot(samples, partitions.data) == pytest.approx(np.vdot(maps, back))

    penalty = np.zeros((24, 2, 24, 2), complex)
    for index, blocks in zip(columns.index, system.penalty(), strict=True):
        for signal, block in enumerate(blocks):
            penalty[index[:, None], signal, index, signal] = block
    weights = np.einsum("s,tu->stu", partitions.repeats, system.whiteners[0] @ system.whiteners[0])
    adjoint = np.einsum("sctvj,stu->vjscu", matrix.conj(), weights).reshape(48, -1)
    inverse = np.linalg.solve(adjoint @ matrix.reshape(-1, 48) + penalty.reshape(48, 48), adjoint)
    data = partitions.data.reshape(-1, 1) if coupled else partitions.data.swapaxes(1, 2).reshape(-1, CHANNELS)
    found, inverses = system.solve()
    assert columns.exact == (read != "uneven")
    assert np.linalg.norm(found.reshape(48, -1) - inverse @ data) < 2e-3 * np.linalg.norm(found)
    variance = np.abs(inverse) ** 2 @ np.repeat(1 / partitions.repeats, len(data) // len(partitions.k))
    stated = np.einsum("vjj->vj", map_covariance(system, inverses, None)).real.ravel()
    assert np.sqrt(np.mean((np.sqrt(stated / variance) - 1) ** 2)) < (1e-4 if columns.exact else 0.15)
