"""Why brain-lcm reads the hard phantom's tNAA high: `python -m benchmarks.validation.lcm_bias`.

The spectra are those of its grey and white matter, at the noise of a CSI voxel, with no reconstruction.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.validation import lcm
from benchmarks.validation.common import print_table
from benchmarks.validation.hard import METABOLITES, load_head
from recon_core.lcm import model
from recon_core.lcm.basis import simulated_basis
from recon_core.lcm.broad import completed
from recon_core.lcm.fit import Fitter
from recon_core.phantoms.hard import spectra
from recon_core.phantoms.hard.head import MACROMOLECULES_MM, WIDTH_HZ, hard_head
from recon_core.phantoms.hard.scanner import DWELL_S

TIMES_S, NOISE_MM, DRAWS, ONE_T2_S = DWELL_S * np.arange(1024), 2.8, 100, 0.18
LEVELS_MM = {name: np.mean(pool.levels_mm[:2]) for name, pool in spectra.POOLS.items()}


def errors(macromolecules: Sequence[Callable], t2_s: float | None = None) -> list[str]:
    """The mean and SD in per cent of each of `METABOLITES`, and the stated uncertainty of tNAA."""
    basis = completed(simulated_basis(spectra.SEQUENCE, spectra.HZ_PER_PPM))
    fids = np.mean(MACROMOLECULES_MM[:2]) * np.array([own(TIMES_S) for own in macromolecules], complex)
    for name, level in LEVELS_MM.items():
        signal = spectra.pool_signal(name, True)
        assert signal
        fids += level * replace(signal, t2_s=t2_s or signal.t2_s)(TIMES_S)
    noise = np.random.default_rng(0).normal(size=(*fids.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    fitter = Fitter(basis, len(TIMES_S), DWELL_S, spectra.FREQUENCY_HZ, spectra.CENTRE_PPM)
    found = [own for own in fitter.fit(fids * np.exp(-np.pi * WIDTH_HZ * TIMES_S) + NOISE_MM * noise) if own]
    percent = np.array(
        [
            [100 * (own in spectra.POOLS[name].parts) / LEVELS_MM[name] for own in basis.names]
            for name in METABOLITES
        ]
    )
    each = np.array([percent @ own.amplitude - 100 for own in found])
    stated = np.mean([np.sqrt(percent[0] @ own.uncertainty @ percent[0]) for own in found])
    return [*(f"{own.mean():+.1f} ± {own.std(ddof=1):.1f}" for own in each.T), f"{stated:.1f}"]


def drawn() -> list[spectra.Humps]:
    return [spectra.macromolecule_signal(np.random.default_rng([n, 7])) for n in range(DRAWS)]


def causes() -> Iterator[list[str]]:
    yield ["None", "The phantom's", *errors([np.zeros_like] * DRAWS)]
    yield ["A new draw each time", f"{1e3 * ONE_T2_S:.0f} ms for all", *errors(drawn(), ONE_T2_S)]
    yield ["A new draw each time", "The phantom's", *errors(drawn())]
    tissues = load_head("synthetic")[1]
    for seed in (1, 2):
        (own,) = (own for own in hard_head(tissues, seed=seed).phantom.species if own.name == "MM")
        yield [f"Those of seed {seed}", "The phantom's", *errors([own.fid] * DRAWS)]


def main() -> None:
    columns = [*METABOLITES, "Stated for tNAA"]
    print_table("Error in per cent, mean ± SD", ["Macromolecules", "T2", *columns], causes())
    with patch.object(model, "SINGLET_WIDTH_SD_PPM", 2 * model.SINGLET_WIDTH_SD_PPM):
        print_table("With twice the freedom in the singlets' widths", columns, [errors(drawn())])
        print_table("The challenge then", ("Basis", *lcm.COLUMNS), lcm.challenge(lcm.CHALLENGE))
        print_table(
            "Real spectra then", ("Spectrum", "Fitter", "tNAA", "tCho", "mI", "Glx", "Lac"), lcm.real()
        )


if __name__ == "__main__":
    main()
