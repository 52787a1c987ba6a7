import json
import shutil

import pytest

from mrsinode.cli import main
from tests.support.upkeep import running_archive


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    monkeypatch.setattr("mrsinode.inline.node.gc.collect", lambda: 0)
    monkeypatch.setattr("mrsinode.inline.backlog.ROUND_EVERY_S", 0.05)
    monkeypatch.setattr("protocols.server.POLL_S", 0.01)
    monkeypatch.setattr("protocols.cstore.POLL_S", 0.02)
    monkeypatch.setattr("protocols.cstore.FIRST_RETRY_S", 0.02)


@pytest.fixture(autouse=True)
def disk(monkeypatch):
    """Sets the disk's size and room, in GB. It starts roomy."""

    def resize(total, free):
        figures = tuple(int(gb * 1e9) for gb in (total, total - free, free))
        monkeypatch.setattr(shutil, "disk_usage", lambda _: figures)

    resize(100, 60)
    return resize


@pytest.fixture
def archive():
    with running_archive() as archive:
        yield archive


@pytest.fixture
def status(tmp_path, capsys):
    def figures():
        capsys.readouterr()
        code = main(["status", tmp_path, "--json"])
        found = json.loads(capsys.readouterr().out)
        assert code == (0 if found["healthy"] else 1)
        return found

    return figures
