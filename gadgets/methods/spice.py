"""SPICE (Lam et al., Magn Reson Med 76:1059, 2016), and conjugate-phase images to compare it with."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.run import Finding, Run
from gadgets.methods.mask_fit import check_mask_later
from gadgets.methods.method import Method, coil_steps, lipid_labels, stack_maps, stack_slabs
from recon_core.errors import InputError
from recon_core.fourier.encoding import is_undersampled
from recon_core.limits import release_freed_memory, require_memory
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.spectra import Spectra
from recon_core.spectral.noise import Band
from recon_core.spice.coefficients import Edges
from recon_core.spice.coils import coil_maps, conjugate_phase, with_signal
from recon_core.spice.drift import drift_hz, without_drift
from recon_core.spice.nuisance.bases import NUISANCE, WATER_PPM
from recon_core.spice.nuisance.removal import Removal, remove_nuisance
from recon_core.spice.passes import Bands, Passes
from recon_core.spice.pipeline import Options, Setting, SpiceResult, memory_needed
from recon_core.spice.samples import as_fids, is_still
from recon_core.spice.water import Eddy, estimate_eddy, phased_by, water_fids
from recon_core.subspace.time import VaryingPhase

PROTON_BAND_PPM = (0.2, 5.0)
DAMAGED_PPM = (4.2, 5.5)  # where lines go with the water in part
NOISE_PPM = (1.8, 4.0)  # where the noise map holds
MOST_REPLICATED = 20_000  # voxels, unless a replica is asked for
POOR_MISFIT, POOR_SHARE = 1.2, 0.1  # of the residual to the noise and to the data; both must be passed
UNSETTLED = 0.01  # the coefficients' relative change in the last iteration
CLEAR_OF_NOISE = 1.5  # the first singular value over the threshold that noise sets
NO_FIELD = "There is no field map, so B0 stays in the spectra and raises the rank. Give --b0."
FIELD_FROM_WATER = (
    "There is no field map. Only the smooth part of B0 went with the eddy currents; the rest raises the "
    "rank. Give --b0."
)


@dataclass(frozen=True, eq=False)
class SpiceModel(Finding):
    section = "spice"
    spectra: Spectra
    result: SpiceResult  # of the first slice and frame


class Spice(Method):
    name = "spice"

    class Settings(GadgetSettings):
        output: Literal["spice", "csi", "epsi"] = "spice"
        rank: int | None = Field(None, ge=1, le=64)
        penalty: Literal["l1", "l2"] = "l1"
        strength: float = Field(1.0, ge=1e-4, le=1e4)
        iterations: int = Field(30, ge=1, le=1000)
        joint: bool = True
        align: bool = True
        nuisance: bool = True
        replica: bool | None = None
        lipid_label: int | None = Field(None, ge=0)
        low_ppm: float | None = None
        high_ppm: float | None = None

    def on_scan(self, scan: Scan) -> Spectra:
        first, shape = scan.slabs[0], scan.slabs[0].grid.shape
        if max(shape) == 1:
            raise InputError("SPICE needs a grid, and this is a single voxel. Use --method csi.")
        self.run.used.add("reference")
        references = [_training(slab) for slab in scan.slabs]
        points = references[0].points if is_still(references[0]) else 512
        frames, replica = len(first.frames) * len(scan.slabs), self._wants_replica(first.grid.size)
        needed = memory_needed(references[0], first.frames[0], shape, points, frames, replica=replica)
        require_memory(needed, "SPICE", "Keep less with select.slice")
        release_freed_memory()
        waters = [slab.water and water_fids(slab.water, shape, self._water_hz()) for slab in scan.slabs]
        eddies = self._eddies(scan, waters)
        if self.run.volume("b0") is None:
            self.run.warn(FIELD_FROM_WATER if all(eddies) else NO_FIELD)
        self.results: list[SpiceResult] = []
        self.removed: list[float] = []
        self.found: set[str] = set()
        self.noise: list[np.ndarray] = []
        images = []
        for slab, reference, water, eddy in zip(scan.slabs, references, waters, eddies, strict=True):
            image, axis = self._slab(slab, reference, water, eddy)
            images.append(image)
        kind = {"spice": "SPICE", "csi": "Conjugate-phase CSI", "epsi": "Conjugate-phase EPSI"}
        found = [name for name in NUISANCE if name in self.found]
        steps = ["Frequency alignment of the sparse data"] * any(self.run.constants.get("spice_drift_hz", ()))
        steps += [f"{' and '.join(found).capitalize()} removal"] * bool(found) + [kind[self.settings.output]]
        if len({image.shape for image in images}) > 1:
            raise InputError("The slices' training data differ in length. Use --set select.slice=N.")
        steps += coil_steps(scan, "SVD coil combination") + [
            "Frequency correction by a field map"
        ] * self.acts("b0", scan)
        spectra = replace(
            self.spectra(
                replace(scan, correct_eddy=all(eddies)), scan.grid, stack_slabs(images, shape), steps
            ),
            dwell_s=axis.dwell_s,
            start_s=float(axis.start_s.min()),
            modelled=bool(self.results),
            noise_sd=stack_maps(self.noise, shape) if self.noise else None,
        )
        self.run.quality["spice_nuisance_share"] = round(max(self.removed, default=0.0), 4)
        check_mask_later(self.run, scan)
        if self.results:
            _judge(self.run, self.results)
            self.run.findings.append(SpiceModel(spectra, self.results[0]))
        return spectra

    def _water_hz(self) -> float:
        header = self.run.header
        return header.to_hz(WATER_PPM) if header.nucleus == "1H" else 0.0

    def _b0_hz(self, slab: Slab) -> np.ndarray:
        field = self.run.volume("b0")
        return field.on(slab.grid, extend=True).real.ravel() if field else np.zeros(slab.grid.size)

    def _eddies(self, scan: Scan, waters: list[KSpace | None]) -> list[Eddy | None]:
        """Each slab's eddy currents. All slabs are corrected or none is, so that the record holds for all."""
        if scan.correct_eddy:
            found = [
                estimate_eddy(water, slab.grid.shape, self._b0_hz(slab)) if water else None
                for slab, water in zip(scan.slabs, waters, strict=True)
            ]
            if all(found):
                return found
            reason = "is too weak or too short" if all(waters) else "gives no unfolded image"
            self.run.constants["eddy_currents"] = f"not corrected here: the water reference {reason}"
            self.run.warn(
                f"Eddy currents were not corrected: the water reference {reason}. "
                "SPICE needs unsuppressed CSI or EPSI, at any resolution."
            )
        self.warn_without_ecc(scan)
        return [None] * len(waters)

    def _slab(
        self, slab: Slab, reference: KSpace, water: KSpace | None, eddy: Eddy | None
    ) -> tuple[np.ndarray, KSpace]:
        """The images (frames, voxels, time), and data that have their time axis."""
        settings, grid, band = self.settings, slab.grid, self._band()
        field = self.run.volume("b0")
        b0_hz, varying = self._b0_hz(slab), eddy.varying if eddy else None
        maps = sens = slab.sens.on(grid).astype(np.complex64) if slab.sens else None
        if water:
            maps = coil_maps(water, grid.shape, water=True) if maps is None else maps
            if eddy:
                maps, reference = phased_by(water, maps, grid.shape), eddy.without_mean(reference)
        passes, images = None, []
        for raw in slab.frames:
            frame = self._aligned(eddy.without_mean(raw) if eddy else raw, reference)
            removal = self._cleaned(slab, reference, frame, b0_hz if field else None, sens)
            fids = as_fids(removal.training, band)
            release_freed_memory()
            if maps is None:
                if is_undersampled(fids.encodes):
                    raise InputError(
                        "The training data are undersampled, so they give no coil maps. Give --sens."
                    )
                maps = coil_maps(fids, grid.shape, water=False)
            if settings.output != "spice":
                fids = fids if settings.output == "csi" else as_fids(removal.sparse, band)
                images.append(conjugate_phase(fids, grid.shape, maps, b0_hz, varying))
                continue
            passes = passes or self._passes(slab, reference, water or fids, maps, varying)
            self.results.append(passes.fit(removal, fids))
            if not images:
                self.noise.append(
                    passes.noise_sd(self.results[-1], removal, replica=self._replicates(removal))
                )
            del removal  # whose copy of the data would else lie beside the image
            images.append(self.results[-1].image)
        return (images[0][None] if len(images) == 1 else np.array(images)), fids

    def _aligned(self, sparse: KSpace, training: KSpace) -> KSpace:
        """The sparse data at the training data's frequency."""
        if not self.settings.align or self.settings.output != "spice":
            return sparse
        hz = drift_hz(training, sparse, sum(self._band() or (0,)) / 2)
        self.run.constants.setdefault("spice_drift_hz", []).append(hz)
        return without_drift(sparse, hz) if hz else sparse

    def _passes(
        self, slab: Slab, training: KSpace, mapped: KSpace, maps: np.ndarray, varying: VaryingPhase | None
    ) -> Passes:
        """Without sensitivities, the `maps` come from the FIDs `mapped`."""
        settings, header, grid, band = self.settings, self.run.header, slab.grid, self._band()
        anatomy = self.run.volume("anatomy")
        edges = Edges(grid.shape, anatomy.on(grid, extend=True).ravel() if anatomy else None)
        trusted = slice(None) if slab.sens else with_signal(mapped, grid.shape, maps)
        joint = settings.joint and len(slab.frames) == 1
        damaged_hz, noise_hz = ((header.to_hz(a), header.to_hz(b)) for a, b in (DAMAGED_PPM, NOISE_PPM))
        usual = header.nucleus == "1H" and band and band[0] <= noise_hz[0] and band[1] >= noise_hz[1]
        return Passes(
            Setting(grid.shape, maps, self._b0_hz(slab), varying, edges, trusted),
            Options(settings.penalty, settings.strength, settings.iterations, joint),
            Bands(band, damaged_hz, noise_hz if usual else None),
            settings.rank,
            self.readout_sd(training.dwell_s),
            self.readout_sd(slab.frames[0].dwell_s),
            self.run.progress,
        )

    def _wants_replica(self, voxels: int) -> bool:
        return voxels <= MOST_REPLICATED if self.settings.replica is None else self.settings.replica

    def _replicates(self, removal: Removal) -> bool:
        wanted = self._wants_replica(removal.lipid_support.size)
        if removal.remover and not wanted and not self.noise:
            self.run.warn(
                "The noise map lacks what the removal of water and lipid adds, so a fit's bounds may be "
                "about half of what they should be. spice.replica=true includes it, in twice the time."
            )
        return wanted

    def _band(self) -> Band | None:
        header, ends = self.run.header, (self.settings.low_ppm, self.settings.high_ppm)
        if header.nucleus != "1H" and None in ends:
            if ends != (None, None):
                raise InputError("For this nucleus, give both spice.low_ppm and spice.high_ppm, or neither.")
            return None
        low, high = (usual if end is None else end for end, usual in zip(ends, PROTON_BAND_PPM, strict=True))
        if low >= high:
            raise InputError(
                f"The band from {low:g} to {high:g} ppm is empty. Put spice.low_ppm below spice.high_ppm."
            )
        return header.to_hz(low), header.to_hz(high)

    def _cleaned(
        self, slab: Slab, training: KSpace, sparse: KSpace, b0_hz: np.ndarray | None, sens: np.ndarray | None
    ) -> Removal:
        """Both scans without water and lipid."""
        header = self.run.header
        if not self.settings.nuisance or header.nucleus != "1H":
            return Removal.of_nothing(training, sparse, slab.grid.size)
        labels, lipid = None, []
        if mask := self.run.volume("mask"):
            lipid, values = (
                lipid_labels(mask, self.settings.lipid_label, "spice.lipid_label"),
                np.union1d(mask.data, [0]),
            )
            shares = np.array([replace(mask, data=mask.data == value).on(slab.grid) for value in values])
            labels = values[shares.argmax(axis=0)]
        elif self.settings.lipid_label is not None:
            raise InputError("spice.lipid_label names a label of a mask. Give --mask.")
        removal = remove_nuisance(
            training,
            sparse,
            slab.grid.shape,
            frequency_hz=header.frequency_hz,
            centre_ppm=header.centre_ppm,
            b0_hz=b0_hz,
            labels=labels,
            lipid_labels=tuple(lipid),
            sens=sens,
            readout_sd=self.readout_sd(sparse.dwell_s),
            progress=lambda what: self.run.progress(what, 0, 1),
        )
        self.removed.append(float(np.max(removal.removed_share)))
        self.found.update(removal.removed)
        return removal


