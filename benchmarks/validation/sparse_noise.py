"""Noise maps of `sparse` and `tikhonov` by Monte Carlo: `python -m benchmarks.validation.sparse_noise`."""

from dataclasses import replace
from typing import cast

import numpy as np

from benchmarks.validation.common import print_table, reconstruct
from recon_core.model.spectra import Spectra
from recon_core.phantoms.hardware import channel_noise
from recon_core.phantoms.phantom import Phantom
from recon_core.phantoms.spiral import spiral_scan

TRIALS, SNRS = 30, (3.0, 12.0)
NAMES = ("NAA", "Cr", "Cho")
EXTRA_WIDTH_HZ = 2.0
RANGE_PPM = (0.6, 4.0)


def estimators(phantom: Phantom, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """Linear fits, (time, NAMES): of `RANGE_PPM` with a free offset, and of the whole signal."""
    times_s, rows = spectra.times, [[one.name for one in phantom.species].index(name) for name in NAMES]
    basis = np.array([one.fid(times_s) for one in phantom.species])
    basis = basis * np.exp(-np.pi * EXTRA_WIDTH_HZ * times_s)
    hz = np.arange(*sorted(map(spectra.to_hz, RANGE_PPM)), 1 / (spectra.points * spectra.dwell_s))
    waves = np.exp(-2j * np.pi * np.outer(times_s, hz))
    ranged = waves @ np.linalg.pinv(np.vstack([basis @ waves, np.ones(len(hz))]))
    return ranged[:, rows], np.linalg.pinv(basis)[:, rows]


def row(snr: float, method: str) -> list[str]:
    """The scatter of fitted amplitudes over that which the map predicts."""
    scan, clean = (
        spiral_scan((22, 22, 1), echoes=256, channels=3, snr=own, b0_hz=20.0, lipid=30.0, seed=3)
        for own in (snr, None)
    )
    rng, shots, trials = np.random.default_rng(0), clean.signal, []
    for _ in range(TRIALS):
        noise = channel_noise(scan.covariance, len(shots.data), shots.points, rng)
        trials.append(reconstruct(replace(scan, signal=replace(shots, data=shots.data + noise)), method))
    noise_sd = cast(np.ndarray, trials[0].noise_sd)
    brain = (scan.true_maps()["Cr"] > 0) & (noise_sd > 0)
    fids = np.array([trial.data[0][brain] for trial in trials])
    ranged, whole = (
        np.std(fids @ fit, axis=0, ddof=1) / np.outer(noise_sd[brain], np.linalg.norm(fit, axis=0))
        for fit in estimators(scan.phantom, trials[0])
    )
    voxels = np.percentile(np.sqrt(np.mean(ranged**2, axis=1)), [5, 95])
    groups = (np.median(ranged, axis=0), voxels, np.median(whole, axis=0))
    return [f"{snr:g}", f"`{method}`", *(" / ".join(f"{value:.2f}" for value in group) for group in groups)]


def main() -> None:
    columns = ["SNR", "Method", "Metabolite range", "Its voxels", "Whole signal"]
    rows = (row(snr, method) for snr in SNRS for method in ("tikhonov", "sparse"))
    print_table("Scatter of NAA / Cr / Cho over that predicted; 5th / 95th percentile", columns, rows)


if __name__ == "__main__":
    main()
