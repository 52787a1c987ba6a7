"""The compartment methods on the hard phantom: `python -m benchmarks.validation.slam_hard`.

It says which to choose, and what SLAM*'s scatter against CSI is made of.
"""

import argparse
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np
from scipy.optimize import least_squares

from benchmarks.validation.common import print_table, reconstruct
from benchmarks.validation.hard import METABOLITES, SCANS, Method, fitted, load_head, regional_levels
from recon_core.errors import InputError
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.kspace import KSpace
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import CONTRALATERAL, FRONTAL, REGIONS
from recon_core.phantoms.hard.head import HardHead, Hardships, hard_head
from recon_core.phantoms.hard.scanner import Scanner
from recon_core.phantoms.head import BRAIN, LESION
from recon_core.phantoms.sampling import full_encodes

Rows = Iterator[list[str]]
Head = tuple[Volume, Volume]

FAR_PERCENT = 15.0
NO_WATER, FEW = {"ecc.enabled": False}, {"select.central": "6x6"}
CHOICES = {
    "SLAM*": Method("slam-star", "central"),
    "SLAM* --sens": Method("slam-star", "central", ("sens",)),
    "SLAM": Method("slam", "central"),
    "SLAM --sens": Method("slam", "central", ("sens",)),
    "SLIM": Method("slim", "central"),
    "SLIM --sens": Method("slim", "central", ("sens",)),
    "SLIM --b0": Method("slim", "central", ("b0",)),
    "SLIM --b0 --sens": Method("slim", "central", ("b0", "sens")),
    "SLIM, fit.water_shape=false": Method("slim", "central", (), {"fit.water_shape": False}),
    "SLAM* --no-ecc": Method("slam-star", "central", (), NO_WATER),
    "SLIM --no-ecc": Method("slim", "central", (), NO_WATER),
    "SLIM --no-ecc --b0": Method("slim", "central", ("b0",), NO_WATER),
    "SLAM*, 6 × 6": Method("slam-star", "central", (), FEW),
    "SLAM* --sens, 6 × 6": Method("slam-star", "central", ("sens",), FEW),
    "SLIM, 6 × 6": Method("slim", "central", (), FEW),
    "SLIM --sens, 6 × 6": Method("slim", "central", ("sens",), FEW),
}

MATRIX, SIXTH = (32, 32, 1), (13, 13, 1)
POOLED = (LESION, CONTRALATERAL, BRAIN)
PEAKS = {(1.85, 2.17): (2.008,), (2.87, 3.37): (3.21, 3.027)}  # NAA; Cho and Cr
FIELD = ("shim_hz", "hot_spot_hz", "eddy_hz", "drift_hz_per_min")
EVERY = tuple(own.name for own in fields(Hardships))
# The hardships, whether there is noise, and the share of its lack of NAA that the lesion gets back
CAUSES = {
    "Uniform tissues and the lesion alone": (("coupling",), False, 0.0),
    "With heterogeneity": (("coupling", "heterogeneity"), False, 0.0),
    "With lipid": (("coupling", "lipid"), False, 0.0),
    "With B0, eddy currents and drift": (("coupling", *FIELD), False, 0.0),
    "With noise": (("coupling",), True, 0.0),
    "With macromolecules and water": (("coupling", "macromolecules", "residual_water"), False, 0.0),
    "With all": (EVERY, True, 0.0),
    "With all, and half the lesion's loss of NAA": (EVERY, True, 0.5),
}


