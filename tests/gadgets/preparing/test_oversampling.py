"""An oversampled scan gives the fast methods' result at the nominal rate."""

from dataclasses import replace

import numpy as np
import pytest

from recon_core.model.geometry import Grid, lattice
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, placement
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.scans import error, run_chain

GRID = Grid((6, 8, 1), np.array([150.0, 200, 15]), np.array([7.0, -11, 23]), oblique_axes(-14, 9, 21))
HEADER = Header(123.25e6, GRID.shape, (150, 200, 15))
SOURCES = [((-0.25, 0.3125, 0), -325, 3), ((5 / 12, -0.0625, 0), -200, 2)]  # u, Hz and size
ENCODES = lattice([np.arange(6.0) - 3, np.arange(8.0) - 4, np.zeros(1)])


def readouts(paths, dwell_s, sources=SOURCES, **fields):
    rng, where = np.random.default_rng(2), placement(GRID.centre_mm, GRID.axes)
    for k in paths:
        t = np.arange(len(k)) * dwell_s
        data = sum(size * np.exp(2j * np.pi * (hz * t - k @ u) - 15 * t) for u, hz, size in sources)
        data = data + rng.normal(size=(len(k), 2)) @ [1, 1j] * 1e-4 / dwell_s**0.5
        yield Readout(data[None].astype(np.complex64), dwell_s, k=k, placement=where, **fields)


def stream(method, factor, outside):
    """`outside` adds a line past the nominal band, or to an echo train a source past the FOV."""
    far_line, far_source = [((0, 0.1875, 0), 900, 1)] * outside, [((0.75, 0, 0), -325, 1)] * outside
    fid = np.zeros((96 * factor, 3))
    yield from readouts([np.zeros((2048, 3))], 1e-3, [], flags=Flag.NOISE)
    if method == "rapid":
        blips = np.outer(np.arange(len(fid)) // (48 * factor), [0, 1, 0])
        yield from readouts([fid], 1e-3 / factor, encoding_space=1)
        yield from readouts([k + blips for k in ENCODES if k[1] % 2 == 0], 1e-3 / factor)
        return
    if method == "spice":
        yield from readouts([k + fid for k in ENCODES], 1e-3 / factor, SOURCES + far_line, encoding_space=1)
    lobe = (np.arange(6 * factor) + 0.5) / factor - 3.5
    train = np.outer(np.tile(np.r_[lobe, lobe[::-1]], 96), [1, 0, 0])
    lines = [train + np.array([0, ky, 0]) for ky in range(-4, 4)]
    yield from readouts(lines, 1e-3 / 12 / factor, SOURCES + far_source)


def solved(method, factor, settings=None, outside=False, **facts):
    header = HEADER if method == "rapid" else HEADER.having(samples_per_echo=6 * factor)
    header = replace(header, reference_matrix=GRID.shape) if method == "spice" else header
    own = {"spice.nuisance": False} if method == "spice" else {}
    return run_chain(header.having(**facts), stream(method, factor, outside), method, own | (settings or {}))


def sizes(spectra):
    lines = np.exp(np.outer(spectra.times, [2j * np.pi * hz - 15 for _, hz, _ in SOURCES]))
    return np.linalg.lstsq(lines, spectra.fids[0].T, rcond=None)[0]


@pytest.mark.parametrize("solver", ["published", "joint"])
def test_blipped_readouts_come_to_the_nominal_rate(solver):
    maps = {"b0": Volume(np.zeros(GRID.shape), GRID.affine, "b0")} if solver == "joint" else {}
    plain, run = (
        run_chain(HEADER.having(oversampling=float(n)), stream("rapid", n, False), "rapid", **maps)
        for n in (1, 2)
    )
    assert (run.spectra.points, run.spectra.dwell_s) == (96, pytest.approx(1e-3))
    assert error(sizes(run.spectra), sizes(plain.spectra)) < 0.01
    assert run.constants["oversampling_removed"] == 2


@pytest.mark.parametrize("method", ["spice", "tikhonov", "sparse"])
def test_nothing_folds_in_from_a_scan_that_declares_oversampling(method):
    plain, run = solved(method, 1).spectra, solved(method, 2, oversampling=2.0, outside=True)
    assert (run.spectra.points, run.spectra.dwell_s) == (plain.points, pytest.approx(plain.dwell_s))
    assert error(sizes(run.spectra), sizes(plain)) < 0.03
    assert run.constants.get("oversampling_removed") == {"spice": 2}.get(method)
    assert "path_oversampling_removed" not in run.constants


@pytest.mark.parametrize("method", ["spice", "tikhonov"])
def test_a_path_is_thinned_when_asked(method):
    plain, run = solved(method, 1).spectra, solved(method, 2, {"oversampling.factor": 2})
    assert error(sizes(run.spectra), sizes(plain)) < 0.03
    assert run.constants["path_oversampling_removed"] == 2
    assert not any("oversampling" in warning for warning in run.warnings)


def test_undeclared_oversampling_stays():
    assert solved("rapid", 2).spectra.dwell_s == pytest.approx(5e-4)


def test_a_path_that_needs_every_sample_keeps_them():
    run = solved("tikhonov", 1, {"oversampling.factor": 2})
    assert any("needs every sample" in warning for warning in run.warnings)
    assert np.array_equal(run.spectra.data, solved("tikhonov", 1).spectra.data)
