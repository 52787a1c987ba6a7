"""Sparse deconvolution against Tikhonov on the paper's spiral: `python -m benchmarks.validation.sparse`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from benchmarks.validation.common import PICTURES, print_table, reconstruct
from recon_core.model.kspace import KSpace
from recon_core.model.spectra import Spectra
from recon_core.phantoms.brain import BRAIN, CONCENTRATIONS, SCALP, TUMOUR
from recon_core.phantoms.hardware import channel_noise, noise_covariance
from recon_core.phantoms.phantom import Phantom
from recon_core.phantoms.presets import spiral
from recon_core.phantoms.simulation import Simulation
from recon_core.phantoms.spice import NAA_SINGLET
from recon_core.phantoms.spiral import encode_periods

SIDE, SAMPLES, SNR = 60, 240, 3.0
METHODS, AVERAGES = ("tikhonov", "sparse"), (5, 3, 1)
PEAKS_PPM = {"NAA": 2.008, "Cr": 3.027, "Cho": 3.21}
EXTRA_WIDTHS_HZ = np.arange(-2, 10.1, 0.5)
POINTS = {"NAA": (38, 36), "lipid": (30, 4)}  # a voxel of the brain and one of the scalp


def coarse(fine: np.ndarray) -> np.ndarray:
    """Means in the scan's voxels: (x, y, 1, ...)."""
    step = len(fine) // SIDE
    return fine.reshape(SIDE, step, SIDE, step, *fine.shape[2:]).mean(axis=(1, 3))


def averaged(clean: Simulation, averages: int, noise: bool = True) -> Simulation:
    """The mean of so many averages, and one of the water.

    Without `noise`, only the noise readouts have any.
    """
    rng, water = np.random.default_rng(0), cast(KSpace, clean.water)
    one = noise_covariance(water.channels) * (NAA_SINGLET / SNR) ** 2 * len(water.data) * SAMPLES

    def noisy(shots: KSpace, covariance: np.ndarray) -> KSpace:
        return replace(shots, data=shots.data + channel_noise(covariance, len(shots.data), shots.points, rng))

    return replace(
        clean,
        noise=channel_noise(one / averages, 8, 1024, rng),
        water=noisy(water, one),
        signal=noisy(clean.signal, one / averages) if noise else clean.signal,
    )


def full_width(profile: np.ndarray, peak: int) -> float:
    """At half of `profile[peak]`, in samples, by linear interpolation."""
    width = 0.0
    for side in (profile[peak:] / profile[peak], profile[peak::-1] / profile[peak]):
        below = int(np.argmax(side < 0.5))
        width += below - (0.5 - side[below]) / (side[below - 1] - side[below]) if below else len(side)
    return width


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstruction, judged in the voxels that lie wholly in the brain."""

    scan: Simulation
    spectra: Spectra

    @cached_property
    def brain(self) -> np.ndarray:
        return coarse(np.isin(self.scan.phantom.labels, (BRAIN, TUMOUR)))[..., 0] == 1

    @cached_property
    def fids(self) -> np.ndarray:
        """(x, y, time), without the array's receive profile, which every combination of coils keeps."""
        sens = coarse(self.scan.sens.data)[:, :, 0]
        power = np.sum(sens.conj() @ np.linalg.inv(noise_covariance(sens.shape[2])) * sens, axis=-1).real
        return self.spectra.data[0, :, :, 0] / np.sqrt(power)[..., None]

    def spectrum(self, ppm: float, offsets_hz: np.ndarray) -> np.ndarray:
        """The real part around a shift, wherever it folds to: (x, y, offsets)."""
        waves = np.exp(-2j * np.pi * np.outer(self.spectra.times, self.spectra.to_hz(ppm) + offsets_hz))
        waves[0] /= 2
        return (self.fids @ waves).real

    @cached_property
    def fitted(self) -> dict[str, np.ndarray]:
        """Complex amplitudes of the true signals, with the extra line width that fits each voxel best."""
        species, times_s = self.scan.phantom.species, self.spectra.times
        fids, basis = self.fids, np.array([s.fid(times_s) for s in species])
        trials = [basis * np.exp(-np.pi * hz * times_s) for hz in EXTRA_WIDTHS_HZ]
        amplitudes = np.array([fids @ np.linalg.pinv(trial) for trial in trials])
        misfits = [np.linalg.norm(fids - a @ t, axis=-1) for a, t in zip(amplitudes, trials, strict=True)]
        best = np.take_along_axis(amplitudes, np.argmin(misfits, axis=0)[None, ..., None], axis=0)[0]
        return {s.name: best[..., number] for number, s in enumerate(species)}

    def integrated(self, name: str) -> np.ndarray:
        """The paper's map, of five bins around the peak, scaled to the truth's mean."""
        area = self.spectrum(PEAKS_PPM[name], np.arange(-2, 3) * 2.325).sum(axis=-1)
        return area * self.true(name)[self.brain].mean() / area[self.brain].mean()

    def true(self, name: str) -> np.ndarray:
        return self.scan.true_maps()[name][..., 0]

    def error(self, name: str, values: np.ndarray) -> float:
        true = self.true(name)[self.brain]
        return float(100 * np.linalg.norm(values[self.brain] - true) / np.linalg.norm(true))

    def cells(self) -> list[str]:
        peaks = [self.error(name, self.integrated(name)) for name in PEAKS_PPM]
        spectra = replace(self.spectra, data=self.spectra.data[..., 1:], start_s=self.spectra.times[1])
        later = Result(self.scan, spectra).fitted
        fits = [[self.error(name, fit[name].real) for name in PEAKS_PPM] for fit in (self.fitted, later)]
        normal = coarse(self.scan.phantom.labels == BRAIN)[..., 0] == 1
        lines = self.spectrum(PEAKS_PPM["NAA"], np.arange(-120, 121) / 4)[normal]
        widths_hz = [full_width(line, 100 + int(line[100:141].argmax())) / 4 for line in lines]
        lipid = np.sqrt(np.mean(np.abs(later["lipid"][self.brain]) ** 2)) / CONCENTRATIONS["NAA"][0]
        bias = [
            100 * (self.fitted[name].real[self.brain].mean() / self.true(name)[self.brain].mean() - 1)
            for name in PEAKS_PPM
        ]
        groups = (peaks, *fits, bias, np.percentile(widths_hz, [50, 95]).tolist(), [100 * lipid])
        return [" / ".join(f"{value:.1f}" for value in group) for group in groups]


