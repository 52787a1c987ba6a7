"""Sparse spectral deconvolution (Bhave, Eslami and Jacob, Magn Reson Med, 2014) and its Tikhonov baseline."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.run import Finding
from gadgets.methods.mask_fit import check_mask_later
from gadgets.methods.method import Method, stack_maps, stack_slabs
from gadgets.methods.sparse.priors import gather_priors
from gadgets.preparing.align import still_series
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.spectra import Spectra
from recon_core.sparse.pipeline import Deconvolved, Options, Priors, memory_needed, reconstruct

WATER_PPM, NAA_PPM, LIPID_PPM, LOWEST_PPM, BRAIN_PPM = 4.65, 2.01, 1.3, 0.55, 3.0
WATER_BAND_PPM = 0.8  # the paper's 100 Hz at 3 T
NARROW_BRAIN_PPM = 2.7  # between NAA and choline, for a band that cannot hold both water and lipid
NARROWEST_PERCENT = 25  # of the brain's voxels, which are not narrowed: enough to hold the ventricles
REMEDY = "Keep less with select.slice"
UNSETTLED = 0.03  # the image's relative change in the solver's last step


@dataclass(frozen=True, eq=False)
class SparseModel(Finding):
    section = "sparse"
    spectra: Spectra
    priors: list[Priors]  # of each slice, as are the results
    results: list[Deconvolved]


class Tikhonov(Method):
    name = "tikhonov"

    class Settings(GadgetSettings):
        smoothness: float = Field(0.2, ge=1e-6, le=1e3)
        search: bool = False
        centre_ppm: float | None = Field(None, ge=-1e3, le=1e3)
        lipid_centre_ppm: float | None = Field(None, ge=-1e3, le=1e3)
        water_band_hz: float | None = Field(None, ge=0)
        lipid_label: int | None = Field(None, ge=1)
        operator: Literal["auto", "dense", "toeplitz"] = "auto"

    def on_scan(self, scan: Scan) -> Spectra:
        shape, first = scan.slabs[0].grid.shape, scan.slabs[0].frames[0]
        if max(shape) == 1 or not np.ptp(first.k, axis=(0, 1)).any():
            raise InputError(
                f"--method {self.name} needs a grid, and this is a single voxel. Use --method csi."
            )
        images, waters, priors, results, slabs = [], [], [], [], []
        for slab in scan.slabs:
            series, water = self._series(slab.frames[0]), slab.water and self._series(slab.water)
            held = 16.0 * scan.grid.size * series.points * (len(slab.frames) + 1)
            require_memory(held + memory_needed(series, shape, 0, "toeplitz"), "The reconstruction", REMEDY)
            known = gather_priors(
                self.run, replace(slab, frames=[series], water=water), self.settings.lipid_label, self.name
            )
            voxels = int(np.sum(known.brain | known.nuisance))
            needed = memory_needed(series, shape, voxels, self.settings.operator)
            require_memory(held + needed, "The reconstruction", REMEDY)
            options, own = self._options(series), self._removable(known)
            mapping = replace(options, noise_map=self.run.whitener is not None)
            solved = [self._solved(series, own, mapping, slab.frames[0])]
            options = replace(
                options, smoothness=solved[0].smoothness, sparsity=solved[0].sparsity, search=False
            )
            solved += [self._solved(self._series(frame), own, options, frame) for frame in slab.frames[1:]]
            images.append(np.array([result.image for result in solved]))
            if water and np.ptp(water.k, axis=(0, 1)).any():
                waters.append(self._water(water, known, options))
            priors.append(known)
            results.append(solved[0])
            slabs.append(
                replace(slab, frames=[series.take(np.array([series.start_s.argmin()]))], water=water)
            )
        if len({image.shape for image in images}) > 1:
            raise InputError("The slices differ in their number of echoes. Use --set select.slice=N.")
        whole = len(waters) == len(slabs) and len({water.shape for water in waters}) == 1
        spectra = self.spectra(
            replace(scan, slabs=slabs, correct_eddy=False),
            scan.grid,
            stack_slabs(images, shape),
            self._steps(priors),
            water=stack_slabs(waters, shape) if whole else None,
        )
        self._judge(results)
        check_mask_later(self.run, scan)
        if noise := [result.noise_sd for result in results if result.noise_sd is not None]:
            spectra = replace(spectra, noise_sd=stack_maps(noise, shape))
        self.run.findings.append(SparseModel(spectra, priors, results))
        return replace(spectra, modelled=results[0].sparsity > 0)

    def _judge(self, results: list[Deconvolved]) -> None:
        self.run.constants["smoothness"] = [result.smoothness for result in results]
        self.run.constants["sparsity"] = [result.sparsity for result in results]
        self.run.quality["solver_change"] = change = max(result.change for result in results)
        if change > UNSETTLED:
            remedy = "sparse.reweightings" if results[0].sparsity else f"{self.name}.smoothness"
            self.run.warn(f"The solver had not settled when it stopped. Raise {remedy}.")

    def _series(self, kspace: KSpace) -> KSpace:
        return still_series(kspace, self.run.header)

    def _solved(self, series: KSpace, priors: Priors, options: Options, raw: KSpace) -> Deconvolved:
        return reconstruct(series, priors, options, self.readout_sd(raw.dwell_s), self.run.progress)

    def _water(self, water: KSpace, priors: Priors, options: Options) -> np.ndarray:
        """The reference at the metabolites' resolution, so that their ratio holds at edges."""
        centres_hz = (options.water_hz, options.centres_hz[1])
        plain = Options(options.smoothness, centres_hz=centres_hz, operator=options.operator)
        return reconstruct(water, priors, plain, progress=self.run.progress).image

    def _removable(self, priors: Priors) -> Priors:
        """The priors with only the decay that is to be deconvolved."""
        return priors

    def _steps(self, priors: list[Priors]) -> list[str]:
        steps = ["Tikhonov-regularised reconstruction"] + ["SENSE coil combination"] * (
            priors[0].sens.shape[1] > 1
        )
        return steps + ["Frequency correction by a field map"] * any(own.b0_hz.any() for own in priors)

    def _options(self, series: KSpace) -> Options:
        header, settings = self.run.header, self.settings
        hz_per_ppm = header.frequency_hz * 1e-6
        half_ppm, proton = 0.5 / series.dwell_s / hz_per_ppm, header.nucleus == "1H"
        brain = lipid = header.centre_ppm
        if proton:
            lipid = float(np.clip(LOWEST_PPM + half_ppm, LIPID_PPM, BRAIN_PPM))
            brain = max(lipid, NARROW_BRAIN_PPM)
        brain = brain if settings.centre_ppm is None else settings.centre_ppm
        lipid = lipid if proton else brain
        lipid = lipid if settings.lipid_centre_ppm is None else settings.lipid_centre_ppm
        band_hz = (
            WATER_BAND_PPM * hz_per_ppm * proton if settings.water_band_hz is None else settings.water_band_hz
        )
        if band_hz * series.dwell_s > 0.8:
            raise InputError(
                f"A water band of {band_hz:.0f} Hz leaves little of the {1 / series.dwell_s:.0f} Hz that "
                f"were sampled. Lower {self.name}.water_band_hz."
            )
        if proton and abs(NAA_PPM - header.centre_ppm) > half_ppm:
            self.run.warn(
                f"NAA lies outside the {2 * half_ppm:.2f} ppm around the transmitter, so the spectra show it "
                "folded by that width."
            )
        self.run.constants["brain_band_ppm"] = [brain - half_ppm, brain + half_ppm]
        self.run.constants["lipid_band_ppm"] = [lipid - half_ppm, lipid + half_ppm]
        self.run.constants["water_band_hz"] = band_hz
        return Options(
            settings.smoothness,
            centres_hz=(header.to_hz(brain), header.to_hz(lipid)),
            water_hz=header.to_hz(WATER_PPM) * proton,
            water_band_hz=band_hz,
            search=settings.search,
            operator=settings.operator,
        )


