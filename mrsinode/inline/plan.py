"""What a scan is reconstructed with: its config, its volumes, and the scans that lend it something."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gadgets.chain.config import Config
from gadgets.chain.inputs import SERVED, Inputs
from gadgets.quantify.settings import LCM, preset_name
from mrsinode.inline.examination.lending import doubts
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.examination.supply.precedence import Supply
from mrsinode.inline.examination.volumes import Known
from recon_core.tissues.labels import has_all_tissues

NEED_MASK = ("slam", "slam-star", "slim")


@dataclass(frozen=True, eq=False)
class Plan:
    sketch: Sketch
    config: Config
    volumes: dict[str, Known]  # by role
    lenders: dict[str, Sketch]
    notes: list[str]
    shared: dict[str, Any]  # the server's basis and macromolecules, if the scan is fitted with them
    stands_in: bool  # whether CSI takes the place of a method that places readouts in its own way
    wanted: tuple[str, ...]  # the roles that it would take a volume for

    @property
    def inputs(self) -> Inputs:
        volumes: dict[str, Any] = {role: known.volume for role, known in self.volumes.items()}
        return Inputs(**volumes, **self.shared)

    @property
    def scans_used(self) -> dict[str, str]:
        lent = {role: other.name for role, other in self.lenders.items()}
        return lent | {role: known.scan for role, known in self.volumes.items() if known.scan}

    def collects_like(self, other: "Plan") -> bool:
        """Whether a chain that began with one can go on with the other."""
        return self.stands_in == other.stands_in and _names(self.lenders) == _names(other.lenders)

    def solves_like(self, other: "Plan") -> bool:
        def contents(plan: Plan) -> object:
            return {role: (known.digest, known.volume.label_names) for role, known in plan.volumes.items()}

        return self.config == other.config and contents(self) == contents(other)

    def retreats(self, used: set[str]) -> Iterator[list[str]]:
        """What to try without, when the scan has failed with it. `used` are the volumes that it asked for."""
        optional = [role for role in self.volumes if role in used]
        optional += [role for role in ("water", "noise") if role in self.lenders]
        yield from ([role] for role in optional)
        if len(optional) > 1:
            yield optional


def make_plan(config: Config, sketch: Sketch, supply: Supply, without: Mapping[str, str]) -> Plan:
    """`without` gives, by role, the reason for leaving something out."""
    asked = config.chosen_method(has_mask=True)
    sketch = sketch.model_copy(update={"method": asked})
    offered = supply.examination.lenders(sketch)
    sketch.offered = _names(offered)
    sketch.noise_withheld = "noise" in offered and offered["noise"].kind == "header"
    lenders = {role: o for role, o in offered.items() if role not in without and o.kind != "header"}
    notes = doubts(sketch, lenders)
    for role, reason in without.items():
        file = supply.site.files.get(role)
        what = f"The {role} of scan {offered[role].name}" if role in offered else f"The {role}"
        notes.append(f"{file.label if file else what} was not used: {reason}")
    if reason := _unfit(asked, sketch, lenders):
        notes.append(f"{reason}, so {asked} fell back to CSI.")
        config, lenders = _as_csi(config), {role: o for role, o in lenders.items() if role != "reference"}
    method = config.chosen_method(has_mask=True)
    needs_no_mask = method == "csi" and not config.removes_lipid
    unwanted = [*without, *["mask"] * needs_no_mask, *["tissues"] * ("fit" not in config.sections)]
    wanted = [role for role in SERVED if role not in unwanted]
    found = {role: supply.find(role, notes.append, is_water=sketch.kind == "water") for role in wanted}
    volumes = {role: known for role, known in found.items() if known}
    mask = volumes.get("mask")
    is_single_voxel = sketch.matrix == (1, 1, 1) and not sketch.encoded
    if method in NEED_MASK and ("mask" not in volumes or is_single_voxel):
        if volumes.pop("mask", None):
            notes.append(f"A single voxel has no compartments, so {method} fell back to CSI.")
        elif "mask" in without:
            notes.append(f"The mask does not suit this scan, so {method} fell back to CSI.")
        elif config.chosen_method(has_mask=False) in NEED_MASK:
            notes.append(f"There is no mask for this examination, so {method} fell back to CSI.")
        config = _as_csi(config)
    if "tissues" in wanted and not {"mask", "tissues"} & volumes.keys() and "mask" not in without:
        volumes |= _mask_of_tissues(supply, sketch, mask, notes)
    if method == "csi" and supply.streamed.has_mask and "mask" not in volumes:
        notes.append("The mask in the stream was not used: the method csi takes none.")
    shared = (
        supply.site.shared if preset_name(str(config.sections.get("fit", {}).get("preset"))) == LCM else {}
    )
    usable = tuple(role for role in wanted if not (role == "mask" and is_single_voxel))
    return Plan(sketch, config, volumes, lenders, notes, shared, bool(reason), usable)


def _mask_of_tissues(
    supply: Supply, sketch: Sketch, mask: Known | None, notes: list[str]
) -> dict[str, Known]:
    """CSI has no use for a mask, but its fit has if the labels are grey, white and CSF."""
    said: list[str] = []
    mask = mask or supply.find("mask", said.append, is_water=sketch.kind == "water")
    if not (mask and has_all_tissues(mask.volume)):
        return {}
    notes += said
    return {"mask": mask}


def _unfit(method: str, sketch: Sketch, lenders: Mapping[str, Sketch]) -> str:
    """Why the scan is not one for this method, but may be the reference or the water of one that is."""
    if method not in ("rapid", "spice") or "reference" in sketch.roles or sketch.moving:
        return ""
    if sketch.kind == "water":
        return "The scan is a water reference"
    if not sketch.encoded:
        return "The scan is an unencoded FID"
    return "The scan is plain CSI without training data" * (method == "spice" and "reference" not in lenders)


def _names(lenders: Mapping[str, Sketch]) -> dict[str, str]:
    return {role: other.name for role, other in lenders.items()}


def _as_csi(config: Config) -> Config:
    """Without the settings that only the other method takes, as what that needs may yet arrive."""
    csi = config.choosing("csi")
    lost = set(csi.stages(has_mask=False)[1]) - set(config.stages(has_mask=True)[1])
    return replace(csi, sections={name: values for name, values in csi.sections.items() if name not in lost})
