"""What keeps the whole suite quick."""

import gc
import hashlib
import os

import pytest

# The tests' matrices are small, and test workers run side by side.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_collection_finish():
    """The imported modules stay, so no collection of garbage needs to walk them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _servers_stop_at_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("protocols.server.POLL_S", 0.02)
        yield


@pytest.fixture(scope="session")
def _outlines_found():
    return {}


@pytest.fixture
def shared_outlines(monkeypatch, _outlines_found):
    """Finding a head's outlines takes two seconds, so it is done once for each image in this process."""
    from recon_core.segmentation.brain import outlines

    def once(*arrays):
        key = tuple((own.shape, hashlib.sha256(own.tobytes()).digest()) for own in arrays)
        if key not in _outlines_found:
            _outlines_found[key] = outlines(*arrays)
        return _outlines_found[key]

    monkeypatch.setattr("recon_core.segmentation.head.outlines", once)
