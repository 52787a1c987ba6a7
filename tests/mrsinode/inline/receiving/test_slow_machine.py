"""A machine that is short of processor time delays the images, and loses none."""

import socket
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from pynetdicom import AE, AllStoragePresentationContexts, evt

from mrsinode.inline.receiving import worker
from mrsinode.replaying.examination import PlayedExamination
from protocols.client import ServerError
from protocols.dicom.association import Association, Broken
from tests.support.receiving import noise_volume, write_series


def test_what_came_in_time_is_read_however_late():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        theirs, ours = socket.create_connection(listener.getsockname()), listener.accept()[0]
    with ours, theirs:
        association = Association(ours, threading.Event(), 1e6)
        theirs.sendall(bytes([5, 0, 0, 0, 0, 4]) + b"body" + bytes([5]))
        assert ours.recv(11, socket.MSG_PEEK | socket.MSG_WAITALL)
        assert association._read_pdu(-1, 100) == (5, b"body")
        with pytest.raises(Broken, match="fell silent"):
            association._read_pdu(-1, 100)


def test_the_played_scanner_sends_again_what_was_cut_off_but_not_what_was_refused(tmp_path):
    images = [path.read_bytes() for path in write_series(tmp_path, noise_volume((12, 10, 3)))]
    played, offered = PlayedExamination(None, images), []

    def answer(event):
        offered.append(event.request.AffectedSOPInstanceUID)
        if len(offered) == 2:
            event.assoc.abort()
        return 0xC000 if len(offered) > 4 else 0

    entity = AE("NODE")
    entity.supported_contexts = AllStoragePresentationContexts
    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, answer)])
    try:
        played.send_images(to := f"NODE@127.0.0.1:{server.server_address[1]}")
        assert [offered.index(own) for own in offered] == [0, 1, 1, 3]
        with pytest.raises(ServerError, match=r"did not store 1 of 1 images.*C000"):
            replace(played, images=images[:1]).send_images(to)
        assert len(offered) == 5
    finally:
        server.shutdown()


@pytest.mark.parametrize(("share", "looks"), [(1, 8), (0, 8), (1 / 4, 32)])
def test_a_job_is_ended_for_its_own_time_or_for_standing_still(monkeypatch, share, looks):
    taken, tick_s = [], 2**-10
    monkeypatch.setattr(worker, "WATCH_S", tick_s)
    monkeypatch.setattr(worker, "JOB_S", 8 * tick_s)
    monkeypatch.setattr(worker, "processor_s", lambda pid: taken.append(pid) or len(taken) * share * tick_s)
    with subprocess.Popen([sys.executable, "-Sc", "input()"], stdin=subprocess.PIPE) as process:
        worker._watch(process, threading.Event())
        assert process.wait(30) < 0
    assert len(taken) == 1 + looks
