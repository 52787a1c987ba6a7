"""Filing each received object with its examination, before its sender is told that it is stored."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic, time

from mrsinode.inline.examination.gallery import Gallery, Series
from mrsinode.inline.examination.inbox import OUTLINE, Inbox
from mrsinode.inline.examination.record import Examination, digest
from mrsinode.inline.receiving.dispatcher import Dispatcher
from mrsinode.inline.receiving.envelope import Envelope, read_envelope
from mrsinode.inline.site import NodeSettings
from protocols.dicom.receiver import MASKS, NO_ROOM, UNUSABLE, Limits, Receiver, Refusal
from protocols.disk import move, sync_file, sync_folder
from recon_core.errors import InputError
from recon_core.model.patient import are_two_patients, can_compare

MAX_OBJECTS = 20_000  # of one examination
RESERVE_GB = 1.0  # of the disk, for raw data and results; `--min-free-gb` if that is less
RECOUNT_S = 10.0  # how long an examination's tally is trusted, as retention deletes behind it
REPEAT_S = 60.0  # how long a refusal is not logged again
log = logging.getLogger("mrsinode")


class Reception:
    def __init__(self, settings: NodeSettings, dispatcher: Dispatcher) -> None:
        self.settings, self.dispatcher, self.inbox = settings, dispatcher, Inbox(settings.output)
        self._lock = threading.Lock()
        self._tallies: dict[str, tuple[int, int]] = {}  # objects and bytes, by examination
        self._counted_at = monotonic()
        self._logged: dict[tuple[str, str], float] = {}

    def take(self, path: Path, sop_class: str) -> None:
        try:
            envelope = read_envelope(path, sop_class)
        except InputError:
            raise Refusal(UNUSABLE, "The object is damaged DICOM. Send it again.") from None
        if envelope.is_ours:
            self._say(logging.INFO, "", "A result of mrsinode's came back by C-STORE, and was ignored.")
            return
        if not (envelope.series and envelope.instance):
            raise Refusal(UNUSABLE, "The object lacks its series or instance UID. Send the original.")
        sync_file(path)
        with self._lock:
            name, folder = self._file(path, envelope, is_mask=sop_class in MASKS)
        for changed in (folder, self.inbox.todo, self.inbox.folder):
            sync_folder(changed)
        self.dispatcher.arrived(name)

    def _file(self, path: Path, envelope: Envelope, *, is_mask: bool) -> tuple[str, Path]:
        """Each mask is a series of its own, so that a second version replaces the first."""
        examination = Examination(self.settings.output, envelope.exam)
        examination = self._owner_of_mask(examination) if is_mask else examination
        if not examination.folder:
            raise Refusal(UNUSABLE, "The object has no valid frame of reference. Send the original.")
        home = examination.folder.name
        name = f"{home}.{digest((envelope.series, envelope.instance * is_mask))[:16]}"
        folder = self.inbox.folder / name
        target = folder / (OUTLINE if is_mask else f"{digest(envelope.instance)[:32]}.dcm")
        tally = self._tally_with(home, path, target)
        if tally[0] > MAX_OBJECTS or tally[1] > self.settings.max_exam_mb * 1e6:
            limit = f"{self.settings.max_exam_mb:g} MB or {MAX_OBJECTS} objects"
            text = f"The examination is past {limit}. Send only the anatomy, or see --max-exam-mb."
            _show(examination, "full", f"Images or masks were refused. {text}")
            raise Refusal(NO_ROOM, text)
        examination.note_activity(imaged=not is_mask, outlined=is_mask)
        folder.mkdir(exist_ok=True)
        self.inbox.mark(name)  # before, for a kill; and after, as work that is under way may strike it
        move(path, target)
        self.inbox.mark(name)
        self._tallies[home] = tally
        return name, folder

    def _owner_of_mask(self, stated: Examination) -> Examination:
        """Drawing programs respell names, so a mask joins the one examination in its frame that fits it."""
        others = stated.others_in_frame()
        if not others or (stated.folder and stated.folder.is_dir()):
            return stated
        if all(are_two_patients(other.exam, stated.exam) for other in others):
            for other in others:
                _show(
                    other,
                    "stranger",
                    "A mask in this frame of reference was refused: it is another patient's.",
                )
            raise Refusal(UNUSABLE, "The mask is another patient's than its frame of reference. Check it.")
        if len(others) == 1 and can_compare(others[0].exam, stated.exam):
            return others[0]
        return next(iter(stated.twins()), stated)

    def _tally_with(self, home: str, path: Path, target: Path) -> tuple[int, int]:
        if monotonic() > self._counted_at + RECOUNT_S:
            self._tallies, self._counted_at = {}, monotonic()
        if home not in self._tallies:
            self._tallies[home] = self.inbox.tally(home)
        objects, size = self._tallies[home]
        with suppress(FileNotFoundError):  # an object that is sent again replaces itself
            objects, size = objects - 1, size - target.stat().st_size
        return objects + 1, size + path.stat().st_size

    def refused(self, sender: str, reason: str) -> None:
        with self._lock, suppress(OSError):
            self.inbox.note_refusal(sender, reason)
        self._say(logging.WARNING, sender, f"DICOM from {sender} was refused. {reason}")

    def ended(self) -> None:
        self.dispatcher.association_ended()

    def _say(self, level: int, sender: str, text: str) -> None:
        with self._lock:
            self._logged = {key: then for key, then in self._logged.items() if then > monotonic() - REPEAT_S}
            if (sender, text) not in self._logged:
                self._logged[sender, text] = monotonic()
                log.log(level, "%s", text)


def _show(examination: Examination, name: str, problem: str) -> None:
    if not (gallery := Gallery(examination)).series(name):
        gallery.file_series(name, Series(time=time(), problems=[problem]))


@contextmanager
def receiving(settings: NodeSettings, port: int, dispatcher: Dispatcher) -> Iterator[int]:
    """Gives the port that is listened on."""
    reception = Reception(settings, dispatcher)
    limits = Limits(
        object_bytes=settings.max_object_mb * 1e6,
        association_bytes=2e6 * max(settings.max_exam_mb, settings.max_object_mb),
        free_bytes=min(settings.min_free_gb, RESERVE_GB) * 1e9,
    )
    receiver = Receiver(settings.host, port, settings.allow, reception.inbox.folder, limits, reception)
    thread = threading.Thread(target=receiver.serve, name="dicom", daemon=True)
    thread.start()
    try:
        yield receiver.server.port
    finally:
        receiver.stopping.set()
        thread.join()
