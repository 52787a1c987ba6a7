import pytest

from mrsinode.inline.receiving import jobs
from mrsinode.inline.receiving.worker import DONE, Worker


@pytest.fixture
def quick(monkeypatch):
    """Without the report, and with short waits."""
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    monkeypatch.setattr("mrsinode.inline.session.QUIET_S", 0.1)
    monkeypatch.setattr("mrsinode.inline.backlog.ROUND_EVERY_S", 0.05)
    monkeypatch.setattr("gc.collect", lambda: 0)


@pytest.fixture
def in_thread(monkeypatch):
    """The inbox's jobs without a process of their own, which takes a second to start."""
    monkeypatch.setattr(Worker, "start", lambda _: None)
    monkeypatch.setattr(Worker, "do", lambda worker, *job: jobs.do(worker.output, *job) or DONE)
