"""The masks, maps and tables that may come with a scan.

To add one, give `Inputs` a field. That makes it a flag of `recon` and `batch`, a keyword in Python and a
column of a study's table, with a checksum in the summary. A gadget gets it from `Run.volume`.
`mrsinode --help` loads this module, so it imports nothing heavy.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from protocols.encode_table import EncodeTable
    from readers.lcmodel import BasisFile
    from readers.trajectory import Trajectory
    from recon_core.lcm.nulled import Measured
    from recon_core.model.volume import Volume

AUTOMATIC = {  # the inputs that may be segmented from the anatomy, and what the results then say
    "mask": "The mask is automatic: mrsinode segmented the anatomy. Check its outlines.",
    "tissues": "The tissues are automatic: mrsinode segmented the anatomy. Check their fractions.",
}


@dataclass(frozen=True)
class Input:
    help: str
    reader: str = "readers.volumes:read_map"  # takes a path, or with `several` a list of them
    several: bool = False
    served: bool = False  # `serve` and the Gadgetron gadget take it too
    for_method: bool = True  # so there is a warning if no gadget asks for it
    for_fit: bool = False  # likewise; `fit` takes it too
    shared: bool = False  # `serve` takes it for all examinations, as it is no patient's


def given(*arguments: Any, **traits: Any) -> Any:
    """A field of `Inputs`, described by the arguments of `Input`."""
    return field(default=None, metadata={"input": Input(*arguments, **traits)})


@dataclass(frozen=True)
class Inputs:
    mask: Volume | None = given(
        "Labels as NIfTI, NRRD, DICOM SEG or RTSTRUCT, or auto to segment --anatomy. Repeat for outlines.",
        "readers.masks:read_mask",
        several=True,
        served=True,
    )
    sens: Volume | None = given(
        "Complex coil sensitivities as NIfTI, or water. Turns on SENSE.",
        "readers.volumes:read_sensitivities",
        served=True,
    )
    b0: Volume | None = given("A field map in Hz as NIfTI.", "readers.volumes:read_field_map", served=True)
    t2star: Volume | None = given("A T2* map in ms as NIfTI, for sparse.")
    anatomy: Volume | None = given(
        "An anatomical image: NIfTI, NRRD or a DICOM series.",
        "readers.volumes:read_anatomy",
        served=True,
        for_method=False,
    )
    profile: Volume | None = given(
        "A receive profile as NIfTI, to correct for.", "readers.volumes:read_profile"
    )
    encodes: EncodeTable | None = given(
        "The encodes.json that the sequence played.",
        "readers.encode_table:read_encode_table",
        for_method=False,
    )
    trajectory: Trajectory | None = given(
        "k for a scan that records none.", "readers.trajectory:read_trajectory", for_method=False
    )

    tissues: Volume | None = given(
        "Labels of grey 3, white 4 and CSF 5, or auto, for concentrations. Or thrice, for probabilities.",
        "readers.tissues:read_tissues",
        several=True,
        served=True,
        for_method=False,
        for_fit=True,
    )
    basis: BasisFile | None = given(
        "An LCModel .BASIS file for brain-lcm. Default: one is simulated.",
        "readers.lcmodel:read_basis",
        for_method=False,
        for_fit=True,
        shared=True,
    )
    macromolecules: Measured | None = given(
        "A metabolite-nulled spectrum for brain-lcm.",
        "gadgets.quantify.lcm.measured:read_macromolecules",
        for_method=False,
        for_fit=True,
        shared=True,
    )

    def notes(self) -> list[str]:
        """Their readers' warnings, and that labels are automatic."""
        notes = [note for given in vars(self).values() for note in getattr(given, "notes", ())]
        return notes + [warning for name, warning in AUTOMATIC.items() if self._automatic(name)]

    def constants(self) -> dict[str, Any]:
        """For the summary: the labels that are automatic."""
        return {f"automatic_{name}": labels for name in AUTOMATIC if (labels := self._automatic(name))}

    def record(self, constants: dict[str, Any]) -> None:
        """Add those, in the place of any from inputs that these have replaced."""
        for name in AUTOMATIC:
            constants.pop(f"automatic_{name}", None)
        constants |= self.constants()

    def _automatic(self, name: str) -> list[int]:
        return list(getattr(getattr(self, name), "automatic", ()))


INPUTS: dict[str, Input] = {entry.name: entry.metadata["input"] for entry in fields(Inputs)}
SERVED = tuple(name for name, declared in INPUTS.items() if declared.served)
SHARED = tuple(name for name, declared in INPUTS.items() if declared.shared)
FOR_FIT = tuple(name for name, declared in INPUTS.items() if declared.for_fit)
