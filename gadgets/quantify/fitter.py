"""What the fit gadget needs of a way of fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gadgets.quantify.quantities import Quantities, Ratio
from recon_core.model.fitted import FitParts
from recon_core.model.spectra import Spectra


@dataclass(frozen=True, eq=False)
class Estimates:
    """Of n FIDs, for the fitter's M rows."""

    amplitude: np.ndarray  # (n, M)
    covariance: np.ndarray  # (n, M, M)
    shift_ppm: np.ndarray  # (n, M)
    linewidth_hz: np.ndarray
    snr: np.ndarray
    dead_time_s: np.ndarray  # (n,)
    misfit: np.ndarray  # (n,) RMS residual over the noise
    residual: np.ndarray  # (n,) its tallest peak over the tallest line
    converged: np.ndarray
    phase: np.ndarray
    model: np.ndarray  # (n, time)
    overall_snr: np.ndarray  # (n,)
    overall_width_hz: np.ndarray
    uncertainty: np.ndarray | None = None  # a covariance that also holds the model's own doubts
    parts: FitParts | None = None  # with (n, ...) in the place of frames and locations
    doubts: Sequence[tuple[np.ndarray, str]] = field(default_factory=list)  # (n,) where, and a flag


def is_apodised(spectra: Spectra) -> bool:
    """By us or by the program that wrote their file, in either spelling."""
    return any("apodi" in step.lower() for step in spectra.steps)


class Fitter(Protocol):
    names: tuple[str, ...]  # of its rows, without the ratios
    protons: np.ndarray  # (M,) behind each amplitude; NaN for a row that has no concentration
    sums: dict[str, tuple[str, ...]]  # the rows that add up others
    mapped: tuple[str, ...] | None  # the rows and ratios that get maps, if not all
    description: dict[str, str]

    def estimate(self, spectra: Spectra, chosen: np.ndarray, noise_sd: np.ndarray | None) -> Estimates:
        """`chosen` (frames, locations) marks the FIDs to fit. `noise_sd` has a value for each of those."""

    def ratios(self, quantities: Quantities) -> list[Ratio]: ...

    def conclude(self, names: Sequence[str], flags: np.ndarray) -> None:
        """Warn of what the rows' flags call for, and record the constants."""
