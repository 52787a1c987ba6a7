import errno
import socket
import subprocess
import sys
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mrsinode.cli import main
from mrsinode.inline.upkeep import metrics
from protocols.mrd.wire import Id
from recon_core.errors import InputError
from tests.support.examination import until
from tests.support.peer import CLOSE, connect, exchange, opening, readouts, said, stream
from tests.support.upkeep import filed, listening

DOCKER = Path(__file__).parents[4] / "docker"


def get(node, path):
    link = HTTPConnection("127.0.0.1", node.metrics_port, timeout=30)
    link.request("GET", path)
    with link.getresponse() as response:
        return response.status, response.read().decode()


def samples(node):
    families = text_string_to_metric_families(get(node, "/metrics")[1])
    found = (sample for family in families for sample in family.samples)
    return {" ".join([s.name.removeprefix("mrsinode_"), *s.labels.values()]): s.value for s in found}


def complaint(port):
    return said(exchange(port, CLOSE), "ERROR")


def test_a_busy_node_answers_probes_and_gives_its_figures(tmp_path, status):
    with listening(tmp_path, max_sessions=1, metrics_port=0) as (node, port):
        exchange(port, stream())
        with connect(port) as sock:
            sock.sendall(opening() + readouts()[0])
            until(lambda: status()["sessions"]["running"])
            assert [message.id for message in exchange(port, CLOSE)] == [Id.CLOSE]
            assert get(node, "/health") == (200, "healthy\n")
            found = samples(node)
            assert found["latency_seconds last"] == status()["latency"]["last_s"] > 0
    assert found["healthy"] == found["sessions_running"] == found["sessions complete"] == 1
    assert found["disk_free_bytes"] == 60e9 and found["queue_objects pending"] == 0


def test_probes_leave_no_trace_healthy_or_not(tmp_path, caplog, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with listening(tmp_path, metrics_port=0) as (node, port):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", lambda path, _: path.touch() or full())
            assert "No space left" in complaint(port)
            code, text = get(node, "/health")
            assert code == 503 and "No space left" in text
            assert samples(node)["check_failing store"] == 1
        assert not complaint(port) and get(node, "/other")[0] == 404
    assert not caplog.records and not list(tmp_path.iterdir())


def test_unsaved_results_are_unhealthy_until_they_are_saved(tmp_path, monkeypatch, status):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with listening(tmp_path) as (node, port):
        with monkeypatch.context() as patch:
            patch.setattr("mrsinode.results.result.Result.save", full)
            exchange(port, stream())
            assert "has not taken the files of 1 session" in complaint(port)
            assert not status()["healthy"]
        until(lambda: not node.health())
        assert status()["healthy"]


def test_health_follows_the_archive(tmp_path, archive, status):
    archive.status = 0xA700
    filed(tmp_path, owed=True, spool_bytes=3)
    with listening(tmp_path) as (node, port):
        until(lambda: "--dicom-to" in complaint(port))
    with listening(tmp_path, dicom_to=archive.address) as (node, port):
        until(lambda: status()["queue"]["trouble"])
        assert "A700" in complaint(port) and "A700" in status()["reasons"][0]["text"]
        archive.status = 0xC000
        until(lambda: status()["queue"]["rejected"])
        assert "rejected 1 DICOM object" in complaint(port)
        archive.status = 0
        assert main(["resend", tmp_path, "--rejected"]) == 0
        until(lambda: archive.stored and not node.health())
        assert status()["healthy"]


def test_the_endpoint_turns_away_strangers_and_slow_clients(tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "REQUEST_S", 0.2)
    with listening(tmp_path, metrics_port=0, allow=["127.0.0.2"]) as (node, _):
        assert get(node, "/metrics")[0] == 403
    with listening(tmp_path, metrics_port=0) as (node, _), connect(node.metrics_port) as slow:
        assert get(node, "/health")[0] == 200

        def is_dropped():
            with suppress(OSError):
                return not slow.send(b"G")
            return True

        until(is_dropped)


def test_a_taken_port_names_its_flag(tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(InputError, match="--metrics-port"),
        listening(tmp_path, metrics_port=taken.getsockname()[1]),
    ):
        pass


def test_the_image_s_health_check_prints_the_reason(tmp_path):
    script = (DOCKER / "health.sh").read_text().split("PYTHON")[1].lstrip("'")
    with listening(tmp_path) as (_, port):
        command = [sys.executable, "-I", "-c", script, str(port)]
        assert subprocess.run(command).returncode == 0
        (tmp_path / "spool").touch()
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("The folder spool cannot be written")
