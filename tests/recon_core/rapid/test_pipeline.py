from dataclasses import replace

import numpy as np
import pytest

from benchmarks.validation.rapid import DWELL_S, LINES, SETTINGS, fid, solve, study
from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.rapid.pipeline import field_from_water, joint, published

SMALL = (6, 8, 1)


@pytest.mark.parametrize(("scale", "axis"), [(1e-12, 0), (1e12, 1)])
def test_published_equals_csi_without_noise(scale, axis):
    case = study((8, 8, 2), channels=2, fine=1)
    scan = [replace(part, data=part.data * scale) for part in case.scan(4, np.inf, axis=axis)]
    result = published(*scan, case.shape, sens=case.sens, **SETTINGS)
    np.testing.assert_allclose(result.image / scale, case.truth, atol=0.01)
    assert not result.poor_fit


def test_water_and_lipid_do_not_derail_it():
    case = study(water=100, lipid=10)
    result = solve(case, "published", 8, 30)
    assert np.abs(case.errors(result)).max() < 5
    assert not result.poor_fit


@pytest.mark.parametrize("b0_hz", [0, 3])
def test_a_field_without_a_map_is_a_poor_fit(b0_hz):
    assert solve(study(b0_hz=b0_hz), "published", 8, 8).poor_fit == bool(b0_hz)


def test_joint_removes_the_field_from_amplitudes_and_widths():
    case = study(b0_hz=8)
    result = solve(case, "joint", 8, 30)
    assert np.abs(case.errors(result)).max() < 5
    naa = np.abs(result.frequency_hz - (LINES[0][0] - 4.65) * 123.25).argmin()
    assert result.damping_per_s[naa] / np.pi == pytest.approx(LINES[0][1], abs=0.2)
    assert not result.poor_fit


def test_joint_is_within_five_per_cent_at_low_snr():
    case = study(b0_hz=8)
    result = solve(case, "joint", 8, 8, seed=7)
    assert np.abs(case.errors(result)).max() < 5
    assert not result.doubtful


def test_a_field_that_leaves_no_residual_is_still_doubted():
    result = solve(study(b0_hz=8, random=True), "published", 8, 8)
    assert result.doubtful
    assert not result.poor_fit


def test_published_keeps_the_peak_of_a_point_source():
    case = study(fine=1)
    waves = np.exp(-2j * np.pi * case.k @ (np.array([2.5, -3.5, 0]) / 16))
    line = fid(*LINES[0][:2])
    case = replace(case, signal=30 * waves[:, None, None] * line)
    image = solve(case, "published", 8, 8).image
    assert np.abs(image @ line.conj()).max() / np.vdot(line, line).real == pytest.approx(30, rel=0.04)


def test_joint_takes_data_without_noise():
    case = study(SMALL, b0_hz=3)
    assert np.abs(case.errors(solve(case, "joint", 2, np.inf))).max() < 5


def test_joint_takes_missing_encodes():
    case = study(SMALL, b0_hz=2)
    partitions, reference = case.scan(2, 100)
    inside = np.flatnonzero(np.hypot(case.k[:, 0] / 3, case.k[:, 1] / 4) < 1.2)
    assert (
        np.abs(case.errors(joint(partitions.take(inside), reference, SMALL, case.b0_hz, **SETTINGS))).max()
        < 5
    )


@pytest.mark.parametrize("solver", ["published", "joint"])
def test_noise_gain_predicts_the_scatter(solver):
    case, snr = study(SMALL), 100
    one, two = (solve(case, solver, 4, snr, seed) for seed in (1, 2))
    predicted = np.sqrt(np.mean(one.noise_gain**2)) * LINES[0][2][0] * np.sqrt(len(case.k)) / snr
    assert np.std(one.image - two.image) / np.sqrt(2) == pytest.approx(predicted, rel=0.25)
    lines = np.array([fid(ppm, width) for ppm, width, _ in LINES[:3]])
    fitted = (one.image - two.image) @ lines.conj().T / np.linalg.norm(lines, axis=1)
    predicted *= np.linalg.norm(one.fit_gain) / np.linalg.norm(one.noise_gain)
    assert np.std(fitted) / np.sqrt(2) == pytest.approx(predicted, rel=0.15)