def outcome(head: HardHead, titles: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each method and region: the errors of `METABOLITES` and of the water's first sample in per cent,
    and whether a warning names the region."""
    scan, phantom = SCANS["central"](Scanner(head)), head.phantom
    assert phantom.water
    truth = np.array([[own[name] for name in METABOLITES] for own in head.regional_truth().values()])
    water = np.array([phantom.water.amplitude[phantom.labels == label].mean() for label in REGIONS])
    water = water * phantom.water.fid(np.zeros(1))
    for title in titles:
        run = fitted(scan, replace(CHOICES[title], maps=("mask", *CHOICES[title].maps)))
        assert run.spectra and run.spectra.water and run.spectra.compartments
        places = [run.spectra.compartments.labels.index(label) for label in REGIONS]
        yield (
            100 * (regional_levels(run, scan.mask) / truth - 1),
            100 * (np.abs(run.spectra.water.fids[0, places, 0] / water) - 1),
            np.array([any(f"{name} (" in text for text in run.warnings) for name in REGIONS.values()]),
        )


def choices(head: Head, seeds: list[int], titles: list[str]) -> Rows:
    each = [list(outcome(hard_head(head[1], anatomy=head[0], seed=seed), titles)) for seed in seeds]
    for title, own in zip(titles, zip(*each, strict=True), strict=True):
        percent, water, warned = map(np.array, zip(*own, strict=True))
        far = np.abs(percent).max(axis=-1) > FAR_PERCENT
        yield [
            f"`{title}`",
            *(
                f"{np.sqrt(np.mean(p**2)):.0f} ({p.flat[np.abs(p).argmax()]:+.0f})"
                for p in percent.swapaxes(0, 1)
            ),
            f"{round(water.min()):+d} to {round(water.max()):+d}",
            f"{np.sum(far & warned)} of {far.sum()}",
            f"{np.sum(~far & warned)} of {np.sum(~far)}",
        ]


def gaussian_areas(spectra: Spectra, fid: np.ndarray) -> np.ndarray:
    """Of NAA, Cho and Cr: Gaussians on a constant, fitted to the magnitude spectrum."""
    points, areas = 4 * spectra.points, []
    size, axis = np.abs(np.fft.fftshift(np.fft.fft(fid, points))), spectra.ppm(points)
    for (low, high), centres in PEAKS.items():
        ppm, heights = (own[(axis > low) & (axis < high)] for own in (axis, size))

        def solved(x: np.ndarray, ppm=ppm, heights=heights, centres=centres) -> tuple[np.ndarray, np.ndarray]:
            lines = np.exp(-0.5 * ((ppm[:, None] - centres - x[0]) / x[1]) ** 2) / x[1]
            design = np.column_stack([lines, np.ones(len(ppm))])
            weights = np.linalg.lstsq(design, heights)[0]
            return weights[:-1], (design @ weights - heights) / heights.max()

        best = least_squares(lambda x: solved(x)[1], [0, 0.03], bounds=([-0.08, 0.005], [0.08, 0.12]))
        areas += list(solved(best.x)[0])
    return np.array(areas)


def with_milder_lesion(head: HardHead, share: float) -> HardHead:
    phantom, species = head.phantom, []
    for own in phantom.species:
        if own.name == "tNAA":
            lack = own.amplitude[phantom.labels == CONTRALATERAL].mean() - own.amplitude
            own = replace(own, amplitude=own.amplitude + share * lack * (phantom.labels == LESION))
        species.append(own)
    return replace(head, phantom=replace(phantom, species=tuple(species)))


def as_the_paper(head: HardHead, noisy: bool) -> np.ndarray:
    """Per cent of CSI (SLAM* and SLAM, `POOLED`, peaks), from the central k-space of the corrected CSI."""
    scan = Scanner(head, MATRIX, channels=1, points=512, noise_mm=Scanner.noise_mm * noisy).csi()
    csi, k = reconstruct(scan, "csi"), full_encodes(SIXTH)
    encoded = GridEncoding(k, MATRIX).forward(csi.fids[0])[:, None]
    again = replace(scan, signal=KSpace.phase_encoded(encoded, k, csi.dwell_s), water=None, noise=None)
    names = {label: name for label, name in scan.mask.label_names.items() if label != FRONTAL}
    mask = replace(
        scan.mask, data=np.where(scan.mask.data == FRONTAL, BRAIN, scan.mask.data), label_names=names
    )
    results = [reconstruct(again, method, mask=mask) for method in ("slam-star", "slam")]
    parts = results[0].compartments
    assert parts
    means = [csi.fids[0, parts.image.ravel() == label].mean(axis=0) for label in POOLED]
    ours = [[gaussian_areas(own, own.fids[0, parts.labels.index(n)]) for n in POOLED] for own in results]
    return 100 * np.array(ours) / np.array([gaussian_areas(csi, mean) for mean in means])


def causes(head: Head, seeds: list[int]) -> Rows:
    for title, (names, noisy, share) in CAUSES.items():
        heads = (hard_head(head[1], Hardships.only(*names), anatomy=head[0], seed=seed) for seed in seeds)
        star, plain = np.swapaxes(
            [as_the_paper(with_milder_lesion(own, share), noisy) for own in heads], 0, 1
        )
        pooled = (np.reshape(own, (-1, 3)).std(axis=0, ddof=1) for own in (star, plain))
        naa, cho, cr, *others = np.concatenate(list(pooled))
        within = np.sqrt(star[..., 0].var(axis=0, ddof=1).mean())
        figures = (f"{own:.1f}" for own in (within, cho, cr, *others))
        yield [title, f"{naa:.1f}", f"{star[:, 0, 0].mean() - 100:+.0f}", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", default="ch2", help="ch2, head-t1, synthetic or a T1-weighted volume")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 6, 7], help="of the first table")
    parser.add_argument("--patients", type=int, default=8, help="seeds of the second table")
    parser.add_argument("--methods", nargs="*", choices=CHOICES, default=list(CHOICES), metavar="TITLE")
    options = parser.parse_args()
    try:
        head = load_head(options.head)
    except InputError as error:
        parser.error(str(error))
    if options.methods:
        print_table(
            "Error in per cent through brain-lcm: RMS over tNAA, tCr, tCho and seeds (and the worst)",
            ["Method", *map(str.capitalize, REGIONS.values()), "Water", "Warned, over 15%", "Warned, within"],
            choices(head, options.seeds, options.methods),
        )
    if options.patients > 1:
        print_table(
            "SD in per cent of the ratio to CSI, at R = 6",
            ["Phantom", "SLAM* NAA", "Lesion's bias", "Within regions", "Cho", "Cr", "SLAM NAA", "Cho", "Cr"],
            causes(head, list(range(1, options.patients + 1))),
        )


if __name__ == "__main__":
    main()
