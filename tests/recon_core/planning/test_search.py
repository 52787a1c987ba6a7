from dataclasses import replace

import numpy as np
import pytest

from recon_core.compartments.slam import Sources, row_weights, solve_slam
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, transform, voxel_positions
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from recon_core.planning.cost import Cost, Problem, point_nodes, voxel_nodes
from recon_core.planning.lattices import Encodes, Transform
from recon_core.planning.search import Goal, central, optimise
from recon_core.planning.tissue import Tissue

LINE = Sources.on_grid(np.repeat([0, 1, 2], [3, 4, 9]), (16, 1, 1), 3)
FIXTURE = Problem.of(LINE, np.ones(16), [1], voxel_nodes((16, 1, 1)), True)
REACH = np.array([8.0, 0, 0])


def random_case(separable, on_nodes):
    rng, shape = np.random.default_rng(1), (5, 6, 4)
    sources = Sources.on_grid(rng.integers(0, 3, 120), shape, 3)
    if not on_nodes:
        sources = Sources(rng.uniform(-0.5, 0.5, (120, 3)), rng.uniform(0.5, 2, 120), sources.member, 3)
    variance = rng.uniform(0.2, 3, 120)
    nodes = voxel_nodes(shape) if on_nodes else point_nodes(np.full(3, 2.0))
    encodes = Encodes([rng.uniform(-2, 2, n) for n in ((2, 4, 3) if separable else (9, 9, 9))], separable)
    problem = Problem.of(sources, variance, [0, 2], nodes, on_nodes)
    return sources, variance, problem, encodes, rng.uniform(1, 4, len(encodes.k))


def oblique_tissue():
    """Labels 1 and 2 of a coarse mask that lies askew within the FOV."""
    grid = Grid((5, 6, 4), np.array([200.0, 180, 160]))
    box = Grid((4, 5, 3), np.array([80.0, 70, 90]), np.array([12.0, -9, 5]), oblique_axes(24, -38, 9))
    labels = np.random.default_rng(3).integers(0, 3, box.shape)
    return grid, box, labels, Tissue.of(Volume(labels, box.affine), grid, [1, 2], np.full(3, 2.0), 9)


@pytest.mark.parametrize("separable", [True, False])
def test_tissue_fills_the_voxels_of_an_oblique_mask(separable):
    (grid, box, labels, tissue), encodes = oblique_tissue(), random_case(separable, True)[3]
    fine = np.kron(labels, np.ones((8, 8, 8), int))
    u = transform(np.linalg.solve(grid.fov_affine, box.fov_affine), voxel_positions(fine.shape))
    volume = box.fov_mm.prod() / fine.size / grid.spacing_mm.prod()
    wanted = volume * (fine.ravel() == [[1], [2]]) @ np.exp(-2j * np.pi * u @ encodes.k.T)
    assert tissue.signal(encodes)[0] == pytest.approx(wanted, abs=0.002 * np.abs(wanted).max())


def test_a_recovery_out_of_reach_is_no_worse_than_that_of_the_central_encodes():
    grid = Grid((16, 1, 1), np.array([160.0, 10, 10]))
    labels = np.repeat([0, 1, 2], [17, 6, 41]).reshape(64, 1, 1)  # far thinner than the model's target
    tissue = Tissue.of(Volume(labels, grid.with_shape(labels.shape).affine), grid, [1], REACH, 4)
    start, best = optimise(replace(FIXTURE, tissue=tissue), (4, 1, 1), 4, REACH, Goal(starts=4))
    assert start.recovery[0] <= best.recovery[0] < 0.9
    assert best.leakage[0] < 0.75 * start.leakage[0]


def test_the_fixture_has_its_known_cost_and_optima():
    start, best = optimise(FIXTURE, (4, 1, 1), 4, REACH, Goal(trade_off=0, starts=4))
    assert (start.leakage[0], start.noise[0]) == pytest.approx((0.10239, 0.022025), rel=1e-4)
    assert best.leakage[0] / start.leakage[0] == pytest.approx(0.48, abs=0.01)
    assert best.encodes.axes[0] == pytest.approx([-1.78, -0.65, 0.65, 1.78], abs=0.02)
    best = optimise(FIXTURE, (4, 1, 1), 4, REACH, Goal(trade_off=1e6, starts=4))[1]
    assert np.sqrt(best.noise[0] / start.noise[0]) == pytest.approx(0.97, abs=0.01)


@pytest.mark.parametrize("on_nodes", [True, False])
@pytest.mark.parametrize("separable", [True, False])
def test_the_cost_is_that_of_the_reconstruction_matrix(separable, on_nodes):
    sources, variance, problem, encodes, repeats = random_case(separable, on_nodes)
    matrix = solve_slam(encodes.k, row_weights(repeats, "repeats"), sources).matrix[0][[0, 2]]
    response = matrix @ np.exp(-2j * np.pi * encodes.k @ sources.u.T)
    for own in sources.member == np.arange(3)[:, None]:
        response[:, own] -= np.average(response[:, own], axis=1, weights=sources.volume[own])[:, None]
    cost = Cost(problem, encodes, repeats)
    assert cost.leakage == pytest.approx(np.abs(response) ** 2 @ (variance * sources.volume), rel=1e-4)
    assert cost.noise == pytest.approx(np.abs(matrix) ** 2 @ (1 / repeats), rel=1e-4)


@pytest.mark.parametrize("separable", [True, False])
def test_gradients_match_differences(separable):
    *_, problem, encodes, repeats = random_case(separable, True)
    problem, of_recovery = replace(problem, tissue=oblique_tissue()[3]), np.array([2.0, -3.0])
    of_leakage, of_noise, size = np.array([1.0, 0.4]), np.array([30.0, 70.0]), len(encodes.vector)

    def value(x):
        cost = Cost(problem, encodes.moved(x[:size]), x[size:])
        return of_leakage @ cost.leakage + of_noise @ cost.noise + of_recovery @ cost.recovery

    x = np.concatenate([encodes.vector, repeats])
    differences = [(value(x + step) - value(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    gradient = np.concatenate(Cost(problem, encodes, repeats).gradient(of_leakage, of_noise, of_recovery))
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("separable", [True, False])
def test_the_response_is_the_adjoint_of_the_transform(separable):
    *_, problem, encodes, _ = random_case(separable, True)
    rng, transform = np.random.default_rng(2), Transform(encodes, problem.nodes)
    image, row = rng.normal(size=(1, 5, 6, 4, 2)) @ [1, 1j], rng.normal(size=(1, len(encodes.k), 2)) @ [1, 1j]
    adjoint = transform.response(row.conj()).conj()
    assert np.vdot(row, transform.forward(image)[0]) == pytest.approx(np.vdot(adjoint, image))


def test_the_noise_cap_and_the_bound_hold():
    start, best = optimise(FIXTURE, (5, 1, 1), 5, np.array([2.0, 0, 0]), Goal(0, 1.0, starts=4))
    assert best.noise <= start.noise
    assert best.leakage <= start.leakage
    assert np.abs(best.encodes.k).max() <= 2


def test_complete_encodes_stay_and_too_few_are_refused():
    assert np.array_equal(
        optimise(FIXTURE, (16, 1, 1), 16, REACH, Goal())[1].encodes.k, central((16, 1, 1)).k
    )
    with pytest.raises(InputError, match="cannot tell"):
        optimise(FIXTURE, (2, 1, 1), 2, REACH, Goal())
