"""CSI that is transformed while the scan runs gives what a file does."""

from copy import copy

import numpy as np
import pytest

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.gadget import Gadget
from gadgets.chain.run import Run
from gadgets.preparing import foresight
from recon_core.fourier.encoding import central_encodes
from recon_core.fourier.lines import Hybrid
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, placement
from tests.support.scans import error

FLAT, SOLID = (6, 11, 1), (4, 3, 5)
RASTER, VOLUME = central_encodes(FLAT), central_encodes(SOLID)
PLAIN = ("layout", "whiten", "collect", "csi")


class Blank(Gadget):
    name = "blank"

    def on_scan(self, scan):
        scan.slabs[0].frames[0].data[7, :, 3] = 0
        return scan


@pytest.fixture
def uses(monkeypatch):
    """A mark for each image that came from lines."""
    marks, combined = [], Hybrid.combined
    monkeypatch.setattr(foresight, "LEAST_LINES_BYTES", 0)
    monkeypatch.setattr(Hybrid, "combined", lambda *a: marks.append(1) or combined(*a))
    return marks


def readouts(k, noise_at=0):
    """Three noisy sources in the FOV, each with its own coil vector."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]

    sources = normal(3, 3, 1) * np.exp(np.outer([0.3j, -0.7j, 1.1j], np.arange(300)))[:, None]
    data = np.einsum("ks,sct->kct", np.exp(-2j * np.pi * k @ rng.uniform(-0.4, 0.4, (3, 3))), sources)
    where = placement(np.zeros(3), np.eye(3))
    made = [
        Readout((own + 0.1 * normal(3, 300)).astype(np.complex64), 1e-3, k=at[None], placement=where)
        for own, at in zip(data, k, strict=True)
    ]
    made.insert(noise_at, Readout(normal(3, 3) @ normal(3, 200), 1e-3, flags=Flag.NOISE))
    return made


def live_error(stream, shape=FLAT, settings=None, gadgets=PLAIN, snapshots=0):
    results = []
    for live in (True, False):
        run = Run(Header(123e6, shape, (200.0, 180.0, 20.0)), live=live)
        chain = Chain(Config(gadgets=gadgets).setting(settings or {}), run)
        for number, readout in enumerate(stream):
            chain.push(copy(readout))
            if live and snapshots and number % snapshots == snapshots - 1:
                chain.snapshot()
        results.append(chain.finish().data)
    return error(*results)


@pytest.mark.parametrize(
    ("k", "shape"),
    [
        (RASTER, FLAT),
        (RASTER[np.lexsort(RASTER.T)][::-1], FLAT),
        (RASTER[np.hypot(RASTER[:, 0] / 3, RASTER[:, 1] / 5) <= 1], FLAT),
        (np.repeat(RASTER, 2, axis=0), FLAT),
        (np.concatenate([RASTER, RASTER, RASTER[20:40]]), FLAT),
        (VOLUME, SOLID),
        (VOLUME[np.lexsort(VOLUME.T[[1, 0, 2]])], SOLID),
    ],
    ids=["raster", "across", "elliptical", "inner repeats", "outer repeats", "3D", "3D by phase"],
)
def test_rasters_are_transformed_as_they_come(uses, k, shape):
    assert live_error(readouts(k), shape) < 2e-5
    assert uses == [1]


def test_snapshots_within_lines_leave_the_result_alone(uses):
    assert live_error(readouts(RASTER), snapshots=9) < 2e-5
    assert len(uses) > 5


@pytest.mark.parametrize(
    ("stream", "options"),
    [
        (readouts(np.random.default_rng(1).permutation(RASTER)), {}),
        (readouts(RASTER, noise_at=30), {}),
        (readouts(RASTER), {"settings": {"csi.filter": "hamming"}}),
        (readouts(RASTER), {"settings": {"csi.matrix": "12x12"}}),
        (readouts(RASTER), {"gadgets": (*PLAIN[:3], f"{__name__}:Blank", "csi")}),
        (readouts(RASTER * 0.8), {}),
    ],
    ids=["no raster", "late noise", "filter", "zero-filling", "a gadget writes", "fractional"],
)
def test_lines_do_not_serve_where_they_would_be_wrong_or_slow(uses, stream, options):
    assert live_error(stream, **options) < 2e-5
    assert not uses
