"""From the last readout to the spectra, over a loopback socket.

To compare with python-ismrmrd-server, start it on this machine and set MRD_PEER_PORT.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.harness import LATENCY_RUNS, Row, best_of, latency_row
from protocols.mrd.header import format_header
from protocols.mrd.wire import Decoder, Id, Message, encode
from protocols.nifti import write_volume
from recon_core.fourier.encoding import grid_encoding_matrix
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters, placement
from recon_core.parallel import serial_blas
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.presets import BRAIN_GRID
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate

SLAM_PACE_S, CSI_PACE_S = 0.08, 0.003  # between readouts; a scanner leaves a second or more
PEER_RUNS = 5


@contextmanager
def server(*options: object) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "mrsinode", "serve", "--port", str(port), *map(str, options)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield port
        finally:
            process.terminate()


def latency(
    port: int,
    config: str,
    xml: str,
    readouts: Iterable[Readout],
    pace_s: float,
    wanted: Callable[[Message], bool],
) -> float:
    """Seconds from sending the last readout until the last wanted reply has arrived."""
    with socket.create_connection(("127.0.0.1", port), timeout=120) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.sendall(b"".join([*encode(Id.CONFIG_NAME, config), *encode(Id.HEADER, xml)]))
        for readout in readouts:
            time.sleep(pace_s)
            sent = time.perf_counter()
            link.sendall(b"".join(encode(Id.ACQUISITION, readout)))
        link.sendall(b"".join(encode(Id.CLOSE)))
        decoder, arrivals = Decoder(link.recv_into), []
        while (message := decoder.next()).id != Id.CLOSE:
            if wanted(message):
                arrivals.append(time.perf_counter() - sent)
    return arrivals[-1]


def sense_slam(folder: Path) -> Iterator[Row]:
    phantom, k = brain_phantom(BRAIN_GRID), full_encodes((5, 5, 1))
    first = simulate(phantom, BRAIN_GRID.shape, k, points=1024, channels=32, noise_sd=5.0)
    for name, volume in (("mask", first.mask), ("sens", first.sens)):
        write_volume(folder / f"{name}.nii", volume.data, volume.affine)

    def plain() -> np.ndarray:
        e = grid_encoding_matrix(k, BRAIN_GRID.shape)[:, None] * first.sens.on(BRAIN_GRID).T
        b = phantom.labels.reshape(-1, 1) == np.arange(4)
        return (
            np.linalg.pinv(1.0 * b)
            @ np.linalg.pinv(e.reshape(800, -1), 0.02)
            @ first.signal.data.reshape(800, -1)
        )

    def is_spectrum(message: Message) -> bool:
        return message.id == Id.DICOM and message.value[0].startswith("spectra")

    def session(port: int, seed: int, protocol: str, announced: dict[str, str], pace_s: float) -> float:
        """With noise of its own, so that no earlier solve serves."""
        scan = simulate(
            phantom, BRAIN_GRID.shape, k, points=1024, sens=first.sens.data, noise_sd=5.0, seed=seed
        )
        exam = replace(first.header.exam, protocol_name=protocol)
        xml = format_header(replace(first.header, exam=exam, parameters=first.header.parameters | announced))
        return latency(port, "slam-star+dicom", xml, list(scan.readouts()), pace_s, is_spectrum)

    with serial_blas():
        baseline = best_of(plain)
    baseline = min(baseline, best_of(plain))
    announced, guessed, unforeseen = [], [], []
    maps = "--mask", folder / "mask.nii", "--sens", folder / "sens.nii"
    for run in range(LATENCY_RUNS):
        with server("-o", folder / f"slam{run}", *maps) as port:
            announced.append(session(port, 3 * run + 1, "a", {"EncodedMatrix": "5 5 1"}, SLAM_PACE_S))
            guessed.append(session(port, 3 * run + 2, "b", {}, SLAM_PACE_S))
            unforeseen.append(session(port, 3 * run + 3, "c", {"EncodedMatrix": "1 1 1"}, 0.005))
    task, peer = "Inline SENSE SLAM*, 25 × 32 × 1024", (baseline, "plain `pinv` solve")
    yield latency_row(f"{task}, a new node's first scan, encodes announced", announced, *peer, 20, 0.05)
    yield latency_row("A protocol's first scan, encodes not announced", guessed, *peer, 20, 0.05)
    yield latency_row("The same, with encodes that are not foreseen", unforeseen, *peer)


def csi(folder: Path) -> Iterator[Row]:
    noise = (
        np.random.default_rng(0).normal(size=(7, 32, 2048, 2)).astype(np.float32).view(np.complex64)[..., 0]
    )
    header = Header(
        123.25e6,
        (32, 32, 1),
        (220.0, 220.0, 15.0),
        field_t=2.89,
        parameters={"SpecVectorSize": 1024, "DwellTime_0": 250.0},
    )
    xml = format_header(header).replace("</encodingLimits>", _limits() + "</encodingLimits>", 1)

    def readouts() -> Iterator[Readout]:
        for line, segment in np.ndindex(32, 32):
            yield Readout(
                noise[(line * segment + segment) % 7],
                250e-6,
                flags=Flag.LAST_IN_SLICE * (line == segment == 31),
                counters=counters(segment=segment, kspace_encode_step_1=line),
                placement=placement(np.zeros(3), np.eye(3)),
            )

    def session(port: int, config: str) -> float:
        seconds = latency(port, config, xml, readouts(), CSI_PACE_S, is_spectrum)
        for spool in folder.rglob("*.mrd"):  # of half a gigabyte
            spool.unlink()
        return seconds

    def is_spectrum(message: Message) -> bool:
        return message.id == Id.IMAGE and np.iscomplexobj(message.value.data)

    with server("-o", folder / "csi") as port:
        ours = [session(port, "csi") for _ in range(LATENCY_RUNS)]
    task = "Inline CSI, 32 × 32 × 2048 samples, 32 channels combined"
    if peer := os.environ.get("MRD_PEER_PORT"):
        theirs = median(session(int(peer), "spectroscopy") for _ in range(PEER_RUNS))
        yield latency_row(task, ours, theirs, "python-ismrmrd-server, one coil", 5)
    else:
        yield latency_row(task, ours, 1.1, "python-ismrmrd-server, as recorded (MRD_PEER_PORT runs it)", 5)


def _limits() -> str:
    sizes = {"average": 1, "segment": 32}
    return "".join(
        f"<{name}><minimum>0</minimum><maximum>{n - 1}</maximum><center>{n // 2}</center></{name}>"
        for name, n in sizes.items()
    )


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from sense_slam(Path(folder))
        yield from csi(Path(folder))
