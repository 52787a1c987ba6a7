"""From the last image of a real head to its proposed mask, and what that work costs a scan.

Needs dcmtk's storescu, and anatomy/head-t1 in ../shared/data.
"""

import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.bench_inline import latency, server
from benchmarks.harness import LATENCY_RUNS, Row, latency_row
from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.record import recent
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id, Message
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.presets import BRAIN_GRID
from recon_core.phantoms.simulation import simulate

HEAD = Path(__file__).resolve().parents[2] / "shared" / "data" / "anatomy" / "head-t1"
LIMIT_S, PATIENCE_S = 10.0, 60.0


@contextmanager
def node() -> Iterator[tuple[Path, int, int]]:
    """A new one: its folder, and its ports for MRD and DICOM."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        dicom_port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, server("-o", folder, "--dicom-port", dicom_port) as port:
        while subprocess.run(
            [_dcmtk("echoscu"), "127.0.0.1", str(dicom_port)], capture_output=True
        ).returncode:
            time.sleep(0.1)
        yield Path(folder), port, dicom_port


def _dcmtk(program: str) -> Path:
    """Beside dcmdump, since pynetdicom installs programs of the same names."""
    return Path(shutil.which("dcmdump") or "").with_name(program)


def send_head(dicom_port: int) -> None:
    subprocess.run([_dcmtk("storescu"), "+sd", "127.0.0.1", str(dicom_port), HEAD], check=True)


def until_proposed(folder: Path, sent: float) -> float:
    gallery = Gallery(recent(folder, 1)[0])
    while not any(shown.proposal for shown in gallery.anatomies()):
        if time.perf_counter() > sent + PATIENCE_S:
            raise TimeoutError(f"No mask was proposed: {gallery.anatomies()} {gallery.problems()}")
        time.sleep(0.02)
    return time.perf_counter() - sent


def measure() -> Iterator[Row]:
    """Each run has a new node. A scan is sent to it when idle, and again while it works on the head."""
    scan = simulate(brain_phantom(BRAIN_GRID), (8, 8, 1), points=1024, channels=16, noise_sd=5.0)
    xml, readouts = format_header(scan.header), list(scan.readouts())

    def is_spectrum(message: Message) -> bool:
        return message.id == Id.IMAGE and message.value.series == 0

    proposed, busy, idle = [], [], []
    for _ in range(LATENCY_RUNS):
        with node() as (folder, port, dicom_port), ThreadPoolExecutor(1) as watcher:
            idle.append(latency(port, "csi", xml, readouts, 0.005, is_spectrum))
            send_head(dicom_port)
            proposal = watcher.submit(until_proposed, folder, time.perf_counter())
            busy.append(latency(port, "csi", xml, readouts, 0.005, is_spectrum))
            proposed.append(proposal.result())
    task = "From the last image of `head-t1` to its proposed mask"
    yield latency_row(task, proposed, LIMIT_S, "the limit", 1, LIMIT_S)
    task = "Inline CSI, 8 × 8 × 1024, 16 channels, during that work"
    yield latency_row(task, busy, median(idle), "the idle node")
