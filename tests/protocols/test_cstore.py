import logging
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, MRSpectroscopyStorage, generate_uid
from pynetdicom import AE, evt
from pynetdicom.dul import DULServiceProvider

from protocols import cstore
from protocols.cstore import SEGMENTATION, Destination, Outbox
from protocols.dicom.queue import DicomQueue
from recon_core.errors import InputError


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(cstore, "FIRST_RETRY_S", 0.05)


@pytest.fixture
def destination():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return Destination("PACS", *probe.getsockname())


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def written(folder, number, sop_class=MRSpectroscopyStorage):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = sop_class, generate_uid()
    dataset.PatientName, dataset.InstanceNumber = "Secret^Name", number
    dataset.SpectroscopyData = np.random.default_rng(number).random(9000, np.float32).tobytes()
    dataset.ensure_file_meta()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(path := folder / f"Secret-{number}.dcm", enforce_file_format=True)
    return path


def contents(paths):
    return {item.SOPInstanceUID: item.SpectroscopyData for item in map(pydicom.dcmread, paths)}


@contextmanager
def storescp(folder, destination, *options):
    folder.mkdir()
    # Debian's, by its path: pynetdicom installs a script of the same name.
    process = subprocess.Popen(["/usr/bin/storescp", *options, "-od", folder, str(destination.port)])
    try:
        yield
    finally:
        process.kill()
        process.wait()


@contextmanager
def scripted_peer(destination, answer, *classes):
    entity = AE("PACS")
    for kind in (MRSpectroscopyStorage, *classes):
        entity.add_supported_context(kind)
    address = destination.host, destination.port
    server = entity.start_server(address, block=False, evt_handlers=[(evt.EVT_C_STORE, answer)])
    try:
        yield
    finally:
        server.shutdown()


@pytest.mark.parametrize("text", ["PACS@pacs.example:104", "A B@[::1]:11112", "A@B@127.0.0.1:1"])
def test_a_destination_reads_back(text):
    assert str(Destination.parse(text)) == text


@pytest.mark.parametrize("text", ["", "h:104", "A@h", "A@h:0", "A@h:70000", "A" * 17 + "@h:1", "A\\B@h:1"])
def test_a_bad_destination_is_refused(text):
    with pytest.raises(InputError):
        Destination.parse(text)


@pytest.mark.parametrize("options", [(), ("+xi",)], ids=["explicit", "implicit-only"])
def test_objects_reach_a_storescp_that_starts_late(tmp_path, destination, options, caplog):
    caplog.set_level(logging.DEBUG)
    files = [written(tmp_path, 1), written(tmp_path, 2, MRImageStorage)]
    outbox = Outbox(tmp_path / "outbox", destination)
    outbox.start()
    outbox.add(files)
    until(lambda: "Next try in 0.1 s" in caplog.text)
    with storescp(tmp_path / "pacs", destination, *options):
        until(lambda: not outbox.pending())
        outbox.stop()
    assert contents((tmp_path / "pacs").iterdir()) == contents(files)
    assert not any(private in caplog.text for private in ["Secret", *contents(files)])


def test_the_queue_survives_a_kill_and_the_loss_of_the_originals(tmp_path, destination):
    file = written(tmp_path, 1)
    wanted = contents([file])
    script = (
        "import os, sys; from protocols.cstore import *;"
        "box = Outbox(sys.argv[1], Destination.parse(sys.argv[2])); box.start(); box.add([sys.argv[3]]);"
        "os.kill(os.getpid(), 9)"
    )
    command = [sys.executable, "-c", script, tmp_path / "outbox", str(destination), file]
    assert subprocess.run(command).returncode == -9
    file.unlink()
    with storescp(tmp_path / "pacs", destination):
        outbox = Outbox(tmp_path / "outbox", destination)
        outbox.start()
        until(lambda: not outbox.pending())
        outbox.stop()
    assert contents((tmp_path / "pacs").iterdir()) == wanted


