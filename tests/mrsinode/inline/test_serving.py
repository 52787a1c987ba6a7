import errno
import logging
import signal
import socket
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from io import FileIO

import numpy as np
import pytest

import mrsinode
from gadgets.chain.flow import Chain
from mrsinode.replaying.stream import mask_image
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id
from protocols.spool import Spool
from recon_core.model.readout import Flag
from tests.support.node import running_node
from tests.support.peer import (
    CLOSE,
    connect,
    exchange,
    opening,
    readouts,
    receive,
    said,
    save_mask,
    spectra_in,
    stream,
    summaries,
    tiny_scan,
    wire,
)
from tests.support.scans import error, run_chain

pytestmark = pytest.mark.usefixtures("quick")


@pytest.fixture
def port(tmp_path):
    with running_node(tmp_path) as port:
        yield port


def equals_offline(messages, method="csi", **inputs):
    scan = tiny_scan()
    wanted = run_chain(scan.header, scan.readouts(), method, **inputs).spectra.data
    return error(spectra_in(messages).ravel(), wanted.ravel()) < 1e-4


def spool_of(folder):
    (path,) = folder.glob("spool/*.mrd")
    return path


def other_exam(**changes):
    header = tiny_scan().header
    return replace(header, exam=replace(header.exam, **changes))


def test_a_client_on_the_ismrmrd_package(port, tmp_path):
    import ismrmrd
    from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer

    with connect(port) as sock, sock.makefile("rwb") as file:
        sender = ProtocolSerializer(file)
        sender.serialize(ConfigFile("csi.xml"))
        sender.serialize(ismrmrd.xsd.CreateFromDocument(format_header(tiny_scan().header)))
        for data in readouts():
            sender.serialize(ismrmrd.Acquisition.from_bytes(data[2:]))
        sender.close()
        file.flush()
        first = next(iter(list(ProtocolDeserializer(file).deserialize())))
    assert summaries(tmp_path)[0]["status"] == "complete"
    assert error(first.data.conj().ravel(), mrsinode.recon(spool_of(tmp_path)).spectra.data.ravel()) < 1e-6


def test_four_fragmented_sessions_at_once(port, tmp_path):
    def session(step):
        data = stream("csi+dicom")
        with connect(port) as sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for start in range(0, len(data), step):
                sock.sendall(data[start : start + step])
            return receive(sock)

    for replies in ThreadPoolExecutor(4).map(session, (7, 61, 1021, 9001)):
        assert equals_offline(replies)
        assert replies[1].id == Id.DICOM
    assert len(summaries(tmp_path)) == 4


def test_probes_queries_and_noise_are_no_errors(tmp_path, caplog):
    caplog.set_level(logging.INFO, "mrsinode")
    with running_node(tmp_path) as port:
        connect(port).close()
        dependency = wire(
            Id.CONFIG_TEXT, "<gadgetronStreamConfiguration><gadget/></gadgetronStreamConfiguration>"
        )
        assert [m.id for m in exchange(port, dependency + CLOSE)] == [Id.CLOSE]
        answer, _ = exchange(port, wire(Id.QUERY, (41, "gadgetron::version")) + CLOSE)
        assert answer.value[0] == 41
        assert "mrsinode" in answer.value[1]
        assert not caplog.records
        assert not list(tmp_path.iterdir())
        assert [m.id for m in exchange(port, opening() + readouts()[0] + CLOSE)] == [Id.CLOSE]


def test_a_disconnect_at_every_stage(port, tmp_path):
    start, parts = opening(), readouts()
    for cut in (1, 500, 1026, 1100, len(start), len(start) + 100):
        assert exchange(port, (start + parts[0])[:cut])[-1].id == Id.CLOSE
    assert not list(tmp_path.iterdir())
    replies = exchange(port, start + b"".join(parts[:20]) + parts[20][:400])
    assert summaries(tmp_path)[0]["status"] == "partial"
    assert error(spectra_in(replies).ravel(), mrsinode.recon(spool_of(tmp_path)).spectra.data.ravel()) < 1e-6


def test_an_unknown_id_gives_what_arrived_and_an_error(port):
    replies = exchange(port, stream()[:-2] + b"\x39\x30" + bytes(5000))
    assert equals_offline(replies)
    assert "12345" in said(replies, "ERROR")


def test_a_refused_scan_is_still_spooled_and_the_log_names_nobody(port, tmp_path, caplog):
    replies = exchange(
        port, stream("phantom^one", other_exam(patient_name="Phantom^One", protocol_name="press_PHANTOM one"))
    )
    assert "no method" in said(replies, "ERROR")
    assert "no method" in caplog.text
    assert "phantom" not in caplog.text.lower()
    assert "protocol press_… …, client 127.0.0.1" in caplog.text
    assert mrsinode.recon(spool_of(tmp_path)).summary["status"] == "complete"


def test_a_gadgetron_link_gets_no_text(port):
    config = "<configuration><method>{}</method></configuration>"
    assert {m.id for m in exchange(port, stream(config.format("slam+dicom")))} == {Id.IMAGE, Id.CLOSE}
    assert [m.id for m in exchange(port, stream(config.format("nothing")))] == [Id.ERROR, Id.CLOSE]


