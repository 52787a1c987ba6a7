import pytest


@pytest.fixture
def quick(monkeypatch):
    """Without the report, and with short waits."""
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    monkeypatch.setattr("mrsinode.inline.session.QUIET_S", 0.1)
    monkeypatch.setattr("mrsinode.inline.backlog.ROUND_EVERY_S", 0.05)
    monkeypatch.setattr("gc.collect", lambda: 0)
