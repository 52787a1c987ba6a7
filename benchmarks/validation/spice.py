"""SPICE against CSI and EPSI of equal scan time: `python -m benchmarks.validation.spice`."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from benchmarks.validation.common import PICTURES, print_table, reconstruct
from recon_core.model.geometry import voxel_centres
from recon_core.model.kspace import KSpace
from recon_core.phantoms.brain import BRAIN, CONCENTRATIONS, TUMOUR
from recon_core.phantoms.simulation import Simulation
from recon_core.phantoms.spice import spice_scan

SIDE, FINENESS, ECHOES, ECHO_S, CSI_SIDE = 64, 3, 128, 1.6e-3, 20
MATRIX, DURATION_S, BAND_PPM = (SIDE, SIDE, 1), ECHOES * ECHO_S, (0.5, 4.2)
START_S = 4e-3  # EPSI reaches most kx only after time zero, which would count against it
SNR, SEEDS = 30.0, (1, 2)  # the defaults were chosen on seed 0
NUISANCE = {"lipid": 10.0, "residual_water": 10.0}
NO_REMOVAL = {"spice.nuisance": False}


def scanned(**changes: Any) -> Simulation:
    protocol: dict[str, Any] = {
        "echoes": ECHOES,
        "averages": 4,
        "points": 512,
        "channels": 4,
        "snr": SNR,
        "ghost": True,
    }
    return spice_scan(MATRIX, fineness=FINENESS, echo_spacing_s=ECHO_S, **protocol | changes)


def coarse(fine: np.ndarray) -> np.ndarray:
    """Means in the scan's voxels: (x, y, ...)."""
    return fine.reshape(SIDE, FINENESS, SIDE, FINENESS, *fine.shape[3:]).mean(axis=(1, 3))


