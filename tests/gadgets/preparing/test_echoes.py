"""Odd/even correction against an exact sum, and trajectories from a file."""

import json

import numpy as np
import pytest

from gadgets.chain.config import Config
from gadgets.chain.gadget import Gadget
from mrsinode import recon
from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.spice.echoes import estimate_ghost, is_bipolar, without_ghost
from tests.support.scans import error
from tests.support.twix import Line, write_twix
from tests.support.twix_csi import csi_measurement

U = np.linspace(-0.5, 0.5, 200)
OBJECT = np.exp(-(((U - 0.08) / 0.2) ** 4)) * np.array([1 + U, np.exp(3j * U)])
LOBE = np.arange(-16.0, 16)
DWELL_S = 1e-5


def train(lobe, reverse, shift=0.0, phase=0.0):
    backward = np.repeat((np.arange(8) + reverse) % 2, len(lobe))
    k = np.concatenate([lobe[::-1] if (n + reverse) % 2 else lobe for n in range(8)])
    turns = np.outer(20 + 30 * U, np.arange(len(k)) * DWELL_S) - np.outer(U, k + shift * backward)
    data = OBJECT @ np.exp(2j * np.pi * turns) * np.exp(1j * phase * backward)
    return data.astype(np.complex64), np.outer(k, [1, 0, 0])


def kspace(*trains):
    data, k = map(np.array, zip(*trains, strict=True))
    return KSpace(data, k, np.zeros(len(k)), np.ones(len(k)), DWELL_S)


@pytest.mark.parametrize("trains", [1, 2])
@pytest.mark.parametrize("lobe", [LOBE, 16 * np.sin(np.linspace(-1.5, 1.5, 64))], ids=["even", "ramps"])
def test_navigators_give_the_shift_and_the_phase(trains, lobe):
    ghost = estimate_ghost(kspace(*(train(lobe, n, -0.6, 0.7) for n in range(trains))), 32)
    assert (ghost.shift, ghost.phase) == pytest.approx((-0.6, 0.7), abs=0.02)
    spoilt = kspace(train(lobe, 0, -0.6, 0.7))
    mended = without_ghost(spoilt, ghost)
    wanted = train(lobe, 0, 0 if mended.k is spoilt.k else -0.6)[0]
    assert error(mended.data[0], wanted) < 0.02 and is_bipolar(spoilt)


def test_flyback_is_not_bipolar():
    k = np.outer(np.tile(LOBE, 4), [1, 0, 0])
    assert not is_bipolar(kspace((np.ones((1, len(k))), k)))


class Keep(Gadget):
    """Shows what was collected, by refusing it."""

    name = "keep"

    def on_scan(self, scan):
        raise LookupError(scan.slabs[0].frames[0], self.run)


def attached(tmp_path, monkeypatch, **content):
    lines = [
        Line(np.full((2, 96), 1 + shot + 1j * ave, np.complex64), {"Lin": 5 - shot, "Ave": ave})
        for shot in range(3)
        for ave in range(2)
    ]
    write_twix(tmp_path / "scan.dat", csi_measurement((8, 8, 1), lines, closed=False), version="ve")
    monkeypatch.setattr(Config, "stages", lambda *_, **__: ([*STAGES, (Keep, Keep.Settings())], []))
    (tmp_path / "k.json").write_text(json.dumps(content), "utf-16")
    recon(tmp_path / "scan.dat", trajectory=tmp_path / "k.json")


STAGES = Config().stages(has_mask=False)[0][:5]
K = np.random.default_rng(0).uniform(-4, 4, (3, 8, 2))


def test_a_trajectory_file_gives_each_shot_its_path_and_delay(tmp_path, monkeypatch):
    with pytest.raises(LookupError) as kept:
        attached(tmp_path, monkeypatch, k=K.tolist(), delay_ms=[0, 0.5, 1], matrix=[10, 10])
    collected, run = kept.value.args
    assert np.allclose(collected.k[..., :2], np.tile(K, (1, 12, 1))) and np.allclose(
        collected.start_s, [0, 5e-4, 1e-3]
    )
    assert np.allclose(collected.data[:, 0, 0], np.arange(1, 4) + 0.5j)
    assert (run.header.matrix, run.header.number("SamplesPerEcho"), run.header.partial) == (
        (10, 10, 1),
        8,
        False,
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"k": K[:2].tolist()}, "2 shots"),
        ({"k": K[:, :7].tolist()}, "do not divide"),
        ({"k": [1]}, "shape"),
        ({"kk": 1}, "key k"),
    ],
)
def test_a_trajectory_that_does_not_fit_is_refused(tmp_path, monkeypatch, content, message):
    with pytest.raises(InputError, match=message):
        attached(tmp_path, monkeypatch, **content)
