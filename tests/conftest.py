"""What keeps the whole suite quick."""

import copy
import gc
import hashlib
import os
import pickle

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


def _once(function):
    """Remembers its results by the content of its arguments, and hands out copies."""
    found = {}

    def remembering(*arguments):
        content = [(own.shape, own.tobytes()) if hasattr(own, "shape") else own for own in arguments]
        if (key := hashlib.sha256(pickle.dumps(content)).digest()) not in found:
            found[key] = function(*arguments)
        return copy.deepcopy(found[key])

    return remembering


@pytest.fixture(scope="session")
def _segmenting_once():
    from recon_core.segmentation import head

    return {name: _once(getattr(head, name)) for name in ("_labels", "outlines")}


@pytest.fixture
def shared_outlines(monkeypatch, _segmenting_once):
    """Segmenting a head takes two seconds, so it is done once for each image in this process."""
    for name, function in _segmenting_once.items():
        monkeypatch.setattr(f"recon_core.segmentation.head.{name}", function)
