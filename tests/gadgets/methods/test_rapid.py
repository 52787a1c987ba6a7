"""RAPID-SI from the file to the spectra."""

from dataclasses import replace
from functools import cache

import ismrmrd
import numpy as np
import pytest

import mrsinode
from gadgets.chain.run import Run
from gadgets.placing.partition import Partition
from mrsinode.offline.simulation import write_simulation
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.moving import acquire_paths
from recon_core.phantoms.phantom import coordinates
from recon_core.phantoms.rapid import blipped_paths, rapid_scan
from tests.support.node import running_node
from tests.support.scans import error, run_chain
from tests.support.twix import PLAIN, Line, write_twix
from tests.support.twix_csi import GAINS, complex_noise, csi_measurement, encode

POINTS, DWELL_S = 256, 5e-4
PROTOCOL = PLAIN | {
    "tSequenceFileName": '"%CustomerSeq%\\csi_se"',
    "sTXSPEC.asNucleusInfo[0].tNucleus": '"1H"',
    "sTXSPEC.asNucleusInfo[0].lFrequency": 123250000,
    "sRXSPEC.alDwellTime[0]": 500000,
    "sSpecPara.lVectorSize": POINTS,
    "lAverages": 2,
}


@cache
def small(factor=4, **options):
    return rapid_scan(
        factor,
        **{"matrix": (12, 12, 1), "channels": 2, "snr": 200, "fineness": 1, "multiplets": False, "lipid": 0}
        | options,
    )


def truth(scan):
    times = np.arange(512) * DWELL_S
    return sum(scan.true_maps()[s.name][..., None] * s.fid(times) for s in scan.phantom.species)


def split(k, **settings):
    readout = Readout(np.arange(len(k))[None].astype(np.complex64), 1e-3, k=k, start_s=0.5)
    return Partition(Partition.Settings(**settings), Run(Header(1e8))).on_readout(readout)


def test_moving_k_is_simulated_by_the_signal_equation():
    scan = rapid_scan(2, matrix=(6, 8, 1), b0_hz=9, channels=2, points=16, fineness=2)
    phantom, sens = scan.phantom, scan.sens.data
    k, starts = np.random.default_rng(0).uniform(-3, 3, (3, 5, 3)), np.array([0, 2e-3, 0])
    got = acquire_paths(phantom, (6, 8, 1), k, 1e-3, 13, start_s=starts, sens=sens).data
    wanted = np.zeros_like(got)
    for shot, n in np.ndindex(3, 13):
        t = starts[shot] + n * 1e-3
        rho = sum(s.amplitude * s.fid(np.array(t)) for s in phantom.species)
        wave = np.exp(2j * np.pi * (phantom.b0_hz * t - coordinates(rho.shape) @ k[shot, n % 5]))
        wanted[shot, :, n] = 48 * (sens * (rho * wave)[..., None]).mean(axis=(0, 1, 2))
    assert error(got, wanted) < 1e-4


@pytest.mark.parametrize(("ramp", "drop", "firsts"), [(0, 2, [2, 18]), (3, 2, [2, 19]), (1, 0, [0, 17])])
def test_partitions_keep_their_time_and_lose_the_blips(ramp, drop, firsts):
    parts = split(blipped_paths((1, 2, 1), 2, 32, ramp=ramp)[0], drop=drop)
    assert [part.data[0, 0] for part in parts] == firsts
    assert [part.start_s for part in parts] == pytest.approx([0.5 + 1e-3 * n for n in firsts])
    assert [part.k.tolist() for part in parts] == [[[0, -1, 0]], [[0, 0, 0]]]
    assert {part.shape for part in parts} == {(1, 32 - firsts[1])}


def test_what_cannot_be_split_is_refused():
    blipped = blipped_paths((1, 2, 1), 2, 32)[0]
    for k, settings, message in (
        (np.linspace([-4, 0, 0], [4, 0, 0], 32), {}, "not a RAPID-SI"),
        (blipped, {"factor": 4}, "has 2 steps"),
        (blipped, {"drop": 15}, "fewer than"),
    ):
        with pytest.raises(InputError, match=message):
            split(k, **settings)


@pytest.mark.parametrize("options", [{}, {"blip_axis": 0, "ramp": 3}, {"matrix": (8, 12, 3)}])
def test_a_trajectory_scan_is_recovered(options):
    scan = small(**options)
    run = run_chain(scan.header, scan.readouts(), "rapid", sens=scan.sens)
    spectra = run.spectra
    assert (spectra.modelled, spectra.start_s, spectra.noise_sd.shape) == (True, 0, scan.header.matrix)
    assert error(spectra.data[0], truth(scan)) < 0.15
    assert not run.warnings


