"""The spiral methods on the hard phantom, with and without eddy currents.

`python -m benchmarks.validation.sparse_hard`. Choose defaults on `--head head-t1 --seeds 0 3 4`.
"""

import argparse
from dataclasses import replace
from typing import cast

import numpy as np

from benchmarks.validation.common import print_table
from benchmarks.validation.hard import METABOLITES, METHODS, SCANS, Method, fitted, load_head, regional_levels
from recon_core.compartments.masks import coverage, labels_of
from recon_core.errors import InputError
from recon_core.model.fitted import FitOutcome
from recon_core.phantoms.hard.anatomy import FRONTAL, REGIONS
from recon_core.phantoms.hard.head import HardHead, hard_head
from recon_core.phantoms.hard.scanner import Scanner
from recon_core.phantoms.simulation import Simulation

CASES = {  # whether there are eddy currents, and the settings
    "None": (False, {}),
    "Corrected": (True, {}),
    "`--no-ecc`": (True, {"ecc.enabled": False}),
}


def figures(head: HardHead, scan: Simulation, method: Method) -> list[np.ndarray]:
    """Errors in per cent of the regions and of their voxels, and the frontal voxels' line widths."""
    run = fitted(scan, method)
    truth = np.array([[own[name] for name in METABOLITES] for own in head.regional_truth().values()])
    regional = 100 * (regional_levels(run, scan.mask) / truth - 1)
    fit = cast(FitOutcome, run.fit)
    rows, maps = [fit.names.index(name) for name in METABOLITES], scan.true_maps()
    labels = coverage(scan.mask, scan.grid, labels_of(scan.mask)).voxel_labels()
    brain = np.isin(labels, list(REGIONS))
    true = np.column_stack([maps[name].ravel() for name in METABOLITES])[brain]
    voxels = 100 * (np.nan_to_num(fit.amplitude[0][brain][:, rows]) - true) / true.mean(axis=0)
    return [regional, voxels, cast(np.ndarray, fit.linewidth_hz)[0][labels == FRONTAL]]


def cells(runs: list[list[np.ndarray]]) -> list[str]:
    regional, voxels, widths_hz = zip(*runs, strict=True)
    rms = (np.sqrt(np.mean(np.concatenate(own) ** 2, axis=0)) for own in (regional, voxels))
    frontal = np.mean(regional, axis=0)[list(REGIONS).index(FRONTAL)]
    return [
        *(" / ".join(f"{value:.1f}" for value in own) for own in rms),
        " / ".join(f"{round(value):+d}" for value in frontal),
        f"{np.nanmedian(np.concatenate(widths_hz)):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", default="ch2", help="ch2, head-t1, synthetic or a T1-weighted volume")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    try:
        image, tissues = load_head(options.head)
    except InputError as error:
        parser.error(str(error))
    found: dict[tuple[str, str], list[list[np.ndarray]]] = {}
    for seed in options.seeds:
        head = hard_head(tissues, anatomy=image, seed=seed)
        scans = {
            True: SCANS["spiral"](Scanner(head)),
            False: SCANS["spiral"](Scanner(replace(head, eddy=None))),
        }
        for method in (METHODS["Tikhonov"], METHODS["Sparse"]):
            for case, (eddy, settings) in CASES.items():
                own = figures(head, scans[eddy], replace(method, settings=settings))
                found.setdefault((f"`{method.name}`", case), []).append(own)
    print_table(
        f"Errors of {' / '.join(METABOLITES)}",
        ["Method", "Eddy currents", "Regions, %", "Voxels, %", "Frontal bias, %", "Frontal width, Hz"],
        ([*key, *cells(runs)] for key, runs in found.items()),
    )


if __name__ == "__main__":
    main()
