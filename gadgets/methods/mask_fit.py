"""Warns of a mask that does not fit the object which the scan itself shows."""

from contextlib import suppress
from functools import partial

from gadgets.chain.run import Run
from recon_core.compartments.agreement import Agreement, agreement
from recon_core.compartments.masks import labels_of
from recon_core.errors import InputError
from recon_core.fourier.periodic import as_series, path_period
from recon_core.fourier.sketch import Sketch, sketch
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.volume import Volume

MISFIT = "The mask does not fit the object"
NAMES = {"water": "the water reference", "reference": "the training data", "signal": "the signal"}
DISPLACED = 0.03  # for both shares at once
# Either share alone: labels in air, and the object beyond a labelled scalp
LIMITS_OF_WATER, LIMITS_OF_SIGNAL = (0.12, 0.06), (0.2, 0.12)


def check_mask_later(run: Run, scan: Scan) -> None:
    """For a method to call once it has its spectra. Other nuclei than ¹H are absent from much tissue."""
    if "mask" in run.used and (mask := run.inputs.mask) and run.header.nucleus == "1H":
        run.deferred.append(partial(_check, run, scan, mask))


def _check(run: Run, scan: Scan, mask: Volume) -> None:
    grids, period = [slab.grid for slab in scan.slabs], run.header.samples_per_echo
    sources = {
        "water": [slab.water for slab in scan.slabs],
        "reference": [slab.reference for slab in scan.slabs],
        "signal": [None if slab.frames[0].moves else slab.frames[0] for slab in scan.slabs],
    }
    for role, kspaces in sources.items():
        with suppress(InputError):  # a check must not cost the result
            sketches = [
                own for kspace in kspaces if kspace and (own := _sketch(kspace, grids[0].shape, period))
            ]
            if len(sketches) == len(grids):
                found = agreement(mask, grids, sketches, run.header.excited_volume(), water=role == "water")
                return _judge(run, mask, role, found)


def _sketch(kspace: KSpace, matrix: Shape, stated_period: int) -> Sketch | None:
    if kspace.moves:
        kspace = as_series(kspace, path_period(kspace, stated_period or None))
    return sketch(kspace, matrix)


def _judge(run: Run, mask: Volume, role: str, found: Agreement) -> None:
    """Unlabelled tissue alone is no fault, unless a label of the scalp says that the mask is a whole head."""
    in_air, unlabelled = found.labels_in_air, found.object_unlabelled
    run.quality["mask_fit"] = {
        "judged_by": role,
        "labels_in_air": round(in_air, 3),
        "object_unlabelled": round(unlabelled, 3),
    }
    scalp = {label for label, name in mask.label_names.items() if "scalp" in name.lower()}
    most_in_air, most_beyond = LIMITS_OF_WATER if role == "water" else LIMITS_OF_SIGNAL
    may_be_dark = role != "water" and scalp and scalp.issuperset(labels_of(mask)[1:].tolist())
    if (
        min(in_air, unlabelled) > DISPLACED
        or (in_air > most_in_air and not may_be_dark)
        or (scalp and unlabelled > most_beyond)
    ):
        run.warn(
            f"{MISFIT} in {NAMES[role]}: {in_air:.0%} of the labels lie where there is no signal, and "
            f"{unlabelled:.0%} of the object is outside them. Check that the mask is from this examination "
            "and that nothing has moved."
            + " Saturation bands or a surface coil can also leave labels dark."
            * (in_air > unlabelled)
        )
