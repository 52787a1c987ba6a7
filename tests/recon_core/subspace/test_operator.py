import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.geometry import voxel_positions
from recon_core.subspace import operator
from recon_core.subspace.layout import group_points
from recon_core.subspace.normal import AlongLines
from recon_core.subspace.operator import SubspaceOperator
from recon_core.subspace.time import VaryingPhase

SHAPE = (6, 5, 2)
POSITIONS = voxel_positions(SHAPE).reshape(-1, 3)
LATTICE = np.indices(SHAPE).reshape(3, -1).T - np.array([3.0, 2, 1])


def basis(t):
    return np.exp(np.outer(2j * np.pi * np.array([-170, 35, 90]) - 9, t)) * [[1], [3], [0.5]]


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def scan(kind):
    t = 0.002 + np.arange(48) * 2e-3 + np.zeros((60, 1))
    k = LATTICE[:, None]
    if kind == "short":
        return k, t[:, ::12]
    if kind == "shifted":
        return k + np.array([0.5, -0.2, 0.5]), t
    if kind == "repeated and aliased":
        return np.concatenate([k[:40], k[:10], k[:10] + np.array([6, 5, 0])]), t
    if kind == "rapid":
        return k, t / 3 + k[..., 1] % 3 * 0.033
    if kind in ("bipolar", "flyback"):
        line = np.arange(6) - 3.0
        k = np.repeat(k[2:10], 48, axis=1)
        k[..., 0] = np.tile([*line, *(line[::-1] if kind == "bipolar" else line)], 4)
        return k, t[:8] + k[..., 1] % 2 * 7e-4
    if kind == "off the lattice":
        return np.tile(np.random.default_rng(0).uniform(-4, 4, (9, 12, 3)), (1, 4, 1)), t[:9]
    return k, t


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("weighting", ["none", "time", "sample"])
@pytest.mark.parametrize(
    "kind",
    ["csi", "short", "shifted", "repeated and aliased", "rapid", "bipolar", "flyback", "off the lattice"],
)
def test_every_product_matches_the_exact_sum(kind, weighting, coupled, monkeypatch):
    rng = np.random.default_rng(1)
    k, t = scan(kind)
    plain = weighting == "none"
    monkeypatch.setattr(operator, "cores", lambda: 1 if plain else 2)
    if weighting == "time":
        monkeypatch.setattr(operator, "WORK_BYTES", 1)
    b0 = rng.uniform(-25, 40, 60)
    sens = noise(rng, 60, 3) if coupled else np.ones((60, 1))
    w = {"none": np.ones(t.shape), "time": np.exp(-9 * t), "sample": rng.random(t.shape)}[weighting]
    op = SubspaceOperator(k, t, SHAPE, basis, b0, sens if coupled else None, None if plain else w)
    spatial = np.exp(2j * np.pi * (t[..., None] * b0 - k @ POSITIONS.T))
    matrix = spatial[..., None] * basis(t.ravel()).T.reshape(*t.shape, 1, 3)
    u, d = noise(rng, 60, 3, *([] if coupled else [3])), noise(rng, len(t), 3, t.shape[1])

    def back(data):
        each = np.tensordot(matrix.conj(), data, ([0, 1], [0, 2]))
        return np.einsum("vlc,vc->vl", each, sens.conj()) if coupled else each

    exact = np.tensordot(matrix, u[..., None] * sens[:, None] if coupled else u, 2).transpose(0, 2, 1)
    per_voxel = (
        np.einsum("snvl,sn,snvm->vlm", matrix.conj(), w, matrix) * (abs(sens) ** 2).sum(1)[:, None, None]
    )
    for ours, truth in [
        (op.forward(u), exact),
        (op.adjoint(d), back(d)),
        (op.normal(u), back(w[:, None] * exact)),
        (op.block_diagonal(), per_voxel),
        (op.diagonal(), np.einsum("vll->vl", per_voxel)),
    ]:
        assert ours.shape == truth.shape
        assert ours.dtype in (np.complex64, np.float32)
        assert np.linalg.norm(ours - truth) < 1e-4 * np.linalg.norm(truth)
    gap = np.vdot(d, op.forward(u)) - np.vdot(op.adjoint(d), u)
    assert abs(gap) < 1e-6 * np.linalg.norm(d) * np.linalg.norm(exact)


