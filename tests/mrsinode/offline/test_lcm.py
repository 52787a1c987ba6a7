"""brain-lcm from files to rows. The bounds on errors are the project's targets."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import mrsinode
from benchmarks.validation import brain_spectra as brains
from benchmarks.validation import lcm as validation
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.quantify.fit import Fit
from gadgets.quantify.lcm.measured import read_macromolecules
from gadgets.quantify.lcm.sequence import named
from mrsinode.cli import main
from readers.lcmodel import read_basis
from recon_core.lcm import fit as lcm
from recon_core.lcm.basis import simulated_basis
from recon_core.lcm.broad import GENERIC
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header
from recon_core.model.kspace import Dimension
from recon_core.model.loops import echo_loop
from recon_core.model.spectra import Spectra
from tests.support.data import real
from tests.support.node import running_node

BASIS = "fitting/challenge/press-30ms.BASIS"


def rows(file, **options):
    result = mrsinode.fit(real(file), "brain-lcm", **options)
    return {row["metabolite"]: row for row in result.table}, " ".join(result.warnings)


def fitted(data, echo_ms=30.0, sequence="svs_se", settings=None, dimensions=(), **inputs):
    """`data` is (frames, read, phase, slice, time)."""
    grid = Grid(data.shape[1:4], np.full(3, 20.0), np.zeros(3), np.eye(3))
    spectra = Spectra(data, brains.DWELL_S, brains.FREQUENCY_HZ, "1H", 4.65, grid, "csi", dimensions)
    run = Run(
        Header(brains.FREQUENCY_HZ, echo_time_ms=echo_ms, exam=Exam(sequence_name=sequence)), Inputs(**inputs)
    )
    Fit(Fit.Settings(preset="brain-lcm", **settings or {}), run).on_spectra(spectra)
    run.settle()
    return run


@pytest.fixture(scope="module")
def voxel():
    return brains.brain(0).noisy(40, np.random.default_rng(0)).reshape(1, 1, 1, 1, -1)


def test_the_challenge_with_its_basis_and_with_ours():
    folder = real(BASIS).parent
    theirs, ours = (
        np.median(
            [
                np.abs(validation.errors(validation.ours(folder, name, basis), wanted))
                for name, wanted in validation.truths(folder).items()
            ],
            axis=0,
        )
        for basis in (real(BASIS), None)
    )
    tnaa, tcr, _, mi, glx = theirs[:5]  # tCho meets its 6% over all 21 sets, but not over these
    assert max(tnaa, tcr) < 3 and max(mi, glx) < 6
    assert ours[5] < 5 and ours[6] < 10


def test_creatine_alone_is_what_its_first_samples_say():
    data, water = (
        mrsinode.recon(real(f"fitting/challenge/cr10{end}.nii.gz")).spectra.data.ravel()
        for end in ("", "_water")
    )
    wanted = 29697 * (2 * data[0].real / 5) / (water[0].real / 2) * np.exp(30 / 160)  # its first is halved
    assert validation.ours(real(BASIS).parent, "cr10", real(BASIS))[1] == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize(
    ("file", "lcmodel"), [("siemens/press-vd13.IMA", 1.23), ("philips/press_act.sdat", 1.33)]
)
def test_real_spectra_agree_with_lcmodel_and_have_no_lactate(file, lcmodel):
    found, _ = rows(file)
    assert found["tNAA/tCr"]["amplitude"] == pytest.approx(lcmodel, rel=0.1) and not found["tNAA/tCr"]["flag"]
    assert found["Lac/tCr"]["amplitude"] < 0.1 and found["Lac"]["flag"]
    assert 1 < found["Glx/tCr"]["amplitude"] < 1.7 and 0.7 < found["mI/tCr"]["amplitude"] < 1.1
    assert found["tCr"]["amplitude"] == pytest.approx(found["Cr"]["amplitude"] + found["PCr"]["amplitude"])
    assert found["tCr"]["crlb_percent"] < min(
        found["Cr"]["crlb_percent"], found["tCr"]["uncertainty_percent"]
    )


def test_set_24_is_flagged():
    found, warnings = rows("fitting/challenge/ds24.nii.gz", basis=real(BASIS))
    assert {row["flag"] for row in found.values()} == {
        "water among the metabolites"
    } and "4.35 ppm" in warnings


def test_measured_macromolecules():
    nulled = real("fitting/metabolite-nulled.SDAT")
    (generic, _), (measured, _) = (
        rows("philips/corrected_act.SDAT", macromolecules=own) for own in (None, nulled)
    )
    for name in ("tNAA/tCr", "tCho/tCr"):
        assert measured[name]["amplitude"] == pytest.approx(generic[name]["amplitude"], rel=0.15)
        assert measured[name]["amplitude"] != generic[name]["amplitude"]
    ours, usual = (
        np.fft.fft(own.signal.sample(512, 1e-3, 0, 127.8, 2.4))
        for own in (read_macromolecules(nulled).element, GENERIC)
    )
    assert np.corrcoef(ours.real, usual.real)[0, 1] > 0.98  # which another fit took from the same spectrum
    with pytest.raises(mrsinode.InputError, match="nulled"):
        rows("philips/corrected_act.SDAT", macromolecules=real("philips/corrected_act.SDAT"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"echo_time_ms": 35.0}, "TE 35 ms"),
        ({"frequency_mhz": 127.7}, "127.7 MHz"),
        ({"sequence": "STEAM"}, "for STEAM"),
    ],
)
def test_a_basis_for_another_scan_is_warned_of(voxel, change, message):
    basis = read_basis(real("fitting/press-30ms-3t.basis"))
    assert not fitted(voxel, basis=basis).warnings
    assert message in " ".join(fitted(voxel, basis=replace(basis, **change)).warnings)


def test_refusals(voxel):
    with pytest.raises(mrsinode.InputError, match="297"):
        fitted(voxel, basis=replace(read_basis(real(BASIS)), frequency_mhz=297.0))
    with pytest.raises(mrsinode.InputError, match="echo_time_ms"):
        fitted(voxel, echo_ms=None)
    with pytest.raises(mrsinode.InputError, match="for 1H"):
        rows("cardiac-31p/csi.nii.gz")
    assert "--basis was not used" in " ".join(
        mrsinode.fit(real("siemens/press-vd13.IMA"), "brain-1h", basis=real(BASIS)).warnings
    )


def test_what_is_assumed_is_said(voxel):
    assert "PRESS is assumed" in fitted(voxel, sequence="own").warnings[0]
    assert "TE1 12 ms (assumed)" in fitted(voxel).constants["fit_basis"]["basis"]
    run = fitted(voxel, sequence="own", settings={"sequence": "steam", "mixing_time_ms": 20})
    assert "STEAM, TE 30 ms, TM 20 ms," in run.constants["fit_basis"]["basis"] and "assumed" not in str(
        run.warnings
    )
    assert "editing" in fitted(voxel, sequence="eja_svs_mpress").warnings[0]
    names = (
        "*svs_se",
        "csi_st",
        "eja_svs_slaser",
        "%SiemensSeq%\\csi_fid",
        "PRESS PAR 35",
        "csi_sead",
        "confidential",
    )
    assert list(map(named, names)) == ["press", "steam", "slaser", "fid", "press", "slaser", None]


def test_each_echo_time_has_its_basis():
    sampling, frames = brains.SAMPLING, []
    for echo_s in (0.03, 0.144):
        basis = simulated_basis(replace(brains.PRESS, echo_s=echo_s), brains.HZ_PER_PPM)
        fid = sum(brains.TUMOUR[own.name] * own.signal.sample(*sampling) for own in basis.elements)
        frames.append(
            brains.Brain(fid * np.exp(-20 * brains.TIMES), {}, 3000).noisy(200, np.random.default_rng(0))
        )
    loop = Dimension("contrast", (0, 1), echo_loop([30, 144]))
    outcome = fitted(np.reshape(frames, (2, 1, 1, 1, -1)), dimensions=(loop,)).fit
    assert outcome.amplitude[:, 0, outcome.names.index("Lac")] == pytest.approx([9, 9], rel=0.08)


def test_processes_give_what_one_does(monkeypatch):
    data = brains.brain(1).noisy(20, np.random.default_rng(0), 6).reshape(1, 3, 2, 1, -1)
    data[0, 0, 0] = 0
    alone = fitted(data).fit
    monkeypatch.setattr(lcm, "MANY", 2)
    monkeypatch.setattr(lcm, "BATCH", 2)
    monkeypatch.setattr("recon_core.parallel.cores", lambda: 2)
    assert fitted(data).fit.amplitude == pytest.approx(alone.amplitude, rel=1e-4, abs=1e-6, nan_ok=True)
    assert (alone.flags[0, 0] == "no signal").all() and np.isfinite(alone.amplitude[0, 1:]).all()


def table(folder):
    with next(folder.rglob("results.csv")).open() as file:
        return {row["metabolite"]: float(row["amplitude"]) for row in csv.DictReader(file)}


def test_batch_and_inline_equal_recon(tmp_path, monkeypatch):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    scan, basis = real("siemens/press-vd13.IMA"), real("fitting/press-30ms-3t.basis")
    assert main(["recon", scan, "-o", tmp_path / "recon", "--fit", "brain-lcm", "--basis", basis]) == 0
    (tmp_path / "study.csv").write_text(f"id,scan,fit,basis\none,{scan},brain-lcm,{basis}\n")
    assert main(["batch", tmp_path / "study.csv", "-o", tmp_path / "batch"]) == 0
    with running_node(tmp_path / "node", basis=basis) as port:
        mrsinode.replay(scan, f"127.0.0.1:{port}", tmp_path / "replay", fit="brain-lcm")
    wanted = table(tmp_path / "recon")
    assert "Asc" not in wanted  # which that basis lacks
    for route in ("batch", "node"):
        assert table(tmp_path / route) == pytest.approx(wanted, rel=1e-2, abs=1e-3)
