"""What the gadgets of one reconstruction share, and what it leaves behind."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from gadgets.chain.inputs import FOR_FIT, Inputs
from recon_core.coils.whitening import Whitener
from recon_core.errors import InputError
from recon_core.model.fitted import FitOutcome
from recon_core.model.geometry import Shape
from recon_core.model.header import Header
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

if TYPE_CHECKING:
    from recon_core.tissues.response import Response

S = TypeVar("S")
Progress = Callable[[str, int, int], None]  # what, done, total


def no_progress(what: str, done: int, total: int) -> None:
    """Show nothing."""


class Finding:
    """What a gadget leaves for the report to draw, by `panels` in `mrsinode.report.methods.<section>`."""

    section: ClassVar[str]


@dataclass(frozen=True, eq=False)
class Tabulated(Finding):
    section = "table"
    title: str
    text: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(eq=False)
class Run:
    """Gadgets read the first two groups of fields. The last is the record, which they only write.

    `maps` are written as images, under their keys, which must be fit for file names. A function in
    `deferred` runs after the spectra have gone out, so it is the place for work that only the report needs.
    """

    header: Header
    inputs: Inputs = field(default_factory=Inputs)
    progress: Progress = no_progress
    live: bool = False  # whether readouts arrive from a scanner, so that work may be done ahead
    relayed: bool = False  # whether they come through Gadgetron, which hides a dropped link
    whitened_upstream: bool = False
    stages: dict[str, Any] = field(default_factory=dict)  # each gadget's checked settings, in chain order
    scan_matrix: Shape | None = None  # the scan's, when `header` is that of a reference in its own file

    ended: bool = False  # whether a flag or the header's count shows that the last readout has come
    seems_short: bool = False  # whether only the pattern of its encodes says that the scan is partial
    whitener: Whitener | None = None
    whitened: bool = False  # whether the readouts were whitened on their way to `collect`
    thinned: bool = False  # whether `select` has left out some of the acquired encodes
    steps: tuple[str, ...] = ()  # what else has altered the readouts on their way to `collect`
    response: "Response | None" = None  # where each spectrum comes from, if the method knows

    warnings: list[str] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)  # `stages` in JSON's types
    timings_s: dict[str, float] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    maps: dict[str, Picture] = field(default_factory=dict)
    deferred: list[Callable[[], None]] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the inputs that a gadget has asked for
    checksum: int = 0  # of some of the samples collected, to tell it from others whatever the method
    spectra: Spectra | None = None
    fit: FitOutcome | None = None

    def configure(self, stages: dict[str, Any]) -> None:
        self.stages = stages
        self.settings = {name: settings.model_dump(mode="json") for name, settings in stages.items()}

    def settings_of(self, kind: type[S]) -> S:
        """Another gadget's settings, by their class. The defaults, if it is not in the chain."""
        return next((own for own in self.stages.values() if isinstance(own, kind)), None) or kind()

    def warn(self, message: str) -> None:
        """Put a warning in the summary and the report, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def add_to_checksum(self, samples: np.ndarray) -> None:
        self.checksum = zlib.crc32(np.ascontiguousarray(samples, "<c8").data, self.checksum)

    def volume(self, name: str) -> Volume | None:
        """One of the inputs. One that no gadget asks for is reported as unused."""
        self.used.add(name)
        volume = getattr(self.inputs, name)
        if volume is not None and not self.header.geometry_known:
            raise InputError(
                f"The scan does not state its geometry, so --{name} cannot be placed on it. Leave it out."
            )
        return volume

    def warn_of_unfitted_inputs(self) -> None:
        for name in FOR_FIT:
            if getattr(self.inputs, name) and name not in self.used:
                self.warn(f"--{name} was not used: this run has no fit that takes it. See --fit brain-lcm.")

    def scratch(self) -> "Run":
        """A run of the same scan whose warnings and figures go nowhere."""
        return Run(
            self.header,
            self.inputs,
            live=self.live,
            stages=self.stages,
            whitener=self.whitener,
            whitened=self.whitened,
        )

    def settle(self) -> None:
        """Do the deferred work."""
        while self.deferred:
            self.deferred.pop(0)()
