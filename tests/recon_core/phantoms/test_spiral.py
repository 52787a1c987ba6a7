import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.phantoms.paths import spiral_paths
from recon_core.phantoms.phantom import coordinates
from recon_core.phantoms.signal import encode
from recon_core.phantoms.spiral import spiral_scan


@pytest.mark.parametrize(
    ("size", "interleaves", "samples", "gradient", "slew"),
    [(60, 24, 240, 22.4, 130), (60, 28, 2000, 22.4, 80), (24, 10, 96, 22.4, 80), (32, 16, 900, 8, 150)],
)
def test_spiral_and_rewinder_keep_the_limits_across_periods(size, interleaves, samples, gradient, slew):
    k = spiral_paths(
        size, 240, interleaves, samples, 1.68e-3, gradient_mt_per_m=gradient, slew_t_per_m_s=slew
    )
    dwell_s, train = 1.68e-3 / samples, np.concatenate([0 * k[:, :2], k, k], axis=1)
    tesla_per_m = np.diff(train, axis=1) / dwell_s / (42.577e6 * 0.24)
    assert np.linalg.norm(tesla_per_m, axis=-1).max() <= gradient * 1e-3
    assert np.linalg.norm(np.diff(tesla_per_m, axis=1), axis=-1).max() / dwell_s <= slew
    assert np.linalg.norm(np.diff(train, axis=1), axis=-1).max() <= 1
    radius = np.linalg.norm(k, axis=-1)
    assert size / 2 <= radius.max() < 0.55 * size
    assert (radius < size / 8).mean() > 3 / 16  # even density would give 1/16
    wanted = np.random.default_rng(0).uniform(-0.35, 0.35, (200, 1, 2)) * size
    assert np.linalg.norm(wanted - k.reshape(-1, 3)[:, :2], axis=-1).min(axis=1).max() < 0.71


def test_impossible_scans_are_refused():
    with pytest.raises(InputError, match="more interleaves"):
        spiral_paths(60, 240, 4, 240, 1.68e-3)
    with pytest.raises(InputError, match="65535"):
        spiral_scan(echoes=700)
    with pytest.raises(InputError, match="square"):
        spiral_scan((8, 10, 1))


@pytest.mark.parametrize(("path", "size", "fineness"), [("spiral", 12, 2), ("rosette", 9, 3)])
def test_every_sample_follows_the_signal_equation(path, size, fineness):
    scan = spiral_scan(
        (size, size, 1), echoes=40, temporal_interleaves=2, channels=2, snr=None, path=path, fineness=fineness
    )
    shots, phantom, rng = scan.signal, scan.phantom, np.random.default_rng(1)
    assert shots.points == 40 * scan.header.parameters["SamplesPerEcho"]
    assert set(shots.start_s) == {0, 0.84e-3}
    u = coordinates(phantom.grid.shape)
    for shot, n in zip(
        rng.integers(len(shots.data), size=30), rng.integers(shots.points, size=30), strict=True
    ):
        t, k = np.array([shots.start_s[shot] + n * shots.dwell_s]), shots.k[shot, n]
        density = sum(s.amplitude * s.fid(t) for s in phantom.species)
        density *= np.exp(2j * np.pi * (phantom.b0_hz * t - u @ k) - np.pi * phantom.broadening_hz * t)
        expected = size**2 * (density[..., None] * scan.sens.data).mean(axis=(0, 1, 2))
        for found in (
            shots.data[shot, :, n],
            encode(phantom, scan.header.matrix, k[None], t, scan.sens.data).ravel(),
        ):
            assert np.abs(found - expected).max() < 1e-5 * np.abs(shots.data).max()


def test_noise_and_the_fat_of_the_water_reference():
    def scan(**options):
        return spiral_scan((10, 10, 1), echoes=16, water_echoes=64, channels=1, averages=2, **options)

    clean, noisy, lean = scan(snr=None), scan(snr=4), scan(snr=None, reference_fat=0)
    assert np.std(noisy.signal.data - clean.signal.data) == pytest.approx(36 / 4 * np.sqrt(4 * 40), rel=0.05)
    assert (len(clean.signal.data), len(clean.water.data), clean.water.points) == (8, 4, 64 * 40)
    fat = (clean.water.data - lean.water.data)[0, 0, ::40]
    peak_hz = np.fft.fftfreq(1024, 1.68e-3)[np.abs(np.fft.fft(fat, 1024)).argmax()]
    assert peak_hz == pytest.approx((1.3 - 4.65) * 123.25 + 1 / 1.68e-3, abs=15)
