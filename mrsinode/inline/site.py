"""What the server was started with, and each of its sessions works from."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gadgets.chain.inputs import SERVED, SHARED
from gadgets.quantify.peaks import load_prior
from gadgets.quantify.settings import LCM, FitSettings
from mrsinode.inline.examination.automatic import Segmenter
from mrsinode.inline.examination.claims import Claims
from mrsinode.inline.examination.volumes import WatchedFile
from mrsinode.inline.journal import Journal
from mrsinode.inline.running import Audience
from mrsinode.inline.upkeep.space import MIN_FREE_GB
from mrsinode.inputs import Given, read_input
from protocols.cstore import Destination, Outbox
from readers.scanner import read_scanner
from readers.scans import blaming
from recon_core.errors import InputError


@dataclass(frozen=True)
class NodeSettings:
    """The flags of `mrsinode serve`. `options` holds those that it shares with `recon`."""

    output: Path
    host: str = "127.0.0.1"
    port: int = 9002
    options: Mapping[str, Any] = field(default_factory=dict)
    masks: Path | None = None
    any_exam: bool = False
    dicom_to: str | None = None
    calling_ae: str = "MRSINODE"
    allow: Sequence[str] = ()
    max_sessions: int = 8
    timeout_s: float = 1800.0
    keep_days: float = 30.0
    keep_results_days: float | None = None
    keep_failed_days: float | None = None
    min_free_gb: float = MIN_FREE_GB
    metrics_port: int | None = None
    hold_unnamed: bool = False
    dicom_port: int | None = None
    max_object_mb: float = 512.0
    max_exam_mb: float = 4000.0
    console_port: int | None = None
    console_host: str = "127.0.0.1"
    console_token: str | None = field(default=None, repr=False)
    scanner: Path | None = None  # the limits for the console's sequences
    from_environment: bool = False  # so that messages name variables, not flags

    def __post_init__(self) -> None:
        object.__setattr__(self, "output", Path(self.output))
        object.__setattr__(self, "masks", self.masks and Path(self.masks))
        if not (self.max_sessions >= 1 and 0 < self.timeout_s <= 1e6 and self.keep_days >= 0):
            raise InputError(
                "--max-sessions must be 1 or more, --timeout between 0 and 1000000, "
                "and --keep-days 0 or more."
            )
        for name in ("keep_results_days", "keep_failed_days", "min_free_gb"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a number, 0 or more.")
        if not (0 < self.max_object_mb < math.inf and 0 < self.max_exam_mb < math.inf):
            raise InputError("--max-object-mb and --max-exam-mb must be numbers above 0.")
        if self.masks and not self.masks.is_dir():
            raise InputError(f"{self.masks} is not a folder. Create it, or give one file with --mask.")


class Site:
    """The settings, with the config and the files that they name read and checked."""

    def __init__(self, settings: NodeSettings) -> None:
        given = Given(settings.options)
        self.settings, self.spools, self.config = settings, settings.output / "spool", given.config()
        self.saving = threading.Lock()  # one report at a time leaves a core for the spectra of other sessions
        for _, own in self.config.stages(has_mask=True)[0]:
            if isinstance(own, FitSettings) and own.preset and own.preset != LCM:
                load_prior(own.preset, field_t=3.0)  # so that a faulty file stops the server from starting
        self.automatic = set(filter(given.automatic, ("mask", "tissues")))
        ports = settings.dicom_port, settings.console_port
        self.proposes = bool(self.automatic) or ports != (None, None)  # whether anatomies are segmented
        self.inbox_changed = threading.Event()
        self.audience = Audience()
        self.files: dict[str, WatchedFile] = {}
        for role in filter(given.paths, SERVED):
            label = f"MRSINODE_{role.upper()}" if settings.from_environment else f"--{role}"
            self.files[role] = WatchedFile(role, given.paths(role), label)
            self.files[role].current()
        if "tissues" in self.automatic and "tissues" in self.files:
            raise InputError("--tissues is either auto or files. Give one of the two.")
        self.segmenter = Segmenter()
        if anatomy := self.files.get("anatomy"):
            for role in sorted(self.automatic):  # now, so that a refusal stops the server and no scan waits
                with blaming(anatomy.paths[0]):
                    self.segmenter.segmented(role, anatomy.current())
        self.shared_files = given.named(*SHARED)
        self.shared = {role: read_input(role, [path]) for role, path in self.shared_files}
        self.planned = settings.output / "planned"  # the sequences that the console wrote
        self.sequences = self._places_of_sequences(given.paths("seq"))
        if settings.scanner:
            read_scanner(settings.scanner)  # so that a faulty file stops the server from starting
        self.journal = Journal(settings.output)
        self.claims = Claims(settings.output, self.journal)
        self.outbox: Outbox | None = None
        if settings.dicom_to:
            destination = Destination.parse(settings.dicom_to)
            self.outbox = Outbox(settings.output / "outbox", destination, calling_ae=settings.calling_ae)

    def _places_of_sequences(self, given: list[Path]) -> list[Path]:
        if missing := [path for path in given if not path.exists()]:
            raise InputError(f"{missing[0]} does not exist. Create the folder for the Pulseq sequences.")
        if self.settings.console_port is not None:
            with suppress(OSError):
                self.planned.mkdir(parents=True, exist_ok=True)
        return [*given, self.planned] if self.planned.is_dir() else given
