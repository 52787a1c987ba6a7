"""Formats that are named and not read, and messages that are passed over."""

import io
import socket

import h5py
import ismrmrd.serialization
import numpy as np
import pytest

import mrsinode
from mrsinode.offline.simulation import write_simulation
from protocols.mrd.wire import Decoder
from recon_core.errors import InputError
from tests.support.node import running_node
from tests.support.peer import tiny_scan


@pytest.mark.parametrize(
    ("files", "given", "said"),
    [
        ({"a.mrd": b"yardl\1\0\0\0" + bytes(40)}, "a.mrd", "MRD version 2.*mrd_to_ismrmrd"),
        ({"a.ndjson": b'{"yardl":{"version":1}}'}, "a.ndjson", "MRD version 2"),
        ({"P12345.7": bytes(2000)}, "P12345.7", "GE P-file.*spec2nii ge"),
        ({"a.raw": bytes(34) + b"GE_MED_NMR" + bytes(99)}, "a.raw", "GE P-file"),
        ({"fid": bytes(99), "acqp": b"##TITLE="}, "fid", "Bruker.*spec2nii bruker"),
        ({"rawdata.job0": bytes(99), "method": b""}, ".", "Bruker"),
    ],
)
def test_other_makers_files_are_named(tmp_path, files, given, said):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=said):
        mrsinode.info(tmp_path / given)


@pytest.mark.parametrize(
    ("member", "said"), [("Mrd/$yardl_schema", "version 2"), ("DownloadData.xml", "ScanArchive")]
)
def test_other_kinds_of_hdf5_are_named(tmp_path, member, said):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[member] = "text"
    with pytest.raises(InputError, match=said):
        mrsinode.info(tmp_path / "a.h5")


def test_a_client_of_version_2_is_told_so():
    with pytest.raises(InputError, match="version 2"):
        Decoder(io.BytesIO(b"yardl").readinto).next()


def test_arrays_in_a_stream_are_passed_over(tmp_path):
    scan = tmp_path / write_simulation(tiny_scan(), tmp_path)["scan"]
    with (
        ismrmrd.Dataset(str(scan), mode="r") as data,
        ismrmrd.serialization.ProtocolSerializer(str(tmp_path / "a.mrd")) as out,
    ):
        out.serialize(ismrmrd.xsd.CreateFromDocument(data.read_xml_header()))
        for index in range(data.number_of_acquisitions()):
            out.serialize(np.ones((3, index % 3), ("u2", "f8", "c8", "c16")[index % 4]))
            out.serialize(data.read_acquisition(index))
    result = mrsinode.recon(tmp_path / "a.mrd")
    assert result.summary["status"] == "complete"
    assert np.array_equal(result.spectra.data, mrsinode.recon(scan).spectra.data)
    with running_node(tmp_path / "node") as port, socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall((tmp_path / "a.mrd").read_bytes())
        while link.recv(1 << 16):
            pass
    assert b'"status": "complete"' in next(tmp_path.glob("node/*/summary.json")).read_bytes()
