from dataclasses import fields, replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.lcm.basis import simulated_basis
from recon_core.lcm.density import Sequence
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import CONTRALATERAL, FRONTAL
from recon_core.phantoms.hard.head import Hardships, hard_head
from recon_core.phantoms.hard.scanner import Scanner, scan_time_s
from recon_core.phantoms.hard.spectra import pool_signal
from recon_core.phantoms.head import LESION, SCALP

SHAPE = (24, 24, 2)
ENCODINGS = {
    "csi": lambda scanner: scanner.csi(np.array([[0, 0, 0], [1.5, -2, 0], [-3, 1, 1 - scanner.matrix[2]]])),
    "rapid": lambda scanner: scanner.rapid(2),
    "spice": lambda scanner: scanner.spice((2, 2, 1), echoes=21, averages=2),
    "spiral": lambda scanner: scanner.spiral(3, echoes=20),
}


@pytest.fixture(scope="module")
def tissues():
    """Shells of white matter, grey matter, CSF and scalp, away from the isocentre."""
    affine = np.array([[0, 0, -6.0, 130], [6, 0, 0, -140], [0, -6, 0, 150], [0, 0, 0, 1]])
    places = np.moveaxis(np.indices((42, 42, 42)), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    radius = np.linalg.norm((places - (9, -17, 30)) / (72, 88, 66), axis=-1)
    return Volume(np.array([4, 3, 5, 2, 0], np.uint8)[np.digitize(radius, [0.7, 0.93, 1, 1.22])], affine)


@pytest.fixture(scope="module")
def head(tissues):
    return hard_head(tissues, Hardships(drift_hz_per_min=9.0), shape=SHAPE, seed=3)


def plain(head, scan, species, k, times_s, drift_hz):
    """One shot (channels, samples), voxel by voxel and sample by sample."""
    phantom, eddy = head.phantom, head.eddy
    u = (np.indices(SHAPE).reshape(3, -1).T - (np.array(SHAPE) - 1) / 2) / SHAPE
    density = sum(np.outer(own.amplitude.ravel(), own.fid(times_s)) for own in species)
    turns = np.outer(phantom.b0_hz.ravel().astype(float) + drift_hz, times_s) - u @ k.T
    turns += np.outer(
        eddy.offset_hz + u @ eddy.gradient_hz, eddy.decay_s * (1 - np.exp(-times_s / eddy.decay_s))
    )
    density *= np.exp(2j * np.pi * turns - np.pi * np.outer(phantom.broadening_hz.ravel(), times_s))
    return scan.sens.data.reshape(len(u), -1).T @ density * np.prod(scan.header.matrix) / len(u)


@pytest.mark.parametrize("planes", [1, 2])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_follows_the_signal_equation(head, encoding, planes):
    scan = ENCODINGS[encoding](Scanner(head, (8, 8, planes), channels=2, points=40, noise_mm=0))
    species, earlier = head.phantom.species, len(scan.reference.data) if scan.reference else 0
    unsuppressed = (head.phantom.water, *(own for own in species if own.name == "lipid"))
    assert len(np.unique(scan.signal.k[..., 2])) == planes
    assert scan_time_s(scan) == 1.5 * (earlier + len(scan.signal.data))
    for shots, sources, first in (
        (scan.signal, species, earlier),
        (scan.reference, species, 0),
        (scan.water, unsuppressed, None),
    ):
        for shot in {len(shots.data) // 3, len(shots.data) - 1} if shots else ():
            drift_hz = 0 if first is None else 9.0 * (first + shot) * 1.5 / 60
            expected = plain(head, scan, sources, shots.k[shot], shots.times, drift_hz)
            assert np.abs(shots.data[shot] - expected).max() < 1e-4 * np.abs(expected).max()


def test_the_spectra_are_those_of_the_basis():
    basis = {own.name: own.signal for own in simulated_basis(Sequence("press", 0.03, 0.012), 123.25).elements}
    times_s = 0.01 + 7e-4 * np.arange(300)
    glu, gln = (basis[name].sample(300, 7e-4, 0.01, 123.25, 4.65) for name in ("Glu", "Gln"))
    expected = (0.78 * glu + 0.22 * gln) * np.exp(-times_s / 0.15)
    np.testing.assert_allclose(pool_signal("Glx", True)(times_s), expected, atol=1e-4)
    for name, protons in (("tNAA", 3), ("tCr", 5), ("tCho", 9)):
        assert pool_signal(name, False)(np.zeros(1)) == pytest.approx(protons)


def test_noise_follows_the_voxel_and_the_bandwidth(head):
    for matrix, encoding, variance in (
        ((8, 8, 1), "rapid", (100 / 13.5) ** 2),
        ((4, 4, 2), "spice", (100 / 27) ** 2 * 0.5 / 0.4),
    ):
        clean, noisy = (ENCODINGS[encoding](Scanner(head, matrix, 2, 40, own)) for own in (0, 100))
        assert np.var(noisy.signal.data - clean.signal.data) == pytest.approx(variance, rel=0.06)
        assert np.var(noisy.noise) == pytest.approx(variance, rel=0.03)


def test_the_lesion_the_fat_and_the_hot_spot_are_where_they_belong(head):
    phantom, truth = head.phantom, head.regional_truth()
    places = (
        np.moveaxis(np.indices(SHAPE), 0, -1) @ phantom.grid.affine[:3, :3].T + phantom.grid.affine[:3, 3]
    )
    lesion, other, frontal = (
        places[phantom.labels == n].mean(axis=0) for n in (LESION, CONTRALATERAL, FRONTAL)
    )
    assert (lesion[0] - 9) * (other[0] - 9) < -(20**2)
    assert frontal[1] < -17 - 45  # LPS: the front is negative
    assert np.abs(phantom.grid.axes[2]).min() > 0.04
    assert truth[LESION]["tNAA"] < 0.6 * truth[CONTRALATERAL]["tNAA"]
    assert truth[LESION]["tCho"] > 1.2 * truth[CONTRALATERAL]["tCho"]
    assert truth[LESION]["lipid"] == truth[CONTRALATERAL]["lipid"] == 0
    assert (
        next(own for own in phantom.species if own.name == "lipid").amplitude[phantom.labels == SCALP].any()
    )
    assert phantom.labels.flat[phantom.b0_hz.argmax()] in (FRONTAL, SCALP)
    assert np.ptp(phantom.b0_hz, axis=2)[phantom.labels[..., 0] == FRONTAL].max() > 5


def test_each_switch_changes_its_own_part_alone(tissues):
    def parts(hardships):
        own = hard_head(tissues, hardships, shape=(16, 16, 1), seed=3)
        found = {s.name: (s.amplitude.tobytes(), s.fid(np.array([0.02])).item()) for s in own.phantom.species}
        return found | {"b0": own.phantom.b0_hz.tobytes(), "eddy": own.eddy, "drift": own.drift_hz_per_min}

    pools = {"tNAA", "tCr", "tCho", "mI", "Glx", "Lac", "minor"}
    changes = [
        pools | {"MM"},
        pools - {"tCr"},
        {"MM"},
        {"lipid"},
        {"water"},
        {"b0"},
        {"b0"},
        {"eddy"},
        {"drift"},
    ]
    whole = parts(Hardships())
    for switch, expected in zip(fields(Hardships), changes, strict=True):
        without = parts(replace(Hardships(), **{switch.name: 0}))
        assert {name for name in whole if without.get(name) != whole[name]} == expected


def test_what_cannot_be_simulated_is_refused(tissues, head):
    with pytest.raises(InputError, match="segment --tissues"):
        hard_head(replace(tissues, data=np.minimum(tissues.data, 3)))
    with pytest.raises(InputError, match="needs a field of view"):
        hard_head(tissues, fov_mm=180)
    with pytest.raises(InputError, match="must divide"):
        Scanner(head, (10, 10, 1))
    with pytest.raises(InputError, match="no hardship 'fat'"):
        Hardships.only("fat")
