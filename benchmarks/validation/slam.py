"""The compartment methods against Zhang et al. (2013), against Monte Carlo, and on a real scan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.validation import slam_cardiac
from benchmarks.validation.common import print_table, reconstruct
from recon_core.model.geometry import voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import BRAIN, SCALP, TUMOUR, brain_phantom
from recon_core.phantoms.hardware import channel_noise, coil_sensitivities
from recon_core.phantoms.phantom import Phantom, coordinates, refine, smooth_field
from recon_core.phantoms.presets import BRAIN_GRID, cardiac
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulate

CONTRALATERAL = 4
SIXTH = (13, 11, 1)
SENSE_ENCODES = full_encodes((5, 5, 1)) * (3, 2, 1)
PEAKS_PPM = {"NAA": 2.008, "Cho": 3.21, "Cr": 3.027}
HALF_WIDTH_PPM = 0.07
Rows = Iterator[list[str]]


def with_contralateral(labels: np.ndarray) -> np.ndarray:
    """The tumour's mirror image across the midline becomes a compartment of its own."""
    return np.where((labels[:, ::-1] == TUMOUR) & (labels == BRAIN), CONTRALATERAL, labels).astype(np.uint8)


def leakage() -> Rows:
    """Time sample j holds a unit source in voxel j alone, so the chain's output is the dSRF itself."""
    phantom = brain_phantom(BRAIN_GRID)
    labels = np.where(phantom.labels == TUMOUR, BRAIN, phantom.labels)
    labels[18:23, 7:11] = TUMOUR
    labels = with_contralateral(labels)
    head = np.maximum.accumulate(labels > 0) & np.maximum.accumulate(labels[::-1] > 0)[::-1]
    coils = coil_sensitivities(BRAIN_GRID.shape, 32) * head[..., None]
    # Measured maps are not perfectly smooth. Without that the encoding has no full rank in single precision.
    coils *= 1 + 0.01 * np.random.default_rng(0).normal(size=(*coils.shape, 2)).view(complex)[..., 0]
    mask, sens = Volume(labels, BRAIN_GRID.affine, "mask"), Volume(coils, BRAIN_GRID.affine, "sens")
    empty = simulate(phantom, BRAIN_GRID.shape, points=1)
    order = (TUMOUR, CONTRALATERAL, BRAIN, SCALP, 0)
    yield ["Voxels", *(str(np.sum(labels == label)) for label in order)]
    for name, method, sense, threshold in (
        ("SLAM", "slam", False, 0.02),
        ("SLAM*", "slam-star", False, 0.02),
        ("SENSE SLAM", "slam", True, 0.02),
        ("SENSE SLAM*, 2%", "slam-star", True, 0.02),
        ("SENSE SLAM*, 0%", "slam-star", True, 0.0),
    ):
        k = SENSE_ENCODES if sense else full_encodes(SIXTH)
        waves = np.exp(-2j * np.pi * k @ voxel_positions(BRAIN_GRID.shape).T)[:, None]
        data = waves * (coils.reshape(labels.size, -1).T if sense else 1)
        scan = replace(empty, signal=KSpace.phase_encoded(data.astype(np.complex64), k, 1e-3))
        result = reconstruct(
            scan, method, {"slam.threshold": threshold}, mask=mask, sens=sens if sense else None
        )
        parts = [result.fids[0, TUMOUR, labels.ravel() == label] for label in order]
        yield [name, *(f"{round(float(p.sum().real), 3) + 0:.3f} ({np.abs(p).sum():.2f})" for p in parts)]


def peak_areas(spectra: Spectra, fids: np.ndarray) -> np.ndarray:
    """Integrals of the real spectrum over each peak: (FIDs, peaks)."""
    points = 4 * spectra.points
    real = np.fft.fftshift(np.fft.fft(fids, points), axes=-1).real - fids[:, :1].real / 2
    return real @ (np.abs(spectra.ppm(points)[:, None] - list(PEAKS_PPM.values())) <= HALF_WIDTH_PPM)


def with_patchy_lipid(phantom: Phantom, seed: int) -> Phantom:
    """Saturation bands leave lipid in patches: it is scaled by exp(a smooth field of unit variance)."""
    patches = np.exp(smooth_field(coordinates(phantom.grid.shape), np.random.default_rng([seed, 2]), 3))
    species = (
        replace(s, amplitude=s.amplitude * patches) if s.name == "lipid" else s for s in phantom.species
    )
    return replace(phantom, species=tuple(species))