def _training(slab: Slab) -> KSpace:
    reference = slab.reference
    if reference is None:
        raise InputError(
            "SPICE needs training data for each slice, and there are none. "
            "Give --reference FILE, or send them with encoding_space_ref 1."
        )
    if not np.ptp(reference.k, axis=(0, 1)).any() or (is_still(reference) and reference.points < 8):
        raise InputError("The training data must be CSI or EPSI, of 8 times or more. Check --reference.")
    if reference.channels != slab.frames[0].channels:
        raise InputError(
            "The training data have other channels than the scan. Give the matching --reference."
        )
    return reference


def _judge(run: Run, results: list[SpiceResult]) -> None:
    first, change = results[0], max(float(result.changes[-1]) for result in results)
    run.quality |= {
        "spice_rank": len(first.subspace.functions),
        "spice_lambda": float(f"{first.weight:.4g}"),
        "spice_virtual_channels": first.channels,
        "spice_misfit": round(max(result.misfit for result in results), 3),
        "spice_last_change": round(change, 5),
    }
    if any(result.misfit > POOR_MISFIT and result.unexplained > POOR_SHARE for result in results):
        run.warn(
            "The SPICE model fits the sparse data poorly, so the maps may be far off. "
            "Check the field map, the trajectory and what is left of water and lipid."
        )
    if change > UNSETTLED:
        run.warn("The SPICE coefficients have not converged. Raise spice.iterations.")
    if any(
        result.subspace.singular_values[0] < CLEAR_OF_NOISE * result.subspace.threshold for result in results
    ):
        run.warn("The training data hardly rise above their noise, so the SPICE subspace is unreliable.")
