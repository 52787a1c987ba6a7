"""Reading on several threads gives what reading on one does."""

import threading

import numpy as np
import pytest

import mrsinode
from tests.support.twix import write_twix
from tests.support.twix_csi import csi_lines, csi_measurement, noise_lines, phantom, weighted

SHAPE = (6, 5, 1)


@pytest.fixture
def readers(monkeypatch):
    """Small readouts count as large. Yields the names of the threads that read samples."""
    from readers.siemens.container import Measurement

    names, samples = set(), Measurement.samples
    monkeypatch.setattr("gadgets.chain.ahead.SMALLEST_BYTES", 0)
    monkeypatch.setattr("gadgets.chain.ahead.BATCH_BYTES", 3 * 2 * 32 * 8)
    monkeypatch.setattr("gadgets.chain.ahead.cores", lambda: 3)

    def noted(self, head):
        names.add(threading.current_thread().name.partition("_")[0])
        return samples(self, head)

    monkeypatch.setattr(Measurement, "samples", noted)
    yield names
    assert not [own for own in threading.enumerate() if own.name.startswith(("read_", "checksum_"))]


def scan(path, lines):
    return write_twix(path / "scan.dat", csi_measurement(SHAPE, lines, {"sSpecPara.lVectorSize": 32}))


@pytest.mark.parametrize("positioned_reads", [True, False])
@pytest.mark.parametrize("central", [None, "3x2"])
def test_threads_change_nothing(tmp_path, monkeypatch, readers, central, positioned_reads):
    if not positioned_reads:  # as on Windows
        monkeypatch.delattr("os.preadv", raising=False)
    path = scan(tmp_path, noise_lines() + csi_lines(phantom(SHAPE), repeats=weighted))
    threaded = mrsinode.recon(path, central=central)
    assert "read" in readers
    readers.clear()
    monkeypatch.setattr("gadgets.chain.ahead.cores", lambda: 1)
    plain = mrsinode.recon(path, central=central)
    assert "read" not in readers
    np.testing.assert_array_equal(threaded.spectra.data, plain.spectra.data)
    assert threaded.summary["timings_s"].keys() == plain.summary["timings_s"].keys()
    for key in ("quality", "constants", "settings", "warnings", "inputs"):
        assert threaded.summary[key] == plain.summary[key]


@pytest.mark.parametrize("number", [2, -1])
def test_corrupt_samples_are_refused_wherever_they_wait(tmp_path, readers, number):
    lines = csi_lines(phantom(SHAPE))
    lines[number].data[1, 5] = np.nan
    with pytest.raises(mrsinode.InputError, match="not numbers"):
        mrsinode.recon(scan(tmp_path, lines))


def test_a_thread_s_refusal_reaches_the_user(tmp_path, readers):
    path = scan(tmp_path, csi_lines(phantom(SHAPE)))

    def shrink(what, done, total):
        if done == 1:
            with path.open("r+b") as file:
                file.truncate(path.stat().st_size - 10_000)

    with pytest.raises(mrsinode.InputError, match=r"scan\.dat.*shrank"):
        mrsinode.recon(path, progress=shrink)
