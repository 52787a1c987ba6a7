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
from gadgets.methods.sparse.reference import ONLY_NOISE, Reference
from gadgets.preparing.align import still_series
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.spectra import Spectra
from recon_core.sparse.calibration.lines import NARROWEST_PERCENT, WaterLines
from recon_core.sparse.pipeline import Deconvolved, Options, Priors, memory_needed, reconstruct
from recon_core.spectral.eddy import phasor

WATER_PPM, NAA_PPM, LIPID_PPM, LOWEST_PPM, BRAIN_PPM = 4.65, 2.01, 1.3, 0.55, 3.0
WATER_BAND_PPM = 0.8  # the paper's 100 Hz at 3 T
NARROW_BRAIN_PPM = 2.7  # between NAA and choline, for a band that cannot hold both water and lipid
VOXELS_MM = (4.0, 10.0)  # between which the default smoothness falls as voxels grow, lest lesions blur
REMEDY = "Keep less with select.slice"
NO_FIELD = "There is no field map, so B0 stays in the spectra. Give --b0, or a --water that is long enough."
FIELD_FROM_PHASE = "There is no field map, so B0 was removed only as far as a short water reference shows it."
MAPS_OF_NOISE = (
    "The water reference is within its noise, so any field map, sensitivities and supports from it are noise "
    "too. Check --water, or give --b0, --sens and --mask."
)
SMOOTHED, DECONVOLVED = "Tikhonov-regularised reconstruction", "Sparse spectral deconvolution"
UNSETTLED = 0.03  # the image's relative change in the solver's last step


@dataclass(frozen=True, eq=False)
class SparseModel(Finding):
    section = "sparse"
    spectra: Spectra
    priors: list[Priors]  # of each slice, as are the results
    results: list[Deconvolved]


@dataclass(frozen=True, eq=False)
class Slice:
    slab: Slab  # with the times of the result
    priors: Priors
    result: Deconvolved  # of the first frame
    image: np.ndarray  # (frames, voxels, time)
    water: np.ndarray | None
    reference: Reference


