"""The order in which compartments are shown, and the phase with which spectra are."""

import numpy as np

from recon_core.model.fitted import FitOutcome
from recon_core.model.spectra import Compartments, Spectra

BY_FIT, BY_WATER, AS_ASKED = "the fit", "the water reference", "the settings of phase"


def tissue_first(parts: Compartments) -> list[int]:
    """The compartments' indices: tissue, then scalp and other lipid, and last the background."""
    from gadgets.methods.method import is_tissue

    ranks = [(not n, not is_tissue(n, name)) for n, name in zip(parts.labels, parts.names, strict=True)]
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def phased_by(spectra: Spectra) -> str:
    """What has put the stored spectra in absorption, if anything has."""
    if any(step.startswith("Zero-order phasing") for step in spectra.steps):
        return AS_ASKED
    return BY_WATER * ("Eddy current correction" in spectra.steps and not spectra.modelled)


def known_phase(spectra: Spectra, fit: FitOutcome | None, frame: int, place: int) -> tuple[complex, str]:
    """The factor that puts one spectrum in absorption, and what says so. Nothing does, if that is empty."""
    if fit and np.isfinite(fit.phase[frame, place]) and np.isfinite(fit.amplitude[frame, place]).any():
        return complex(np.exp(-1j * fit.phase[frame, place])), BY_FIT
    return 1, phased_by(spectra)