@dataclass(frozen=True, eq=False)
class Image:
    """FIDs (x, y, time) of a scan, judged over the echo train's length and the metabolites' band."""

    scan: Simulation
    fids: np.ndarray
    dwell_s: float

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the voxels, and of each metabolite at unit concentration."""
        samples = np.arange(round(START_S / self.dwell_s), round(DURATION_S / self.dwell_s))
        times_s = self.dwell_s * samples
        ppm = 4.65 + np.fft.fftfreq(len(times_s), self.dwell_s) / self.scan.header.frequency_hz * 1e6
        band = (ppm > BAND_PPM[0]) & (ppm < BAND_PPM[1])
        basis = [s.fid(times_s) for s in self.scan.phantom.species if s.name in CONCENTRATIONS]
        return np.fft.fft(self.fids[..., samples])[..., band], np.fft.fft(basis)[:, band]

    def error(self) -> float:
        (found, basis), brain = self.spectra(), regions(self.scan)["brain"]
        true = np.stack([truth(self.scan)[name][brain] for name in CONCENTRATIONS], axis=1) @ basis
        return float(np.linalg.norm(found[brain] - true) / np.linalg.norm(true))

    def maps(self) -> dict[str, np.ndarray]:
        found, basis = self.spectra()
        return dict(
            zip(CONCENTRATIONS, np.moveaxis((found @ np.linalg.pinv(basis)).real, -1, 0), strict=True)
        )


def truth(scan: Simulation) -> dict[str, np.ndarray]:
    return {name: values[..., 0] for name, values in scan.true_maps().items()}


def regions(scan: Simulation) -> dict[str, np.ndarray]:
    """The voxels that lie wholly in each tissue, and in the brain with its lesion."""
    labels, anatomy = scan.phantom.labels, np.asarray(scan.phantom.anatomy)
    fine = {
        "brain": np.isin(labels, (BRAIN, TUMOUR)),
        "white matter": (labels == BRAIN) & (anatomy > 0.66),
        "grey matter": (labels == BRAIN) & (anatomy > 0.3) & (anatomy <= 0.66),
        "lesion": labels == TUMOUR,
    }
    return {name: coarse(inside) == 1 for name, inside in fine.items()}


def spice(scan: Simulation, settings: dict[str, Any] | None = None) -> Image:
    result = reconstruct(scan, "spice", settings, b0=scan.b0, anatomy=scan.anatomy, sens=scan.sens)
    return Image(scan, result.data.reshape(SIDE, SIDE, -1), result.dwell_s)


def conjugate_phase(scan: Simulation, data: np.ndarray, k: list[np.ndarray], dwell_s: float) -> Image:
    """Fourier reconstruction of (kx, ky, channels, time), with the best coil weights and B0 undone."""
    x, y = (np.exp(2j * np.pi * np.outer(voxel_centres(SIDE), steps)) / SIDE for steps in k)
    sens = coarse(scan.sens.data)
    weights = sens.conj() @ np.linalg.inv(scan.covariance)
    weights /= (weights * sens).sum(axis=-1, keepdims=True)
    fids = np.einsum("xyc,xyct->xyt", weights, np.einsum("xa,yb,abct->xyct", x, y, data, optimize=True))
    cycles = coarse(np.asarray(scan.phantom.b0_hz))[..., None] * dwell_s * np.arange(data.shape[3])
    return Image(scan, fids * np.exp(-2j * np.pi * cycles), dwell_s)


def csi_scan(**changes: Any) -> Simulation:
    """Training data that take the whole scan time, with the same noise in a raw sample as 12 × 12 have."""
    return scanned(training=(CSI_SIDE, CSI_SIDE, 1), snr=SNR * 12 / CSI_SIDE, **changes)


def csi(seed: int) -> Image:
    scan, side = csi_scan(echoes=1, ghost=False, seed=seed), CSI_SIDE
    shots = cast(KSpace, scan.reference)
    data = shots.data.reshape(side, side, shots.channels, -1)
    return conjugate_phase(scan, data, [np.arange(side) - side // 2] * 2, shots.dwell_s)


def epsi(seed: int) -> Image:
    """Two interleaves and three averages, with each kx moved to the time of its echo's first sample."""
    scan = scanned(bipolar=False, echo_shifts=2, averages=3, ghost=False, seed=seed)
    data = scan.signal.data.reshape(SIDE, 2, 3, -1, ECHOES, SIDE).mean(axis=2)
    data = data.transpose(4, 0, 2, 3, 1).reshape(SIDE, SIDE, -1, 2 * ECHOES)
    cycles = np.outer(np.arange(SIDE) * scan.signal.dwell_s, np.fft.fftfreq(4 * ECHOES, ECHO_S / 2))
    data = np.fft.ifft(np.fft.fft(data, 4 * ECHOES) * np.exp(-2j * np.pi * cycles)[:, None, None])
    return conjugate_phase(scan, data[..., : 2 * ECHOES], [np.arange(SIDE) - SIDE // 2] * 2, ECHO_S / 2)


def picture(maps: dict[str, dict[str, np.ndarray]], anatomy: np.ndarray) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots(2, len(maps) + 1)
    axes[0, 0].imshow(anatomy[..., 0].T, cmap="gray")
    axes[0, 0].set_title("Anatomy", fontsize=10)
    for row, (name, top) in zip(axes, (("NAA", 18), ("Cho", 7)), strict=True):
        for panel, (title, values) in zip(row[1:], maps.items(), strict=True):
            shown = panel.imshow(values[name].T, vmin=0, vmax=top, cmap="magma")
            panel.set_title(title if name == "NAA" else "", fontsize=10)
        figure.colorbar(shown, ax=row[-1], label=f"{name}, mM", shrink=0.85)
    for panel in axes.flat:
        panel.set_axis_off()
    figure.savefig(PICTURES / "spice.png", dpi=90)


def row(
    name: str, image: Image | None, maps: dict[str, np.ndarray], where: dict[str, np.ndarray]
) -> list[str]:
    means = [maps["NAA"][where[region]].mean() for region in ("white matter", "grey matter")]
    means += [maps[line][where["lesion"]].mean() for line in ("NAA", "Cho", "Lac")]
    return [name, f"{image.error():.3f}" if image else "", *(f"{m:.2f}" for m in means)]


def compare(seed: int) -> list[str]:
    """SPICE beside CSI, and how removal moves its NAA. The first seed gets a table and a picture."""
    scan = scanned(**NUISANCE, seed=seed)
    where, images = regions(scan), {"CSI": spice(csi_scan(**NUISANCE, seed=seed), {"spice.output": "csi"})}
    if seed == SEEDS[0]:
        images |= {"CSI, no water or lipid": csi(seed), "EPSI, no water or lipid": epsi(seed)}
    images["SPICE"] = dirty = spice(scan, {"spice.replica": False})
    images["SPICE, no water or lipid"] = clean = spice(scanned(seed=seed), NO_REMOVAL)
    if seed == SEEDS[0]:
        maps = {"Truth": truth(scan)} | {name: image.maps() for name, image in images.items()}
        shown = ("Truth", "CSI", "EPSI, no water or lipid", "SPICE")
        picture({name.split(",")[0]: maps[name] for name in shown}, np.asarray(scan.phantom.anatomy))
        print_table(
            "Error in the brain, and regional means in mM",
            ["", "Error", "White NAA", "Grey NAA", "Lesion NAA", "Lesion Cho", "Lesion Lac"],
            (row(name, images.get(name), own, where) for name, own in maps.items()),
        )
    after, before = dirty.maps()["NAA"], clean.maps()["NAA"]
    changes = (after[inside].mean() / before[inside].mean() - 1 for inside in list(where.values())[1:])
    shares = (image.error() / images["CSI"].error() for image in (dirty, clean))
    return [str(seed), *(f"{share:.2f}" for share in shares), *(f"{100 * own:+.1f}" for own in changes)]


def main() -> None:
    print_table(
        "SPICE's error over CSI's, and the change of NAA by water, lipid and their removal in %",
        ["Seed", "Error", "Without water or lipid", "White matter", "Grey matter", "Lesion"],
        [compare(seed) for seed in SEEDS],
    )


if __name__ == "__main__":
    main()