class Sparse(Tikhonov):
    name = "sparse"

    class Settings(Tikhonov.Settings):
        sparsity: float = Field(0.1, ge=0, le=1e3)
        reweightings: int = Field(8, ge=1, le=1000)
        kept_width_hz: float | None = Field(None, ge=0, le=1e4)

    def _options(self, series: KSpace) -> Options:
        own = self.settings
        return replace(
            super()._options(series), sparsity=own.sparsity, reweightings=own.reweightings, deconvolve=True
        )

    def _removable(self, priors: Priors) -> Priors:
        """Only the decay beyond that of the brain's narrowest lines.

        The rest includes water's own T2, which is not the metabolites'. Taking it out makes their signals
        too large at first, while the solve cannot restore their ends, and fits of that shape read high.
        """
        kept = float(np.percentile(priors.decay_per_s[priors.brain], NARROWEST_PERCENT))
        if self.settings.kept_width_hz is not None:
            kept = min(kept, np.pi * self.settings.kept_width_hz)
        self.run.constants.setdefault("kept_water_width_hz", []).append(kept / np.pi)
        return replace(priors, decay_per_s=np.maximum(priors.decay_per_s - kept, 0))

    def _steps(self, priors: list[Priors]) -> list[str]:
        return ["Sparse spectral deconvolution", *super()._steps(priors)[1:]]
