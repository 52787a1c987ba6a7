"""The options that commands and functions share, each declared once.

Flags, Python keywords and the columns of a study's table are derived from these. Masks and maps are
declared in `gadgets.chain.inputs`. `mrsinode --help` loads this module, so it imports nothing heavy.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import wraps
from inspect import Parameter, Signature, getdoc, signature
from os import PathLike
from typing import Any, TypeVar

from gadgets.chain.inputs import FOR_FIT, INPUTS, SERVED, SHARED

T = TypeVar("T")
File = str | PathLike[str]


class Kind(Enum):
    """What an option holds. A switch is on, off, or left to the program."""

    FILE, FILES, TEXT, SIZES, WHOLE, NUMBER, FLAG, SWITCH, SETTINGS = range(9)


IN_PYTHON = {
    Kind.FILE: File | None,
    Kind.FILES: File | Sequence[File] | None,
    Kind.TEXT: str | None,
    Kind.SIZES: str | Sequence[int] | None,
    Kind.WHOLE: int | None,
    Kind.NUMBER: float | None,
    Kind.FLAG: bool,
    Kind.SWITCH: bool | None,
    Kind.SETTINGS: Mapping[str, Any] | None,
}


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    help: str
    metavar: str = "F"
    setting: str = ""  # the GADGET.KEY that it is short for

    @property
    def flag(self) -> str:
        return "--set" if self.kind is Kind.SETTINGS else "--" + self.name.replace("_", "-")

    @property
    def default(self) -> bool | None:
        return False if self.kind is Kind.FLAG else None

    @property
    def help_in_python(self) -> str:
        if self.kind is Kind.SETTINGS:
            return 'Values by GADGET.KEY, such as `{"slam.threshold": 0.02}`.'
        return self.help.replace("Repeatable.", "It may be a list.")

    def saying(self, help: str) -> "Option":
        return replace(self, help=help)


METHOD = Option(
    "method",
    Kind.TEXT,
    "csi, slam, slam-star, slim, rapid, spice, tikhonov or sparse. Default: slam-star with a mask, else csi.",
    "M",
)
CENTRAL = Option("central", Kind.SIZES, "Keep this many encodes nearest the centre.", "5x5", "select.central")
ECC = Option(
    "ecc",
    Kind.SWITCH,
    "Correct eddy currents, or not. Default: unless the scanner has.",
    setting="ecc.enabled",
)
FIT = Option(
    "fit",
    Kind.TEXT,
    "Fit with a preset, such as brain-lcm or cardiac-31p, or FILE.toml.",
    "PRESET",
    "fit.preset",
)
CONFIG = Option("config", Kind.FILE, "A chain config.", "CHAIN.toml")
SETTINGS = Option("settings", Kind.SETTINGS, "One setting. Repeatable.", "GADGET.KEY=VALUE")
ANONYMIZE = Option("anonymize", Kind.FLAG, "Clear identity from every output and message.")
MEASUREMENT = Option(
    "measurement", Kind.WHOLE, "Which measurement of the file, from 1. Default: the last.", "N"
)
NUCLEUS = Option("nucleus", Kind.TEXT, "Such as 1H or 31P, where the file lacks it.", "N")
CONSTANTS = (
    Option("frequency_mhz", Kind.NUMBER, "The transmitter frequency, where the file lacks it."),
    NUCLEUS,
    Option("dwell_us", Kind.NUMBER, "The time between stored samples, where the file lacks it.", "D"),
)
SEQ = Option(
    "seq", Kind.FILES, "A Pulseq scan's sequence, or a folder that holds it. Repeatable.", "FILE.seq"
)
SIDE_SCANS = {  # by the role of their readouts
    "noise": Option("noise", Kind.FILE, "A noise scan in a file of its own."),
    "water": Option("water", Kind.FILE, "A water reference in a file of its own."),
    "reference": Option("reference", Kind.FILE, "A method's reference or training scan."),
}
INPUT = {
    name: Option(name, Kind.FILES if own.several else Kind.FILE, own.help) for name, own in INPUTS.items()
}
STRUCTURES = Option("structures", Kind.TEXT, "Take only these structures of the mask.", "GTV,Heart")
SHORTHANDS = {option.name: option.setting for option in (CENTRAL, ECC, FIT)}

# What each command takes, besides the options that are its alone.
READING = (MEASUREMENT, *CONSTANTS, SEQ)
SIDES = tuple(SIDE_SCANS.values())
RECON = (
    METHOD,
    *INPUT.values(),
    STRUCTURES,
    CENTRAL,
    *SIDES,
    ECC,
    FIT,
    CONFIG,
    SETTINGS,
    ANONYMIZE,
    *READING,
)
CHECK = (CONFIG, SETTINGS, *READING)
FITTING = (
    SIDE_SCANS["water"],
    INPUT["anatomy"],
    *(INPUT[name] for name in FOR_FIT),
    INPUT["mask"].saying("A mask with labels of grey, white and CSF, in the place of --tissues."),
    ECC,
    CONFIG,
    SETTINGS,
    *CONSTANTS,
)
SERVE = (
    METHOD,
    *(INPUT[name] for name in (*SERVED, *SHARED)),
    replace(SEQ, help="A folder of Pulseq sequences, searched at each scan. Repeatable.", metavar="DIR"),
    FIT,
    CONFIG,
    SETTINGS,
)
REPLAY = (
    METHOD.saying("The server's config name. Default: the server chooses."),
    INPUT["mask"],
    STRUCTURES,
    INPUT["tissues"].saying("Labels of grey 3, white 4 and CSF 5, or auto, for the server's fit."),
    INPUT["anatomy"].saying("The image that auto segments. It is not sent."),
    CENTRAL,
    *SIDES,
    ECC,
    FIT.saying("Ask the server to fit with this preset."),
    SETTINGS,
    *READING,
)
PLANNING = (
    Option("like", Kind.FILE, "A scan with the same grid.", "SCAN"),
    SEQ.saying("The sequence of --like, if that is a Pulseq scan."),
    Option("matrix", Kind.SIZES, "Or a matrix over the mask's box.", "8x16x8"),
    Option("fov_mm", Kind.TEXT, "With --matrix, the FOV.", "240x240x200"),
    NUCLEUS,
    Option("tr_ms", Kind.NUMBER, "The repetition time, for scan times.", "T"),
    INPUT["anatomy"].saying("The image that --mask auto segments."),
    STRUCTURES,
    INPUT["sens"].saying("Weight leakage by these sensitivities."),
    Option("trade_off", Kind.NUMBER, "The weight of noise. Default: 0.1.", "B"),
    Option("max_noise", Kind.NUMBER, "The most noise SD, over the central encodes'. Default: 1.1.", "R"),
    Option("min_recovery", Kind.NUMBER, "The least share of a target's signal to keep. Default: 0.9.", "S"),
    Option("max_k", Kind.NUMBER, "The bound on |k| in cycles per FOV.", "K"),
    Option("free", Kind.FLAG, "Move every encode on its own."),
    Option("averages", Kind.WHOLE, "Repeats of every encode. Default: 1.", "N"),
    Option("readouts", Kind.WHOLE, "Or share N readouts out at best.", "N"),
)


def with_keywords(function: Callable[..., Any], keywords: Sequence[Parameter]) -> Signature:
    """The function's signature, with these in the place of its `**options`."""
    own = signature(function)
    return own.replace(parameters=[*list(own.parameters.values())[:-1], *keywords])


def takes(options: Sequence[Option]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make these options the keywords that a function's `**options` accepts and shows in `help`."""
    keywords = [
        Parameter(o.name, Parameter.KEYWORD_ONLY, default=o.default, annotation=IN_PYTHON[o.kind])
        for o in options
    ]
    described = "\n".join(f"{o.name}\n    {o.help_in_python}" for o in options)

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        whole = with_keywords(function, keywords)

        @wraps(function)
        def checked(*arguments: Any, **given: Any) -> T:
            whole.bind(*arguments, **given)
            return function(*arguments, **given)

        checked.__signature__ = whole  # type: ignore[attr-defined]
        checked.__doc__ = f"{getdoc(function)}\n\nOther Parameters\n----------------\n{described}"
        return checked

    return decorate
