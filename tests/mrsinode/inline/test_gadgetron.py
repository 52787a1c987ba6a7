"""Both external modes, from the shipped XML, against the stand-in for Gadgetron."""

import io
import os
import re
import socket
from contextlib import contextmanager
from dataclasses import replace

import ismrmrd
import numpy as np
import pydicom
import pytest

import mrsinode
from gadgets.gadgetron import chain_xml
from mrsinode.offline.simulation import write_simulation
from protocols.mrd.header import format_header
from protocols.mrd.wire import Decoder, Id, encode
from tests.support.examination import entries, patient, same, saved
from tests.support.gadgetron import PATIENCE_S, NoiseAdjust, external
from tests.support.node import running_node
from tests.support.scans import error, small_brain, unflagged

both_modes = pytest.mark.parametrize("mode", ["connect", "execute"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    return {role: folder / name for role, name in write_simulation(small_brain(), folder).items()}


@pytest.fixture(scope="module")
def messages():
    return [b"".join(encode(Id.ACQUISITION, readout)) for readout in small_brain().readouts()]


@contextmanager
def linked(mode, home, setting="", patient="1", fresh=False, **settings):
    """Results go to `home`/mrsinode-results, which for `execute` is the default."""
    chain = chain_xml(mode).replace("</method>", "</method>" + setting)
    header = small_brain().header
    header = format_header(replace(header, exam=replace(header.exam, patient_id=patient)))
    if mode == "connect":
        with (
            running_node(home / "mrsinode-results", **settings) as port,
            external(chain.replace('port="9020"', f'port="{port}"'), header) as link,
        ):
            yield link
    else:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("MRSINODE_")}
        environment |= {f"MRSINODE_{name.upper()}": str(value) for name, value in settings.items()}
        with external(chain, header, environment | {"HOME": str(home)}, fresh=fresh) as link:
            yield link


def having(reply, role):
    return [image for image in reply.images if image.meta["DataRole"] == role]


def signals(reply):
    return np.conjugate([image.data.ravel() for image in having(reply, "Spectroscopy")])


@both_modes
def test_results_equal_offline_despite_text_in_the_stream(mode, tmp_path, files, messages):
    setting = '<set name="select.central" value="6x8"/>'
    with linked(mode, tmp_path, setting, fresh=True, mask=files["mask"]) as link:
        link.socket.sendall(b"".join(messages[:40]))
        link.send_text(5, "A remark from the scanner")
        link.socket.sendall(b"".join(messages[40:]))
        reply = link.finish()
        assert link.process is None or link.process.wait(PATIENCE_S) == 0
    offline = mrsinode.recon(files["scan"], mask=files["mask"], central="6x8").spectra
    assert not reply.errors
    assert error(signals(reply), offline.data[0]) < 1e-5
    carried = {image.data.tobytes()[: int(image.meta["CarrierBytes"])] for image in having(reply, "Carrier")}
    assert carried == {path.read_bytes() for path in tmp_path.glob("mrsinode-results/*/dicom/*.dcm")}
    spectra = [content for content in carried if "SpectroscopyData" in pydicom.dcmread(io.BytesIO(content))]
    assert len(spectra) >= len(offline.compartments.labels)


@both_modes
def test_a_disconnect_ends_the_session_and_keeps_the_readouts(mode, tmp_path, messages):
    with linked(mode, tmp_path) as link:
        link.socket.sendall(b"".join(messages[:30]) + messages[30][:500])
        if link.process is None:
            link.socket.shutdown(socket.SHUT_WR)
            assert link.receive().errors
        else:
            link.socket.close()
            assert link.process.wait(PATIENCE_S) == 0
    (spool,) = (tmp_path / "mrsinode-results/spool").iterdir()
    assert b"".join(messages[:30]) in spool.read_bytes()


def spooled(home):
    (spool,) = (home / "mrsinode-results/spool").iterdir()
    return mrsinode.info(spool)


@both_modes
def test_an_error_goes_back_as_message_8_once_the_scan_is_spooled(mode, tmp_path, messages):
    with linked(mode, tmp_path, '<set name="slam.thresold" value="1"/>') as link:
        reply = link.relay(small_brain().readouts(), pause_after=20)
    assert len(reply.errors) == 1 and "thresold" in reply.errors[0]
    assert not reply.images
    assert sum(spooled(tmp_path)["readouts"].values()) == len(messages) and not spooled(tmp_path)["partial"]


def test_a_bad_environment_goes_back_as_message_8_and_loses_nothing(tmp_path, messages):
    with linked("execute", tmp_path, mask=tmp_path / "absent.nii") as link:
        (text,) = link.relay(small_brain().readouts()).errors
        assert link.process.wait(PATIENCE_S) == 2
    assert "absent.nii" in text
    assert sum(spooled(tmp_path)["readouts"].values()) == len(messages)


def relayed(port, header, readouts, chain=None):
    with external(
        (chain or chain_xml("connect")).replace('"9020"', f'"{port}"'), format_header(header)
    ) as link:
        return link.relay(readouts)


@pytest.mark.usefixtures("quick")
def test_a_dropped_link_is_partial_and_a_converters_whole_scan_is_not(tmp_path):
    one = patient(1)
    readouts = unflagged(one.readouts("noise", "water", "signal"))
    with running_node(tmp_path) as port:
        cut, whole = (relayed(port, one.header(), own) for own in (readouts[:-5], readouts))
    assert [entry.outcome for entry in entries(tmp_path)] == ["partial", "complete"]
    assert "PARTIAL" in cut.images[0].meta["ImageComments"]
    assert "PARTIAL" not in whole.images[0].meta["ImageComments"]


@pytest.mark.usefixtures("quick")
def test_behind_noise_adjust(tmp_path):
    scan, adjust = small_brain(water=False), NoiseAdjust()
    noise, signal = ([r for r in scan.readouts() if r.role == role] for role in ("noise", "signal"))
    with running_node(tmp_path) as port:
        raw = relayed(port, scan.header, adjust(signal))  # as when Gadgetron has lost its covariance
        assert not relayed(port, scan.header, adjust(noise)).errors
        whitened = relayed(port, scan.header, adjust(signal))
        unwhitened = relayed(port, scan.header, signal)
    warned = [
        "without whitening" in str(r.images[0].meta.get("Warnings")) for r in (raw, whitened, unwhitened)
    ]
    assert warned == [True, False, True]
    assert [entry.outcome for entry in entries(tmp_path)] == ["complete", "noise", "complete", "complete"]


@pytest.mark.usefixtures("quick")
def test_water_that_gadgetron_whitened_serves_only_scans_that_it_whitened(tmp_path):
    one, adjust = patient(1), NoiseAdjust()
    with running_node(tmp_path) as port:
        for role in ("noise", "water"):
            relayed(port, one.header(), adjust(one.readouts(role)))
        assert (
            "water" in relayed(port, one.header(), adjust(one.readouts("signal"))).images[0].meta["ScansUsed"]
        )
        assert same(
            signals(relayed(port, one.header(), one.readouts("noise", "signal"))),
            one.offline("noise", "signal"),
        )


@pytest.mark.usefixtures("quick")
def test_images_have_the_fields_that_fire_copies(tmp_path):
    one, readouts = patient(1), []
    for number, readout in enumerate(one.readouts("signal")):
        head = ismrmrd.Acquisition.from_bytes(b"".join(encode(Id.ACQUISITION, readout))[2:])
        head.measurement_uid, head.acquisition_time_stamp = 314, 1000 + number
        head.physiology_time_stamp[:], head.patient_table_position[:] = (5, 6, 7), (0, 0, -1234.5)
        readouts.append(Decoder(io.BytesIO(b"\xf0\x03" + head.to_bytes()).readinto).next().value)
    bare = re.sub(r"<configuration>\s*<!--.*?</configuration>", "", chain_xml("connect"), flags=re.S)
    with running_node(tmp_path) as port:
        images = relayed(port, one.header(), readouts, bare).images
    assert len(images) == 3
    for image in images:
        assert (image.measurement_uid, image.acquisition_time_stamp) == (314, 1000)
        assert (*image.physiology_time_stamp, image.patient_table_position[2]) == (5, 6, 7, -1234.5)


def test_execute_shares_the_record_with_a_server(tmp_path, quick):
    one, out = patient(1), tmp_path / "mrsinode-results"
    with running_node(out) as port:
        one.send(port, "noise")
        one.send(port, "signal")
    environment = os.environ | {"MRSINODE_OUTPUT": str(out)}
    with external(chain_xml("execute"), format_header(one.header()), environment) as link:
        assert same(signals(link.relay(one.readouts("water"))), one.offline("noise", "unflagged"))
        assert link.process.wait(PATIENCE_S) == 0
    assert same(saved(out, entries(out)[1]), one.offline("noise", "water", "signal"))


def test_a_mask_serves_one_examination_across_processes(tmp_path, files, messages):
    spectra = []
    for number in ("1", "2", "1"):
        with linked("execute", tmp_path, patient=number, mask=files["mask"], output=tmp_path / "out") as link:
            link.socket.sendall(b"".join(messages))
            spectra.append(having(link.finish(), "Spectroscopy")[0])
    assert [image.meta["Method"] for image in spectra] == ["slam-star", "csi", "slam-star"]
    assert "another examination" in str(spectra[1].meta["Warnings"])
    assert len(list(tmp_path.glob("out/*/spectra.nii"))) == 3
