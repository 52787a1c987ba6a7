"""A fit's good values as images."""

import re
from collections.abc import Sequence
from itertools import product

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
    mapped: Sequence[str] | None = None,
) -> None:
    """One map for each row and each concentration of the first frames. Flagged values are NaN.
    Then come the SNR and the linewidth of every spectrum that was fitted, flagged or not.

    The rows after the first `metabolites` are ratios. If `mapped` is given, no other row gets a map.
    """
    parts = spectra.compartments
    grid = parts.grid if parts else spectra.grid
    if grid.size == 1:
        return

    def add(stem: str, title: str, values: np.ndarray, unit: str) -> None:
        if parts:
            values = np.select([parts.image == label for label in parts.labels], list(values), np.nan)
        maps[_key(stem, maps)] = Picture(title, values.reshape(grid.shape).astype(np.float32), grid, unit)

    frames = list(enumerate(spectra.frame_names()[:MAX_FRAMES]))
    wanted = outcome.names if mapped is None else mapped
    rows = {name: outcome.names.index(name) for name in wanted if name in outcome.names}
    kinds = {"": outcome.amplitude}
    if "concentration_mm" in outcome.columns:
        kinds["mM"] = outcome.columns["concentration_mm"]
    for (frame, frame_name), (unit, values), (name, row) in product(frames, kinds.items(), rows.items()):
        if not (unit and np.isnan(values[..., row]).all()):
            good = np.where(outcome.flags[frame, :, row] == "", values[frame, :, row], np.nan)
            title = " ".join(filter(None, (name, unit, frame_name)))
            add(title, title, good, unit or ("a.u." if row < metabolites else "ratio"))
    figures = ("SNR", "SNR", outcome.snr, "ratio"), ("linewidth_Hz", "Linewidth", outcome.linewidth_hz, "Hz")
    for (frame, frame_name), (stem, name, figure, unit) in product(frames, figures):
        if figure is not None:
            add(f"{stem} {frame_name}", f"{name} {frame_name}".strip(), figure[frame], unit)


def _key(title: str, maps: dict[str, Picture]) -> str:
    """A file stem that no other output has, in either case."""
    key = re.sub(r"[^A-Za-z0-9]+", "_", title.replace("/", "_over_")).strip("_")[:60] or "metabolite"
    while RESERVED.fullmatch(key) or key.lower() in map(str.lower, maps):
        key = f"fit_{key}"
    return key
