"""Replay against scripted servers on loopback."""

import json
import socket
from contextlib import contextmanager, suppress
from dataclasses import replace
from threading import Event, Thread

import ismrmrd
import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from mrsinode.offline.simulation import write_simulation
from mrsinode.replaying.stream import mask_image, scan_clock
from protocols.client import ServerError, exchange, parse_address
from protocols.mrd.carrier import carrier_image
from protocols.mrd.image import Image
from protocols.mrd.wire import Decoder, Id, encode
from readers.source import Source
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.scans import small_brain

PICTURE = Image(np.arange(6, dtype="<c8").reshape(1, 1, 2, 3) * 1j, meta={"Note": ["a<b"]}, series=3)
RESULT, CLOSE = encode(Id.IMAGE, PICTURE), encode(Id.CLOSE)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    write_simulation(small_brain(water=False), folder)
    mrsinode.convert(folder / "scan.h5", folder / "scan.mrd")
    return folder / "scan.mrd"


@contextmanager
def scripted(*replies, echo=False, silent=False):
    """Reads one session, sends the replies and hangs up. Yields its address and the messages it got."""
    received, over = [], Event()

    def serve():
        with listener.accept()[0] as connection, suppress(EOFError, OSError):
            decoder = Decoder(connection.recv_into)
            while not received or received[-1].id != Id.CLOSE:
                received.append(decoder.next())
                if echo and received[-1].id == Id.ACQUISITION:
                    connection.sendall(b"".join(decoder.raw))
            connection.sendall(b"".join(chunk for reply in replies for chunk in reply))
            over.wait(10 if silent else 0)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = Thread(target=serve, daemon=True)
        thread.start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", received
        over.set()
        thread.join(10)


def test_the_stream_and_the_saved_images(scan, tmp_path):
    wider = encode(Id.IMAGE, replace(PICTURE, data=np.ones((1, 1, 2, 5), "<f4")))
    with scripted(encode(Id.TEXT, "WARNING  thin mask"), RESULT, RESULT, wider, CLOSE) as (to, received):
        done = mrsinode.replay(scan, to, tmp_path, central="4x4", ecc=False, settings={"a.b": 2})
    assert [message.id for message in received[:4]] == [Id.CONFIG_NAME, Id.HEADER, Id.TEXT, Id.ACQUISITION]
    assert received[0].value == "default"
    limits = ismrmrd.xsd.CreateFromDocument(received[1].value).encoding[0].encodingLimits
    assert (limits.average.maximum, limits.kspace_encoding_step_1.maximum) == (0, 13)
    assert json.loads(received[2].value) == {
        "parameters": {"dicom": True, "a.b": 2, "select.central": "4x4", "ecc.enabled": False}
    }
    for message, readout in zip(received[3:-1], small_brain(water=False).readouts(), strict=True):
        np.testing.assert_array_equal(message.value.data, readout.data.astype("c8"))
    assert done.warnings == ["thin mask"]
    assert [path.name for path in done.files] == ["images.h5", "messages.txt", "summary.json"]
    with ismrmrd.Dataset(str(tmp_path / "images.h5"), mode="r") as saved:
        image = saved.read_image("image_3", 1)
        assert saved.read_image("image_3_1", 0).data.shape == (1, 1, 2, 5)
    np.testing.assert_array_equal(image.data, PICTURE.data)
    assert image.meta["Note"] == "a<b"


def test_names_from_the_server_are_not_paths(scan, tmp_path):
    names = ["../../up.dcm", str(tmp_path / "UP"), "..\\up", "..", "", "nul", "a\nb" + "c" * 400]
    replies = [encode(Id.DICOM, (name, bytes([n]))) for n, name in enumerate(names)]
    with scripted(*replies, encode(Id.IMAGE, carrier_image("../up", b"x", 1)), CLOSE) as (to, _):
        mrsinode.replay(scan, to, tmp_path / "a" / "out")
    files = list(tmp_path.rglob("*.dcm"))
    assert {path.parent for path in files} == {tmp_path / "a" / "out" / "dicom"}
    assert sorted(path.read_bytes() for path in files) == [*(bytes([n]) for n in range(7)), b"x"]


