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
from recon_core.fourier.encoding import GridEncoding, central_encodes, is_undersampled
from recon_core.fourier.voxels import FAINT_SENSITIVITY, Imager
from recon_core.limits import require_memory
from recon_core.model.geometry import voxel_positions
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.spectra import Spectra
from recon_core.rapid.doubts import MOST_DEPHASED, MOST_LIPID
from recon_core.rapid.eddy import EddyPhase
from recon_core.rapid.field import field_from_water
from recon_core.rapid.pipeline import RapidResult, joint, published
from recon_core.rapid.turns import Turns
from recon_core.spectral.eddy import phasor

LAYERS = np.linspace(-0.4, 0.4, 5)  # of a slice's thickness, at which the field map is read


@dataclass(frozen=True, eq=False)
class Known:
    """What the maps and the water reference tell of one slab."""

    sens: np.ndarray | None
    water: KSpace | None = None  # if it is plain CSI
    b0_hz: np.ndarray | None = None  # (voxels, layers), if the solve is joint
    vectors: np.ndarray | None = None  # the water's coil vectors
    eddy: EddyPhase | None = None

    def phased_sens(self) -> np.ndarray | float:
        """The turn (voxels, 1) after which the water starts real under `sens`, as part of the correction."""
        if self.sens is None or self.vectors is None or self.eddy is None:
            return 1.0
        return phasor(np.angle(np.sum(self.vectors.conj() * self.sens, axis=1, keepdims=True)))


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
        knowns = self._with_eddies(scan, [self._known(slab) for slab in scan.slabs])
        for slab, reference, known in zip(scan.slabs, references, knowns, strict=True):
            results.append([])
            for frame in slab.frames:
                results[-1].append(self._solve(frame, reference, slab, points, known))
                done = sum(map(len, results))
                self.run.progress("Reconstructing", done, len(scan.slabs) * len(slab.frames))
            turn = known.phased_sens()
            images.append(np.array([result.image * turn for result in results[-1]], np.complex64))
            if known.b0_hz is not None:
                fields.append(known.b0_hz.mean(axis=1))
            if (water := self._water(slab, known)) is not None:
                waters.append((water * turn).astype(np.complex64))
        solver = "joint" if fields else "published"
        steps = [f"RAPID-SI, {solver} solver", *coil_steps(scan, "Coil combination")]
        steps += ["Frequency correction by a field map"] * any(field.any() for field in fields)
        steps += [f"k-space filter: {self.settings.filter}"] * (self.settings.filter != "none")
        spectra = self.spectra(
            replace(scan, correct_eddy=knowns[0].eddy is not None),
            scan.grid,
            stack_slabs(images, shape),
            steps + ["Signal averaging"] * bool(first.repeats.max() > 1),
            water=stack_slabs(waters, shape) if len(waters) == len(images) else None,
            noise_gain=stack_maps([own[0].noise_gain for own in results], shape),
        )
        spectra = replace(spectra, start_s=0.0, modelled=True)
        if spectra.noise_sd is not None:
            ratios = [own[0].fit_gain / np.maximum(own[0].noise_gain, 1e-300) for own in results]
            spectra = replace(spectra, fit_noise_sd=spectra.noise_sd * stack_maps(ratios, shape))
        self._judge([result for own in results for result in own], solver, spectra)
        field = stack_maps(fields, shape) if len(fields) == len(images) else None
        self.run.findings.append(RapidModel(spectra, references[0], results[0][0], field))
        return spectra

    def _known(self, slab: Slab) -> Known:
        sens, water, vectors = slab.sens.on(slab.grid) if slab.sens else None, slab.water, None
        encoded = water is not None and len(water.k) > 1
        blipped = water is not None and encoded and np.ptp(water.start_s) > 0
        if water and encoded and not blipped:
            water = self._unfolded(water, slab, sens)
        plain = water if encoded and not blipped else None
        if self.settings.solver == "published":
            if plain:
                self.run.warn("The published solver gives no water spectra, which concentrations need.")
            return Known(sens, plain)
        b0, b0_hz = self.run.volume("b0"), None
        if slab.water and not encoded:
            self.run.warn(
                "The water reference is not phase-encoded, so it gives no field map and was not used."
            )
        elif water and not (b0 and blipped):
            b0_hz, vectors = field_from_water(water, slab.grid.shape)
            b0_hz = b0_hz[:, None]
        if b0:
            u, layers = voxel_positions(slab.grid.shape), LAYERS if slab.grid.shape[2] == 1 else [0.0]
            b0_hz = np.column_stack([b0.at(slab.grid, u + np.array([0, 0, z]), extend=True) for z in layers])
        elif blipped:
            self.run.warn(
                "The field map was fitted to a blipped water reference, which can settle on a wrong field. "
                "Check it in the report, or give --b0."
            )
        if b0_hz is None and self.settings.solver == "joint":
            raise InputError("The joint solver needs a field map. Give --b0 or a phase-encoded --water.")
        return Known(sens, plain, b0_hz, vectors)

    def _unfolded(self, water: KSpace, slab: Slab, sens: np.ndarray | None) -> KSpace | None:
        """A plain reference with any skipped encodes filled in by SENSE."""
        if not is_undersampled(water.encodes):
            return water
        if sens is None:
            self.run.warn(f"The water reference was not used. Its {FOLDED}")
            return None
        shape, k = slab.grid.shape, central_encodes(slab.grid.shape)
        image = Imager(Fourier(shape, shape), sens, FAINT_SENSITIVITY).water(water)
        data = np.stack([GridEncoding(k, shape).forward(image * own[:, None]) for own in sens.T], axis=1)
        return KSpace(data, k[:, None], np.full(len(k), water.start_s[0]), np.ones(len(k)), water.dwell_s)

    def _with_eddies(self, scan: Scan, knowns: list[Known]) -> list[Known]:
        """All slabs are corrected or none is, so that the record holds for all."""
        constants, header = self.run.constants, self.run.header
        if not scan.correct_eddy:
            self.warn_without_ecc(scan)
            return knowns
        eddies, water_hz = [], header.to_hz(4.65) if header.nucleus == "1H" else 0.0
        for slab, known in zip(scan.slabs, knowns, strict=True):
            b0_hz = np.zeros(slab.grid.size) if known.b0_hz is None else known.b0_hz.mean(axis=1)
            water = known.water
            eddies.append(EddyPhase.of(water, slab.grid.shape, b0_hz, water_hz) if water else None)
        if not all(eddies):
            reason = "is too weak" if all(own.water for own in knowns) else "is no plain CSI"
            constants["eddy_currents"] = f"not corrected here: the water reference {reason}"
            self.run.warn(f"Eddy currents were not corrected: the water reference {reason}.")
            return knowns
        if knowns[0].b0_hz is None:
            constants["eddy_currents"] = "corrected: only their mean over the object, by the published solver"
        return [replace(known, eddy=eddy) for known, eddy in zip(knowns, eddies, strict=True)]

    def _solve(self, frame: KSpace, reference: KSpace, slab: Slab, points: int, known: Known) -> RapidResult:
        header, shape = self.run.header, slab.grid.shape
        options: dict[str, Any] = {
            "frequency_hz": header.frequency_hz,
            "centre_ppm": header.centre_ppm,
            "nucleus": header.nucleus,
            "points": points,
            "order": self.settings.order,
            "filter": self.settings.filter,
            "sens": known.sens,
            "readout_sd": self.readout_sd(frame.dwell_s),
        }
        if known.b0_hz is not None:
            return joint(
                frame, reference, shape, known.b0_hz, vectors=known.vectors, eddy=known.eddy, **options
            )
        if known.eddy:
            frame, reference = map(known.eddy.without_mean, (frame, reference))
        return published(frame, reference, shape, **options)

    def _water(self, slab: Slab, known: Known) -> np.ndarray | None:
        """The image of a plain CSI reference, on the scale of the result and without the fields."""
        if known.water is None or known.vectors is None or known.b0_hz is None:
            return None
        fourier = Fourier(slab.grid.shape, slab.grid.shape, self.settings.filter)
        imager = (
            Imager(fourier, known.vectors)
            if known.sens is None
            else Imager(fourier, known.sens, FAINT_SENSITIVITY)
        )
        turns = Turns(known.b0_hz, slab.grid.shape, known.eddy)
        return imager.water(known.water) * phasor(-turns.phase(known.water.times))

    def _judge(self, results: list[RapidResult], solver: str, spectra: Spectra) -> None:
        misfit = max(float(result.misfit) for result in results)
        lipid = max(result.doubts.lipid for result in results)
        self.run.quality |= {
            "rapid_solver": solver,
            "rapid_lines": len(results[0].frequency_hz),
            "rapid_scatter_percent": round(100 * max(result.doubts.scatter for result in results), 1),
            "rapid_lipid": round(lipid, 2),
            "rapid_misfit": round(misfit, 3) if np.isfinite(misfit) else None,
        }
        if any(result.poor_fit or result.broadened for result in results):
            remedy = (
                "Check the field map and the reference."
                if solver == "joint"
                else "If B0 varies, give --b0 or a --water without blips; crowded lines need a lower R."
            )
            self.run.warn(f"The RAPID-SI model fits the data poorly, so amplitudes may be far off. {remedy}")
        if any(result.faded for result in results):
            self.run.warn(
                "The signal has decayed into the noise in the late partitions, so part of k-space is lost "
                "and amplitudes may be far off. Scan from the centre outwards, or with more averages."
            )
        if lipid > MOST_LIPID:
            self.run.warn(
                "Lipid or other broad signal outshines the metabolites. It decays before the late partitions "
                "and so spreads along the blips, and a region's amplitudes may be off by over 15%."
            )
        if (share := max(result.doubts.dephased for result in results)) > MOST_DEPHASED:
            self.run.warn(
                f"The field is so steep in {share:.0%} of the tissue that its signal leaves the partitions "
                "early, and a region's amplitudes may be off by over 15%. Improve the shim."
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