def agreement(phantoms: int = 16) -> Rows:
    """Peak areas from a sixth of the encodes, over those of the CSI compartment means from all."""
    regions = [TUMOUR, CONTRALATERAL, BRAIN]
    ratios: dict[str, list[np.ndarray]] = {"slam-star": [], "slam": []}
    for seed in range(phantoms):
        phantom = brain_phantom(refine(BRAIN_GRID, 3), seed=seed, heterogeneity=0.15, lipid=5.0)
        phantom = replace(with_patchy_lipid(phantom, seed), labels=with_contralateral(phantom.labels))
        scan = simulate(phantom, BRAIN_GRID.shape, dwell_s=1e-3, noise_sd=5.0, seed=seed)
        csi = reconstruct(scan, "csi")
        for method, found in ratios.items():
            result = reconstruct(scan, method, {"select.central": SIXTH}, mask=scan.mask)
            assert result.compartments
            image = result.compartments.image.ravel()
            means = np.array([csi.fids[0, image == label].mean(axis=0) for label in regions])
            found.append(peak_areas(result, result.fids[0, regions]) / peak_areas(csi, means))
    for method, found in ratios.items():
        name, percent = method.upper().replace("-STAR", "*"), 100 * np.array(found)
        for region, values in zip(
            ("all three", "tumour", "contralateral", "rest of the brain"),
            (percent.reshape(-1, len(PEAKS_PPM)), *percent.swapaxes(0, 1)),
            strict=True,
        ):
            yield [name, region, *(f"{peak.mean():.1f} ± {peak.std(ddof=1):.1f}" for peak in values.T)]


def noise_ratios(scan: Simulation, method: str, sens: Volume | None, draws: int = 12) -> np.ndarray:
    """Each compartment's predicted SD over its SD between scans that differ only in fresh noise.

    Row 0 is after taking out each scan's own complex gain, and row 1 is the whole scatter.
    """
    rng = np.random.default_rng(0)
    shots, _, points = scan.signal.data.shape
    results = []
    for _ in range(draws):
        data = scan.signal.data + channel_noise(scan.covariance, shots, points, rng)
        noise = channel_noise(scan.covariance, 16, points, rng)
        noisy = replace(scan, signal=replace(scan.signal, data=data), noise=noise)
        results.append(reconstruct(noisy, method, mask=scan.mask, sens=sens))
    fids = np.array([result.fids[0] for result in results], complex)
    mean = fids.mean(axis=0)
    gains = np.sum(fids * mean.conj(), axis=-1, keepdims=True) / np.sum(
        np.abs(mean) ** 2, axis=-1, keepdims=True
    )
    predicted = np.mean([np.asarray(result.noise_sd) for result in results], axis=0)
    scatter = [np.sum(np.abs(fids - g * mean) ** 2, axis=0).mean(axis=-1) / (draws - 1) for g in (gains, 1)]
    return predicted / np.sqrt(scatter)


def noise() -> Rows:
    phantom, preset = brain_phantom(refine(BRAIN_GRID, 2), lipid=5.0), cardiac()

    def head(k: np.ndarray, channels: int) -> Simulation:
        clean = simulate(phantom, BRAIN_GRID.shape, k, channels=channels)
        noisy = simulate(phantom, BRAIN_GRID.shape, k, channels=channels, points=1, noise_sd=5.0)
        return replace(clean, covariance=noisy.covariance)

    heart = simulate(preset.phantom, preset.grid.shape, preset.signal.encodes, sens=preset.sens.data)
    heart = replace(heart, covariance=preset.covariance)
    sense = head(SENSE_ENCODES, 32)
    for name, scan, sens in (
        ("Heart, 396 weighted readouts, one channel", heart, None),
        ("Brain, 13 × 11, 8 channels by WSVD", head(full_encodes(SIXTH), 8), None),
        ("Brain, 25 encodes, 32 channels by SENSE", sense, sense.sens),
    ):
        ratios = [noise_ratios(scan, method, sens) for method in ("slam", "slam-star", "slim")]
        yield [
            name,
            *(
                "{:.3f} – {:.3f} ({:.2f})".format(*np.sort(noise)[[0, -1]], whole.min())
                for noise, whole in ratios
            ),
        ]


def main() -> None:
    print_table(
        "Sums of the tumour's dSRF (and of |dSRF|)",
        ["", "Tumour", "Contralateral", "Brain", "Scalp", "Background"],
        leakage(),
    )
    print_table("Per cent of CSI, mean ± SD", ["Method", "Compartments", *PEAKS_PPM], agreement())
    print_table("Predicted noise over Monte Carlo", ["Scan", "SLAM", "SLAM*", "SLIM"], noise())
    slam_cardiac.main()


if __name__ == "__main__":
    main()