@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 1, 1), (1, 3, 4)])
@pytest.mark.parametrize("kind", ["csi", "off the lattice"])
def test_flat_grids_without_maps(shape, kind):
    k, t = scan(kind)
    u = noise(np.random.default_rng(2), np.prod(shape), 3)
    waves = np.exp(-2j * np.pi * k @ voxel_positions(shape).reshape(-1, 3).T)
    exact = (waves @ u * basis(t.ravel()).T.reshape(*t.shape, 3)).sum(-1)
    ours = SubspaceOperator(k, t, shape, basis).forward(u)[:, 0]
    assert np.linalg.norm(ours - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"b0_hz": np.full(60, np.nan)}, "not finite"),
        ({"b0_hz": np.arange(60) * 1e4}, "in Hz"),
        ({"sens": np.ones((3, 60))}, "shape"),
        ({"weights": -np.ones((60, 48))}, "negative"),
    ],
)
def test_bad_input_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        SubspaceOperator(*scan("csi"), SHAPE, basis, **given)


@pytest.mark.parametrize("block", [False, True])
def test_a_varying_phase_and_a_small_block_of_encodes_match_the_exact_sum(block, monkeypatch):
    monkeypatch.setattr("recon_core.subspace.time.BIN_VOXELS", 100)
    rng, shape = np.random.default_rng(2), (14, 9, 4)
    k = np.indices((4, 3, 4) if block else shape).reshape(3, -1).T[1:, None] - np.array([2.0, 1, 2])
    t, u = np.arange(48) * 2e-3 + np.zeros((len(k), 1)), voxel_positions(shape)
    b0, maps, course = rng.uniform(-25, 40, len(u)), u @ [[3], [-2], [1]], -np.expm1(-t[:1] / 0.03)
    sens, x = noise(rng, len(u), 2), noise(rng, len(u), 3)
    op = SubspaceOperator(k, t, shape, basis, b0, sens, varying=VaryingPhase(maps, course, t[0]))
    image = x @ basis(t[0]) * np.exp(2j * np.pi * np.outer(b0, t[0]) + 1j * maps @ course)
    exact = np.einsum("sv,vc,vt->sct", np.exp(-2j * np.pi * k[:, 0] @ u.T), sens, image, optimize=True)
    assert np.linalg.norm(op.forward(x) - exact) < 3e-4 * np.linalg.norm(exact)
    energy = np.vdot(exact, exact)
    assert np.vdot(x, op.adjoint(exact)) == pytest.approx(energy, rel=1e-3)
    assert np.vdot(x, op.normal(x)) == pytest.approx(energy, rel=1e-3)


@pytest.mark.parametrize(("axis", "bipolar"), [(0, True), (1, True), (2, False)])
def test_whole_echo_trains_go_line_by_line_and_match_the_exact_sum(axis, bipolar):
    rng, shape = np.random.default_rng(3), tuple(np.roll([12, 3, 2], axis))
    u, line = voxel_positions(shape), np.arange(11) - 5.0  # one step is missing
    k = np.indices(np.where(np.arange(3) == axis, 1, shape)).reshape(3, -1).T[:, None] - np.ones((132, 3))
    k[..., axis] = np.tile([*line, *(line[::-1] if bipolar else line)], 6)
    t = np.arange(132) * 1.5e-4 + np.zeros((len(k), 1))
    b0, sens, x, w = (
        rng.uniform(-25, 40, len(u)),
        noise(rng, len(u), 3),
        noise(rng, len(u), 3),
        np.exp(-9 * t),
    )
    op = SubspaceOperator(k, t, shape, basis, b0, sens, w)
    waves, course = np.exp(2j * np.pi * (t[..., None] * b0 - k @ u.T)), basis(t[0])
    data = np.einsum("snv,vc,vn->scn", waves, sens, x @ course)
    exact = np.einsum("snv,vc,scn->vn", waves.conj(), sens.conj(), data * w[:, None]) @ course.conj().T
    assert isinstance(op._short_cut, AlongLines)
    assert np.linalg.norm(op.normal(x) - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("most_time", [5, 2**52])
def test_samples_are_grouped_in_a_stable_order_however_large_their_numbers(most_time):
    rng = np.random.default_rng(0)
    rows, times = rng.integers(0, 6, 400), rng.integers(0, 2, 400) * most_time
    for group in group_points(rows, times):
        for row, samples in zip(group.rows, group.samples, strict=True):
            assert list(samples) == sorted(np.flatnonzero(rows == row), key=times.__getitem__)
