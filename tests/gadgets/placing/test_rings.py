"""Concentric rings: a point source written out sample by sample, and the real 7 T scan."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

import mrsinode
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters, placement
from recon_core.phantoms.phantom import oblique_axes
from tests.support.data import real
from tests.support.dicom import assert_valid
from tests.support.scans import run_chain

FOV_MM, DWELL_S, POINTS, TURN, LINE_HZ = 200.0, 400e-6, 48, 40, -3 / (48 * 400e-6)
DECAY_PER_S = 150.0
INTERLEAVES = (1, 1, 2, 2, 3, 3)
AXES, CENTRE_MM, VOXEL = oblique_axes(-12, 25, 8), np.array([22.0, -31, 9]), (8, 3)
PARAMETERS = {
    "MrsinodeFormat": 1,
    "Layout": "siemens-rings",
    "SpecVectorSize": POINTS,
    "SpecRemoveOversampling": 0,
    "RingReferencePoints": 12,
    "RingInterleaves": " ".join(map(str, INTERLEAVES)),
}
HEADER = Header(297e6, (12, 12, 1), (FOV_MM, FOV_MM, 10.0), parameters=PARAMETERS)


def readouts(signs=(1, 1), density=0.0):
    """A source in `VOXEL`, encoded about the isocentre by gradients of these signs."""
    rng, found = np.random.default_rng(0), []

    def noise(samples, dwell_s):
        return np.sqrt(density / dwell_s / 2) * (rng.standard_normal((1, samples, 2)) @ [1, 1j])

    u = ((np.array(VOXEL) - 5.5) / 12 + AXES[:2] @ CENTRE_MM / FOV_MM) * signs
    if density:
        found.append(Readout(noise(8000, 1e-5).astype(np.complex64), 1e-5, flags=Flag.NOISE))
    for ring, count in enumerate(INTERLEAVES):
        p = (ring + 0.5) / (FOV_MM * 42.577e-6) * np.exp(2.5j)
        ice = np.array([[int(v), round(1e4 * (v - int(v)))] for v in (p.real, p.imag)]).ravel() % 65536
        n = np.arange(TURN * POINTS // count + 80)
        angle = -2.5 - np.pi / 2 - 2 * np.pi * n / TURN
        for interleave in range(count):
            t = (interleave + n * count / TURN) * DWELL_S
            turns = LINE_HZ * t - (ring + 0.5) * (np.cos(angle) * u[0] + np.sin(angle) * u[1])
            train = np.exp(2j * np.pi * turns - DECAY_PER_S * t) + noise(len(n), count * DWELL_S / TURN)
            found += [
                Readout(
                    part.astype(np.complex64),
                    DWELL_S / 2,
                    counters=counters(kspace_encode_step_1=ring, phase=ring, user_0=adc, user_1=interleave),
                    placement=placement(CENTRE_MM, AXES),
                    user_int=(*ice.tolist(), 0, TURN // 2, 0, 0),
                )
                for adc, part in enumerate(np.split(train, len(n) // 80, axis=1))
            ]
    return found


@pytest.mark.parametrize(("signs", "flip"), [((1, 1), ""), ((-1, 1), "read")])
def test_a_point_keeps_its_place_frequency_and_phase(signs, flip):
    run = run_chain(HEADER, readouts(signs)[::-1], settings={"layout.flip": flip})
    image = run.spectra.data.reshape(12, 12, POINTS)
    size = np.abs(image[..., 0])
    assert np.unravel_index(size.argmax(), size.shape) == VOXEL and not run.warnings
    assert np.abs(size[[7, 8], [3, 2]] - size[[9, 8], [3, 4]]).max() < 0.01 * size.max()
    wanted = size.max() * np.exp((2j * np.pi * LINE_HZ - DECAY_PER_S) * DWELL_S * np.arange(POINTS))
    assert np.abs(image[VOXEL] - wanted).max() < 0.01 * size.max()


def test_the_usual_directions_are_those_of_the_authors_reader():
    """MRSI.jl centres a transverse FOV at (Sag, Cor) by exp(2πi(−x·Sag + y·Cor)), in a ring's x and y."""
    run = run_chain(HEADER, readouts((-1, 1)))
    size = np.abs(run.spectra.data.reshape(12, 12, POINTS)[..., 0])
    assert np.unravel_index(size.argmax(), size.shape) == VOXEL
    assert "mrsinode check" in run.warnings[0]


def test_the_predicted_noise_is_that_of_the_image():
    clean, noisy = (run_chain(HEADER, readouts(density=d)).spectra for d in (0, 1e-7))
    assert np.std(noisy.data - clean.data) == pytest.approx(np.mean(noisy.noise_sd), rel=0.08)


def test_unfinished_rings_are_left_out_and_unknown_loops_refused():
    run = run_chain(HEADER, readouts()[:-3])
    assert run.header.partial and run.quality["encodes_used"] == 5 * TURN
    with pytest.raises(InputError, match="no whole ring"):
        run_chain(HEADER, readouts()[:3])
    with pytest.raises(InputError, match="loop that is not known"):
        run_chain(HEADER, readouts() + readouts())
    with pytest.raises(InputError, match="2D slices"):
        run_chain(replace(HEADER, matrix=(12, 12, 4)), readouts())


def saved(scan, folder, **options):
    result = mrsinode.recon(scan, **options)
    result.save(folder)
    return np.asarray(nibabel.load(folder / "spectra.nii").dataobj)[:, :, 0].conj(), result.warnings


@pytest.mark.parametrize("method", ["csi", "tikhonov", "sparse"])
def test_the_real_scan_shows_its_sphere_and_lines(tmp_path, method):
    fids, warnings = saved(real("siemens/rings-7t.dat"), tmp_path / "out", method=method)
    assert fids.shape == (16, 16, 144) and sum("mirrored" in warning for warning in warnings) == 1
    spectra, hz = np.abs(np.fft.fft(fids, 1152)), np.fft.fftfreq(1152, 360e-6)
    for line_hz in (0, -870, -1045):
        near = np.abs(hz - line_hz) < 80
        assert hz[near][spectra.sum(axis=(0, 1))[near].argmax()] == pytest.approx(line_hz, abs=15)
    power = np.sum(np.abs(fids) ** 2, axis=-1)
    sphere = np.hypot(*(np.indices((16, 16)) - 7)) < 6.5
    assert power[sphere].sum() > 0.9 * power.sum()
    for path in (tmp_path / "out" / "dicom").glob("*.dcm"):
        assert_valid(path)


def test_the_converted_scan_gives_the_same_spectra(tmp_path):
    scan = real("siemens/rings-7t.dat")
    mrsinode.convert(scan, tmp_path / "rings.h5", anonymize=True)
    direct, converted = (saved(path, tmp_path / path.suffix[1:])[0] for path in (scan, tmp_path / "rings.h5"))
    assert np.abs(converted - direct).max() < 1e-4 * np.abs(direct).max()


def test_the_real_scans_short_reference_puts_water_on_resonance():
    fids = mrsinode.recon(real("siemens/rings-7t.dat")).spectra.fids[0]
    bright = fids[np.abs(fids[:, 0]) > 0.5 * np.abs(fids[:, 0]).max()]
    assert abs(np.fft.fftfreq(4608, 360e-6)[np.abs(np.fft.fft(bright, 4608)).argmax(axis=1)].mean()) < 5