def test_objects_that_fail_do_not_block_the_rest(tmp_path, destination):
    offered = []

    def answer(event):
        offered.append(number := event.dataset.InstanceNumber)
        if number == 1:
            event.assoc.abort()
        return {2: 0xC000, 3: 0xA700 if offered.count(3) == 1 else 0, 4: 0xB000}.get(number, 0)

    (junk := tmp_path / "junk").write_text("not DICOM")
    files = [junk, written(tmp_path, 0, MRImageStorage), *(written(tmp_path, n) for n in range(1, 6))]
    outbox = Outbox(tmp_path / "outbox", destination)
    outbox.add(files)
    with scripted_peer(destination, answer):
        outbox.start()
        until(lambda: len(outbox.pending()) == 1)
        outbox.stop()
    assert [offered.count(number) for number in (2, 3, 4, 5)] == [1, 2, 1, 1]
    assert contents(outbox.pending()) == contents([files[2]])
    rejected = sorted((tmp_path / "outbox/rejected").iterdir())
    assert [path.read_bytes() for path in rejected] == [files[n].read_bytes() for n in (0, 1, 3)]


def test_a_peer_that_takes_none_of_the_classes_rejects_the_objects(tmp_path, destination):
    outbox = Outbox(tmp_path / "outbox", destination)
    outbox.add([written(tmp_path, 1, MRImageStorage)])
    with scripted_peer(destination, lambda event: 0):
        outbox.start()
        outbox.stop(30)
    assert len(list((tmp_path / "outbox/rejected").iterdir())) == 1


def test_two_outboxes_on_one_folder_send_each_object_once_before_they_stop(tmp_path, destination):
    offered = []
    outboxes = [Outbox(tmp_path / "outbox", destination) for _ in range(2)]
    with scripted_peer(destination, lambda event: offered.append(event.dataset.InstanceNumber) or 0):
        for number, outbox in enumerate(outboxes):
            outbox.start()
            outbox.add([written(tmp_path, number)])
        for outbox in outboxes:
            outbox.stop(30)
    assert offered == [0, 1]


def test_a_silent_peer_does_not_keep_the_process(tmp_path):
    script = (
        "import sys; from protocols import cstore; cstore.CONNECT_TIMEOUT_S = 600;"
        "box = cstore.Outbox(sys.argv[1], cstore.Destination.parse(sys.argv[2]));"
        "box.add([sys.argv[3]]); box.start(); sys.stdin.read(); box.stop(0.1)"
    )
    with socket.create_server(("127.0.0.1", 0)) as peer:
        peer.settimeout(30)
        to = f"PACS@127.0.0.1:{peer.getsockname()[1]}"
        command = [sys.executable, "-c", script, tmp_path / "outbox", to, written(tmp_path, 1)]
        process = subprocess.Popen(command, stdin=subprocess.PIPE)
        try:
            with peer.accept()[0]:
                process.communicate(timeout=20)
        finally:
            process.kill()
    assert process.returncode == 0
    assert len(list((tmp_path / "outbox/pending").iterdir())) == 1


def test_a_queue_of_another_version_is_refused(tmp_path, destination):
    (tmp_path / "FORMAT").write_text("mrsinode outbox 2")
    with pytest.raises(InputError, match="format"):
        Outbox(tmp_path, destination)


def test_an_idle_or_resting_outbox_sees_what_another_process_queues(tmp_path, destination, monkeypatch):
    monkeypatch.setattr(cstore, "POLL_S", 0.02)
    monkeypatch.setattr(cstore, "FIRST_RETRY_S", 600)
    outbox, other = Outbox(tmp_path / "outbox", destination), DicomQueue(tmp_path / "outbox")
    outbox.start()
    other.add([written(tmp_path, 1)])
    until(other.trouble)
    assert other.trouble()[:2] == (str(destination), "no answer")
    with scripted_peer(destination, lambda event: 0):
        other.add([written(tmp_path, 2)])
        until(lambda: not (other.pending() or other.trouble()))
        outbox.stop()


