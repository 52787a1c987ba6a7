"""Each method's noise SDs and fit bounds against Monte Carlo: `python -m benchmarks.validation.noise`.

One scan of the hard phantom is reconstructed and fitted again and again, with fresh noise in the signal, the
water and the reference. The noise readouts stay: fresh ones would only change the whitening, and with it the
gain, by a fraction of a per cent. `--methods` takes the titles of `hard.METHODS`.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.validation.common import print_table
from benchmarks.validation.hard import METABOLITES, METHODS, SCANS, Method, fitted, load_head
from recon_core.compartments.masks import coverage, labels_of
from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import REGIONS
from recon_core.phantoms.hard.head import HardHead, hard_head
from recon_core.phantoms.hard.scanner import Scanner
from recon_core.phantoms.hardware import channel_noise
from recon_core.phantoms.simulation import Simulation

FAINT = 1e-4  # of the usual noise: a scan with so little is clean, and still states its covariance
BAND_PPM, EARLY_S = (1.8, 4.0), 0.1
GRID_DRAWS, COMPARTMENT_DRAWS = 4, 40


def clean_scan(head: HardHead, name: str) -> Simulation:
    scan = SCANS[name](Scanner(head, noise_mm=FAINT * Scanner.noise_mm))
    assert scan.noise is not None
    return replace(scan, covariance=scan.covariance / FAINT**2, noise=scan.noise / np.float32(FAINT))


def with_noise(scan: Simulation, rng: np.random.Generator) -> Simulation:
    def noisy(shots: KSpace) -> KSpace:
        covariance = scan.covariance * scan.signal.dwell_s / shots.dwell_s
        return replace(shots, data=shots.data + channel_noise(covariance, len(shots.data), shots.points, rng))

    kinds = {name: noisy(own) for name in ("signal", "water", "reference") if (own := getattr(scan, name))}
    return replace(scan, **kinds)


def in_brain(spectra: Spectra, mask: Volume) -> np.ndarray:
    if spectra.compartments:
        return np.isin(spectra.compartments.labels, list(REGIONS))
    return np.isin(coverage(mask, spectra.grid, labels_of(mask)).voxel_labels(), list(REGIONS))


def _profile_rms(spectra: Spectra, points: int) -> np.ndarray:
    """Each location's stated noise over the first `points` samples, in units of its `noise_sd`."""
    if (profile := spectra.noise_profile) is None or points == spectra.points:
        return np.ones(spectra.fids.shape[1])
    knots = np.linspace(0, spectra.points - 1, profile.shape[1])
    return np.sqrt([np.mean(np.interp(np.arange(points), knots, own) ** 2) for own in profile])


def stated_over_found(scan: Simulation, method: Method, draws: int | None = None) -> list[np.ndarray]:
    """For each location in the brain: the ratios for the noise in the band, in the band of the FID's start
    alone, and for the amplitude of each of `METABOLITES`. A failed fit gives NaN."""
    rng = np.random.default_rng(0)
    fids, sds, levels, bounds = [], [], [], []
    while len(fids) < (draws or 1):
        run = fitted(with_noise(scan, rng), method)
        if (spectra := run.spectra) is None or run.fit is None:
            raise RuntimeError(" ".join(run.warnings))
        draws = draws or (COMPARTMENT_DRAWS if spectra.compartments else GRID_DRAWS)
        kept, rows = in_brain(spectra, scan.mask), [run.fit.names.index(name) for name in METABOLITES]
        fids.append(spectra.fids[0][kept])
        sds.append(np.full(len(kept), np.nan) if spectra.noise_sd is None else np.ravel(spectra.noise_sd))
        levels.append(run.fit.amplitude[0][kept][:, rows])
        bounds.append(
            np.where(levels[-1] > 0, levels[-1], np.nan) * run.fit.crlb_percent[0][kept][:, rows] / 100
        )
    stated, ratios = np.mean(sds, axis=0)[kept], []
    for points in (spectra.points, min(round(EARLY_S / spectra.dwell_s), spectra.points)):
        ppm = spectra.ppm(points)
        each = np.fft.fftshift(np.fft.fft(np.array(fids)[..., :points], norm="ortho"), axes=-1)
        variance = each[..., (ppm > BAND_PPM[0]) & (ppm < BAND_PPM[1])].var(axis=0, ddof=1).mean(axis=-1)
        ratios.append(stated * _profile_rms(spectra, points)[kept] / np.sqrt(variance))
    with np.errstate(divide="ignore", invalid="ignore"):
        return [*ratios, *(np.sqrt(np.mean(np.square(bounds), axis=0) / np.var(levels, axis=0, ddof=1))).T]


def rows(head: HardHead, titles: list[str], draws: int | None) -> Iterator[list[str]]:
    scan_for = cache(lambda name: clean_scan(head, name))
    for title in titles:
        whole, early, *fits = stated_over_found(scan_for(METHODS[title].scan), METHODS[title], draws)
        spreads = (
            "{:.2f} ({:.2f} – {:.2f})".format(*np.percentile(own, [50, 5, 95])) for own in (whole, early)
        )
        # Variances are pooled, as that of a few draws is too rough to be divided by.
        yield [title, *spreads, *(f"{np.nanmean(own[own > 0] ** -2.0) ** -0.5:.2f}" for own in fits)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", default="ch2", help="ch2, head-t1, synthetic or a T1-weighted volume")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), metavar="TITLE")
    parser.add_argument(
        "--draws", type=int, help=f"by default {GRID_DRAWS} of a grid and {COMPARTMENT_DRAWS} of compartments"
    )
    options = parser.parse_args()
    if options.draws is not None and options.draws < 2:
        parser.error("A scatter needs at least 2 draws.")
    try:
        image, tissues = load_head(options.head)
    except InputError as error:
        parser.error(str(error))
    print_table(
        "Stated over Monte Carlo, in the brain: the noise SD's median (5th to 95th centile), and the CRLB",
        ["Method", "Noise", f"Noise, first {1e3 * EARLY_S:.0f} ms", *METABOLITES],
        rows(hard_head(tissues, anatomy=image, seed=options.seed), options.methods, options.draws),
    )


if __name__ == "__main__":
    main()
