"""The figures of docs/corrections.md: `python -m benchmarks.validation.corrections [transients] [lipid]`."""

import sys
from dataclasses import replace

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from recon_core.fourier.encoding import grid_encoding_matrix
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Scan, Slab
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import CONCENTRATIONS, brain_phantom
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import coordinates, oblique_axes, refine, smooth_field
from recon_core.phantoms.simulation import simulate
from recon_core.spectral.transients import View, outliers, register

MHZ = 123.25
TIMES = np.arange(1024) * 5e-4


def line(name: str, width_hz: float = 6.0) -> np.ndarray:
    return Resonance(LINES[name], width_hz, MHZ * 1e6, 4.65)(TIMES)


def transients(runs: int = 10, count: int = 64) -> None:
    """SNR is one transient's NAA height over the SD of the real spectrum."""
    clean = np.sum([normal * line(name) for name, (normal, _) in CONCENTRATIONS.items()], axis=0)
    naa = np.abs(np.fft.fft(12 * line("NAA"), 8192)).max()
    aligned, judged = (View(TIMES, ((low - 4.65) * MHZ, -0.65 * MHZ), 0.0) for low in (1.6, 0.5))
    print("SNR | Hz | degrees | height: plain, aligned | false drops | found: lipid, broadened | refused")
    for snr in (50, 10, 5, 3, 1.5):
        rng, rows, refused = np.random.default_rng(1), [], 0
        for _ in range(runs):
            hz = np.linspace(-5, 5, count) + rng.normal(0, 1, count)
            radians = rng.normal(0, np.radians(10), count)
            hz, radians = hz - hz.mean(), radians - radians.mean()
            moved = np.exp(1j * (2 * np.pi * np.outer(hz, TIMES) + radians[:, None]))
            water = 20 * 18 * line("water") * (rng.normal(size=(count, 2)) @ [1, 1j])[:, None] / np.sqrt(2)
            noise = rng.normal(0, naa / snr / np.sqrt(len(TIMES)), (count, len(TIMES), 2)) @ [1, 1j]
            fids = (clean + water) * moved + noise
            if not (drift := register(fids, aligned, 30)):
                refused += 1
                continue
            means = (moved.mean(axis=0), (moved * drift.correction(TIMES)).mean(axis=0))
            heights = [np.abs(np.fft.fft(12 * line("NAA") * mean, 8192)).max() / naa for mean in means]
            false = outliers(fids * drift.correction(TIMES), judged, 4)[0].mean()
            fids[10:13] += 60 * line("lipid", 25)
            fids[40:43] -= clean * moved[40:43] * (1 - np.exp(-np.pi * 12 * TIMES))
            again = register(fids, aligned, 30)
            found = outliers(fids * (again.correction(TIMES) if again else 1), judged, 4)[0]
            errors = np.std(drift.hz - hz), np.degrees(np.std(drift.radians - radians))
            rows.append([*errors, *heights, false, found[10:13].mean(), found[40:43].mean()])
        print(snr, np.mean(rows, axis=0).round(4) if rows else "", refused)


def lipid() -> None:
    """Each species goes through the matrix that the noisy scan gave, so that its own change shows."""
    grid = Grid((22, 28, 1), np.array([176.0, 224, 15]), np.array([4.0, -12, 22]), oblique_axes(-12, 5, 20))
    fine, rng = refine(grid, 5), np.random.default_rng(6)
    patches = np.exp(0.5 * smooth_field(coordinates(fine.shape), rng, 6)).astype(np.float32)
    print("lipid, mask error | method | lipid falls | NAA %: median, 90th centile | lactate % | noise")
    for level, error_mm in ((10, 0), (100, 0), (100, 2), (100, 4), (1000, 2)):
        phantom = brain_phantom(fine, seed=11, heterogeneity=0.2, b0_hz=15, lipid=level)
        species = [
            replace(s, amplitude=s.amplitude * patches) if s.name == "lipid" else s for s in phantom.species
        ]
        phantom = replace(phantom, species=tuple(species))
        scan = simulate(phantom, grid.shape, points=256, dwell_s=1e-3, noise_sd=3.0)
        affine = fine.affine.copy()
        affine[:3, 3] += error_mm * (0.6 * grid.axes[0] + 0.8 * grid.axes[1])
        run = Run(scan.header, Inputs(mask=Volume(phantom.labels, affine, "mask", phantom.label_names)))
        gadget = Chain(Config().setting({"lipid.enabled": True}), run).gadgets[-2]
        cleaned = gadget.on_scan(Scan([Slab(grid, [scan.signal])]))
        if not isinstance(cleaned, Scan) or (mixing := cleaned.slabs[0].mixing) is None:
            raise SystemExit(run.warnings)
        to_image = grid_encoding_matrix(scan.signal.encodes, grid.shape).conj().T / grid.size
        shares = [(phantom.labels == n).reshape(22, 5, 28, 5).mean(axis=(1, 3)).ravel() for n in (1, 2, 3)]
        brain, lesion = shares[0] + shares[1] > 0.9, shares[1] > 0.7
        parts = {
            s.name: simulate(
                replace(phantom, species=(s,)), grid.shape, points=256, dwell_s=1e-3
            ).signal.data[:, 0]
            for s in species
            if s.name in ("lipid", "NAA", "Lac")
        }
        basis = (to_image @ scan.signal.data[:, 0])[shares[2] > 0.25]
        gram = basis.T @ basis.conj()
        l2 = np.linalg.inv(np.eye(256) + 100 * gram / np.linalg.norm(gram, 2)).T
        for name, left, right in (("mask", to_image @ mixing, np.eye(256)), ("L2", to_image, l2)):
            old, new = (
                {n: a @ own @ b for n, own in parts.items()}
                for a, b in ((to_image, np.eye(256)), (left, right))
            )
            naa, lactate = (
                100 * np.abs(np.abs(np.fft.fft(new[n])).max(1) / np.abs(np.fft.fft(old[n])).max(1) - 1)
                for n in ("NAA", "Lac")
            )
            noise = np.linalg.norm(left, axis=1)[brain] * np.sqrt(grid.size)
            falls = np.linalg.norm(old["lipid"][brain]) / np.linalg.norm(new["lipid"][brain])
            figures = [falls, *np.percentile(naa[brain], [50, 90]), np.median(lactate[lesion])]
            print(level, error_mm, name, np.round(figures, 1), np.round([noise.min(), noise.max()], 2))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("transients", "lipid"):
        {"transients": transients, "lipid": lipid}[part]()
