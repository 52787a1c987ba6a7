"""Gives a scan the sensitivities of its whitened channels, which turns on the SENSE form of the method."""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.memo import Memo, digest
from recon_core.coils.wsvd import coil_vectors, combine
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import is_undersampled
from recon_core.fourier.voxels import within
from recon_core.model.geometry import as_shape
from recon_core.model.kspace import Scan, Slab
from recon_core.model.volume import Volume

MAX_VOXELS = 4096  # up to which maps from the water are interpolated onto a grid twice as fine
_recent = Memo(4)


class Sensitivities(Gadget):
    name = "sens"

    class Settings(GadgetSettings):
        from_water: bool = False
        support: float = Field(0.02, ge=0, lt=1)

    def prepare(self, scan: Scan) -> Scan:
        return self.on_scan(scan)

    def on_scan(self, scan: Scan) -> Scan:
        sens = None if self.settings.from_water else self.run.volume("sens")
        if sens is None and not self.settings.from_water:
            return scan
        make = partial(self._maps, scan, sens)
        if self.run.live:
            sources = [
                [slab.grid, None if sens else slab.water, slab.frames[0].channels] for slab in scan.slabs
            ]
            maps = _recent.get(
                digest(sens, self.run.whitener and self.run.whitener.matrix, self.settings, sources), make
            )
        else:
            maps = make()
        return replace(
            scan, slabs=[replace(slab, sens=own) for slab, own in zip(scan.slabs, maps, strict=True)]
        )

    def _maps(self, scan: Scan, sens: Volume | None) -> list[Volume]:
        if sens is None:
            return [self._from_water(slab) for slab in scan.slabs]
        whitener = self.run.whitener
        channels = whitener.matrix.shape[1] if whitener else scan.slabs[0].frames[0].channels
        if sens.data.shape[3] != channels:
            raise InputError(
                f"{sens.name} has {sens.data.shape[3]} channels on its fourth axis, and the scan {channels}. "
                "Give the sensitivities of this coil selection."
            )
        if whitener:
            sens = replace(
                sens,
                data=(sens.data.reshape(-1, channels) @ whitener.matrix.T).reshape(*sens.data.shape[:3], -1),
            )
        return [sens] * len(scan.slabs)

    def _from_water(self, slab: Slab) -> Volume:
        """Unit coil vectors with the water's phase, so results keep the scale of CSI without them."""
        matrix = slab.grid.shape
        if slab.water and not slab.water.moves and np.ptp(slab.water.start_s) > slab.water.dwell_s:
            from recon_core.rapid.field import field_from_water

            vectors = field_from_water(slab.water, matrix)[1]
            return Volume(vectors.reshape(*matrix, -1), slab.grid.affine, "the water reference")
        if slab.water is None or len(slab.water.k) == 1 or is_undersampled(slab.water.encodes):
            raise InputError(
                "Sensitivities from the water need a phase-encoded reference that is not undersampled. "
                "Give --water or --sens."
            )
        shape = as_shape([2 * n if n > 1 and slab.grid.size <= MAX_VOXELS else n for n in matrix])
        water = within(slab.water, shape)
        signals = Fourier(matrix, shape, "hamming").channels(water.head(16))
        vectors = coil_vectors(signals, phased=True)
        level = np.abs(combine(vectors, signals[..., :1]))
        vectors[level[:, 0] < self.settings.support * level.max()] = 0
        return Volume(vectors.reshape(*shape, -1), slab.grid.with_shape(shape).affine, "the water reference")