def test_sending_from_memory_returns_what_was_not_stored(tmp_path, destination, monkeypatch):
    outbox = Outbox(tmp_path / "outbox", destination)
    files = [written(tmp_path, 0, MRImageStorage), *(written(tmp_path, n) for n in (1, 2))]
    objects = [b"not DICOM", *(file.read_bytes() for file in files)]
    assert outbox.send_now(objects) == objects
    with scripted_peer(destination, lambda event: 0xA700 * (event.dataset.InstanceNumber == 1)):
        assert outbox.send_now(objects) == objects[:3]

    def unknown(*_, **__):
        raise socket.gaierror(-2, "Name or service not known")

    monkeypatch.setattr(AE, "associate", unknown)
    assert outbox.send_now(objects) == objects


def test_stopping_breaks_off_the_queue_s_association_despite_one_from_memory(tmp_path, destination):
    links, go_on = {}, threading.Event()

    def answer(event):
        links[number := event.dataset.InstanceNumber] = event.assoc
        return 0 if number == 2 or go_on.wait(30) else 0xA700

    def requestors():
        threads = threading.enumerate()
        return [t for t in threads if isinstance(t, DULServiceProvider) and t.assoc.is_requestor]

    outbox, before = Outbox(tmp_path / "outbox", destination), set(requestors())
    with scripted_peer(destination, answer):
        outbox.add([written(tmp_path, 1)])
        outbox.start()
        until(lambda: links)
        assert outbox.send_now([written(tmp_path, 2).read_bytes()]) == []
        assert links[1].is_established
        sending = outbox._thread
        outbox.stop(0)
        until(lambda: before.issuperset(requestors()))
        sending.join(cstore.REPLY_TIMEOUT_S / 2)
        assert not sending.is_alive()
        go_on.set()
        links[1].abort()
    assert len(outbox.pending()) == 1


@pytest.mark.parametrize("manner", ["takes", "lacks the class", "fails", "aborts"])
def test_a_segmentation_goes_last_and_alone_and_holds_up_no_spectra(tmp_path, destination, manner, caplog):
    files, arrived = [written(tmp_path, 1, SEGMENTATION), written(tmp_path, 2)], []

    def answer(event):
        arrived.append(number := event.dataset.InstanceNumber)
        if number == 2:
            offered = [context.abstract_syntax for context in event.assoc.requestor.requested_contexts]
            return 0xC000 if SEGMENTATION in offered else 0
        if manner == "aborts":
            event.assoc.abort()
        return 0 if manner == "takes" else 0xC000

    outbox, classes = Outbox(tmp_path / "outbox", destination), [SEGMENTATION] * (manner != "lacks the class")
    with scripted_peer(destination, answer, *classes):
        unsent = outbox.send_now([file.read_bytes() for file in files])
        outbox.add(files)
        outbox.start()
        outbox.stop(30)
    assert arrived[:4] == [2, 1][: 1 + len(classes)] * 2
    assert unsent == [files[0].read_bytes()] * (manner in ("fails", "aborts"))
    assert contents(outbox.pending()) == contents(files[:1] * (manner == "aborts"))
    assert contents(outbox.rejected()) == contents(files[:1] * (manner == "fails"))
    assert ("does not take DICOM SEG" in caplog.text) == (manner == "lacks the class")


def test_a_reply_reaches_its_sender_when_threads_wake_late(tmp_path, destination, monkeypatch):
    """As on a busy machine: pynetdicom's reactor is past its checkpoint, but still counts as paused."""
    monkeypatch.setattr(cstore, "REPLY_TIMEOUT_S", 5)
    sender, answered = cstore.Sender(destination), threading.Event()
    with scripted_peer(destination, lambda _: 0):
        association = sender.connect([MRSpectroscopyStorage])
        checkpoint, replies, passed = association._reactor_checkpoint, association.dimse, threading.Event()
        wait, send = checkpoint.wait, replies.send_msg

        def wake_late():
            checkpoint.wait = wait
            passed.set()
            until(lambda: not replies.msg_queue.empty())
            answered.set()

        def send_and_stall(*message):
            send(*message)
            assert answered.wait(30)
            time.sleep(0.1)

        checkpoint.wait, replies.send_msg = wake_late, send_and_stall
        assert passed.wait(30)
        assert sender.store(association, written(tmp_path, 1)) == (0, "")
        sender.release(association)
