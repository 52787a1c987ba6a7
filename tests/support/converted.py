"""MRD files as siemens_to_ismrmrd writes them, from its real header and the ismrmrd package."""

import re
import socket
import subprocess

import h5py
import ismrmrd
import numpy as np

from protocols.mrd.wire import Decoder, Id, encode
from readers.mrd import _hdf5_readouts
from readers.siemens.container import measurements
from readers.siemens.protocol import Protocol
from readers.siemens.stylesheet import MAP, STYLESHEET
from readers.source import BinaryFile
from tests.support.data import real, tool

NAMES = {"Lin": "kspace_encode_step_1", "Par": "kspace_encode_step_2", "Seg": "segment", "Phs": "phase",
         "Ave": "average", "Set": "set"}  # fmt: skip


def header_of(path):
    with h5py.File(path) as file:
        return file["dataset/xml"][0].decode()


def with_header(source, path, xml):
    """A copy of a converted file under another header."""
    path.write_bytes(source.read_bytes())
    with h5py.File(path, "r+") as file:
        file["dataset/xml"][0] = xml.encode()
    return path


def with_triple(xml, parent, values):
    """Sets x, y and z in the first element that the pattern `parent` opens."""
    triple = "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))
    return re.sub(rf"({parent})\s*<x>.*?</z>", rf"\1{triple}", xml, count=1, flags=re.S)


def write_converted(path, lines, matrix, fov_mm, centre, axes, table=(0, 0, 0)):
    """CSI under the default stylesheet, which doubles read in `encodedSpace` and has stale slices."""
    xml = with_triple(header_of(real("mrd/rings-7t.h5")), "<relativeTablePosition>", table)
    for space, scale, slices in (("encodedSpace", 2, matrix[2]), ("reconSpace", 1, 8)):
        xml = with_triple(xml, f"<{space}>.*?<matrixSize>", (scale * matrix[0], matrix[1], slices))
        xml = with_triple(xml, f"<{space}>.*?<fieldOfView_mm>", (scale * fov_mm[0], *fov_mm[1:]))
    acquisitions = []
    for line in lines:
        one = ismrmrd.Acquisition.from_array(line.data.astype(np.complex64), sample_time_us=166.7)
        one.position[:], one.read_dir[:], one.phase_dir[:], one.slice_dir[:] = centre, *axes
        for name, value in line.counters.items():
            setattr(one.idx, NAMES[name], int(value))
        acquisitions.append(one)
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(xml)
    with ismrmrd.File(str(path), "a") as file:  # all at once, as appending each takes a millisecond
        file["dataset"].acquisitions = acquisitions
    return path


def styled(twix, folder):
    """The header that the files in `folder` give for a TWIX file. libxslt runs the stylesheet."""
    file = BinaryFile(twix)
    protocol = Protocol(measurements(file)[-1].protocol_text())
    file.close()
    groups = {}
    for source, target in re.findall(r"<s>\w+\.(.*?)</s> <d>siemens\.(.*?)</d>", (folder / MAP).read_text()):
        key = re.sub(r"\.(\d+)", r"[\1]", source.removeprefix("RECOMPOSE."))
        value = protocol.text(key, key.replace("sWip", "sWiP"))
        if listed := re.fullmatch(r"(alICEProgramPara)\[(\d)\]", key):
            value = "".join(protocol.text(listed[1]).split()[int(listed[2]) :][:1])
        group, _, name = target.partition(".")
        if value and group != "coils":
            value = int(value, 16) if value.startswith("0x") else value
            groups[group] = groups.get(group, "") + f"<{name}>{value}</{name}>"
    raw = "<siemens>" + "".join(f"<{group}>{text}</{group}>" for group, text in groups.items()) + "</siemens>"
    command = [tool("xsltproc"), str(folder / STYLESHEET), "-"]
    return subprocess.run(command, input=raw, capture_output=True, text=True, check=True).stdout


def streamed(path, port):
    """Sends the file just as it is stored, as Gadgetron's client does. Returns the replies."""
    with h5py.File(path) as file, socket.create_connection(("127.0.0.1", port), 60) as link:
        messages = [(Id.CONFIG_NAME, "csi"), (Id.HEADER, header_of(path))]
        messages += [(Id.ACQUISITION, readout) for readout in _hdf5_readouts(file["dataset/data"])]
        for message in (*messages, (Id.CLOSE, None)):
            link.sendall(b"".join(encode(*message)))
        decoder, replies = Decoder(link.recv_into), []
        while (reply := decoder.next()).id != Id.CLOSE:
            replies.append(reply)
    return replies
