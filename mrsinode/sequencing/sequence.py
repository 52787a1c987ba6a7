"""`mrsinode.sequence`, and what it returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrsinode.options import File, takes
from mrsinode.results.hidden import exchange, hidden
from mrsinode.results.staging import require_free
from mrsinode.sequencing import choices
from mrsinode.sequencing.cautions import cautions
from mrsinode.sequencing.encodes import Encoding, encoding
from mrsinode.sequencing.options import SEQUENCE
from mrsinode.sequencing.report import sequence_page
from mrsinode.sequencing.request import Request
from protocols.pulseq.checks import Peaks, check
from protocols.pulseq.design import REFOCUSED_AXES
from protocols.pulseq.schedule import Schedule
from protocols.pulseq.writer import seq_text
from recon_core.errors import InputError


@dataclass(frozen=True, eq=False)
class PulseSequence:
    """A checked sequence. `text` is the file's, and `signature` its MD5, which the scan will record."""

    text: str = field(repr=False)
    signature: str
    warnings: list[str]
    peaks: Peaks
    schedule: Schedule = field(repr=False)
    encoding: Encoding = field(repr=False)

    @property
    def k(self) -> np.ndarray:
        """The signal's encodes (rows, 3) in cycles per FOV, those that blips reach included."""
        return self.encoding.lines.k

    @property
    def name(self) -> str:
        """A file name that no other sequence has. A scan needs its own file, so none may replace it."""
        return f"{self.schedule.design.kind}-{self.signature[:8]}.seq"

    @property
    def te_ms(self) -> float:
        return self.schedule.kernel.te_us / 1e3

    @property
    def tr_ms(self) -> float:
        return self.schedule.tr_us / 1e3

    @property
    def scan_time_s(self) -> float:
        return self.schedule.duration_s

    def report(self, name: str) -> str:
        """The page for a file of this name."""
        return sequence_page(name, self.schedule, self.encoding, self.peaks, self.signature, self.warnings)

    def save(self, path: File, *, overwrite: bool = False) -> Path:
        """Write FILE.seq and its report FILE.html, both or neither. Returns the report's path."""
        file, page = free_names(Path(path), overwrite)
        contents = {page.name: self.report(file.name), file.name: self.text}
        file.parent.mkdir(parents=True, exist_ok=True)
        with hidden(file.parent) as stage:
            stage.mkdir()
            for name, content in contents.items():
                (stage / name).write_text(content, "utf-8", "replace", newline="\n")
            free_names(file, overwrite)
            exchange(file.parent, [file.name, page.name], stage, list(contents))
        return page


def free_names(path: Path, overwrite: bool) -> tuple[Path, Path]:
    """The paths of the sequence and its report, if they may be written."""
    if path.suffix.lower() != ".seq":
        raise InputError(f"{path} does not end in .seq, as a scanner needs. Name it so.")
    require_free(path.parent, True)
    for own in (names := (path, path.with_suffix(".html"))):
        if own.is_dir():
            raise InputError(f"{own} is a folder. Choose another name.")
        if not overwrite and (own.exists() or own.is_symlink()):
            raise InputError(f"{own} already exists. Choose another name, or add --overwrite.")
    return names


@takes(SEQUENCE)
def sequence(kind: str, **options: Any) -> PulseSequence:
    """Make a Pulseq sequence, as `mrsinode sequence` does. Nothing is written until `save`.

    Parameters
    ----------
    kind
        `fid`, `press` or `slaser`.
    """
    given = {name: value for name, value in options.items() if value is not None}
    request = Request(str(kind).strip().lower(), given)
    if request.kind not in REFOCUSED_AXES:
        raise InputError(f"The sequence {request.kind[:20]!r} is not known. Choose fid, press or slaser.")
    encodes = encoding(request)
    schedule = choices.schedule(request, encodes)
    text, signature = seq_text(schedule)
    peaks = check(text, schedule.design.limits)
    warnings = [*request.warnings, *cautions(schedule, encodes)]
    return PulseSequence(text, signature, warnings, peaks, schedule, encodes)
