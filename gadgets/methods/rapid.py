"""RAPID-SI (Bhaduri et al., PLoS ONE 13:e0207015, 2018): as published, or solved jointly with a field map."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.run import Finding
from gadgets.methods.method import FOLDED, Method, coil_steps, stack_maps, stack_slabs
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import is_undersampled
from recon_core.fourier.voxels import Imager
from recon_core.limits import require_memory
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.spectra import Spectra
from recon_core.rapid.field import field_from_water
from recon_core.rapid.pipeline import RapidResult, joint, published

SENSE_THRESHOLD = 0.02


@dataclass(frozen=True, eq=False)
class RapidModel(Finding):
    """The reference and result of the first slice and frame, and the field of all slices."""

    section = "rapid"
    spectra: Spectra
    reference: KSpace
    result: RapidResult
    b0_hz: np.ndarray | None


class Rapid(Method):
    name = "rapid"

    class Settings(GadgetSettings):
        solver: Literal["published", "joint"] | None = None
        order: int | None = Field(None, ge=1, le=64)
        filter: Literal["none", "hamming"] = "none"

    def on_scan(self, scan: Scan) -> Spectra:
        first, shape = scan.slabs[0].frames[0], scan.slabs[0].grid.shape
        if first.moves:
            raise InputError("The readouts are not split yet. Put the partition gadget before collect.")
        self.run.used.add("reference")
        references = [_unencoded(slab) for slab in scan.slabs]
        end = round(float(first.start_s.max()) / first.dwell_s) + first.points
        points = scan.readout_samples or end
        copies = 3 * len(scan.slabs[0].frames) + 4
        require_memory(8 * scan.grid.size * points * copies, "The result", "Keep less with select.slice")
        images, waters, fields = [], [], []
        results: list[list[RapidResult]] = []
        for slab, reference in zip(scan.slabs, references, strict=True):
            sens = slab.sens.on(slab.grid) if slab.sens else None
            b0_hz, vectors = self._field(slab)
            results.append([])
            for frame in slab.frames:
                results[-1].append(self._solve(frame, reference, slab, points, sens, b0_hz, vectors))
                done = sum(map(len, results))
                self.run.progress("Reconstructing", done, len(scan.slabs) * len(slab.frames))
            images.append(np.array([result.image for result in results[-1]], np.complex64))
            if b0_hz is not None:
                fields.append(b0_hz)
                if vectors is not None and (water := self._water(slab, sens, vectors, b0_hz)) is not None:
                    waters.append(water)
        solver = "joint" if fields else "published"
        steps = [f"RAPID-SI, {solver} solver", *coil_steps(scan, "Coil combination")]
        steps += ["Frequency correction by a field map"] * any(field.any() for field in fields)
        steps += [f"k-space filter: {self.settings.filter}"] * (self.settings.filter != "none")
        spectra = self.spectra(
            replace(scan, correct_eddy=False),
            scan.grid,
            stack_slabs(images, shape),
            steps + ["Signal averaging"] * bool(first.repeats.max() > 1),
            water=stack_slabs(waters, shape) if len(waters) == len(images) else None,
            noise_gain=stack_maps([own[0].noise_gain for own in results], shape),
        )
        spectra = replace(spectra, start_s=0.0, modelled=True)
        self._judge([result for own in results for result in own], solver, spectra)
        field = stack_maps(fields, shape) if len(fields) == len(images) else None
        self.run.findings.append(RapidModel(spectra, references[0], results[0][0], field))
        return spectra

    def _field(self, slab: Slab) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The field in Hz (voxels,) if the solve is joint, and the coil vectors of a water reference."""
        if self.settings.solver == "published":
            return None, None
        b0_hz = vectors = None
        if slab.water and len(slab.water.k) > 1:
            if not (self.run.volume("b0") and np.ptp(slab.water.start_s) > 0):
                b0_hz, vectors = field_from_water(slab.water, slab.grid.shape)
        elif slab.water:
            self.run.warn(
                "The water reference is not phase-encoded, so it gives no field map and was not used."
            )
        if b0 := self.run.volume("b0"):
            b0_hz = b0.on(slab.grid, extend=True)
        elif b0_hz is not None and slab.water and np.ptp(slab.water.start_s) > 0:
            self.run.warn(
                "The field map was fitted to a blipped water reference, which can settle on a wrong field. "
                "Check it in the report, or give --b0."
            )
        if b0_hz is None and self.settings.solver == "joint":
            raise InputError("The joint solver needs a field map. Give --b0 or a phase-encoded --water.")
        return b0_hz, vectors

    def _solve(
        self,
        frame: KSpace,
        reference: KSpace,
        slab: Slab,
        points: int,
        sens: np.ndarray | None,
        b0_hz: np.ndarray | None,
        vectors: np.ndarray | None,
    ) -> RapidResult:
        header = self.run.header
        if sens is None and is_undersampled(frame.k[:, 0]):
            self.run.warn(FOLDED)
        options: dict[str, Any] = {
            "frequency_hz": header.frequency_hz,
            "centre_ppm": header.centre_ppm,
            "nucleus": header.nucleus,
            "points": points,
            "order": self.settings.order,
            "filter": self.settings.filter,
            "sens": sens,
            "readout_sd": self.readout_sd(frame.dwell_s),
        }
        if b0_hz is None:
            return published(frame, reference, slab.grid.shape, **options)
        return joint(frame, reference, slab.grid.shape, b0_hz, vectors=vectors, **options)

    def _water(
        self, slab: Slab, sens: np.ndarray | None, vectors: np.ndarray, b0_hz: np.ndarray
    ) -> np.ndarray | None:
        """The image of a plain CSI reference, on the scale of the result and without the field."""
        if slab.water is None or np.ptp(slab.water.start_s) > 0:
            return None
        fourier = Fourier(slab.grid.shape, slab.grid.shape, self.settings.filter)
        imager = Imager(fourier, vectors) if sens is None else Imager(fourier, sens, SENSE_THRESHOLD)
        rewind = np.exp(-2j * np.pi * np.outer(b0_hz, slab.water.times))
        return (imager.water(slab.water) * rewind).astype(np.complex64)

    def _judge(self, results: list[RapidResult], solver: str, spectra: Spectra) -> None:
        misfit = max(float(result.misfit) for result in results)
        self.run.quality |= {
            "rapid_solver": solver,
            "rapid_lines": len(results[0].frequency_hz),
            "rapid_misfit": round(misfit, 3) if np.isfinite(misfit) else None,
        }
        if any(result.poor_fit for result in results):
            remedy = (
                "Check the field map and the reference."
                if solver == "joint"
                else "If B0 varies, give --b0 or --water; crowded lines need a lower R."
            )
            self.run.warn(f"The RAPID-SI model fits the data poorly, so amplitudes may be far off. {remedy}")
        if any(result.faded for result in results):
            self.run.warn(
                "The signal has decayed into the noise in the late partitions, so part of k-space is lost "
                "and amplitudes may be far off. Scan with a shorter readout or more averages."
            )
        if spectra.noise_sd is None:
            self.run.warn(
                "These spectra lie in a fitted subspace, and without a noise scan their error is unknown. "
                "See --noise."
            )


def _unencoded(slab: Slab) -> KSpace:
    if slab.reference is None:
        raise InputError(
            "RAPID-SI needs an unencoded reference FID of each slice, and there is none. "
            "Give --reference FILE, or send it with encoding_space_ref 1."
        )
    central = np.flatnonzero(np.abs(slab.reference.k).max(axis=(1, 2)) < 1e-3)
    if len(central) != 1:
        raise InputError("The reference must hold one FID at k = 0. Give the unencoded FID as --reference.")
    return slab.reference.take(central)
