import os
import sys
from dataclasses import fields

import pytest

from mrsinode.cli import main
from mrsinode.inline.journal import Entry, Journal
from mrsinode.inline.upkeep import ledger
from mrsinode.inline.upkeep.locks import is_in_hand
from protocols.dicom.queue import DicomQueue
from tests.support.upkeep import filed, listening


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_the_figures_are_those_of_the_folder_and_looking_changes_nothing(tmp_path, status, capsys):
    for days, latency in ((9, 0.9), (8, 0.1), (7, 0.2)):
        filed(tmp_path, days=days, latency_s=latency)
    filed(tmp_path, "failed", 6, error="An older one.")
    failed = filed(tmp_path, "failed", 5, error="No such method.", protocol="csi_slaser", client="10.0.0.7")
    held, _, live = (
        filed(tmp_path, "partial", 4, held=True),
        filed(tmp_path, "open", 3),
        filed(tmp_path, "open"),
    )
    (tmp_path / "journal/damaged.json").write_text("{")
    lock, before = Journal(tmp_path).hold(live), snapshot(tmp_path)
    found = status()
    assert main(["status", "-o", tmp_path]) == 0
    text = capsys.readouterr().out
    assert snapshot(tmp_path) == before
    lock.release()
    assert "1 running, 3 complete, 1 partial, 2 failed, 1 interrupted" in text
    assert "protocol csi_slaser, client 10.0.0.7" in text and "No such method." in text
    assert "Secret" not in text + str(found)
    assert found["latency"] == {"sessions": 3, "last_s": 0.2, "median_s": 0.2, "worst_s": 0.9}
    assert found["sessions"]["recent"][0]["name"] == live and len(found["sessions"]["recent"]) == 5
    assert found["last_failure"]["name"] == failed and found["queue"]["held_names"] == [held]
    assert found["disk"] == {"free_bytes": 60e9, "total_bytes": 100e9, "used_share": 0.4, "warning": ""}
    assert status()["sessions"]["running"] == 0


def test_a_folder_that_is_no_node_s_is_refused_until_a_node_starts_there(tmp_path, status, capsys):
    assert status()["sessions"]["total"] == 0
    (file := tmp_path / "mask.nii").touch()
    for arguments in ([], [tmp_path], [file], [tmp_path / "absent"], [tmp_path, "-o", file]):
        assert main(["status", *arguments]) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1
    with listening(tmp_path):
        assert status()["healthy"]


def test_what_waits_without_a_sender_is_unhealthy(tmp_path, status):
    name = filed(tmp_path, owed=True)
    assert "1 result owed" in status()["reasons"][0]["text"]
    lock = Journal(tmp_path).hold(name)  # as by the session that is about to queue it
    (queue := DicomQueue(tmp_path / "outbox")).add((tmp_path / name).glob("dicom/*"))
    assert status()["healthy"]
    os.utime(queue.pending()[0], (1, 1))
    assert "Nothing is sending 1 DICOM object" in status()["reasons"][0]["text"]
    lock.release()


def test_a_session_that_could_not_be_saved_is_unhealthy(tmp_path, status):
    filed(tmp_path, "open", trouble="Its results could not be saved.")
    found = status()
    assert [reason["check"] for reason in found["reasons"]] == ["store"]
    assert found["last_failure"]["error"] == "Its results could not be saved."


@pytest.mark.parametrize(
    ("total", "free", "warns"), [(20, 6, False), (20, 4, True), (1000, 40, True), (10000, 60, False)]
)
def test_a_filling_disk_warns_and_stays_healthy(status, disk, total, free, warns):
    disk(total, free)
    found = status()
    assert found["healthy"] and bool(found["warnings"]) == warns


def test_the_node_s_limit_reaches_status_and_its_log_warns_once(tmp_path, status, caplog):
    with listening(tmp_path, min_free_gb=70) as (node, _):
        node.keeper.after_session("none")
        assert "60.0 GB free" in status()["disk"]["warning"]
    assert caplog.text.count("The disk is filling") == 1
    with listening(tmp_path):
        assert not status()["warnings"]


def test_only_changed_entries_are_read_again(tmp_path, monkeypatch):
    names, journal, read, parse = [filed(tmp_path) for _ in range(3)], Journal(tmp_path), [], ledger._parse
    monkeypatch.setattr(ledger, "_parse", lambda content: read.append(1) or parse(content))
    own = ledger.Ledger(journal)
    assert len(own.briefs()) == len(own.briefs()) == len(read) == 3
    journal.write(journal.read(names[0]).model_copy(update={"held": True}))
    journal.path(names[1]).unlink()
    assert [brief.held for brief in own.briefs()] == [True, False] and len(read) == 4
    assert {field.name for field in fields(ledger.Brief)} <= set(Entry.model_fields)


def test_a_lock_is_seen_without_fcntl(tmp_path, monkeypatch):
    lock = (journal := Journal(tmp_path)).hold("a")
    monkeypatch.setitem(sys.modules, "fcntl", None)
    assert is_in_hand(journal, "a") and not is_in_hand(journal, "b")
    lock.release()
    assert not is_in_hand(journal, "a")
