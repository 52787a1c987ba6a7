"""Reading a 32 × 32 PRESS-CSI with its water reference, against pypulseq's k of the same file."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mrsinode
from benchmarks.harness import Row, process_cost
from protocols.mrd.files import write_stream
from recon_core.model.header import Header
from recon_core.model.readout import Readout

THEIRS = "import sys, pypulseq; s = pypulseq.Sequence(); s.read(sys.argv[1]); s.calculate_kspace()"


def measure() -> Iterator[Row]:
    made = mrsinode.sequence("press", matrix="32x32", fov_mm="240x240x15", tr_ms=1500)
    shape = (1, made.schedule.design.samples)
    readouts = (Readout(np.ones(shape, np.complex64), 1e-5) for shot in made.schedule.shots() if shot.labels)
    with TemporaryDirectory() as folder:
        scan, seq = Path(folder, "scan.mrd"), Path(folder, "csi.seq")
        made.save(seq)
        write_stream(scan, Header(123.25e6).having(sequence_signature=made.signature), readouts)
        ours = process_cost([sys.executable, "-m", "mrsinode", "info", scan, "--seq", seq])
        theirs = process_cost([sys.executable, "-c", THEIRS, seq])
    peer = "pypulseq's reader and `calculate_kspace`"
    yield Row("`info --seq`, 32 × 32 PRESS with water, TR 1.5 s", ours[0], theirs[0], peer, 1)
    yield Row("Its peak memory", ours[1], theirs[1], peer, unit="GB")
