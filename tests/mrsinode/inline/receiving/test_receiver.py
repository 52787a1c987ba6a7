"""What the receiver takes and refuses, with dcmtk as its peer."""

import json
import shutil
import socket
import struct
import subprocess
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from pydicom import config, uid

from mrsinode.cli import main
from mrsinode.inline.examination.inbox import Inbox
from tests.support.data import tool
from tests.support.receiving import EXAM, noise_volume, receiving_node, same_volume, write_series

pytestmark = pytest.mark.usefixtures("in_thread")
VOLUME = noise_volume()


def kept(output):
    return [path for path in (output / "received").rglob("*") if path.suffix in (".dcm", ".part")]


def test_the_usual_transfer_syntaxes_give_one_volume(tmp_path, node):
    assert node.run("echoscu", "-aec", "ANY").returncode == 0
    for option, packer in {
        "-xi": "",
        "-xe": "",
        "-xb": "",
        "-xd": "",
        "-xr": "dcmcrle",
        "-xt": "dcmcjpls",
    }.items():
        files = write_series(
            tmp_path / option, volume := noise_volume((12, 10, 2), seed=ord(option[2])), option
        )
        for file in files if packer else ():
            subprocess.run([tool(packer), file, file], check=True)
        node.send(files, option, "+C")
        assert same_volume(node.anatomies()[option], volume)


def test_only_allowed_senders_are_served(tmp_path):
    with receiving_node(tmp_path / "node", allow=["127.0.0.2"]) as node:
        assert "Association Rejected" in node.store(write_series(tmp_path, VOLUME))
    assert not kept(tmp_path / "node") and "--allow" in Inbox(tmp_path / "node").refusals().reason


def test_an_object_past_the_limit_is_refused_and_never_in_memory(tmp_path, capsys):
    large = write_series(tmp_path, replace(VOLUME, data=np.zeros((4000, 3000, 1), "u2")), "large")
    with receiving_node(tmp_path / "node", max_object_mb=8) as node:
        tracemalloc.start()
        said = [node.store(large, option) for option in ("-xe", "-xd")]  # deflated, it is 24 kB
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert not any("(Success)" in own for own in said) and "OutOfResources" in said[1]
        assert peak < 6e6 and not kept(tmp_path / "node")
        node.send(write_series(tmp_path, VOLUME))
        assert list(node.anatomies()) == ["t1"]
    main(["status", tmp_path / "node", "--json"])
    received = json.loads(capsys.readouterr().out)["received"]
    assert (received["series"], received["waiting"], received["refused"]) == (1, 0, 2)
    main(["status", tmp_path / "node"])
    assert "limit of 8 MB" in capsys.readouterr().out


def test_the_limits_of_an_examination_an_association_and_the_disk(tmp_path, monkeypatch):
    files = write_series(tmp_path, noise_volume((100, 100, 4)))
    other = write_series(
        tmp_path, noise_volume((100, 100, 1)), exam=replace(EXAM, frame_of_reference_uid="1.3")
    )
    with receiving_node(tmp_path / "node", max_object_mb=0.03, max_exam_mb=0.07) as node:
        said = node.store(files)
        assert said.count("(Success)") == 3 and "OutOfResources" in said
        assert "--max-exam-mb" in " ".join(node.gallery().problems())
        node.send(files[:2] + other)  # what is sent again takes no more room
        assert "Peer aborted" in node.store(files[:1] * 8)
        assert "one association" in Inbox(tmp_path / "node").refusals().reason
        room = shutil.disk_usage(tmp_path)._replace(free=10**8)
        monkeypatch.setattr("protocols.dicom.receiver.disk_usage", lambda _: room)
        assert "OutOfResources" in node.store(other)
    assert len(kept(tmp_path / "node")) == 4


@pytest.mark.parametrize(
    "start", [b"GET / HTTP/1.1\r\n\r\n", struct.pack(">BxL", 1, 2**32 - 1), struct.pack(">BxL", 1, 2) + b"ab"]
)
def test_what_is_no_association_is_aborted(node, start):
    with socket.create_connection(("127.0.0.1", node.node.dicom_port), timeout=10) as sock:
        sock.sendall(start)
        assert sock.recv(10)[0] == 7
    assert node.run("echoscu").returncode == 0


def test_no_uid_becomes_a_path_and_no_patient_reaches_the_log(tmp_path, node, caplog, monkeypatch):
    caplog.set_level("INFO", "mrsinode")
    monkeypatch.setattr(config.settings, "reading_validation_mode", config.IGNORE)
    monkeypatch.setattr(config.settings, "writing_validation_mode", config.IGNORE)
    one = noise_volume((12, 10, 1))
    node.send(write_series(tmp_path / "in", one, "../name", series="../../out", SOPInstanceUID="..-1"))
    assert "CannotUnderstand" in node.store(
        write_series(tmp_path / "in", one, FrameOfReferenceUID="../../out")
    )
    assert list(node.anatomies()) == ["../name"]
    assert {path.name for path in tmp_path.iterdir()} == {"in", "node"} and not list(tmp_path.rglob("out*"))
    assert "received a series" in caplog.text and not any(word in caplog.text for word in ("ller", "P-17"))


def test_the_rest_of_a_study_is_confirmed_and_dropped(tmp_path, node):
    one = noise_volume((12, 10, 1))
    node.send(write_series(tmp_path, one, SOPClassUID=uid.SecondaryCaptureImageStorage))
    assert "No Acceptable Pres" in node.store(write_series(tmp_path, one, SOPClassUID=uid.CTImageStorage))
    assert not kept(tmp_path / "node")
