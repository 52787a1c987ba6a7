"""Heart and chest-wall spectra of a real ³¹P scan by each compartment method, beside the CSI means."""

import numpy as np
from matplotlib.figure import Figure

import mrsinode
from benchmarks.validation.common import DATA, PICTURES, print_table
from recon_core.model.spectra import Spectra

SCAN, MASK = DATA / "cardiac-31p" / "csi.nii.gz", DATA / "cardiac-31p" / "mask.nii.gz"
LABELS = {1: "Heart", 2: "Chest wall"}
METHODS = {"SLAM": "slam", "SLAM*": "slam-star", "SLIM": "slim"}
ENCODES = {"all": None, "4 × 4": "4x4"}
BROADENING_HZ = 15.0
GAMMA_ATP_PPM = -2.5


def compartment_fids(spectra: Spectra) -> np.ndarray:
    assert spectra.compartments
    return spectra.fids[0, [spectra.compartments.labels.index(label) for label in LABELS]]


def main() -> None:
    if not SCAN.exists():
        print(f"\nThe real scan is left out: {SCAN} is absent.")
        return
    csi = mrsinode.recon(SCAN).spectra
    results = {
        (name, encodes): mrsinode.recon(SCAN, method=method, mask=MASK, central=central).spectra
        for name, method in METHODS.items()
        for encodes, central in ENCODES.items()
    }
    compartments = results["SLAM*", "all"].compartments
    assert compartments
    means = np.array([csi.fids[0, compartments.image.ravel() == label].mean(axis=0) for label in LABELS])
    points = 4 * csi.points

    def magnitude(fids: np.ndarray) -> np.ndarray:
        damped = fids * np.exp(-np.pi * BROADENING_HZ * csi.times)
        return np.abs(np.fft.fftshift(np.fft.fft(damped, points), axes=-1))

    reference = magnitude(means)
    ppm = csi.ppm(points) - csi.ppm(points)[reference[1].argmax()]
    spectra = {key: magnitude(compartment_fids(result)) for key, result in results.items()}

    def height(values: np.ndarray, at_ppm: float) -> np.ndarray:
        return values[:, np.abs(ppm - at_ppm) < 0.7].max(axis=1)

    def cells(values: np.ndarray) -> list[str]:
        pcr = height(values, 0)
        both = np.stack([pcr / height(reference, 0), pcr / height(values, GAMMA_ATP_PPM)], axis=1)
        return [f"{value:.2f}" for value in both.ravel()]

    print_table(
        f"The real scan; voxels by label: {np.bincount(compartments.image.ravel()).tolist()}",
        ["Method", "Encodes", "Heart PCr", "Heart PCr/γ-ATP", "Chest PCr", "Chest PCr/γ-ATP"],
        [[*key, *cells(values)] for key, values in ({("CSI mean", "all"): reference} | spectra).items()],
    )
    draw(ppm, reference, spectra)


def draw(ppm: np.ndarray, reference: np.ndarray, spectra: dict[tuple[str, str], np.ndarray]) -> None:
    figure = Figure((9, 4.6), layout="constrained")
    shown, scale = (ppm > -20) & (ppm < 10), reference[0].max()
    for row, axes in enumerate(figure.subplots(2, 3, sharex=True, sharey="row", squeeze=False)):
        for plot, name in zip(axes, METHODS, strict=True):
            plot.fill_between(ppm[shown], reference[row, shown] / scale, color="0.82", label="CSI mean")
            for encodes, colour in zip(ENCODES, ("#0072b2", "#d55e00"), strict=True):
                values = spectra[name, encodes][row, shown] / scale
                plot.plot(ppm[shown], values, color=colour, linewidth=0.9, label=f"{encodes} encodes")
            plot.set(xlim=(10, -20), title=f"{LABELS[row + 1]}, {name}", xlabel="ppm from PCr" * row)
        axes[0].set_ylabel("Magnitude")
    figure.axes[0].legend(frameon=False, fontsize=8)
    PICTURES.mkdir(exist_ok=True)
    figure.savefig(PICTURES / "slam-cardiac.png", dpi=90)
