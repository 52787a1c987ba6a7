"""What a fit leaves for the table, the report and the summary."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FitOutcome:
    """Arrays are (frames, locations, ...), with locations in the order of `Spectra.fids`.

    `flags` is empty for a good number, and otherwise says why it is not one. A location that was not
    fitted has NaN values. `columns` holds further values, such as `shift_ppm`, by their name in the table.
    """

    names: tuple[str, ...]  # metabolites, then ratios such as PCr/ATP
    amplitude: np.ndarray  # (frames, locations, names)
    crlb_percent: np.ndarray
    flags: np.ndarray  # of str
    columns: dict[str, np.ndarray]
    model: np.ndarray  # (frames, locations, time): all that the fit explains, water and lipid included
    phase: np.ndarray  # (frames, locations) radians: data × exp(−i·phase) shows absorption lines
