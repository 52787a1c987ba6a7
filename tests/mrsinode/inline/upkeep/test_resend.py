import errno

import pytest

from mrsinode.cli import main
from mrsinode.inline.journal import Journal
from protocols.cstore import NO_SEGMENTATIONS
from protocols.dicom.queue import DicomQueue
from tests.support.examination import until
from tests.support.upkeep import filed, listening, uids, write_object


def saved(folder, *names):
    return uids(path for name in names for path in (folder / name).glob("dicom*/*.dcm"))


def test_the_running_node_sends_what_is_queued_again(tmp_path, archive):
    old, held, _ = filed(tmp_path, entry=False), filed(tmp_path, held=True), filed(tmp_path)
    write_object(tmp_path / old / "dicom-water/water.dcm")
    with listening(tmp_path, dicom_to=archive.address):
        assert main(["resend", tmp_path, old, old, "--held"]) == 0
        until(lambda: len(archive.stored) == 3)
    assert sorted(archive.stored) == saved(tmp_path, old, held)
    assert not Journal(tmp_path).read(held).held and not list(tmp_path.glob("journal/todo/*"))


def test_a_given_peer_gets_only_what_was_asked_for(tmp_path, archive, capsys):
    name, queue = filed(tmp_path, held=True), DicomQueue(tmp_path / "outbox")
    waiting = write_object(queue.folder / "pending/1.dcm")
    wanted = sorted(saved(tmp_path, name) + uids([write_object(queue.folder / "rejected/2.dcm")]))
    command = [
        "resend",
        tmp_path,
        name,
        "--rejected",
        "--dicom-to",
        archive.address,
        "--calling-ae",
        "KEEPER",
    ]
    archive.status = 0xA700
    assert main(command) == 1
    assert "A700" in capsys.readouterr().err
    assert Journal(tmp_path).read(name).held and queue.rejected()
    archive.status = 0
    assert main(command) == 0
    assert capsys.readouterr().out.count("1 of 1 objects stored") == 2
    assert sorted(archive.stored) == wanted and archive.callers == {"KEEPER"}
    assert queue.pending() == [waiting] and not queue.rejected() and not Journal(tmp_path).read(name).held


def test_a_peer_that_takes_no_segmentation_draws_only_a_warning(tmp_path, archive, monkeypatch, capsys):
    name = filed(tmp_path, held=True)
    write_object(tmp_path / name / "dicom/segmentation.dcm")
    monkeypatch.setattr("protocols.cstore.Sender.offer", lambda *_: [NO_SEGMENTATIONS, ""])
    assert main(["resend", tmp_path, name, "--dicom-to", archive.address]) == 0
    assert f"warning: {name}: {NO_SEGMENTATIONS}" in capsys.readouterr().err
    assert not Journal(tmp_path).read(name).held


def test_a_session_in_hand_is_left_alone_and_listed_work_stays_listed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mrsinode.inline.upkeep.resend.BUSY_S", 0)
    name, journal = filed(tmp_path, outdated=True), Journal(tmp_path)
    journal.mark(name)
    lock = journal.hold(name)
    assert main(["resend", tmp_path, name]) == 1
    assert "working on it" in capsys.readouterr().err and not list(tmp_path.glob("outbox/pending/*"))
    lock.release()
    assert main(["resend", tmp_path, name]) == 0
    assert journal.unfinished() == [name]


def test_a_result_that_the_queue_cannot_take_stays_held(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    name = filed(tmp_path, held=True)
    monkeypatch.setattr("shutil.copyfile", full)
    assert main(["resend", tmp_path, "--held"]) == 1
    assert "No space left" in capsys.readouterr().err and Journal(tmp_path).read(name).held


@pytest.mark.parametrize(
    "words",
    [
        "",
        "GOOD absent",
        "GOOD FAILED",
        "./GOOD",
        "../node/GOOD",
        "spool",
        "GOOD --dicom-to x",
        "GOOD --calling-ae A",
    ],
)
def test_bad_input_queues_nothing(tmp_path, capsys, words):
    node = tmp_path / "node"
    words = words.replace("GOOD", filed(node)).replace("FAILED", filed(node, "failed"))
    assert main(["resend", node, *words.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1 and not (node / "outbox").exists()
