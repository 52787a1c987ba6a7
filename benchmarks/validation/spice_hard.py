"""SPICE on the hard phantom, in a slice and a volume: `python -m benchmarks.validation.spice_hard`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.validation.common import print_table, reconstruct
from benchmarks.validation.hard import METABOLITES, load_head, regional_levels
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.quantify.fit import Fit
from gadgets.quantify.settings import FitSettings
from recon_core.compartments.masks import coverage, labels_of
from recon_core.model.geometry import Shape
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import FRONTAL, REGIONS
from recon_core.phantoms.hard.head import WIDTH_HZ, Hardships, hard_head
from recon_core.phantoms.hard.scanner import Scanner, scan_time_s
from recon_core.phantoms.simulation import Simulation

POINTS, BAND_PPM, TIMES_S = 512, (1.8, 4.0), (0.004, 0.2)
NO_DRIFT = Hardships(drift_hz_per_min=0)
NO_EDDY = replace(NO_DRIFT, eddy_hz=0)
CLEAN = replace(NO_EDDY, lipid=0, residual_water=0)
VOLUME, THICKNESS_MM = (32, 32, 8), 64.0
TRAINING, CSI = (10, 10, 4), (12, 12, 6)


def spice(scan: Simulation, **settings: Any) -> Spectra:
    chosen = {"spice.replica": False} | {key.replace("_", ".", 1): value for key, value in settings.items()}
    return reconstruct(scan, "spice", chosen, mask=scan.mask, b0=scan.b0, anatomy=scan.anatomy)


def in_band(fids: np.ndarray, like: Spectra) -> np.ndarray:
    """The spectra (rows, bins) over which errors are taken."""
    early = fids[:, (like.times >= TIMES_S[0]) & (like.times < TIMES_S[1])]
    ppm = like.ppm(early.shape[1])
    return np.fft.fftshift(np.fft.fft(early), axes=1)[:, (ppm > BAND_PPM[0]) & (ppm < BAND_PPM[1])]


def labels(scan: Simulation, spectra: Spectra) -> np.ndarray:
    return coverage(scan.mask, spectra.grid, labels_of(scan.mask)).voxel_labels()


def error(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def fitted_levels(scan: Simulation, spectra: Spectra, brain: np.ndarray) -> np.ndarray:
    """(regions, metabolites). Voxels outside the brain are emptied, to save fitting them."""
    run = Run(scan.header, Inputs())
    run.spectra = replace(spectra, data=spectra.data * brain.reshape(*spectra.grid.shape, 1))
    Fit(FitSettings(preset="brain-lcm"), run).on_spectra(run.spectra)
    run.settle()
    return regional_levels(run, scan.mask)


def slice_rows(image: Volume, tissues: Volume, seed: int) -> Iterator[list[str]]:
    def scanner(hardships: Hardships) -> Scanner:
        return Scanner(hard_head(tissues, hardships, anatomy=image, seed=seed), points=POINTS)

    calm = scanner(CLEAN)
    whole = replace(calm, noise_mm=0.01).spice(calm.matrix, echoes=16)
    ideal = spice(whole, spice_output="csi", spice_nuisance=False, ecc_enabled=False)
    brain = np.isin(labels(whole, ideal), list(REGIONS))
    true = np.array([[own[name] for name in METABOLITES] for own in calm.head.regional_truth().values()])

    usual = spice(scanner(Hardships()).spice(averages=4), spice_replica=True)

    def row(title: str, spectra: Spectra) -> list[str]:
        spectra = replace(spectra, modelled=True, noise_sd=usual.noise_sd)  # on which the fit's bias depends
        percent = 100 * (fitted_levels(whole, spectra, brain) / true - 1)
        found, best = (in_band(own.fids[0, brain], ideal) for own in (spectra, ideal))
        cells = (f"{np.sqrt(np.mean(own**2)):.1f}" for own in percent.T)
        frontal = ", ".join(f"{round(own):+d}" for own in percent[list(REGIONS).index(FRONTAL)])
        return [title, f"{error(found, best):.3f}", *cells, frontal]

    yield row("The ideal image", ideal)
    yield row("SPICE", spice(calm.spice(averages=4), spice_nuisance=False, ecc_enabled=False))
    yield row("With water and lipid", spice(scanner(NO_EDDY).spice(averages=4), ecc_enabled=False))
    scan = scanner(NO_DRIFT).spice(averages=4)
    yield row("And eddy currents, corrected", spice(scan))
    yield row("The same, `--no-ecc`", spice(scan, ecc_enabled=False))
    yield row("Corrected, and with drift", usual)


def volume_rows(image: Volume, tissues: Volume, seed: int) -> Iterator[list[str]]:
    fine: Shape = (2 * VOLUME[0], 2 * VOLUME[1], 2 * VOLUME[2])
    head = hard_head(tissues, NO_DRIFT, anatomy=image, shape=fine, thickness_mm=THICKNESS_MM, seed=seed)
    scanner = Scanner(head, VOLUME, channels=4, points=POINTS)
    species = [own for own in head.phantom.species if own.name not in ("lipid", "water")]
    for title, training, output in (("CSI", CSI, "csi"), ("SPICE", TRAINING, "spice")):
        scan = scanner.spice(training, averages=2)
        spectra = spice(scan, spice_output=output)
        time_s = scan_time_s(
            scan if output == "spice" else replace(scan, signal=scan.signal.take(np.arange(0)))
        )
        fids = np.array([own.fid(spectra.times) for own in species]) * np.exp(
            -np.pi * WIDTH_HZ * spectra.times
        )
        maps = np.array([scan.true_maps()[own.name].ravel() for own in species]).T
        basis, found, where = in_band(fids, spectra), in_band(spectra.fids[0], spectra), labels(scan, spectra)
        brain = np.isin(where, list(REGIONS))
        cells = [
            error(found[own], maps[own] @ basis) for own in (brain, *(where == label for label in REGIONS))
        ]
        likeness = np.corrcoef((found @ np.linalg.pinv(basis))[brain, 0].real, maps[brain, 0])[0, 1]
        yield [title, f"{time_s / 60:.1f}", *(f"{own:.2f}" for own in (*cells, likeness))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", default="ch2", help="ch2, head-t1, synthetic or a T1-weighted volume")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    head = *load_head(options.head), options.seed
    print_table(
        "A slice: the spectra's error from the ideal image, and the regional error in %",
        ["", "Spectra", *METABOLITES, "Frontal"],
        slice_rows(*head),
    )
    print_table(
        "A volume: the spectra's error from the truth, and the correlation of the tNAA map with it",
        ["", "Scan, min", "Brain", *(name.capitalize() for name in REGIONS.values()), "tNAA map"],
        volume_rows(*head),
    )


if __name__ == "__main__":
    main()
