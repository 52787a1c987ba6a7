"""What the gadgets of one reconstruction share, and what it leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gadgets.quantify.outcome import FitOutcome
from mrsinode.report.panels import Panel, Picture
from protocols.encode_table import EncodeTable
from readers.trajectory import Trajectory
from recon_core.coils.whitening import Whitener
from recon_core.errors import InputError
from recon_core.model.geometry import Shape
from recon_core.model.header import Exam, Header
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

Progress = Callable[[str, int, int], None]  # what, done, total


def no_progress(what: str, done: int, total: int) -> None:
    """Show nothing."""


@dataclass(frozen=True)
class Inputs:
    """Masks, maps and tables that come with a scan."""

    mask: Volume | None = None
    sens: Volume | None = None
    b0: Volume | None = None
    anatomy: Volume | None = None
    profile: Volume | None = None
    encodes: EncodeTable | None = None
    trajectory: Trajectory | None = None
    t2star: Volume | None = None  # in milliseconds
    anatomy_exam: Exam | None = None  # when the anatomy is a DICOM series


@dataclass(eq=False)
class Run:
    """`quality` and `constants` go into the summary and the report, `panels` into the report alone.

    `maps` are written as images, under their keys, which must be fit for file names. A function in
    `deferred` runs after the spectra have gone out, so it is the place for work that only the report needs.
    """

    header: Header
    inputs: Inputs = Inputs()
    progress: Progress = no_progress
    live: bool = False  # whether readouts arrive from a scanner, so that work may be done ahead
    warnings: list[str] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)  # by gadget, in chain order
    timings_s: dict[str, float] = field(default_factory=dict)
    panels: list[Panel] = field(default_factory=list)
    maps: dict[str, Picture] = field(default_factory=dict)
    deferred: list[Callable[[], None]] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the inputs that a gadget has asked for
    whitener: Whitener | None = None
    whitened: bool = False  # whether the readouts were whitened on their way to `collect`
    scan_matrix: Shape | None = None  # the scan's, when `header` is that of a reference in its own file
    spectra: Spectra | None = None
    fit: FitOutcome | None = None

    def warn(self, message: str) -> None:
        """Put a warning in the summary and the report, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def volume(self, name: str) -> Volume | None:
        """One of the inputs. One that no gadget asks for is reported as unused."""
        self.used.add(name)
        volume = getattr(self.inputs, name)
        if volume is not None and self.header.parameters.get("GeometryKnown") == 0:
            raise InputError(
                f"The scan does not state its geometry, so --{name} cannot be placed on it. Leave it out."
            )
        return volume

    @property
    def partial(self) -> bool:
        return bool(self.header.number("Partial"))

    def scratch(self) -> "Run":
        """A run of the same scan whose warnings and figures go nowhere."""
        return Run(
            self.header,
            self.inputs,
            live=self.live,
            settings=self.settings,
            whitener=self.whitener,
            whitened=self.whitened,
        )

    def settle(self) -> None:
        """Do the deferred work."""
        while self.deferred:
            self.deferred.pop(0)()
