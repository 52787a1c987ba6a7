"""What an operator at the console costs a scan, and how long the forecast takes after a stroke."""

import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import median

from benchmarks.bench_inline import latency, server
from benchmarks.harness import LATENCY_RUNS, Row, best_of, latency_row
from mrsinode.inline.console.slabs import Slab
from mrsinode.inline.running import WATCHED_S
from mrsinode.replaying.examination import PATIENT, PlayedExamination, t1_series
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id, Message
from recon_core.phantoms.head import synthetic_head
from recon_core.phantoms.head_scan import scan_head, slab_through
from tests.support.console import ask, drawing, unpacked_board

PERIOD_S = 0.03


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def proposed(url: str) -> tuple[str, dict]:
    """The address of the latest examination, and its proposal as a drawing."""
    for _ in range(300):
        shown = ask(url, "/api/state").json["examination"]
        if shown and shown["anatomies"] and (anatomy := shown["anatomies"][0])["proposal"]:
            break
        time.sleep(0.2)
    else:
        raise TimeoutError(f"No mask was proposed: {shown}")
    address = f"/api/examinations/{shown['name']}"
    opened = ask(url, f"{address}/board", {"anatomy": anatomy["digest"], "mask": anatomy["proposal"]})
    about, _, drawn, _ = unpacked_board(opened.body)
    return address, drawing(anatomy["digest"], drawn, about["labels"])


@contextmanager
def operator(url: str, address: str, question: dict) -> Iterator[None]:
    """A page that polls, and a hand that never stops drawing."""
    stop = threading.Event()

    def poll() -> None:
        while not stop.wait(1):
            ask(url, f"/api/scans/{ask(url, '/api/state').json['examination']['scans'][0]['name']}/spectra")

    def draw() -> None:
        while not stop.is_set():
            ask(url, f"{address}/forecast", question)

    threads = [threading.Thread(target=work) for work in (poll, draw)]
    for thread in threads:
        thread.start()
    yield
    stop.set()
    for thread in threads:
        thread.join()


def measure() -> Iterator[Row]:
    head = synthetic_head(voxel_mm=1.0)
    exam = replace(PATIENT, study_uid="1.2.3", frame_of_reference_uid="1.2.4")
    slab = slab_through(head.labels)
    scan = scan_head(head.labels, slab, exam, points=1024, channels=16)
    xml, readouts = format_header(scan.header), [own for own in scan.readouts() if own.role != "water"]

    def is_spectrum(message: Message) -> bool:
        return message.id == Id.IMAGE and message.value.series == 0

    def scans() -> list[float]:
        return [latency(port, "slam-star", xml, readouts, PERIOD_S, is_spectrum) for _ in range(LATENCY_RUNS)]

    console, dicom = free_port(), free_port()
    url, flags = (
        f"http://127.0.0.1:{console}/",
        ("--mask", "auto", "--console", console, "--dicom-port", dicom),
    )
    with tempfile.TemporaryDirectory() as folder, server("-o", folder, *flags) as port:
        PlayedExamination(scan, t1_series(head.t1, scan.header)).send_images(f"NODE@127.0.0.1:{dicom}")
        address, drawn = proposed(url)
        question = {"drawing": drawn, "slab": Slab.on(slab, "1H").model_dump(), "method": "slam-star"}
        question["encodes"] = "6x6"
        assert ask(url, f"{address}/forecast", question).json["rows"]
        strokes = [best_of(lambda: ask(url, f"{address}/forecast", question), 1) for _ in range(LATENCY_RUNS)]
        time.sleep(WATCHED_S)
        alone = scans()
        with operator(url, address, question):
            watched = scans()
    task = "Inline SLAM*, 16 × 16 × 1024, 16 channels, with an operator drawing"
    yield latency_row(task, watched, median(alone), "nobody at the console")
    yield latency_row("The console's forecast for a 1 mm head", strokes, 1.0, "the limit", 1)
