"""What a fit leaves for the table, the report and the summary."""

from dataclasses import dataclass, field

import numpy as np

UNCERTAINTY = "uncertainty_percent"  # a column that only some fitters fill
NOT_TISSUE = "not tissue"  # the flag of a location that the mask keeps from the fit

WHOLE_SPECTRUM = ("dead_time_ms", "misfit", "residual")  # the columns in which all rows of a fit agree


@dataclass(frozen=True, eq=False)
class FitParts:
    """The real spectrum in the fitted range, phased and without its water: data = Σ components + baseline +
    residual. Its axis is each spectrum's own, less the fitted shift. What was not fitted is NaN."""

    ppm: np.ndarray  # (bins,) ascending
    names: tuple[str, ...]
    components: np.ndarray  # (frames, locations, names, bins)
    baseline: np.ndarray  # (frames, locations, bins)
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class FitOutcome:
    """Arrays are (frames, locations, ...), with locations in the order of `Spectra.fids`.

    `flags` is empty for a good number, and otherwise says why it is not one. A location that was not
    fitted has NaN values. `columns` holds further values, such as `shift_ppm`, by their name in the table.
    """

    names: tuple[str, ...]  # metabolites and their sums, then ratios such as PCr/ATP
    amplitude: np.ndarray  # (frames, locations, names)
    crlb_percent: np.ndarray
    flags: np.ndarray  # of str
    columns: dict[str, np.ndarray]
    model: np.ndarray  # (frames, locations, time): all that the fit explains, water and lipid included
    phase: np.ndarray  # (frames, locations) radians: data × exp(−i·phase) shows absorption lines
    parts: FitParts | None = None
    snr: np.ndarray | None = None  # (frames, locations) of the tallest metabolite peak
    linewidth_hz: np.ndarray | None = None  # (frames, locations) of a singlet
    description: dict[str, str] = field(default_factory=dict)  # the method and its assumptions, in words
    notes: dict[str, str] = field(default_factory=dict)  # by a row's name, words to follow "NAME is"
    main: tuple[str, ...] | None = None  # the names to show first, if there are too many to show all
    # Further columns of the table, such as tissue fractions: (locations,) numbers or text.
    of_locations: dict[str, np.ndarray] = field(default_factory=dict)
