"""PCr/ATP once more, with the line widths linked the other way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.quantify.fitter import Estimates
from gadgets.quantify.peaks import PeakFitter
from gadgets.quantify.quantities import DPG, PCR_OVER_ATP, Ratio
from recon_core.fitting.linking import disagree, hardened, has_soft_links, softened
from recon_core.fitting.quantify import ratio
from recon_core.model.spectra import Spectra

DEPENDS, SKIPPED = "depends on the prior", "not refitted"
ALWAYS_REFITTED = 64  # spectra; of more, only those whose ratio is within the limit on the CRLB


@dataclass(frozen=True, eq=False)
class Relinked:
    """A further row. Arrays have a value for each fitted spectrum."""

    row: Ratio
    refitted: np.ndarray
    failed: np.ndarray
    value: np.ndarray
    crlb_percent: np.ndarray
    differs: np.ndarray
    warning: str


def _value(found: Estimates, own: Ratio) -> np.ndarray:
    """The ratio and its bound in per cent, and the misfit: (3, n)."""
    value, sd = ratio(found.amplitude, found.covariance, own.above, own.below)
    with np.errstate(all="ignore"):
        return np.array([value, 100 * sd / value, found.misfit])


def _place(spectra: Spectra, frame: int, location: int) -> str:
    if spectra.compartments:
        name = spectra.compartments.names[location]
    else:
        name = f"voxel {','.join(map(str, np.unravel_index(location, spectra.grid.shape)))}"
    return ", ".join(filter(None, (name, spectra.frame_names()[frame])))


def relink(
    fitter: PeakFitter,
    ratios: Sequence[Ratio],
    found: Estimates,
    spectra: Spectra,
    chosen: np.ndarray,
    noise_sd: np.ndarray | None,
) -> Relinked | None:
    """For prior knowledge with soft links, and for any of the heart. The arguments are `estimate`'s."""
    settings, prior = fitter.settings, fitter.prior
    own = next((each for each in ratios if each.name in PCR_OVER_ATP), None)
    if not (own and settings.compare_links and (has_soft_links(prior) or set(DPG) <= set(prior.names))):
        return None
    kind = "hard" if has_soft_links(prior) else "soft"
    other = hardened(prior) if kind == "hard" else softened(prior, spectra.frequency_hz * 1e-6)
    if other == prior:
        return None
    first = _value(found, own)
    precise = first[1] <= settings.max_crlb_percent
    refitted = precise | (len(precise) <= ALWAYS_REFITTED)
    again = np.zeros_like(chosen)
    again[chosen] = refitted
    refit = fitter.estimate(spectra, again, None if noise_sd is None else noise_sd[refitted], other)
    second = np.full_like(first, np.nan)
    second[:, refitted] = np.where(refit.converged, _value(refit, own), np.nan)
    failed = refitted.copy()
    failed[refitted] = ~refit.converged
    values, bounds, misfits = np.stack([first, second], axis=1)
    differs = precise & disagree(values, bounds, misfits, settings.max_links_percent)
    name = f"{own.name} {kind}-linked"
    row = Ratio(
        name, own.above, own.below, own.flag, f"{own.name} from a second fit, with {kind}-linked widths"
    )
    warning = ""
    if differs.any():
        at = np.flatnonzero(differs)[0]
        place = _place(spectra, *np.argwhere(chosen)[at])
        warning = (
            f"{own.name} depends on how the line widths are linked in {differs.sum()} of {len(differs)} "
            f"spectra, and is flagged: in {place} it is {values[0, at]:.2f}, but {values[1, at]:.2f} with "
            f"{kind} links (the row {name}). Its bound leaves that out. Compare only values from one prior."
        )
    return Relinked(row, refitted, failed, second[0], second[1], differs, warning)
