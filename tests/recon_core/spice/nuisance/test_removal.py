from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.phantoms.brain import BRAIN, SCALP, TUMOUR
from recon_core.phantoms.spice import spice_scan
from recon_core.spice.nuisance.removal import remove_nuisance
from recon_core.spice.nuisance.space import _covariance
from recon_core.subspace.operator import SubspaceOperator

SHAPE = (24, 24, 1)
PROTON = {"frequency_hz": 123.25e6, "centre_ppm": 4.65}
scan = cache(lambda **changes: spice_scan(SHAPE, **changes))


def removed(source, **options):
    return remove_nuisance(source.reference, source.signal, SHAPE, **PROTON | options)


def on_grid(fine):
    return fine[::2, ::2].ravel()


def naa(shots, source):
    """The singlet's matched filter, summed over the healthy brain."""
    times_s = shots.start_s[:, None] + shots.dwell_s * np.arange(shots.points)
    rate = 2j * np.pi * (2.008 - 4.65) * 123.25 - 5 * np.pi
    b0_hz = on_grid(source.phantom.b0_hz)
    operator = SubspaceOperator(shots.k, times_s, SHAPE, lambda t: np.exp(rate * t)[None], b0_hz)
    return operator.adjoint(shots.data)[on_grid(source.phantom.labels) == BRAIN].sum()


@pytest.mark.parametrize(
    ("protocol", "masked"),
    [
        ({}, False),
        ({"slow_epsi": True, "partial_fourier": 0.75, "echo_shifts": 2, "echo_spacing_s": 3e-3}, True),
    ],
)
def test_nuisance_goes_and_naa_stays(protocol, masked):
    clean, dirty = scan(**protocol), scan(lipid=50.0, residual_water=100.0, **protocol)
    labels = on_grid(dirty.phantom.labels)
    result = removed(dirty, **({"labels": labels, "b0_hz": on_grid(dirty.phantom.b0_hz)} if masked else {}))
    for found, true, given in (
        (result.training, clean.reference, dirty.reference),
        (result.sparse, clean.signal, dirty.signal),
    ):
        assert np.linalg.norm(found.data - true.data) < 0.02 * np.linalg.norm(given.data - true.data)
        assert abs(naa(found, clean) / naa(true, clean) - 1) < 0.05
    assert result.lipid_support[labels == SCALP].mean() > 0.95
    assert result.lipid_support[labels == TUMOUR].mean() < 0.05
    assert result.water_support[labels == BRAIN].mean() > 0.95
    assert result.removed_share > 0.99


@pytest.mark.parametrize("snr", [None, 3.0])
def test_clean_data_come_back_as_they_are(snr):
    source = scan(snr=snr)
    result = removed(source)
    assert result.training is source.reference
    assert result.sparse is source.signal


def test_lipid_is_found_though_most_of_k_space_holds_only_noise():
    clean, dirty = scan(snr=1.0), scan(snr=1.0, lipid=10.0)
    assert removed(clean).removed == []
    result = removed(dirty)
    assert result.removed == ["lipid"]
    left, given = (
        np.linalg.norm(own.data - clean.reference.data) for own in (result.training, dirty.reference)
    )
    assert left < 0.5 * given


def test_scale_does_not_matter():
    source = scan(residual_water=20.0)
    small = [replace(one, data=one.data * np.float32(1e-20)) for one in (source.reference, source.signal)]
    found, expected = remove_nuisance(*small, SHAPE, **PROTON).sparse.data, removed(source).sparse.data
    assert np.linalg.norm(found * np.float32(1e20) - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("lattice", [True, False])
def test_spatial_covariance_is_that_of_halved_voxels(lattice):
    rng, shape = np.random.default_rng(0), (5, 4, 3)
    k, variance = rng.uniform(-2, 2, (20, 3)), rng.random(shape)
    k = np.rint(k) if lattice else k
    fine = np.kron(variance, np.ones((2, 2, 2)))
    u = (np.indices(fine.shape).reshape(3, -1).T + 0.5) / fine.shape - 0.5
    encoding = np.exp(-2j * np.pi * k @ u.T)
    expected = encoding * fine.ravel() @ encoding.conj().T / fine.sum()
    np.testing.assert_allclose(_covariance(k, variance.ravel(), shape), expected, atol=1e-5)


@pytest.mark.parametrize("options", [{"b0_hz": np.zeros(3)}, {"lipid_labels": (3,)}, {"frequency_hz": 123.0}])
def test_bad_input_is_refused(options):
    with pytest.raises(InputError):
        removed(scan(), **options)


def singlets(width_hz, sd, water=0.0):
    rng, k = np.random.default_rng(0), np.indices((6, 6, 1)).reshape(3, -1).T - [3.0, 3.0, 0.0]
    rates = 2j * np.pi * (np.array([2.01, 3.03, 3.21, 4.65]) - 4.65) * 123.25 - np.pi * width_hz
    amplitudes = rng.normal(1, 0.1, (36, 4)) * [12, 9, 3, water] / (1 + np.sum(k**2, axis=1, keepdims=True))
    fids = amplitudes @ np.exp(np.outer(rates, np.arange(256) * 1e-3)) + rng.normal(0, sd, (36, 256))
    return KSpace.phase_encoded(fids[:, None].astype(np.complex64), k, 1e-3)


@pytest.mark.parametrize(("width_hz", "sd"), [(6, 0), (12, 1e-3)])
def test_plain_singlets_are_not_taken_for_lipid(width_hz, sd):
    data = singlets(width_hz, sd)
    assert remove_nuisance(data, data, (6, 6, 1), **PROTON).sparse is data


def test_water_takes_no_metabolites_along_without_noise():
    clean, dirty = singlets(6, 0).data, singlets(6, 0, water=100)
    found = remove_nuisance(dirty, dirty, (6, 6, 1), **PROTON).training.data
    assert np.linalg.norm(found - clean) < 0.03 * np.linalg.norm(clean)
