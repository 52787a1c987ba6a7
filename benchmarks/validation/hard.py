"""Every method on the hard phantom, through brain-lcm: `python -m benchmarks.validation.hard`.

A further method is one more entry of `METHODS`. Choose defaults on `--head head-t1 --seeds 0`, which the
report leaves out.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.validation.common import DATA, print_table
from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from readers.volumes import read_anatomy
from recon_core.compartments.masks import coverage, labels_of
from recon_core.errors import InputError
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import REGIONS
from recon_core.phantoms.hard.head import HardHead, Hardships, hard_head
from recon_core.phantoms.hard.scanner import Scanner, scan_time_s
from recon_core.phantoms.head import synthetic_head
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation
from recon_core.segmentation.head import segment_head

HEADS = {"ch2": Path("/usr/share/mricron/templates/ch2.nii.gz"), "head-t1": DATA / "anatomy" / "head-t1"}
METABOLITES = ("tNAA", "tCr", "tCho")
SCANS: dict[str, Callable[[Scanner], Simulation]] = {
    "full": Scanner.csi,
    "central": lambda scanner: scanner.csi(full_encodes((12, 12, 1))),
    "blipped": lambda scanner: replace(scanner, points=512).rapid(4),
    "epsi": lambda scanner: scanner.spice(averages=4),
    "spiral": lambda scanner: scanner.spiral(averages=16),
}


@dataclass(frozen=True)
class Method:
    """`recon --method NAME --fit brain-lcm` of one of `SCANS`, with these of the scan's maps and settings."""

    name: str
    scan: str
    maps: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)


METHODS = {
    "CSI": Method("csi", "full"),
    "CSI, lipid removed": Method("csi", "full", ("mask",), {"lipid.enabled": True}),
    "SLAM": Method("slam", "central", ("mask",)),
    "SLAM*": Method("slam-star", "central", ("mask",)),
    "SLIM": Method("slim", "central", ("mask",)),
    "SLIM, B0 map": Method("slim", "central", ("mask", "b0")),
    "RAPID-SI": Method("rapid", "blipped", ("b0",)),
    "SPICE": Method("spice", "epsi", ("mask", "b0", "anatomy")),
    "Tikhonov": Method("tikhonov", "spiral", ("mask", "b0")),
    "Sparse": Method("sparse", "spiral", ("mask", "b0")),
}


def load_head(name: str) -> tuple[Volume, Volume]:
    """The image and its tissues, for one of `HEADS`, `synthetic` or the path of a T1-weighted volume."""
    if name == "synthetic":
        image = synthetic_head().t1
    elif (path := HEADS.get(name, Path(name))).exists():
        image = read_anatomy(path)
    else:
        raise InputError(f"{path} is missing. ch2 is in Debian's mricron-data; or give --head synthetic.")
    return image, segment_head(image, tissues=True)


def fitted(scan: Simulation, method: Method) -> Run:
    config = Config().choosing(method.name).setting({"fit.preset": "brain-lcm", **method.settings})
    run = Run(scan.header, Inputs(**{name: getattr(scan, name) for name in method.maps}))
    chain = Chain(config, run)
    for readout in scan.readouts():
        chain.push(readout)
    chain.finish()
    run.settle()
    return run


def regional_levels(run: Run, mask: Volume) -> np.ndarray:
    """(regions, metabolites): a compartment's fit, or the mean fit of the voxels that a region fills most.

    Flagged fits count like any other, and a voxel that was not fitted counts as zero.
    """
    if run.fit is None or run.spectra is None:
        raise RuntimeError(" ".join(run.warnings))
    levels = np.nan_to_num(run.fit.amplitude[0][:, [run.fit.names.index(name) for name in METABOLITES]])
    if run.spectra.compartments:
        labels = np.array(run.spectra.compartments.labels)
    else:
        labels = coverage(mask, run.spectra.grid, labels_of(mask)).voxel_labels()
    return np.array([levels[labels == label].mean(axis=0) for label in REGIONS])


def errors(head: HardHead, titles: list[str]) -> Iterator[tuple[str, float, np.ndarray]]:
    """Each method's scan time in seconds, and its errors in per cent (regions, metabolites)."""
    scanner = Scanner(head)
    scan_for = cache(lambda name: SCANS[name](scanner))
    truth = np.array([[own[name] for name in METABOLITES] for own in head.regional_truth().values()])
    for title in titles:
        scan = scan_for(METHODS[title].scan)
        levels = regional_levels(fitted(scan, METHODS[title]), scan.mask)
        yield title, scan_time_s(scan), 100 * (levels / truth - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", default="ch2", help="ch2, head-t1, synthetic or a T1-weighted volume")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), metavar="TITLE")
    parser.add_argument("--only", nargs="*", metavar="HARDSHIP", help="switch all the others off")
    options = parser.parse_args()
    try:
        hardships = Hardships() if options.only is None else Hardships.only(*options.only)
        image, tissues = load_head(options.head)
    except InputError as error:
        parser.error(str(error))
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    for seed in options.seeds:
        head = hard_head(tissues, hardships, anatomy=image, seed=seed)
        for title, time_s, percent in errors(head, options.methods):
            found.setdefault((title, f"{time_s / 60:.1f}"), []).append(percent)
    print_table(
        "Regional error in per cent: RMS over regions and seeds (and the worst)",
        ["Method", "Scan, min", *METABOLITES],
        ([*key, *map(_summary, np.reshape(own, (-1, len(METABOLITES))).T)] for key, own in found.items()),
    )
    print_table(
        f"Mean error in per cent of {', '.join(METABOLITES)}",
        ["Method", *(name.capitalize() for name in REGIONS.values())],
        (
            [title, *(", ".join(f"{round(value):+d}" for value in row) for row in np.mean(own, axis=0))]
            for (title, _), own in found.items()
        ),
    )


def _summary(percent: np.ndarray) -> str:
    return f"{np.sqrt(np.mean(percent**2)):.1f} ({percent[np.abs(percent).argmax()]:+.0f})"


if __name__ == "__main__":
    main()
