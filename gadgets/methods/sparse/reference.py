"""The water reference, reconstructed like the scan, and the line shapes that it shows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gadgets.chain.run import Run
from recon_core.model.kspace import KSpace
from recon_core.sparse.calibration.lines import LEAST_POINTS, WaterLines, water_lines
from recon_core.sparse.calibration.maps import FAT_PPM
from recon_core.sparse.pipeline import Options, Priors, reconstruct

ONLY_NOISE = "the water reference is within its noise everywhere"


@dataclass(frozen=True, eq=False)
class Reference:
    image: np.ndarray | None  # (voxels, time), without B0
    lines: WaterLines | None = None
    flaw: str = ""  # why there are no lines

    @classmethod
    def of(cls, run: Run, water: KSpace | None, priors: Priors, options: Options) -> Self:
        """At the metabolites' resolution, so that their ratio holds at edges.

        B0 is in the model. So the smoothing broadens no line, and the phase that is left does not hold the
        field a second time, even where the map is finer than the reference.
        """
        if water is None:
            return cls(None, flaw="there is no water reference")
        if not np.ptp(water.k, axis=(0, 1)).any():
            return cls(None, flaw="the water reference is not spatially encoded")
        centres_hz = (options.water_hz, options.centres_hz[1])
        plain = Options(options.smoothness, deconvolve=True, centres_hz=centres_hz, operator=options.operator)
        undamped = replace(priors, decay_per_s=np.zeros_like(priors.decay_per_s))
        image = reconstruct(water, undamped, plain, progress=run.progress).image
        if water.points < LEAST_POINTS:
            return cls(image, flaw=f"the water reference has fewer than {LEAST_POINTS} echoes")
        fat_hz = FAT_PPM * 1e-6 * run.header.frequency_hz if run.header.nucleus == "1H" else None
        lines = water_lines(image, water.times, priors.brain, priors.shape, fat_hz)
        return cls(image, lines, "" if lines else ONLY_NOISE)
