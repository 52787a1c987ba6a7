"""The grey matter, white matter and CSF behind each spectrum."""

from dataclasses import dataclass

import numpy as np

from gadgets.chain.run import Run, Tabulated
from recon_core.errors import InputError
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.tissues.fractions import fractions
from recon_core.tissues.labels import NUMBERS, TISSUES, has_all_tissues, renumbered, tissue_labels
from recon_core.tissues.response import Response, assumed_response, box_response

MOSTLY_CSF, UNLABELLED = "mostly CSF", "outside the tissue labels"
MIN_LABELLED = 0.5  # of a location's response to all that is excited
MIN_FILLED = 0.1  # of a full response; under it lie only the side lobes of other places
MAX_LISTED = 64


@dataclass(frozen=True, eq=False)
class Composition:
    fractions: np.ndarray  # (locations, 3) by volume; complex, as `Fractions.volume`
    reasons: np.ndarray  # (locations,) why one gets no concentration, or empty
    weighting: str
    source: str

    def columns(self) -> dict[str, np.ndarray]:
        each = zip(TISSUES, self.fractions.real.T, strict=True)
        return {f"{name.lower()}_fraction": own for name, own in each} | {"concentration_flag": self.reasons}


def given_tissues(run: Run) -> Volume | None:
    """Those of --tissues, or else of a mask that has all three."""
    if run.header.nucleus != "1H":
        return None
    try:
        if tissues := run.volume("tissues"):
            return tissues
    except InputError as error:
        if not run.live:
            raise
        run.warn(str(error))
    if not (run.header.geometry_known and (mask := run.inputs.mask)):
        return None
    if has_all_tissues(mask):
        return run.volume("mask")
    if not mask.label_names and all(label in mask.data for label in NUMBERS):
        run.warn(
            "The mask's labels 3, 4 and 5 were not taken for grey, white and CSF, as it has others than 2. "
            "If they are those tissues, name them in its sidecar."
        )
    return None


def _response(run: Run, spectra: Spectra) -> Response:
    locations = spectra.fids.shape[1]
    if locations == 1 and not spectra.compartments:
        return box_response(run.header.excited_volume() or spectra.grid)
    if run.response and run.response.locations == locations:
        return run.response
    return assumed_response(spectra)


def composition(run: Run, tissues: Volume, spectra: Spectra, max_csf: float) -> Composition:
    response, excited = _response(run, spectra), run.header.excited_volume()
    source = "--mask" if tissues is run.inputs.mask else "--tissues"
    if source == "--mask":
        tissues = renumbered(tissues, tissue_labels(tissues))
    found = fractions(tissues, response, excited)
    inside = (found.labelled >= MIN_LABELLED) & (found.filled >= MIN_FILLED)
    volume = np.where(inside[:, None], found.volume, np.nan)
    reasons = np.select([~inside, volume[:, 2].real > max_csf], [UNLABELLED, MOSTLY_CSF], "")
    weighting = response.text + ", within the excited volume" * (excited is not None and len(volume) > 1)
    run.constants["fit_tissues"] = {"from": source, "weighting": weighting}
    if not inside.any():
        run.warn(f"No spectrum lies in the tissues of {source}. Check that they are from this examination.")
    if len(volume) == 1 or (spectra.compartments and len(volume) <= MAX_LISTED):
        names = spectra.compartments.names if spectra.compartments else ("Single voxel",)
        rows = [
            (name, *(f"{share:.3f}" if np.isfinite(share) else "–" for share in shares), str(reason))
            for name, shares, reason in zip(names, volume.real, reasons, strict=True)
        ]
        columns = ("Location", "Grey", "White", "CSF", "No concentration, because")
        text = f"Shares by volume of the tissues of {source}. Weighting: {weighting}."
        run.findings.append(Tabulated("Tissue fractions", text, columns, rows))
    return Composition(volume, reasons, weighting, source)