@pytest.mark.parametrize(
    ("replies", "words"),
    [
        ([RESULT, encode(Id.TEXT, "ERROR    no coil"), CLOSE], "reported an error: no coil"),
        ([encode(Id.TEXT, "[stream] ERROR: no coil")], "reported an error: no coil"),
        ([encode(Id.TEXT, "ERROR Traceback (most\n  File\nKeyError: 1"), CLOSE], "error: KeyError: 1"),
        ([RESULT, encode(Id.ERROR, "no coil"), CLOSE], "reported an error: no coil"),
        ([RESULT], "without a close"),
        ([[RESULT[0][:50]]], "without a close"),
        ([encode(Id.TEXT, "INFO no ERROR"), CLOSE], "no result"),
        ([[b"HTTP/1.1 400"]], "unreadable"),
    ],
)
def test_a_failing_server_exits_1_and_leaves_nothing(scan, tmp_path, capsys, replies, words):
    with scripted(*replies) as (to, _):
        assert main(["replay", scan, "--to", to, "-o", tmp_path / "out"]) == 1
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_silent_and_absent_servers(scan, tmp_path):
    with scripted(silent=True) as (to, _), pytest.raises(ServerError, match="did not answer"):
        mrsinode.replay(scan, to, tmp_path, timeout_s=0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ServerError, match="Cannot reach"):
            mrsinode.replay(scan, f"127.0.0.1:{deaf.getsockname()[1]}", tmp_path)


def test_a_pause_in_the_scan_is_no_timeout():
    with scripted(RESULT, CLOSE) as (to, _):
        assert len(list(exchange(parse_address(to), [(0.8, encode(Id.TEXT, "late"))], 0.5))) == 1


def test_replies_are_read_while_sending():
    big = encode(Id.ACQUISITION, Readout(np.ones((32, 4096), "c8"), 1e-3))
    with scripted(CLOSE, echo=True) as (to, _):
        assert sum(1 for _ in exchange(parse_address(to), [(0, big)] * 64, 10)) == 64


def test_returned_readouts_are_a_scan(scan, tmp_path):
    with scripted(CLOSE, echo=True) as (to, _):
        mrsinode.replay(scan, to, tmp_path)
    assert mrsinode.info(tmp_path / "other.mrd") == mrsinode.info(scan)


def test_a_file_that_fails_midway_is_not_closed_as_whole():
    def messages():
        yield 0, encode(Id.TEXT, "first")
        raise mrsinode.InputError("corrupt")

    with scripted() as (to, received), pytest.raises(mrsinode.InputError, match="corrupt"):
        list(exchange(parse_address(to), messages(), 10))
    assert [message.id for message in received] == [Id.TEXT]


@pytest.mark.parametrize("text", ["", ":9002", "a:0", "a:70000", "a:b", "a..b:1", "http://a:1"])
def test_bad_addresses(text):
    with pytest.raises(mrsinode.InputError, match="HOST:PORT"):
        parse_address(text)


def test_bad_input_exits_2_before_connecting(scan, tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        start = ["replay", "--to", f"127.0.0.1:{deaf.getsockname()[1]}", "-o"]
        assert main([*start, tmp_path, scan]) == 2
        for rest in ([tmp_path / "none"], [scan, "--timeout", "0"], [scan, "--mask", scan]):
            assert main([*start, tmp_path / "out", *rest]) == 2


def times(stamps, tr_ms=None):
    noise = Readout(np.ones((1, 2)), 1e-3, flags=Flag.NOISE, time_stamp=5)
    readouts = [noise, *(Readout(np.ones((1, 2)), 1e-3, time_stamp=stamp) for stamp in stamps)]
    header = Header(1e8, repetition_time_ms=tr_ms)
    return list(map(scan_clock(Source("", [], header, lambda: iter(readouts), len(readouts))), readouts))


def test_pace():
    midnight = 86400 * 400
    assert times([9000, 9400, 9200, 9800], 50) == pytest.approx([0, 0, 1, 1, 2])
    assert times([midnight - 200, 200]) == pytest.approx([0, 0, 1])
    assert times([0, 0, 0], 1500) == pytest.approx([0, 0, 1.5, 3])
    with pytest.raises(mrsinode.InputError, match="--realtime"):
        times([0, 0])


def test_a_mask_keeps_its_place():
    labels, affine = np.zeros((5, 4, 3), np.uint8), np.eye(4)
    labels[4, 1, 0] = 9
    affine[:3] = np.column_stack([oblique_axes(10, -20, 30).T * [2, -3, 5], [7, 8, -9]])
    image = mask_image(Volume(labels, affine, label_names={9: "tumour"}))
    index, shape = np.argwhere(image.data[0] == 9)[0][::-1], np.array(image.data.shape[:0:-1])
    centre, *axes = np.reshape(image.placement, (4, 3))
    found = centre + ((index + 0.5) / shape - 0.5) * image.fov_mm @ np.array(axes)
    np.testing.assert_allclose(found, (affine @ [4, 1, 0, 1])[:3])
    assert json.loads(image.meta["LabelNames"][0]) == {"9": "tumour"}
