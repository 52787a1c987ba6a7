"""The frames of one slab, from their first removal of water and lipid to their coefficients and noise.

That removal knows the metabolites only as generic lines, and takes some of them along. So a rough fit
follows, and water and lipid are found again in what it leaves of the raw data.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from recon_core.limits import release_freed_memory
from recon_core.model.kspace import KSpace
from recon_core.spectral.noise import Band, fid_noise_sd
from recon_core.spice.noise import Window, linear_power, replica_power, with_noise
from recon_core.spice.nuisance.removal import Removal, Remover
from recon_core.spice.pipeline import Estimate, Fit, Options, Progress, Scans, Setting, SpiceResult
from recon_core.spice.samples import as_fids
from recon_core.spice.subspace import Subspace, estimate_subspace

CAUTION = 2.0  # on the training data's noise after a removal, whose residue passes for detail
STEPS, ROUGH_STEPS = 25, 15  # of the subspace, and of that for the rough fit
REPLICA_NOISE = 0.2  # of the scans' own, which is little enough to leave them much the same problem


@dataclass(frozen=True)
class Bands:
    """Where the subspace lies; where lines go with the water in part; and where the noise is stated."""

    subspace_hz: Band | None
    damaged_hz: Band
    noise_hz: Band | None


@dataclass(frozen=True)
class _Choice:
    """What a fit chose from the data, for a replica to keep."""

    rank: int | None = None
    weights: tuple[float, float] | None = None


@dataclass(eq=False)
class Passes:
    """The SDs are those of a noise scan, if there is one. All frames share the first one's subspaces."""

    setting: Setting
    options: Options
    bands: Bands
    rank: int | None
    training_sd: float | None
    sparse_sd: float | None
    progress: Progress
    subspace: Subspace | None = None
    rough: Subspace | None = None
    choices: dict[str, _Choice] = field(default_factory=dict)

    def fit(self, removal: Removal, fids: KSpace) -> SpiceResult:
        """Of the next frame. `fids` are the removal's training data, evenly sampled."""
        self.choices = {}
        return self._fitted(
            removal, fids, max(self.training_sd or 0, fid_noise_sd(fids, self.bands.subspace_hz))
        )

    def noise_sd(self, result: SpiceResult, removal: Removal, *, replica: bool) -> np.ndarray:
        """(voxels,) for the first frame, straight after its fit.

        A removal amplifies noise, by how much only a `replica` shows: the same steps with more noise.
        """
        window = Window(result.subspace.times_s, self.bands.noise_hz)
        power = linear_power(result.coefficients, result.variance, result.subspace, window)
        if replica and (remover := removal.remover):
            random = np.random.default_rng(1)
            training, sparse = (
                with_noise(scan, REPLICA_NOISE * sd, random)
                for scan, sd in zip((remover.training, remover.sparse), result.noise_sds, strict=True)
            )
            removal = replace(remover, training=training, sparse=sparse).first()
            other = replace(self, subspace=None, rough=None)._fitted(
                removal, as_fids(removal.training, self.bands.subspace_hz), result.noise_sds[0]
            )
            change = window.of(other.coefficients, other.subspace) - window.of(
                result.coefficients, result.subspace
            )
            power = replica_power(change / REPLICA_NOISE, power, self.setting.edges)
        return np.sqrt(power)

    def _fitted(self, removal: Removal, fids: KSpace, sd: float) -> SpiceResult:
        start = None
        scans = Scans(removal.training, removal.sparse, sd, self.sparse_sd, removal.scalp)
        if removal.remover:
            scans = replace(scans, caution=CAUTION)
            start = self._rough(scans, fids, removal.remover)
            # The cleaned data are no longer needed, so their memory takes the estimate's signal.
            signals = (
                self.setting.operator(own, start.subspace.at).forward(start.coefficients, own.data)
                for own in (scans.training, scans.sparse)
            )
            release_freed_memory()
            removal = removal.remover.again(*signals)
            scans = replace(scans, training=removal.training, sparse=removal.sparse)
        choice = self.choices.get("final", _Choice(self.rank))
        if self.subspace is None:
            fids = as_fids(scans.training, self.bands.subspace_hz) if start else fids
            self.subspace = self._subspace(fids, sd, scans.ignored, choice.rank, STEPS)
        return self._fit("final", scans, self.subspace, self.options, choice).solved(start)

    def _rough(self, scans: Scans, fids: KSpace, remover: Remover) -> Estimate:
        """The metabolites, which are taken to be absent from the scalp."""
        damaged_hz = self.bands.damaged_hz if "water" in remover.generic else None
        choice, sd = self.choices.get("rough", _Choice()), CAUTION * scans.training_sd
        self.rough = self.rough or self._subspace(
            fids, sd, scans.ignored, choice.rank, ROUGH_STEPS, damaged_hz
        )
        found = self._fit("rough", scans, self.rough, Options("l2", joint=self.options.joint), choice).rough()
        if scans.ignored is not None:
            found.coefficients[remover.only_lipid()] = 0
        return found

    def _fit(self, name: str, scans: Scans, subspace: Subspace, options: Options, choice: _Choice) -> Fit:
        release_freed_memory()
        fit = Fit(scans, self.setting, subspace, options, self.progress, choice.weights)
        self.choices[name] = _Choice(len(subspace.functions), (fit.smooth, fit.sharp))
        return fit

    def _subspace(
        self,
        fids: KSpace,
        sd: float,
        scalp: np.ndarray | None,
        rank: int | None,
        steps: int,
        damaged_hz: Band | None = None,
    ) -> Subspace:
        unit, setting = float(np.abs(fids.data).max()) or 1.0, self.setting
        return estimate_subspace(
            replace(fids, data=fids.data / np.float32(unit)),
            setting.shape,
            setting.b0_hz,
            sd / unit,
            self.bands.subspace_hz,
            rank,
            self.progress,
            scalp,
            setting.varying,
            steps,
            damaged_hz,
        )