def test_field_from_plain_and_partitioned_water():
    case = study(b0_hz=8, channels=2)
    inside = case.regions[0] | case.regions[1]
    for water in (KSpace.phase_encoded(case.water, case.k, DWELL_S), case.partitioned(case.water, 8)):
        b0_hz, vectors = field_from_water(water, case.shape)
        assert np.sqrt(np.mean((b0_hz - case.b0_hz)[inside] ** 2)) < 0.3
        assert np.median(np.sum(vectors.conj() * case.sens, axis=1)[inside].real) > 0.98


def test_an_empty_reference_is_refused():
    partitions, reference = study(SMALL).scan(2, 10)
    with pytest.raises(InputError, match="reference"):
        published(partitions, replace(reference, data=0 * reference.data), SMALL, **SETTINGS)


@pytest.mark.parametrize(("width_hz", "faded"), [(2, False), (12, True)])
def test_partitions_lost_to_decay_are_reported(width_hz, faded):
    rng, k = np.random.default_rng(0), np.indices(SMALL).reshape(3, -1).T - [3.0, 4.0, 0.0]
    fid = np.exp((-2j * np.pi * 325 - np.pi * width_hz) * np.arange(256) * 1e-3)
    window = k[:, 1].astype(int) % 4
    data = fid.reshape(4, -1)[window] / (1 + np.sum(k**2, axis=1, keepdims=True))
    data += rng.normal(0, 0.01, data.shape)
    partitions = KSpace(data[:, None], k[:, None], window * 0.064, np.ones(len(k)), 1e-3)
    reference = KSpace.phase_encoded(fid[None, None], np.zeros((1, 3)), 1e-3)
    assert published(partitions, reference, SMALL, **SETTINGS).faded == faded


def test_joint_smooths_no_more_than_its_residual_calls_for():
    """The field's gradient runs along the blips, which opens a gap in k-space beside the centre."""
    shape, times_s = (16, 1, 1), np.arange(256) * 1e-3
    k, u = np.arange(16.0) - 8, (np.arange(16) - 7.5) / 16
    lines = np.exp(np.outer(2j * np.pi * (np.array([2.01, 3.03]) - 4.65) * 123.25 - 6 * np.pi, times_s))
    truth = (np.outer(np.abs(u) < 0.4, [9, 6]) + np.outer(np.abs(u - 0.13) < 0.11, [-5, 3])) @ lines
    data = np.exp(-2j * np.pi * np.outer(k, u)) @ (truth * np.exp(2j * np.pi * np.outer(13 * u, times_s)))
    window, steps = np.arange(16) % 8, np.outer(k, [1, 0, 0])
    parts = data.reshape(16, 8, 1, -1)[np.arange(16), window]
    partitions = KSpace(parts, steps[:, None], window * 0.032, np.ones(16), 1e-3)
    reference = KSpace.phase_encoded(data[8, None, None], np.zeros((1, 3)), 1e-3)
    options = SETTINGS | {"points": 256, "readout_sd": 1e-3}
    image = joint(partitions, reference, shape, 13 * u, **options).image
    assert np.linalg.norm(image - truth) < 0.03 * np.linalg.norm(truth)


def test_joint_keeps_the_ratios_of_lines_that_each_have_their_own_place():
    case, sizes = study((8, 12, 1), fine=1), np.array([60, 42, 30, 48])
    places = np.array([[1, 2], [6, 3], [2, 9], [5, 7]])
    lines = np.array([fid(ppm, 3.0) for ppm in (2.01, 3.03, 3.56, 1.31)])
    waves = np.exp(-2j * np.pi * case.k[:, :2] @ ((places - [3.5, 5.5]) / [8, 12]).T)
    case = replace(case, signal=(waves * sizes @ lines)[:, None])
    image = solve(case, "joint", 4, 8).image.reshape(8, 12, -1)
    found = np.abs(np.diag(image[*places.T] @ np.linalg.pinv(lines))) / sizes
    assert found / found.mean() == pytest.approx(np.ones(4), abs=0.1)
    assert 0.75 < found.min() < found.max() < 1  # the prior lowers a point's peak, as the manual says
