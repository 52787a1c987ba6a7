"""The fitter by Monte Carlo, and against pyAMARES. `PYAMARES_PYTHON` names the peer's interpreter."""

from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from benchmarks.harness import print_table
from readers.prior import parse_prior
from recon_core.fitting.amares import Fits, fit
from recon_core.fitting.prior import Prior
from recon_core.phantoms.lines import LINES, Resonance

POINTS, DWELL_S, TRIALS = 1024, 5e-4, 400
SNRS = (10, 20, 50, 200)
# Concentration and width in Hz. The first is the peak whose SNR is stated.
BRAIN = {
    "NAA": (12, 6), "Cr": (8, 6.5), "Cho": (2, 6.5), "mI": (6, 6), "Glx": (10, 6),
    "lipid": (10, 30), "water": (1800, 8),
}  # fmt: skip
HEART = {
    "PCr": (10, 12), "gATP": (5.5, 16), "aATP": (5.5, 18), "bATP": (5.5, 18),
    "PDE": (3, 40), "DPG": (3, 25), "Pi": (1, 15),
}  # fmt: skip


def preset(name: str, field_t: float) -> Prior:
    return parse_prior((files("gadgets.quantify") / "priors" / f"{name}.toml").read_text("utf-8"), field_t)


def simulated(nucleus: str, snr: float, count: int) -> tuple[np.ndarray, float, float, float]:
    """The first arguments of `fit`. Each FID has its own phase, frequency offset and noise."""
    content, frequency_hz, centre_ppm, reach_ppm, dead_s, dwell_s = (
        (BRAIN, 123.2e6, 4.65, 0.3, 0.0, DWELL_S)
        if nucleus == "1H"
        else (HEART, 49.9e6, 0.0, 1.5, 1e-3, DWELL_S / 2)
    )
    rng, times = np.random.default_rng(int(snr)), dead_s + np.arange(POINTS) * dwell_s
    parts = [
        size * Resonance(LINES[name], width, frequency_hz, centre_ppm)(times)
        for name, (size, width) in content.items()
    ]
    sd = np.abs(np.fft.fft(parts[0], 8 * POINTS)).max() / np.sqrt(POINTS) / snr
    offset_hz = rng.uniform(-reach_ppm, reach_ppm, (count, 1)) * frequency_hz * 1e-6
    fids = sum(parts) * np.exp(2j * np.pi * (offset_hz * times + rng.random((count, 1))))
    return fids + rng.normal(0, sd, (count, 2 * POINTS)).view(complex), dwell_s, frequency_hz, centre_ppm


def errors(fits: Fits, name: str, truth: float) -> str:
    m = fits.names.index(name)
    found, bound = fits.amplitude[:, m], np.sqrt(fits.covariance[:, m, m].mean())
    return (
        f"{100 * (found.mean() / truth - 1):+.1f}, {100 * found.std() / truth:.1f}, {found.std() / bound:.2f}"
    )


def monte_carlo() -> Iterator[list[object]]:
    for snr in SNRS:
        brain = fit(*simulated("1H", snr, TRIALS), preset("brain-1h", 3))
        heart = fit(*simulated("31P", snr, TRIALS), preset("cardiac-31p", 3))
        yield [
            snr,
            *(errors(brain, name, BRAIN[name][0] * LINES[name][0].spins) for name in ("NAA", "Cr", "Cho")),
            *(errors(heart, name, HEART[name][0]) for name in ("PCr", "gATP")),
            f"{100 * np.mean([brain.converged, heart.converged]):.1f}%",
        ]


def main() -> None:
    from benchmarks import pyamares

    print_table(["SNR", "NAA", "Cr", "Cho", "PCr", "γ-ATP", "Converged"], monte_carlo())
    if pyamares.available():
        peer, ours = pyamares.theirs()[0], pyamares.ours()
        print()
        print_table(
            ["Peak", "mrsinode", "pyAMARES", "Difference"],
            (
                [name, f"{found:.4f}", f"{peer[name]:.4f}", f"{100 * (found / peer[name] - 1):+.2f}%"]
                for name, found in zip(ours.names[:4], ours.amplitude[0], strict=False)
            ),
        )


if __name__ == "__main__":
    main()
