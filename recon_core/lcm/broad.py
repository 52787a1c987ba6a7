"""Macromolecules and lipids as Gaussian lines, and the loss of creatine's CH₂ to water suppression."""

import numpy as np

from recon_core.lcm.basis import Basis, Element, Kind, Lines

# By name: shift and width in ppm, and signal over that of MM09. Shifts follow Cudalbu et al. (NMR Biomed
# 34:e4393, 2021). Widths and signals are from a metabolite-nulled PRESS spectrum at 3 T and TE 30 ms.
MACROMOLECULES = {
    "MM09": (0.91, 0.16, 1.0),
    "MM12": (1.21, 0.15, 0.5),
    "MM14": (1.40, 0.17, 0.8),
    "MM17": (1.68, 0.22, 1.0),
    "MM20": (2.04, 0.22, 1.5),
    "MM23": (2.27, 0.18, 0.7),
    "MM26": (2.62, 0.25, 0.3),
    "MM30": (2.99, 0.16, 0.4),
    "MM32": (3.22, 0.16, 0.15),
    "MM37": (3.72, 0.28, 0.5),
    "MM40": (3.97, 0.2, 0.5),
}
# Shift, width and protons of each line: the chain's CH₂, broad and narrow; its CH₃; CH₂ near its bonds.
LIPIDS = {
    "Lip13a": ((1.28, 0.16, 2.0),),
    "Lip13b": ((1.28, 0.08, 2.0),),
    "Lip09": ((0.89, 0.13, 3.0),),
    "Lip20": ((2.04, 0.14, 1.2), (2.25, 0.14, 0.6), (2.78, 0.18, 0.2)),
}
CREATINE_LOSS = Element("CrCH2", "correction", Lines(np.array([3.921]), np.array([-2.0])))


def gaussians(name: str, kind: Kind, *rows: tuple[float, float, float]) -> Element:
    ppm, width_ppm, protons = np.array(rows).T
    return Element(name, kind, Lines(ppm, protons, width_ppm))


def generic_macromolecules() -> list[Element]:
    """Each is scaled so that all have the same amplitude in a usual brain."""
    rows = MACROMOLECULES.items()
    return [gaussians(name, "macromolecule", (ppm, width, 3 * share)) for name, (ppm, width, share) in rows]


def completed(basis: Basis) -> Basis:
    """With the kinds of signal that it lacks."""
    kinds = {element.kind for element in basis.elements}
    added = generic_macromolecules() if "macromolecule" not in kinds else []
    added += [gaussians(name, "lipid", *rows) for name, rows in LIPIDS.items() if "lipid" not in kinds]
    return basis.having(*added, *[CREATINE_LOSS] * ("correction" not in kinds and "Cr" in basis.names))
