"""Fitted levels in tumour and brain, beside the phantom's own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gadgets.chain.run import Run
from mrsinode.demo.scan import BRAIN, NAMES, TUMOUR
from recon_core.compartments.masks import coverage, labels_of
from recon_core.phantoms.simulation import Simulation

METABOLITES = {
    "tNAA": "N-acetylaspartate",
    "tCr": "Creatine",
    "tCho": "Choline",
    "mI": "Myo-inositol",
    "Glx": "Glutamate, glutamine",
    "Lac": "Lactate",
}
RATIO = ("tCho", "tNAA")
REGIONS, SOURCES = (TUMOUR, BRAIN), ("Truth", "SLIM", "CSI")
CAPTION = "Mean levels in mM in the simulated head, with each fit's error"


def voxel_labels(scan: Simulation) -> np.ndarray:
    """The label that fills most of each of the scan's voxels."""
    return coverage(scan.mask, scan.grid, labels_of(scan.mask)).voxel_labels()


def _fitted(run: Run, labels: np.ndarray) -> np.ndarray:
    """(regions, metabolites): the mean over the locations that were fitted, flagged or not."""
    if run.fit is None:
        raise RuntimeError(" ".join(run.warnings))
    levels = run.fit.amplitude[0][:, [run.fit.names.index(name) for name in METABOLITES]]
    return np.array([np.nanmean(levels[labels == label], axis=0) for label in REGIONS])


@dataclass(frozen=True, eq=False)
class Comparison:
    """The simulated coils have a gain of 1, so a fitted amplitude is in mM without any scaling."""

    levels_mm: np.ndarray  # (sources, regions, metabolites)

    @classmethod
    def of(cls, scan: Simulation, slim: Run, csi: Run) -> Self:
        assert slim.spectra and slim.spectra.compartments
        maps = {own.name: own.amplitude for own in scan.phantom.species}
        truth = [[maps[name][scan.phantom.labels == n].mean() for name in METABOLITES] for n in REGIONS]
        compartments = np.array(slim.spectra.compartments.labels)
        return cls(np.array([truth, _fitted(slim, compartments), _fitted(csi, voxel_labels(scan))]))

    def rows(self) -> dict[str, list[tuple[str, str]]]:
        """By title, each region's sources in turn, as the value and its error."""
        levels = dict(zip(METABOLITES, self.levels_mm.T, strict=True))
        titled = {f"{METABOLITES[name]} ({name})": own for name, own in levels.items()}
        titled[" / ".join(RATIO) + ", a ratio"] = levels[RATIO[0]] / levels[RATIO[1]]
        return {
            title: [
                (
                    f"{value:.2f}",
                    f"{round(100 * (value / region[0] - 1)):+d}%".replace("+0", "0") if source else "",
                )
                for region in own
                for source, value in enumerate(region)
            ]
            for title, own in titled.items()
        }

    def lines(self) -> list[str]:
        """The table for a terminal of 80 columns."""
        widths = [7, 11, 11] * len(REGIONS)

        def line(title: str, cells: list[str]) -> str:
            return (
                f"{title:<11}" + "".join(f"{c:>{w}}" for c, w in zip(cells, widths, strict=True))
            ).rstrip()

        names, rows = [*METABOLITES, "/".join(RATIO)], self.rows().values()
        return [
            f"{CAPTION}:",
            " " * 11 + "".join(f"  {f' {NAMES[label].capitalize()} ':-^27}" for label in REGIONS),
            line("", [source + " " * 5 * (source != SOURCES[0]) for source in SOURCES] * len(REGIONS)),
            *(
                line(name, [f"{value} {error:>4}" if error else value for value, error in cells])
                for name, cells in zip(names, rows, strict=True)
            ),
        ]
