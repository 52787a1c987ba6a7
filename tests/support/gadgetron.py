"""A stand-in for Gadgetron's side of an external gadget, driven by a chain XML. It is not Gadgetron.

It does what Gadgetron 4.7.2 was seen to do. The inner <configuration>, the header, data and a close go out,
to the first address of the chain's host. Anything back but images, an error and one last close is fatal. The
ismrmrd package reads the images, not our decoder.
"""

import select
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

import ismrmrd
import numpy as np

from protocols.mrd.wire import Id, encode
from tests.support.forked import Forked

PATIENCE_S = 60
PAUSE_S = 0.7  # longer than the node takes for a silence


class NoiseAdjust:
    """Keeps a noise scan's readouts, and whitens those of the scans that follow."""

    def __init__(self):
        self.matrix = None

    def __call__(self, readouts):
        readouts = list(readouts)
        if noise := [readout.data for readout in readouts if readout.role == "noise"]:
            self.matrix = np.linalg.inv(np.linalg.cholesky(np.cov(np.concatenate(noise, axis=1))))
        rest = [readout for readout in readouts if readout.role != "noise"]
        return rest if self.matrix is None else [replace(r, samples=self.matrix @ r.data) for r in rest]


@dataclass
class Reply:
    images: list = field(default_factory=list)
    errors: list = field(default_factory=list)


@dataclass
class Link:
    socket: socket.socket
    process: subprocess.Popen | Forked | None = None

    def send_text(self, number, text):
        self.socket.sendall(struct.pack("<HI", number, len(text.encode())) + text.encode())

    def relay(self, readouts, pause_after=None):
        """Pass on a scanner's readouts, but never its text. An error from the gadget loses the rest.

        The close goes out all the same if the scanner's link has dropped, so give just the readouts before.
        """
        for number, readout in enumerate(readouts):
            answered = select.select([self.socket], [], [], PAUSE_S * (number == pause_after))[0]
            if answered and self.socket.recv(2, socket.MSG_PEEK) != struct.pack("<H", 1022):
                self.socket.shutdown(socket.SHUT_WR)
                return self.receive()
            self.socket.sendall(b"".join(encode(Id.ACQUISITION, readout)))
        return self.finish()

    def finish(self):
        """Send the close, and read up to the gadget's."""
        self.socket.sendall(struct.pack("<H", 4))
        return self.receive()

    def receive(self):
        reply = Reply()
        with self.socket.makefile("rb") as stream:
            while (number := struct.unpack("<H", stream.read(2))[0]) != 4:
                assert number in (8, 1022), f"message {number} is fatal to Gadgetron"
                if number == 8:
                    reply.errors.append(stream.read(struct.unpack("<Q", stream.read(8))[0]).decode())
                else:
                    reply.images.append(ismrmrd.Image.deserialize_from(stream.read))
                    assert reply.images[-1].data_type != 2, "Gadgetron reads no int16 images"
            assert stream.read() == b"", "bytes follow the close"
        return reply


@contextmanager
def external(chain_xml, header_xml, environment=None, folder=None, fresh=False):
    """The link to the chain's external gadget, with the config and the header sent.

    With `fresh`, an executed gadget gets a new interpreter, as in Gadgetron, and not a forked one.
    """
    chain = ElementTree.fromstring(chain_xml)
    assert chain.findtext("version") == "2"
    assert "AcquisitionReader" in [name.text for name in chain.iterfind("readers/reader/classname")]
    assert "ImageWriter" in [name.text for name in chain.iterfind("writers/writer/classname")]
    (node,) = chain.findall("stream/external")
    execute = node.find("execute")
    with (
        _connected(node.find("connect"))
        if execute is None
        else _executed(execute, environment, folder, fresh) as link
    ):
        link.socket.settimeout(PATIENCE_S)
        inner = "".join(ElementTree.tostring(part, "unicode") for part in node.findall("configuration"))
        link.send_text(2, '<?xml version="1.0"?>\n' + inner)
        link.send_text(3, header_xml)
        yield link


@contextmanager
def _connected(connect):
    host = connect.get("address", "localhost")
    first = "::1" if host == "localhost" else host  # as on many machines
    with socket.create_connection((first, int(connect.get("port")))) as sock:
        yield Link(sock)


@contextmanager
def _executed(execute, environment, folder, fresh):
    assert execute.get("type") == "python"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        arguments = [str(listener.getsockname()[1]), execute.get("name"), execute.get("target")]
        if fresh:
            command = [sys.executable, "-m", "gadgetron", *arguments]
            process = subprocess.Popen(command, env=environment, cwd=folder)
        else:
            process = Forked("gadgetron", arguments, env=environment, cwd=folder)
        try:
            with listener.accept()[0] as sock:
                yield Link(sock, process)
        finally:
            process.kill()
            process.wait()