def test_the_propagated_noise_is_the_real_error():
    scan = small(snr=30)
    spectra = run_chain(scan.header, scan.readouts(), "rapid", sens=scan.sens).spectra
    actual = np.sqrt(np.mean(np.abs(spectra.data[0] - truth(scan)) ** 2))
    assert np.sqrt(np.mean(spectra.noise_sd**2)) == pytest.approx(actual, rel=0.2)


def test_a_field_without_a_map_is_warned_of():
    scan = small(b0_hz=8.0)
    assert any("poorly" in w for w in run_chain(scan.header, scan.readouts(), "rapid").warnings)


@pytest.mark.parametrize("water", [None, "csi", "blipped"])
def test_a_map_or_water_mends_the_field(water):
    size = {"factor": 8, "matrix": (16, 16, 1)} if water == "blipped" else {}
    scan = small(b0_hz=8.0, water=water, channels=1, **size)
    run = run_chain(scan.header, scan.readouts(), "rapid", b0=None if water else scan.b0)
    assert run.quality["rapid_solver"] == "joint"
    naa = np.abs(run.spectra.ppm() - 2.008) < 0.1
    got, wanted = (
        np.fft.fftshift(np.fft.fft(image[scan.phantom.labels == 1].mean(axis=0)))[naa].real.sum()
        for image in (run.spectra.data[0], truth(scan))
    )
    assert got == pytest.approx(wanted, rel=0.05)
    assert run.quality["eddy_currents_corrected"] == (water == "csi")
    assert any("wrong field" in warning for warning in run.warnings) == (water == "blipped")
    if water == "csi":
        assert error(run.spectra.water.data[0, ..., 0], 2 * scan.phantom.water.amplitude) < 0.01


def test_blipped_water_whose_fit_goes_astray_is_refused():
    scan = small(b0_hz=8.0, water="blipped", channels=1, order="sequential")
    with pytest.raises(InputError, match="No smooth field"):
        run_chain(scan.header, scan.readouts(), "rapid")
    assert run_chain(scan.header, scan.readouts(), "rapid", b0=scan.b0).quality["rapid_solver"] == "joint"


def rescanned(scan, eddy=None, step=1):
    """With only every `step`th encode along read. The noise is the same in every call."""
    options = {"sens": scan.sens.data, "eddy": eddy, "covariance": scan.covariance}
    rng, matrix = np.random.default_rng(0), scan.header.matrix

    def again(phantom, shots):
        k = shots.k[shots.k[:, 0, 0] % step == 0]
        return acquire_paths(phantom, matrix, k, DWELL_S, shots.points, rng=rng, **options)

    water = again(replace(scan.phantom, species=(scan.phantom.water,)), scan.water)
    signal, reference = (again(scan.phantom, own) for own in (scan.signal, scan.reference))
    return replace(scan, signal=signal, reference=reference, water=water)


def tiny(**options):
    return small(
        2, matrix=(6, 8, 1), points=256, channels=4, water="csi", residual_water=0, snr=50, **options
    )


def test_eddy_currents_that_vary_in_space_are_corrected():
    scan, eddy = tiny(b0_hz=4.0), EddyCurrents(8.0, (12.0, -16.0, 0.0))
    maps, wanted = {"b0": scan.b0, "sens": scan.sens}, truth(scan)[..., :256]
    plain, corrected, left = (
        run_chain(scan.header, rescanned(scan, own).readouts(), "rapid", {"ecc.enabled": on}, **maps)
        for own, on in ((None, True), (eddy, True), (eddy, False))
    )
    errors = [error(run.spectra.data[0], wanted) for run in (plain, corrected, left)]
    assert errors[1] < 1.15 * errors[0] < 0.1 < errors[2] / 3
    assert np.abs(np.angle(corrected.spectra.water.data[0][scan.phantom.labels == 1])).mean() < 0.05
    assert ["Eddy current correction" in run.spectra.steps for run in (corrected, left)] == [True, False]


@pytest.mark.parametrize("solver", ["published", "joint"])
def test_sens_unfolds_skipped_encodes(solver):
    scan = rescanned(tiny(), step=2)
    run = run_chain(scan.header, scan.readouts(), "rapid", {"rapid.solver": solver}, sens=scan.sens)
    assert error(run.spectra.data[0], truth(scan)[..., :256]) < 0.1
    lacking = any("no water spectra" in warning for warning in run.warnings)
    assert lacking == (run.spectra.water is None) == (solver == "published")
    with pytest.raises(InputError, match="--sens"):
        run_chain(scan.header, replace(scan, water=None).readouts(), "rapid")


def test_a_steep_field_is_warned_of():
    scan = tiny(b0_hz=50.0)
    assert any("steep" in w for w in run_chain(scan.header, scan.readouts(), "rapid", b0=scan.b0).warnings)


