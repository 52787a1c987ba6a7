"""A fit's good values as images."""

import re
from collections.abc import Collection

import numpy as np

from recon_core.model.fitted import FitOutcome
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra

MAX_FRAMES = 8
RESERVED = re.compile(r"map|mask|preview|spectra.*|con|prn|aux|nul|com\d|lpt\d", re.I)


def add_maps(
    maps: dict[str, Picture],
    outcome: FitOutcome,
    spectra: Spectra,
    metabolites: int,
    mapped: Collection[str] | None = None,
) -> None:
    """One map for each row and each concentration of the first frames. Flagged values are NaN.

    The rows after the first `metabolites` are ratios. If `mapped` is given, no other row gets a map.
    """
    parts = spectra.compartments
    grid = parts.grid if parts else spectra.grid
    if grid.size == 1:
        return
    kinds = {"": outcome.amplitude}
    if "concentration_mm" in outcome.columns:
        kinds["mM"] = outcome.columns["concentration_mm"]
    for frame, frame_name in enumerate(spectra.frame_names()[:MAX_FRAMES]):
        for unit, values in kinds.items():
            for row, name in enumerate(outcome.names):
                if (unit and np.isnan(values[..., row]).all()) or (mapped is not None and name not in mapped):
                    continue
                good = np.where(outcome.flags[frame, :, row] == "", values[frame, :, row], np.nan)
                if parts:
                    good = np.select([parts.image == label for label in parts.labels], list(good), np.nan)
                title = " ".join(filter(None, (name, unit, frame_name)))
                image = good.reshape(grid.shape).astype(np.float32)
                own_unit = unit or ("a.u." if row < metabolites else "ratio")
                maps[_key(title, maps)] = Picture(title, image, grid, own_unit)


def _key(title: str, maps: dict[str, Picture]) -> str:
    """A file stem that no other output has, in either case."""
    key = re.sub(r"[^A-Za-z0-9]+", "_", title.replace("/", "_over_")).strip("_")[:60] or "metabolite"
    while RESERVED.fullmatch(key) or key.lower() in map(str.lower, maps):
        key = f"fit_{key}"
    return key
