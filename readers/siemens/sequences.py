"""What particular Siemens sequences do that their flags and counters do not say.

The layouts of the research sequences follow spec2nii, Osprey and suspect. No file of theirs has been read.
"""

import re
from dataclasses import dataclass
from string import ascii_uppercase
from typing import NamedTuple

from readers.pulseq.marks import INTERPRETER, signature_in
from readers.siemens.protocol import Protocol
from recon_core.model.loops import Loop, echo_loop, edit_loop
from recon_core.model.readout import Flag

CMRR_SLASER = re.compile(r"slaser.*_dkd|dkd_.*slaser")
EMBEDDED_WATER = re.compile(r"svs_slaser.*_dkd")
WATER_BLOCKS = {8: 2, 2: 1}  # at each end of the scan, by sSpecPara.lAutoRefScanMode
EDITED_IN_AVERAGES = re.compile(r"svs_edit_mgs_univ|mgs_svs_ed|smm_svs_herc")
EDIT_STEPS = {0: 2, 1: 4, 2: 4, 3: 4, 4: 4}  # by alFree[7]: MEGA, then kinds of HERMES and HERCULES
EDITED_IN_A_LOOP = re.compile(r"eja_svs_m(press|slaser)|svs_edit")  # in Eco or in Ide
WIP_BLOCKS = ("sWipMemBlock", "sWiPMemBlock")  # VD on, and VB
SEVERAL_ECHOES = "The protocol lists several echo times"
SEVERAL_SCANS_IN_ONE = re.compile(r"herc_hyper|svs_isthmus")


def sequence_name(protocol: Protocol) -> str:
    return re.split(r"[\\/]", protocol.text("tSequenceFileName", "SequenceFileName", "tSequenceString"))[-1]


def has_split_echo_time(protocol: Protocol) -> bool:
    """Research sLASER sequences, other than `eja_*`, store the three intervals of their echo."""
    name = sequence_name(protocol).lower()
    product = protocol.text("tSequenceFileName").lower().startswith("%siemensseq%")
    return bool(CMRR_SLASER.search(name)) or ("slaser" in name and not (product or name.startswith("eja")))


def echo_time_ms(protocol: Protocol, notes: list[str]) -> float | None:
    parts = [protocol.number(f"alTE[{i}]") or 0.0 for i in range(3)]
    if has_split_echo_time(protocol):
        return sum(parts) / 1e3 or None
    if parts[1] and not sequence_name(protocol).lower().startswith("eja"):
        notes.append(
            f"{SEVERAL_ECHOES}; the first, {parts[0] / 1e3:g} ms, is recorded. "
            "Check that it is the whole echo time."
        )
    return parts[0] / 1e3 or None


def stepped_loops(protocol: Protocol, echoes: int, ide_steps: int) -> dict[str, Loop]:
    """What Eco and Ide mean, given their lengths. Which edit step is on is not known, so they get letters."""
    if EDITED_IN_A_LOOP.search(sequence_name(protocol).lower()):
        name, steps = ("user_4", ide_steps) if ide_steps > 1 else ("contrast", echoes)
        return {name: edit_loop(ascii_uppercase[:steps])} if steps > 1 else {}
    if not 1 < echoes <= protocol.integer("lContrasts") or has_split_echo_time(protocol):
        return {}
    times_us = [protocol.number(f"alTE[{echo}]") or 0.0 for echo in range(echoes)]
    return {"contrast": echo_loop(time / 1e3 for time in times_us)} if min(times_us) > 0 else {}


def pulseq_signature(protocol: Protocol) -> str | None:
    """Empty for an interpreter that records none, and None for any other sequence."""
    signature = signature_in(protocol.text("tSequenceVariant"))
    return signature if signature or INTERPRETER.search(sequence_name(protocol)) else None


def gradient_scaling(protocol: Protocol) -> list[str]:
    """A note if the operator scaled an axis on the Pulseq interpreter's card, which its signature hides."""
    shares = [protocol.number(*(f"{block}.adFree[{n}]" for block in WIP_BLOCKS)) or 0.0 for n in (1, 2, 3)]
    if 100 not in shares or set(shares) == {100}:
        return []
    return [
        "The protocol scales the gradients along x, y and z to {:g}, {:g} and {:g}%. k is the sequence's, "
        "without that, so positions along a scaled axis are wrong.".format(*shares)
    ]


