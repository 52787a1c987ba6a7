"""Layout, selection, oversampling, whitening and collection, on streams built by hand."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters, placement
from tests.support.scans import GRID, error, run_chain

WHERE = placement(GRID.centre_mm, GRID.axes)
FID = np.exp((2j * np.pi * -125 - 40) * np.arange(64) * 1e-3).astype(np.complex64)


def header(matrix=(1, 1, 1), ours=True, **parameters):
    return Header(
        123.2e6, matrix, (160.0, 120.0, 20.0), parameters=parameters | ({"MrsinodeFormat": 1} if ours else {})
    )


def readout(samples=FID, k=None, flags=0, dwell_s=1e-3, **loops):
    k = None if k is None else np.array([k], float)
    data = np.atleast_2d(samples).astype(np.complex64)
    return Readout(data, dwell_s, k=k, flags=flags, counters=counters(**loops), placement=WHERE)


def scanner_stream(image, flags=0):
    """Product CSI. Along the gradients, the scanner's voxels are the centred forward FFT of the readouts.

    An even axis has k = 0 at index N/2, which the sequence moves to the centre of that voxel.
    """
    raw = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(image[::-1]))) * image.size
    for y, x in np.ndindex(image.shape[::-1]):
        yield readout(raw[x, y] * FID, flags=flags, segment=x, kspace_encode_step_1=y)


def picture(shape):
    return np.random.default_rng(1).random(shape) + 0.5


@pytest.mark.parametrize("shape", [(6, 4), (5, 4), (3, 7)])
def test_counters_give_the_scanners_voxels(shape):
    run = run_chain(header((*shape, 1)), scanner_stream(picture(shape)))
    assert error(run.spectra.data[0, :, :, 0], picture(shape)[..., None] * FID) < 1e-5
    assert len(run.warnings) == 1 and "not been confirmed" in run.warnings[0]


def test_a_flip_mirrors_space_but_not_the_spectrum():
    """It replaces the usual phase,slice."""
    run = run_chain(header((6, 4, 1)), scanner_stream(picture((6, 4))), settings={"layout.flip": "Read"})
    assert error(run.spectra.data[0, :, :, 0], picture((6, 4))[::-1, ::-1, None] * FID) < 1e-5
    assert not run.warnings


@pytest.mark.parametrize("stated", [6, 12, 2048])
def test_a_converters_read_size_is_checked_against_the_counters(stated):
    run = run_chain(header((stated, 4, 1), ours=False), scanner_stream(picture((6, 4))))
    assert error(run.spectra.data[0, :, :, 0, 0], picture((6, 4))) < 1e-5
    assert any("taken from them" in warning for warning in run.warnings) == (stated != 6)


def test_a_converted_single_voxel_scan_is_one_voxel():
    run = run_chain(header((1024, 16, 1), ours=False), [readout(average=n) for n in range(3)])
    assert run.spectra.data.shape == (1, 1, 1, 1, 64) and error(run.spectra.fids[0, 0], FID) < 1e-6


def test_an_unencoded_water_reference_corrects_every_voxel():
    stream = [readout(50j * FID, flags=Flag.WATER), *scanner_stream(1j * picture((6, 4)))]
    spectra = run_chain(header((6, 4, 1)), stream).spectra
    assert error(spectra.data[0, :, :, 0], picture((6, 4))[..., None] * np.abs(FID)) < 1e-4


def test_a_water_reference_may_count_in_its_own_matrix():
    stream = [*scanner_stream(np.ones((3, 3)), Flag.WATER), *scanner_stream(picture((7, 9)))]
    run = run_chain(header((7, 9, 1)), stream)
    assert error(run.spectra.data[0, :, :, 0], picture((7, 9))[..., None] * np.abs(FID)) < 1e-4
    assert any("3x3x1" in warning for warning in run.warnings)


def test_loops_stay_apart_and_repeats_are_averaged():
    loops = [(rep, echo, ave) for rep in range(3) for echo in range(2) for ave in range(2)]

    def stream():
        return [readout((10 * r + e + a) * FID, repetition=r, contrast=e, average=a) for r, e, a in loops]

    spectra = run_chain(header(), stream()).spectra
    assert [(d.name, d.values) for d in spectra.dimensions] == [
        ("contrast", (0, 1)),
        ("repetition", (0, 1, 2)),
    ]
    assert spectra.fids[:, 0, 0].real == pytest.approx([0.5, 10.5, 20.5, 1.5, 11.5, 21.5])
    merged = run_chain(header(), stream(), settings={"collect.average": "Rep"}).spectra
    assert merged.fids[:, 0, 0].real == pytest.approx([10.5, 11.5])
    ragged = run_chain(header(), stream()[:-2])
    assert len(ragged.spectra.data) == len(ragged.constants["frame_counters"]) == 5


@pytest.mark.parametrize(
    ("parameters", "points"),
    [
        ({}, 64),
        ({"SpecVectorSize": 32}, 32),
        ({"SpecVectorSize": 32, "SpecRemoveOversampling": "false"}, 64),
        ({"SpecVectorSize": 64, "ReadoutOSFactor": 2.0}, 64),
        ({"ReadoutOS": "2"}, 32),
    ],
)
def test_oversampling_goes_only_where_declared_and_moves_no_peak(parameters, points):
    spectra = run_chain(header(**parameters), [readout()]).spectra
    assert spectra.points == points
    assert np.fft.fftfreq(points, spectra.dwell_s)[np.argmax(abs(np.fft.fft(spectra.fids[0, 0])))] == -125


def test_leading_samples_are_dropped_and_can_be_overridden():
    def stream():
        return [replace(readout(), discard=(4, 12))]

    assert error(run_chain(header(), stream()).spectra.fids[0, 0], FID[4:52]) < 1e-6
    assert (
        error(
            run_chain(header(), stream(), settings={"layout.leading_samples": 1}).spectra.fids[0, 0],
            FID[1:49],
        )
        < 1e-6
    )


@pytest.mark.parametrize("step", [1, 2, 0.7])
def test_central_keeps_the_nearest_acquired_encodes_and_reads_no_others(step):
    read = set()

    def lazy(k):
        return Readout(lambda: read.add(k) or FID[None], 1e-3, (1, 64), np.array([k]) * step, placement=WHERE)

    stream = [lazy((x, y)) for x in range(-4, 4) for y in range(-3, 3)]
    run = run_chain(header((16, 12, 1)), stream, settings={"select.central": "4X3"})
    assert read == {(x, y) for x in (-2, -1, 0, 1) for y in (-1, 0, 1)}
    assert (run.quality["encodes_used"], run.quality["encodes_acquired"]) == (12, 48)


def noisy_array(noise_first, dead=False):
    rng = np.random.default_rng(5)
    mixing = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)) + 2 * np.eye(4)
    coil = np.array([1, 2j, -1, 0.5])
    if dead:
        mixing[2], coil[2] = 0, 0

    def noise(samples):
        return mixing @ rng.normal(size=(4, samples, 2)).view(complex)[..., 0] / np.sqrt(2)

    scan = readout(10 * noise(20000), flags=Flag.NOISE, dwell_s=1e-5)
    signal = [readout(300 * coil[:, None] * FID + noise(64), repetition=n) for n in range(60)]
    live = coil != 0
    best_snr = 300 * np.linalg.norm(
        np.linalg.solve(np.linalg.cholesky((mixing @ mixing.conj().T)[np.ix_(live, live)]), coil[live])
    )
    return [scan, *signal] if noise_first else [*signal, scan], best_snr


@pytest.mark.parametrize(("noise_first", "dead"), [(True, False), (False, False), (True, True)])
def test_whitening_reaches_the_best_snr_and_predicts_the_noise(noise_first, dead):
    stream, best_snr = noisy_array(noise_first, dead)
    run = run_chain(header(), stream)
    fids = run.spectra.fids[:, 0]
    measured = np.sqrt(fids.var(axis=0, ddof=1).mean())
    assert abs(fids[:, 0].mean()) / measured == pytest.approx(best_snr, rel=0.04)
    assert run.spectra.noise_sd.item() == pytest.approx(measured, rel=0.04)
    assert run.quality.get("dead_channels") == ([2] if dead else None)


def test_memory_follows_kspace_and_not_the_number_of_readouts():
    run_chain(header(), [readout()])
    tracemalloc.start()
    run_chain(header(), (readout(np.ones((4, 2048)), average=n) for n in range(1000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 4 * 2048 * 8 / 20


def test_an_unfinished_scan_is_reported():
    run = run_chain(header((5, 5, 1)), list(scanner_stream(picture((5, 5))))[:-2])
    assert any("lack their opposite" in warning for warning in run.warnings)


def test_unknown_geometry_is_marked():
    run = run_chain(header(), [replace(readout(), placement=(0.0,) * 12)])
    assert run.header.parameters["GeometryKnown"] == 0 and "placeholder" in run.warnings[0]


@pytest.mark.parametrize(
    ("matrix", "stream", "message"),
    [
        ((4, 4, 1), [readout(segment=4)], "encoding is unknown"),
        ((4, 4, 1), [readout(kspace_encode_step_1=n) for n in range(4)], "miss the centre"),
        ((8, 1, 1), [readout(k=(n / 8, 0)) for n in range(-4, 4)], "normalised"),
        ((8, 1, 1), [readout(k=(250, 0))], "cycles per field"),
        ((1, 1, 1), [readout(FID * np.nan)], "not numbers"),
        ((1, 1, 1), [readout(FID * 0)], "is zero"),
        ((1, 1, 1), [readout(), readout(FID[:32])], "readouts differ"),
        ((1, 1, 1), [readout(), readout([FID, FID])], "channels"),
        ((1, 1, 1), [readout(dwell_s=0)], "--dwell-us"),
        ((1, 1, 1), [readout(flags=Flag.NOISE)], "no signal"),
    ],
)
def test_refusals(matrix, stream, message):
    with pytest.raises(InputError, match=message):
        run_chain(header(matrix), stream)
