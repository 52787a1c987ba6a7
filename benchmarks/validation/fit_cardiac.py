"""Soft against hard links between line widths, in simulations of the real cardiac scan's heart."""

from collections.abc import Iterator

import numpy as np

from benchmarks.validation.common import print_table
from gadgets.quantify.peaks import load_prior
from gadgets.quantify.settings import FitSettings
from recon_core.fitting import amares
from recon_core.fitting.linking import disagree, hardened
from recon_core.fitting.quantify import ratio

RUNS, POINTS, DWELL_S, FREQUENCY_HZ, DEAD_TIME_S = 200, 1024, 1 / 6000, 49.895e6, 2.46e-3
TIMES_S = DEAD_TIME_S + np.arange(POINTS) * DWELL_S
SOFT, OXSA = (load_prior(name, 3.0) for name in ("cardiac-31p", "cardiac-31p-oxsa"))
# What the two linkings find in the real heart, for PCr, γ-, α-, β-ATP, PDE, DPG1, DPG2 and Pi.
# Amplitudes are in SDs of one complex sample.
PPM = (0.0, -2.38, -7.56, -16.08, 2.88, 5.53, 6.4, 4.91)
AMPLITUDE = np.array(
    [[3.98, 2.1, 2.04, 1.72, 1.89, 1.01, 1.01, 0.58], [3.98, 3.16, 2.54, 2.34, 2.07, 0.84, 0.84, 0.59]]
)
WIDTH_HZ = np.array(
    [[11.0, 13.6, 18.0, 14.0, 54.0, 20.7, 20.7, 14.0], [10.7, 29.1, 27.2, 27.6, 62.4, 15.8, 15.8, 13.7]]
)
BROAD = (3.0, 350.0, 12.0)  # a hump's amplitude and width in Hz, and how far from PCr it may lie in ppm
TRUTHS = {  # how far the lines are from the hard fit's towards the soft fit's, and whether there is a hump
    "As the hard links assume (2.6 Hz)": (0.0, False),
    "Halfway (10 Hz)": (0.5, False),
    "As the soft fit finds (18 Hz)": (1.0, False),
    "2.6 Hz, rolling baseline": (0.0, True),
    "10 Hz, rolling baseline": (0.5, True),
    "18 Hz, rolling baseline": (1.0, True),
}


def simulated(towards: float, hump: bool, gain: float, runs: int) -> tuple[np.ndarray, float]:
    """FIDs with `gain` times the real SNR, and their true PCr/γ-ATP."""
    rng, hz_per_ppm = np.random.default_rng(0), FREQUENCY_HZ * 1e-6
    amplitude, width_hz = (np.array([1 - towards, towards]) @ own for own in (AMPLITUDE, WIDTH_HZ))
    fids = np.zeros((runs, POINTS), complex)
    for peak, ppm, size, width in zip(SOFT.peaks, PPM, amplitude, width_hz, strict=True):
        hz, shares = peak.lines(hz_per_ppm)
        fids += (
            size * shares @ np.exp(np.outer(2j * np.pi * (hz + ppm * hz_per_ppm) - np.pi * width, TIMES_S))
        )
    if hump:
        size, width, reach = BROAD
        rates = 2j * np.pi * rng.uniform(-reach, reach, runs) * hz_per_ppm - np.pi * width
        fids += size * np.exp(np.outer(rates, TIMES_S - DEAD_TIME_S) + 2j * np.pi * rng.random((runs, 1)))
    offsets_hz = rng.uniform(-1.5, 1.5, (runs, 1)) * hz_per_ppm
    fids *= gain * np.exp(2j * np.pi * (offsets_hz * TIMES_S + rng.random((runs, 1))))
    noise = rng.standard_normal((runs, POINTS, 2)) @ np.array([1, 1j]) / np.sqrt(2)
    return fids + noise, amplitude[0] / amplitude[1]


def rows(gain: float, runs: int) -> Iterator[tuple[str, ...]]:
    limit = FitSettings().max_links_percent
    for title, (towards, hump) in TRUTHS.items():
        if hump and gain != 1:
            continue
        fids, truth = simulated(towards, hump, gain, runs)
        found = []
        for prior in (SOFT, hardened(SOFT), OXSA):
            fits = amares.fit(fids, DWELL_S, FREQUENCY_HZ, 0.0, prior)
            above, below = np.eye(len(prior.names))[:2]
            value, sd = ratio(fits.amplitude, fits.covariance, above, below)
            found.append((value, 100 * sd / value, fits.misfit))
        values, bounds, misfits = np.swapaxes(found, 0, 1)
        errors = 100 * (values[[0, 2]] / truth - 1)
        cells = (f"{own.mean():+.1f}, {np.sqrt(np.mean(own**2)):.1f}" for own in errors)
        yield (
            title,
            f"{truth:.2f}",
            *cells,
            f"{disagree(values[:2], bounds[:2], misfits[:2], limit).mean():.0%}",
        )


def main() -> None:
    columns = ("γ-ATP wider than PCr by", "True PCr/γ-ATP", "`cardiac-31p`", "`cardiac-31p-oxsa`", "Flagged")
    print_table("At the real scan's SNR: bias and RMS error in per cent", columns, rows(1, RUNS))
    print_table("At five times that SNR", columns, rows(5, RUNS))


if __name__ == "__main__":
    main()