def test_strong_lipid_is_warned_of():
    scan = small(2, matrix=(8, 8, 1), points=256, lipid=30, fineness=2)
    assert any("Lipid" in warning for warning in run_chain(scan.header, scan.readouts(), "rapid").warnings)


def test_a_scan_without_a_reference_is_refused():
    scan = replace(small(), reference=None)
    with pytest.raises(InputError, match="--reference"):
        run_chain(scan.header, scan.readouts(), "rapid")


def twix_pair(folder, shape, factor, axis, names, version="vb", closed=True, keep=None):
    """The scan and its reference as files, and the voxels' FIDs. Samples at the blips are spoilt."""
    times, length = np.arange(POINTS) * DWELL_S, POINTS // factor
    lines = np.exp(np.outer(2j * np.pi * np.array([-326, -200, -110]) - 15, times))
    fids = np.random.default_rng(1).uniform(0.2, 1, (*shape, 3)) @ lines
    shots, readouts = np.array(shape), []
    shots[axis] //= factor

    def line(fid, counters):
        return Line(GAINS[:, None] * fid + 1e-3 * complex_noise((2, POINTS), len(readouts)), counters)

    for index in np.ndindex(*shots[::-1]):
        fid, k = np.zeros(POINTS, complex), np.array(index[::-1])
        k[axis] *= factor
        for n in range(factor):
            own = encode(fids, k - np.array(shape) // 2 + n * np.eye(3)[axis])
            fid[n * length :] = own[n * length :]
            fid[n * length : n * length + 2] = 99
        for repeat in range(2):
            readouts.append(line(fid, dict(zip(names, index[::-1], strict=True), Set=repeat)))
    files = []
    for name, own in (("scan", readouts[:keep]), ("reference", [line(encode(fids, (0, 0, 0)), {})])):
        measurement = csi_measurement(shape, own, base=PROTOCOL, closed=closed)
        files.append(write_twix(folder / f"{name}.dat", measurement, version=version))
    return *files, fids


@pytest.mark.parametrize(
    ("shape", "factor", "axis", "names", "version", "closed"),
    [
        ((6, 8, 1), 4, 1, ("Lin", "Phs", "Par"), "vb", True),
        ((8, 8, 1), 4, 1, ("Phs", "Lin", "Par"), "vb", False),
        ((6, 8, 1), 3, 0, ("Lin", "Phs", "Par"), "vb", False),
        ((5, 4, 3), 4, 1, ("Lin", "Phs", "Seg"), "vb", True),
        ((6, 8, 2), 2, 1, ("Seg", "Lin", "Par"), "ve", True),
    ],
)
def test_twix(tmp_path, shape, factor, axis, names, version, closed):
    scan, reference, fids = twix_pair(tmp_path, shape, factor, axis, names, version, closed)
    result = mrsinode.recon(scan, method="rapid", reference=reference)
    got = result.spectra.data[0]
    assert error(got * np.exp(1j * np.angle(np.vdot(got, fids))), fids) < 0.02
    assert any(f"R = {factor} along" in warning for warning in result.warnings)
    assert not any("partial" in warning or "poorly" in warning for warning in result.warnings)


def test_twix_that_would_give_a_wrong_r_is_refused(tmp_path):
    layout = ((6, 8, 1), 2, 1, ("Lin", "Phs", "Par"))
    scan, reference, _ = twix_pair(tmp_path, *layout)
    with pytest.raises(InputError, match="at R = 4"):
        mrsinode.recon(scan, method="rapid", reference=reference, settings={"partition.factor": 4})
    with pytest.raises(InputError, match="several phase encodes"):
        mrsinode.recon(scan, method="rapid", reference=scan)
    scan, reference, _ = twix_pair(tmp_path, *layout, closed=False, keep=43)
    with pytest.raises(InputError, match="partial scan"):
        mrsinode.recon(scan, method="rapid", reference=reference)
    result = mrsinode.recon(scan, method="rapid", reference=reference, settings={"partition.factor": 2})
    assert any("partial" in warning for warning in result.warnings)


def test_inline_equals_offline_and_the_report_explains_the_model(tmp_path):
    write_simulation(small(), tmp_path)
    with running_node(tmp_path / "node") as port:
        mrsinode.replay(tmp_path / "scan.h5", f"127.0.0.1:{port}", tmp_path / "inline", method="rapid")
    offline = mrsinode.recon(tmp_path / "scan.h5", method="rapid")
    with ismrmrd.Dataset(str(tmp_path / "inline" / "images.h5"), mode="r") as saved:
        images = [saved.read_image("image_0", n).data for n in range(saved.number_of_images("image_0"))]
    assert error(np.conj(images).ravel(), offline.spectra.data.ravel()) < 1e-4
    offline.save(tmp_path / "offline")
    assert "fit bounds computed from the visible noise" in (tmp_path / "offline" / "report.html").read_text()