class Tikhonov(Method):
    name = "tikhonov"
    smoothness = 0.2  # the default for small voxels

    class Settings(GadgetSettings):
        smoothness: float | None = Field(None, ge=1e-6, le=1e3)
        search: bool = False
        centre_ppm: float | None = Field(None, ge=-1e3, le=1e3)
        lipid_centre_ppm: float | None = Field(None, ge=-1e3, le=1e3)
        water_band_hz: float | None = Field(None, ge=0)
        smooth_water: bool = True
        lipid_label: int | None = Field(None, ge=1)
        operator: Literal["auto", "dense", "toeplitz"] = "auto"

    def on_scan(self, scan: Scan) -> Spectra:
        shape, first = scan.slabs[0].grid.shape, scan.slabs[0].frames[0]
        if max(shape) == 1 or not np.ptp(first.k, axis=(0, 1)).any():
            raise InputError(
                f"--method {self.name} needs a grid, and this is a single voxel. Use --method csi."
            )
        slices = [self._slice(scan, slab) for slab in scan.slabs]
        if len({own.image.shape for own in slices}) > 1:
            raise InputError("The slices differ in their number of echoes. Use --set select.slice=N.")
        priors, results = [own.priors for own in slices], [own.result for own in slices]
        waters = [own.water for own in slices if own.water is not None]
        whole = len(waters) == len(slices) and len({water.shape for water in waters}) == 1
        spectra = self.spectra(
            replace(scan, slabs=[own.slab for own in slices], correct_eddy=self._corrected(scan, slices)),
            scan.grid,
            stack_slabs([own.image for own in slices], shape),
            self._steps(priors),
            water=stack_slabs(waters, shape) if whole else None,
        )
        if spectra.water:  # which is smoothed, and never deconvolved
            steps = tuple(SMOOTHED if step == DECONVOLVED else step for step in spectra.water.steps)
            spectra = replace(spectra, water=replace(spectra.water, steps=steps))
        self._judge(results)
        check_mask_later(self.run, scan)
        if noise := [result.noise_sd for result in results if result.noise_sd is not None]:
            spectra = replace(spectra, noise_sd=stack_maps(noise, shape))
        self.run.findings.append(SparseModel(spectra, priors, results))
        return replace(spectra, modelled=results[0].sparsity > 0)

    def _slice(self, scan: Scan, slab: Slab) -> Slice:
        shape, settings = slab.grid.shape, self.settings
        series, water = self._series(slab.frames[0]), slab.water and self._series(slab.water)
        held = 16.0 * scan.grid.size * series.points * (len(slab.frames) + 1)
        require_memory(held + memory_needed(series, shape, 0, "toeplitz"), "The reconstruction", REMEDY)
        slab, raw = replace(slab, frames=[series], water=water), slab.frames
        known, has_field = gather_priors(self.run, slab, settings.lipid_label, self.name)
        needed = memory_needed(series, shape, int(np.sum(known.brain | known.nuisance)), settings.operator)
        require_memory(held + needed, "The reconstruction", REMEDY)

        options = self._options(series, slab.grid)
        reference = Reference.of(self.run, water, known, options)
        if reference.flaw == ONLY_NOISE:
            self.run.warn(MAPS_OF_NOISE)
        priors = known
        if scan.correct_eddy and reference.lines:
            priors = replace(known, eddy=reference.lines.phase(scan.repair_jumps))
        if not has_field:
            self.run.warn(FIELD_FROM_PHASE if priors.eddy else NO_FIELD)
        own = self._removable(priors, reference.lines)
        first = self._solved(series, own, replace(options, noise_map=self.run.whitener is not None), raw[0])
        chosen = replace(options, smoothness=first.smoothness, sparsity=first.sparsity, search=False)
        later = [self._solved(self._series(frame), own, chosen, frame).image for frame in raw[1:]]

        image = reference.image
        if chosen.smoothness != options.smoothness:
            image = Reference.of(self.run, water, known, chosen).image
        if image is not None and priors.eddy:
            image = image * phasor(-priors.eddy.values)
        earliest = replace(slab, frames=[series.take(np.array([series.start_s.argmin()]))])
        return Slice(earliest, priors, first, np.array([first.image, *later]), image, reference)

    def _corrected(self, scan: Scan, slices: list[Slice]) -> bool:
        """Whether eddy currents were corrected. Says where they were to be, and were not."""
        if not scan.correct_eddy:
            self.warn_without_ecc(scan)
            return False
        found = [own.reference.lines for own in slices if own.reference.lines]
        self.run.quality["eddy_current_voxels"] = sum(int(lines.measured.sum()) for lines in found)
        for number, own in enumerate(slices):
            if flaw := own.reference.flaw:
                self.run.warn(
                    f"Eddy currents were not corrected{f' in slice {number}' * bool(found)}: {flaw}."
                )
        if not found:
            self.run.constants["eddy_currents"] = f"not corrected here: {slices[0].reference.flaw}"
        return bool(found)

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

    def _removable(self, priors: Priors, lines: WaterLines | None) -> Priors:
        """The priors with only the decay that is to be deconvolved."""
        return priors

    def _steps(self, priors: list[Priors]) -> list[str]:
        steps = [SMOOTHED] + ["SENSE coil combination"] * (priors[0].sens.shape[1] > 1)
        return steps + ["Frequency correction by a field map"] * any(own.b0_hz.any() for own in priors)

    def _options(self, series: KSpace, grid: Grid) -> Options:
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
        voxel_mm = min(fov / n for fov, n in zip(grid.fov_mm.tolist(), grid.shape, strict=True) if n > 1)
        return Options(
            settings.smoothness or self.smoothness * VOXELS_MM[0] / float(np.clip(voxel_mm, *VOXELS_MM)),
            centres_hz=(header.to_hz(brain), header.to_hz(lipid)),
            water_hz=header.to_hz(WATER_PPM) * proton,
            water_band_hz=band_hz,
            smooth_water=settings.smooth_water,
            search=settings.search,
            operator=settings.operator,
        )


class Sparse(Tikhonov):
    name = "sparse"
    smoothness = 0.15  # less, as line shapes weaken the data's term against it

    class Settings(Tikhonov.Settings):
        sparsity: float = Field(0.1, ge=0, le=1e3)
        reweightings: int = Field(8, ge=1, le=1000)
        kept_width_hz: float | None = Field(None, ge=0, le=1e4)

    def _options(self, series: KSpace, grid: Grid) -> Options:
        own = self.settings
        return replace(
            super()._options(series, grid),
            sparsity=own.sparsity,
            reweightings=own.reweightings,
            deconvolve=True,
        )

    def _removable(self, priors: Priors, lines: WaterLines | None) -> Priors:
        """Only the decay beyond that of the brain's narrowest lines.

        The rest includes water's own T2, which is not the metabolites'. Taking it out makes their signals
        too large at first, while the solve cannot restore their ends, and fits of that shape read high.
        """
        measured = priors.decay_per_s.any() and not self.run.volume("t2star")
        if measured and not lines:
            self.run.warn("The water reference is too weak or too short, so lines are not narrowed by it.")
            priors = replace(priors, decay_per_s=np.zeros_like(priors.decay_per_s))
        kept = narrowest = float(np.percentile(priors.decay_per_s[priors.brain], NARROWEST_PERCENT))
        if self.settings.kept_width_hz is not None:
            kept = min(kept, np.pi * self.settings.kept_width_hz)
        self.run.constants.setdefault("kept_water_width_hz", []).append(kept / np.pi)
        dephasing = None
        if measured and lines:
            own = lines.dephasing(priors.eddy)
            dephasing = replace(own, values=own.values * np.exp((kept - narrowest) * own.times_s))
        return replace(priors, decay_per_s=np.maximum(priors.decay_per_s - kept, 0), dephasing=dephasing)

    def _steps(self, priors: list[Priors]) -> list[str]:
        return [DECONVOLVED, *super()._steps(priors)[1:]]
