"""Macromolecules and lipids as Gaussian lines, and the loss of creatine's CH₂ to water suppression."""

from dataclasses import replace

import numpy as np

from recon_core.lcm.basis import Basis, Element, Kind, Lines

# Shift and width in ppm, and signal over that of the line at 0.9 ppm, as fitted to a metabolite-nulled PRESS
# spectrum of a healthy brain at 3 T and TE 30 ms. The last two lines are the hump under the others.
MACROMOLECULES = (
    (0.910, 0.179, 1.0), (1.217, 0.133, 0.305), (1.392, 0.132, 0.476), (1.645, 0.142, 0.453),
    (2.024, 0.178, 0.957), (2.251, 0.208, 0.673), (2.624, 0.098, 0.07), (2.997, 0.153, 0.481),
    (3.185, 0.130, 0.225), (3.627, 0.105, 0.126), (3.747, 0.140, 0.261), (3.828, 0.082, 0.184),
    (3.960, 0.127, 0.502), (1.824, 1.019, 3.389), (2.574, 0.708, 0.735),
)  # fmt: skip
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


GENERIC = gaussians(
    "Mac", "macromolecule", *((ppm, width, 3 * share) for ppm, width, share in MACROMOLECULES)
)
GENERIC_DOUBT = 0.12


def completed(basis: Basis) -> Basis:
    """With the kinds of signal that it lacks."""
    kinds = {element.kind for element in basis.elements}
    if "macromolecule" not in kinds:
        basis = replace(basis.having(GENERIC), macromolecule_doubt=GENERIC_DOUBT)
    added = [gaussians(name, "lipid", *rows) for name, rows in LIPIDS.items() if "lipid" not in kinds]
    return basis.having(*added, *[CREATINE_LOSS] * ("correction" not in kinds and "Cr" in basis.names))