def notes_without_protocol(name: str) -> list[str]:
    """What may be wrong in an export of this sequence that lacks the protocol, such as an RDA."""
    if CMRR_SLASER.search(name.lower()):
        return [
            "This sequence stores its echo time in three parts, and the file states only the first. "
            "Give the whole with --set fit.echo_time_ms."
        ]
    if EDITED_IN_AVERAGES.search(name.lower()):
        return ["This is an edited scan, and the file does not say which edit steps its spectra hold."]
    return []


class Transient(NamedTuple):
    """What one repeat really is: its MRD flags, its number among its own kind, and its edit step."""

    flags: int
    number: int
    step: int = 0


@dataclass(frozen=True)
class Schedule:
    """The order of a scan's repeats: `water_blocks` of `references` each, the averages, and the blocks again.

    The first block at each end has only the suppression's RF off, so its eddy currents are the scan's. The
    second has the gradients off too. Without `known`, the repeats differ in a way that is not known.
    """

    averages: int
    references: int = 0
    water_blocks: int = 0
    edit_steps: int = 1
    known: bool = True

    @classmethod
    def of(cls, protocol: Protocol) -> "Schedule":
        name, averages = sequence_name(protocol).lower(), max(protocol.integer("lAverages"), 1)
        if SEVERAL_SCANS_IN_ONE.search(name):
            return cls(averages, known=False)
        if EDITED_IN_AVERAGES.search(name):
            mode = protocol.integer("sWipMemBlock.alFree[7]", "sWiPMemBlock.alFree[7]")
            return cls(averages, edit_steps=EDIT_STEPS.get(mode, 1), known=mode in EDIT_STEPS)
        blocks = WATER_BLOCKS.get(protocol.integer("sSpecPara.lAutoRefScanMode"), 0)
        if EMBEDDED_WATER.search(name) and blocks:
            return cls(averages, max(protocol.integer("sSpecPara.lAutoRefScanNo"), 0), blocks)
        return cls(averages)

    @property
    def total(self) -> int:
        return self.averages + 2 * self.references * self.water_blocks

    @property
    def is_plain(self) -> bool:
        return self.total == self.averages and self.edit_steps == 1

    @property
    def conditions(self) -> list[str]:
        """The names of the edit steps, as spec2nii has them."""
        return ["ON", "OFF"] if self.edit_steps == 2 else list(ascii_uppercase[: self.edit_steps])

    def transient(self, index: int) -> Transient:
        """Repeats past the schedule's end count as averages."""
        opening = self.references * self.water_blocks
        closing = index - opening - self.averages
        if index < opening or 0 <= closing < opening:
            block, number = divmod(index if index < opening else closing, self.references)
            return Transient(Flag.DUMMY if block else Flag.WATER, number + self.references * (closing >= 0))
        return Transient(0, *divmod(index - opening, self.edit_steps))

    def notes(self) -> list[str]:
        if not self.known:
            return [
                "This sequence mixes several kinds of repeat in a way that is not known, so none were "
                "averaged. Each is a frame of the result."
            ]
        if self.edit_steps > 1:
            return [
                f"The repeats were taken as {self.edit_steps} alternating edit steps, each a frame. "
                "This follows other programs, and has not been checked on a real scan."
            ]
        if self.is_plain:
            return []
        unused = f" The {2 * self.references} without the suppression's gradients were left out."
        return [
            f"{2 * self.references} repeats at the start and end were taken as the water reference."
            f"{unused * (self.water_blocks > 1)} This follows other programs, and has not been checked on a "
            "real scan."
        ]


def water_in_phs(protocol: Protocol, phases: list[int], unfinished: bool) -> bool:
    """Whether Phs 0 holds a product sequence's automatic reference scans, given each readout's Phs.

    They come first, so an `unfinished` scan may hold nothing else.
    """
    if protocol.integer("sSpecPara.lAutoRefScanMode") <= 1:
        return False
    references = max(protocol.integer("sSpecPara.lAutoRefScanNo"), 1)
    return set(phases) == {0, 1} or (unfinished and set(phases) == {0} and len(phases) <= references)
