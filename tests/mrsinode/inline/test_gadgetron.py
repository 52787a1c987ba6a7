"""Both external modes, from the shipped XML, against the stand-in for Gadgetron."""

import io
import os
import socket
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import mrsinode
from gadgets.gadgetron import chain_xml
from mrsinode.offline.simulation import write_simulation
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id, encode
from tests.support.gadgetron import PATIENCE_S, external
from tests.support.node import running_node
from tests.support.scans import error, small_brain

both_modes = pytest.mark.parametrize("mode", ["connect", "execute"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    return {role: folder / name for role, name in write_simulation(small_brain(), folder).items()}


@pytest.fixture(scope="module")
def messages():
    return [b"".join(encode(Id.ACQUISITION, readout)) for readout in small_brain().readouts()]


@contextmanager
def linked(mode, home, setting="", patient="1", **settings):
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
        with external(chain, header, environment | {"HOME": str(home)}) as link:
            yield link


def having(reply, role):
    return [image for image in reply.images if image.meta["DataRole"] == role]


def signals(reply):
    return np.conjugate([image.data.ravel() for image in having(reply, "Spectroscopy")])


@both_modes
def test_results_equal_offline_despite_text_in_the_stream(mode, tmp_path, files, messages):
    with linked(mode, tmp_path, '<set name="select.central" value="6x8"/>', mask=files["mask"]) as link:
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


@both_modes
def test_an_error_goes_back_as_message_8(mode, tmp_path, messages):
    with linked(mode, tmp_path, '<set name="slam.thresold" value="1"/>') as link:
        link.socket.sendall(b"".join(messages))
        reply = link.finish()
    assert len(reply.errors) == 1 and "thresold" in reply.errors[0]
    assert not reply.images


def test_a_bad_environment_goes_back_as_message_8(tmp_path):
    with linked("execute", tmp_path, mask=tmp_path / "absent.nii") as link:
        (text,) = link.finish().errors
        assert link.process.wait(PATIENCE_S) == 2
    assert "absent.nii" in text


def test_a_mask_serves_one_examination_across_processes(tmp_path, files, messages):
    spectra = []
    for patient in ("1", "2", "1"):
        with linked(
            "execute", tmp_path, patient=patient, mask=files["mask"], output=tmp_path / "out"
        ) as link:
            link.socket.sendall(b"".join(messages))
            spectra.append(having(link.finish(), "Spectroscopy")[0])
    assert [image.meta["Method"] for image in spectra] == ["slam-star", "csi", "slam-star"]
    assert "another examination" in str(spectra[1].meta["Warnings"])
    assert len(list(tmp_path.glob("out/*/spectra.nii"))) == 3
