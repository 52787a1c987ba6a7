"""brain-lcm against LCModel (see benchmarks/lcmodel.py), and on a grid."""

from collections.abc import Iterator
from time import perf_counter, process_time

import numpy as np

import mrsinode
from benchmarks import lcmodel
from benchmarks.harness import Row
from benchmarks.validation import brain_spectra as brains
from benchmarks.validation.lcm import CHALLENGE, truths
from gadgets.chain.run import Run
from gadgets.quantify.fit import Fit
from readers.lcmodel import read_basis
from recon_core.lcm.broad import completed
from recon_core.lcm.fit import Fitter
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header
from recon_core.model.spectra import Spectra

RECORDED_S = 2.1  # LCModel's, where it is not at hand
LIMIT_S = 20.0


def single() -> Row:
    file = CHALLENGE / "press-30ms.BASIS"
    sets = [mrsinode.recon(CHALLENGE / f"{name}.nii.gz").spectra for name in truths(CHALLENGE)]
    first, times = sets[0], []
    fitter = Fitter(completed(read_basis(file).basis), first.points, first.dwell_s, first.frequency_hz, 4.65)
    for spectra in sets:
        started = process_time()
        fitter.fit(spectra.fids[0])
        times.append(process_time() - started)
    if lcmodel.available():
        peer = float(np.median([lcmodel.fit(spectra, file)[1] for spectra in sets])), "LCModel"
    else:
        peer = RECORDED_S, "LCModel, recorded"
    return Row("`brain-lcm`, CPU for one spectrum", float(np.median(times)), *peer, 50)


def grid() -> Row:
    """The whole gadget, the simulation of its basis included."""
    rng = np.random.default_rng(0)
    kinds = [brains.brain(seed, tumour=seed < 2, water=10, lipid=0.3) for seed in range(16)]
    data = (
        np.concatenate([own.noisy(20, rng, 64) for own in kinds])
        .reshape(1, 32, 32, 1, -1)
        .astype(np.complex64)
    )
    place = Grid((32, 32, 1), np.array([240.0, 240, 15]), np.zeros(3), np.eye(3))
    spectra = Spectra(data, brains.DWELL_S, brains.FREQUENCY_HZ, "1H", brains.CENTRE_PPM, place, "csi")
    run = Run(Header(brains.FREQUENCY_HZ, echo_time_ms=30.5, exam=Exam(sequence_name="csi_se")))
    started = perf_counter()
    Fit(Fit.Settings(preset="brain-lcm"), run).on_spectra(spectra)
    run.settle()
    assert run.quality["fit_spectra"] == 1024
    return Row(
        "`brain-lcm`, 32 × 32 voxels of 1024 points", perf_counter() - started, LIMIT_S, "the limit", 1
    )


def measure() -> Iterator[Row]:
    if CHALLENGE.exists():
        yield single()
    yield grid()