def with_points(scan: Simulation) -> Simulation:
    """The scan with one voxel's NAA raised by half, and as much lipid added to another."""
    phantom, shots, species = scan.phantom, scan.signal, []
    if phantom.mask.data[tuple(2 * np.array(POINTS["lipid"]))] != SCALP:
        raise ValueError("The lipid point must lie in the scalp.")
    for one in (s for s in phantom.species if s.name in POINTS):
        amplitude = np.zeros(scan.grid.shape, np.float32)
        amplitude[POINTS[one.name]] = CONCENTRATIONS["NAA"][0] / 2
        species.append(replace(one, amplitude=amplitude))
    rate = coarse(phantom.rate_per_s)
    points = Phantom(scan.grid, coarse(phantom.labels), {}, tuple(species), phantom.frequency_hz)
    points = replace(points, b0_hz=rate.imag / (2 * np.pi), broadening_hz=-rate.real / np.pi)
    paths, echoes, period_s = shots.k[:, :SAMPLES], shots.points // SAMPLES, SAMPLES * shots.dwell_s
    added = encode_periods(
        points, scan.grid.shape, paths, echoes, period_s, np.zeros(1), coarse(scan.sens.data)
    )
    return replace(scan, signal=replace(shots, data=shots.data + added.data))


def point_widths(before: Result, after: Result) -> list[str]:
    change = replace(after, spectra=replace(after.spectra, data=after.spectra.data - before.spectra.data))
    cells = []
    for (x, y), ppm in zip(POINTS.values(), (PEAKS_PPM["NAA"], 1.3), strict=True):
        image = change.spectrum(ppm, np.arange(-2, 3) * 2.325).sum(axis=-1)
        cells.append(f"{full_width(image[:, y], x):.2f} × {full_width(image[x], y):.2f}")
    return cells


def picture(results: dict[tuple[str, str], Result]) -> None:
    shown = {f"{method}, {n} av.": results[n, method] for n in ("5", "1") for method in METHODS}
    first = next(iter(shown.values()))
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for row, (name, top) in zip(figure.subplots(2, 5), (("NAA", 18), ("Cho", 7)), strict=True):
        maps = {"Truth": first.true(name)} | {title: one.integrated(name) for title, one in shown.items()}
        for panel, (title, values) in zip(row, maps.items(), strict=True):
            image = panel.imshow(
                np.where(first.brain, values, 0).T[6:-4, 5:-5], vmin=0, vmax=top, cmap="magma"
            )
            panel.set_title(title if name == "NAA" else "", fontsize=10)
            panel.set_axis_off()
        figure.colorbar(image, ax=row[-1], label=f"{name}, mM", shrink=0.85)
    figure.savefig(PICTURES / "sparse.png", dpi=90)


def main() -> None:
    clean, results = spiral(averages=1, snr=None), {}

    def row(case: str, scan: Simulation, method: str) -> list[str]:
        results[case, method] = Result(scan, reconstruct(scan, method))
        return [case, f"`{method}`", *results[case, method].cells()]

    quiet = averaged(clean, AVERAGES[0], noise=False)
    scans = {str(n): averaged(clean, n) for n in AVERAGES} | {"No noise": quiet}
    columns = ["Averages", "Method", "Peak maps, %", "Fit, %", "Later fit, %", "Bias, %"]
    columns += ["NAA width, Hz", "Lipid, %"]

    def overdone() -> Iterator[list[str]]:
        result = Result(scans["5"], reconstruct(scans["5"], "sparse", {"sparse.kept_width_hz": 5}))
        yield ["5", "`sparse`, `kept_width_hz=5`", *result.cells()]

    defaults = (row(case, scan, method) for case, scan in scans.items() for method in METHODS)
    rows: Iterator[list[str]] = chain(defaults, overdone())
    print_table("Errors of NAA / Cr / Cho; median / 95th percentile of the width", columns, rows)
    picture(results)

    marked = with_points(quiet)
    rows = (
        [f"`{m}`", *point_widths(results["No noise", m], Result(marked, reconstruct(marked, m)))]
        for m in METHODS
    )
    print_table("Point response at half height, in voxels", ["Method", "Brain", "Scalp"], rows)


if __name__ == "__main__":
    main()
