import pytest

from tests.support.receiving import receiving_node


@pytest.fixture(autouse=True)
def _brisk(monkeypatch, quick):
    monkeypatch.setattr("protocols.server.POLL_S", 0.01)
    monkeypatch.setattr("protocols.dicom.association.POLL_S", 0.01)
    monkeypatch.setattr("mrsinode.inline.receiving.dispatcher.ENDED_QUIET_S", 0)
    monkeypatch.setattr("mrsinode.inline.receiving.dispatcher.BUSY_POLL_S", 0.01)
    monkeypatch.setenv("TCP_NODELAY", "1")  # for dcmtk


@pytest.fixture
def node(tmp_path, in_thread):
    with receiving_node(tmp_path / "node") as node:
        yield node
