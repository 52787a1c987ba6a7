"""brain-lcm on the ISMRM fitting challenge, on real spectra and in simulation.

An argument names another folder of challenge sets, laid out like the usual one. With `LCMODEL` set, LCModel
fits the real spectra too.
"""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mrsinode
from benchmarks import lcmodel
from benchmarks.validation import brain_spectra as brains
from benchmarks.validation.common import DATA, print_table
from recon_core.lcm.basis import simulated_basis
from recon_core.lcm.broad import completed
from recon_core.lcm.fit import Fitter

CHALLENGE = DATA / "fitting" / "challenge"
THEIR_NAMES = {"tNAA": "NAA+NAAG", "tCr": "Cr+PCr", "tCho": "GPC+PCho", "mI": "Ins", "Glx": "Glu+Gln"}
MEMBERS = (("NAA", "NAAG"), ("Cr", "PCr"), ("GPC", "PCho"), ("mI",), ("Glu", "Gln"))
COLUMNS = (*THEIR_NAMES, "tNAA/tCr", "tCho/tCr")
# The challenge's water after its decay, and its T2 of the metabolites
WATER_MM, T2_S = 29697, 0.16
SETTINGS = {"fit.water_mm": WATER_MM, "fit.t2_s": {"water": 100, "metabolites": T2_S}}
REAL = ("siemens/press-vd13.IMA", "philips/press_act.sdat", "philips/corrected_act.SDAT")
RUNS = 100


def rows_of(file: Path, **options: object) -> dict[str, dict]:
    return {row["metabolite"]: row for row in mrsinode.fit(file, "brain-lcm", **options).table}


def ours(folder: Path, name: str, basis: Path | None) -> np.ndarray:
    water = folder / f"{name}_water.nii.gz"
    rows = rows_of(folder / f"{name}.nii.gz", water=water, basis=basis, settings=SETTINGS)
    return np.array([rows[metabolite]["concentration_mm"] for metabolite in THEIR_NAMES])


def truths(folder: Path) -> dict[str, np.ndarray]:
    with (folder / "truth.csv").open() as file:
        listed = {(row["dataset"], row["metabolite"]): float(row["mM"]) for row in csv.DictReader(file)}
    names = sorted({name for name, _ in listed} - {"cr10"})
    return {name: np.array([listed[name, own] for own in THEIR_NAMES.values()]) for name in names}


def errors(got: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """In per cent, for `COLUMNS`."""
    share = got / wanted
    return 100 * (np.array([*share, share[0] / share[1], share[2] / share[1]]) - 1)


def challenge(folder: Path) -> Iterator[list[str]]:
    for title, basis in (("The challenge's", folder / "press-30ms.BASIS"), ("Simulated, generic", None)):
        each = [errors(ours(folder, name, basis), wanted) for name, wanted in truths(folder).items()]
        yield [title, *(f"{value:.1f}" for value in np.median(np.abs(each), axis=0))]


def real() -> Iterator[list[str]]:
    for name in REAL:
        rows = rows_of(DATA / name)
        yield [
            name,
            "brain-lcm",
            *(f"{rows[f'{own}/tCr']['amplitude']:.2f}" for own in ("tNAA", "tCho", "mI", "Glx", "Lac")),
        ]
        if lcmodel.available():
            found, _ = lcmodel.fit(
                mrsinode.recon(DATA / name).spectra, DATA / "fitting" / "press-30ms-3t.basis"
            )
            listed = ("NAA+NAAG", "GPC+PCh", "Ins", "Glu+Gln", "Lac")
            yield ["", "LCModel", *(f"{found[own] / found['Cr+PCr']:.2f}" for own in listed)]


def simulated() -> Iterator[list[str]]:
    """One brain with fresh noise, for the bounds; and a new brain each time, for the whole error."""
    basis = completed(simulated_basis(brains.PRESS, brains.HZ_PER_PPM))
    fitter = Fitter(basis, brains.POINTS, brains.DWELL_S, brains.FREQUENCY_HZ, brains.CENTRE_PPM)
    weights, rng = (
        np.array([[name in own for name in basis.names] for own in MEMBERS], float),
        np.random.default_rng(5),
    )

    def fitted(fids: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
        found = [own for own in fitter.fit(fids) if own]
        sds = [np.sqrt(np.diag(weights @ getattr(own, kind) @ weights.T)) for own in found]
        return np.array([weights @ own.amplitude for own in found]), np.array(sds)

    def cells(values: np.ndarray, form: str) -> list[str]:
        return [format(value, form) for value in values]

    cases = {
        "Healthy, SNR 15": (15, {}),
        "Healthy, SNR 60, water and lipid": (60, {"water": 20, "lipid": 0.3}),
    }
    for title, (snr, options) in (cases | {"Tumour, SNR 30": (30, {"tumour": True})}).items():
        got, bounds = fitted(brains.brain(50_000, **options).noisy(snr, rng, RUNS), "covariance")
        yield [
            title,
            "Scatter over CRLB",
            *cells(got.std(axis=0) / np.sqrt(np.mean(bounds**2, axis=0)), ".2f"),
        ]
        many = [brains.brain(50_001 + run, **options) for run in range(RUNS)]
        wanted = np.array([[sum(own.levels[name] for name in names) for names in MEMBERS] for own in many])
        got, sds = fitted(np.concatenate([own.noisy(snr, rng) for own in many]), "uncertainty")
        yield ["", "Median error, %", *cells(100 * np.median(np.abs(got / wanted - 1), axis=0), ".0f")]
        yield [
            "",
            "Within twice the uncertainty, %",
            *cells(100 * np.mean(np.abs(got - wanted) < 2 * sds, axis=0), ".0f"),
        ]


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else CHALLENGE
    print_table(
        f"Median error in per cent, over {len(truths(folder))} sets", ("Basis", *COLUMNS), challenge(folder)
    )
    print(f"\ncr10: {ours(folder, 'cr10', folder / 'press-30ms.BASIS')[1]:.2f} mM")
    if folder == CHALLENGE:
        print_table("Molar ratios to tCr", ("Spectrum", "Fitter", "tNAA", "tCho", "mI", "Glx", "Lac"), real())
        print_table("Simulated", ("Case", "Figure", *THEIR_NAMES), simulated())


if __name__ == "__main__":
    main()
