"""Replay against scripted servers on loopback."""

import json
import re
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
from protocols.mrd.files import write_stream
from protocols.mrd.header import parse_header
from protocols.mrd.image import Image
from protocols.mrd.wire import Decoder, Id, encode
from readers.source import Source
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.scans import small_brain

PICTURE = Image(np.arange(6, dtype="<c8").reshape(1, 1, 2, 3) * 1j, meta={"Note": ["a<b"]}, series=3)
RESULT, CLOSE = encode(Id.IMAGE, PICTURE), encode(Id.CLOSE)


def saying(**meta):
    return encode(Id.IMAGE, replace(PICTURE, meta=PICTURE.meta | meta))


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
    result = saying(Parameters=["dicom", "a.b", "select.central", "ecc.enabled"])
    with scripted(encode(Id.TEXT, "WARNING  thin mask"), result, result, wider, CLOSE) as (to, received):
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


def test_the_warnings_in_images_are_said_once(scan, tmp_path):
    replies = [saying(Warnings=["a", "b"], Parameters=["dicom"]), saying(Warnings=["b", "c"])]
    with scripted(encode(Id.TEXT, "WARNING a"), *replies, CLOSE) as (to, _):
        assert mrsinode.replay(scan, to, tmp_path).warnings == ["a", "b", "c"]


def test_settings_that_the_images_do_not_list_are_named(scan, tmp_path, capsys):
    options = ["--central", "4x4", "--fit", "brain-1h", "--no-ecc", "--set", "Slam.Threshold=0.1"]
    with scripted(saying(Parameters=["slam.threshold"]), CLOSE) as (to, _):
        assert main(["replay", scan, "--to", to, "-o", tmp_path, *options]) == 0
    settings, dicom = json.loads((tmp_path / "summary.json").read_bytes())["warnings"]
    assert "select.central (--central), ecc.enabled (--ecc), fit.preset (--fit)." in settings
    assert "threshold" not in settings.lower() and "chain's XML" in settings
    assert "No DICOM" in dicom and "+carrier" in dicom
    assert "--central" in capsys.readouterr().err


def test_carriers_without_settings_need_no_warning(scan, tmp_path):
    with scripted(RESULT, encode(Id.IMAGE, carrier_image("a.dcm", b"x", 1)), CLOSE) as (to, _):
        assert mrsinode.replay(scan, to, tmp_path).warnings == []


def sent(folder, readouts, facts=(), **sides):
    """The header and the readouts that a server gets."""
    header = small_brain().header.having(**dict(facts))
    for role, own in {"scan": readouts, **sides}.items():
        write_stream(folder / f"{role}.mrd", header, own)
    files = {role: folder / f"{role}.mrd" for role in sides}
    with scripted(RESULT, CLOSE) as (to, received):
        mrsinode.replay(folder / "scan.mrd", to, folder / "out", overwrite=True, **files)
    return parse_header(received[1].value), [m.value for m in received if m.id == Id.ACQUISITION]


def some(count, flags=0):
    return [
        Readout(np.ones((1, 8), "c8"), 1e-3, flags=flags, counters=counters(average=n)) for n in range(count)
    ]


def test_the_header_announces_what_is_sent_and_what_the_file_lacks(tmp_path):
    own = some(2, Flag.NOISE) + some(1, Flag.DUMMY) + some(3, Flag.WATER) + some(5)
    header, readouts = sent(tmp_path, own, noise=some(4), water=some(7), reference=some(1))
    assert header.announced_readouts == sum(readout.role != "noise" for readout in readouts) == 14
    assert header.announced_repeats == 1
    header, _ = sent(tmp_path, own, {"announced_readouts": 12, "announced_repeats": 8}, water=some(7))
    assert (header.announced_readouts, header.announced_repeats) == (13 + 3, 8)


def test_noise_gets_a_new_measurement_id_unless_the_scan_has_one(tmp_path):
    noisy = some(1, Flag.NOISE) + some(1)
    first, second = (sent(tmp_path, noisy)[0] for _ in range(2))
    assert re.fullmatch("mrsinode_replay_[0-9a-f]{32}_1", first.measurement_id)
    assert first.measurement_id != second.measurement_id and not first.coil_labels
    assert not sent(tmp_path, some(1))[0].measurement_id
    links = {"measurement_id": "1_2_3_4", "noise_id": "1_2_3_3"}
    for sides, noise_id in (({}, "1_2_3_3"), ({"noise": some(1)}, "")):
        header, _ = sent(tmp_path, noisy, links, **sides)
        assert (header.measurement_id, header.noise_id) == ("1_2_3_4", noise_id)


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
