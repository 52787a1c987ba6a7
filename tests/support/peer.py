"""A plain socket client, and a small scan as the bytes that it sends."""

import json
import socket
from functools import cache

import nibabel
import numpy as np

from protocols.mrd.header import format_header
from protocols.mrd.wire import Decoder, Id, encode
from recon_core.model.geometry import LPS_TO_RAS, Grid
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID

CLOSE = b"\4\0"


@cache
def tiny_scan():
    grid = Grid((6, 5, 1), GRID.fov_mm, GRID.centre_mm, GRID.axes)
    phantom = brain_phantom(refine(grid, 6), seed=3, heterogeneity=0.05)
    return simulate(phantom, grid.shape, points=64, dwell_s=1e-3, channels=2, noise_sd=0.5)


def wire(kind, value=None):
    return b"".join(encode(kind, value))


def opening(config="csi", header=None):
    kind = Id.CONFIG_TEXT if set(config) & set("<{=") else Id.CONFIG_NAME
    return wire(kind, config) + wire(Id.HEADER, format_header(header or tiny_scan().header))


def readouts():
    return [wire(Id.ACQUISITION, readout) for readout in tiny_scan().readouts()]


def stream(config="csi", header=None):
    return opening(config, header) + b"".join(readouts()) + CLOSE


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=30)


def receive(sock, until=lambda message: message.id == Id.CLOSE):
    decoder = Decoder(sock.recv_into)
    messages = [decoder.next()]
    while not until(messages[-1]):
        messages.append(decoder.next())
    return messages


def exchange(port, data):
    with connect(port) as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        return receive(sock)


def spectra_in(messages, series=0):
    """The images' samples, with FIRE's conjugation undone."""
    images = [m.value for m in messages if m.id == Id.IMAGE and m.value.series == series]
    return np.array([image.data.conj() for image in images])


def said(messages, level):
    return " ".join(m.value for m in messages if m.id == Id.TEXT and m.value.startswith(level))


def summaries(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("2*/summary.json"))]


def save_mask(path):
    mask = tiny_scan().mask
    nibabel.save(nibabel.Nifti1Image(mask.data.astype(np.uint8), LPS_TO_RAS @ mask.affine), path)
    return path