def test_silence_and_limits(tmp_path):
    with running_node(tmp_path, timeout_s=0.2) as port, connect(port) as sock:
        sock.sendall(opening() + b"".join(readouts()[:20]))
        assert "--timeout" in said(receive(sock), "ERROR")
        assert "limit" in said(exchange(port, b"\3\0\xff\xff\xff\xff"), "ERROR")
    assert summaries(tmp_path)[0]["status"] == "partial"
    with running_node(tmp_path, allow=["127.0.0.2"]) as port:
        assert "not an allowed client" in said(exchange(port, opening()), "ERROR")
    with running_node(tmp_path, max_sessions=1) as port, connect(port) as sock:
        sock.sendall(wire(Id.QUERY, (1, "gadgetron::info")))
        receive(sock, lambda _: True)
        assert "busy" in said(exchange(port, opening()), "ERROR")


@pytest.mark.parametrize("more", [0, 9])
def test_the_last_flag_brings_spectra_before_the_close(port, tmp_path, more):
    scan = list(tiny_scan().readouts())
    scan[-more - 1].flags |= Flag.LAST_IN_MEASUREMENT
    parts = [wire(Id.ACQUISITION, readout) for readout in scan]
    with connect(port) as sock:
        sock.sendall(opening() + b"".join(parts[: len(parts) - more]))
        early = receive(sock, lambda message: message.id == Id.IMAGE)
        sock.sendall(b"".join(parts[len(parts) - more :]) + CLOSE)
        late = receive(sock)
    assert equals_offline(late if more else early)
    assert len(spectra_in(late)) == bool(more)
    assert summaries(tmp_path)[0]["inputs"][0]["bytes"] == spool_of(tmp_path).stat().st_size
    assert mrsinode.info(spool_of(tmp_path))["readouts"]["signal"] == 30


@pytest.mark.parametrize("after", [0, 34])
def test_a_streamed_mask_and_json_early_or_late(port, after):
    parts, mask = readouts(), tiny_scan().mask
    parts.insert(after, wire(Id.IMAGE, mask_image(mask)))
    parts.insert(after // 2, wire(Id.TEXT, '{"parameters": {"config": "slim+running"}}'))
    replies = exchange(port, opening("openrecon") + b"".join(parts) + CLOSE)
    assert equals_offline(replies, "slim", mask=mask)
    assert "fell back" not in said(replies, "WARNING")
    assert len(spectra_in(replies, series=1))


@pytest.mark.parametrize("source", ["mask", "masks"])
def test_a_mask_never_serves_another_examination(tmp_path, source):
    file = save_mask(tmp_path / f"{tiny_scan().header.exam.frame_of_reference_uid}.nii")
    with running_node(tmp_path, **{source: file if source == "mask" else tmp_path}) as port:
        assert equals_offline(exchange(port, stream("slim")), "slim", mask=tiny_scan().mask)
        replies = exchange(port, stream("slim", other_exam(frame_of_reference_uid="1.2.3")))
    assert equals_offline(replies)
    assert "fell back to CSI" in said(replies, "WARNING")


def test_a_full_disk_or_a_failing_report_costs_no_spectra(port, tmp_path, monkeypatch):
    class Full(FileIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Spool, "_create", lambda _: Full(tmp_path / "full", "w"))
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: 1 / 0)
    replies = exchange(port, stream())
    assert equals_offline(replies)
    assert not said(replies, "ERROR")
    assert "No space" in said(replies, "WARNING")
    assert "ZeroDivisionError" in said(replies, "WARNING")
    assert list(tmp_path.glob("2*/dicom/spectra.dcm"))


def test_retention_spares_unfinished_scans_and_nothing_stays_in_memory(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    chains, start = weakref.WeakSet(), Chain.__init__
    monkeypatch.setattr(Chain, "__init__", lambda self, *given: start(self, *given) or chains.add(self))
    with running_node(tmp_path, keep_days=0) as port:
        exchange(port, stream())
        exchange(port, stream()[:-2000])
    assert mrsinode.info(spool_of(tmp_path))["partial"]
    assert not chains


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL"])
def test_stopping_the_server_loses_nothing(tmp_path, how):
    command = [sys.executable, "-m", "mrsinode", "serve", "-o", tmp_path, "--port", "0"]
    data = opening() + b"".join(readouts()[:20])
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with connect(int(server.stdout.readline().rpartition(":")[2])) as sock:
                sock.sendall(data)
                deadline = time.monotonic() + 20
                while sum(path.stat().st_size for path in tmp_path.glob("spool/*")) < len(data):
                    assert time.monotonic() < deadline
                    time.sleep(0.02)
                server.send_signal(getattr(signal, how))
                if how == "SIGTERM":
                    assert np.any(spectra_in(receive(sock)))
                    assert server.wait(30) == 0
                    assert summaries(tmp_path)[0]["status"] == "partial"
        finally:
            server.kill()
    assert sum(mrsinode.info(spool_of(tmp_path))["readouts"].values()) == 20


def test_results_are_forwarded_by_c_store(tmp_path):
    from pynetdicom import AE, AllStoragePresentationContexts, evt

    stored = []
    archive = AE("PACS")
    archive.supported_contexts = AllStoragePresentationContexts
    handlers = [(evt.EVT_C_STORE, lambda event: stored.append(event.dataset.SOPClassUID.name) or 0)]
    server = archive.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        with running_node(tmp_path, dicom_to=f"PACS@127.0.0.1:{server.server_address[1]}") as port:
            exchange(port, stream())
            deadline = time.monotonic() + 20
            while len(stored) < len(list(tmp_path.glob("2*/dicom/*.dcm"))) and time.monotonic() < deadline:
                time.sleep(0.02)
    finally:
        server.shutdown()
    assert len(stored) == 3
    assert "MR Spectroscopy Storage" in stored
