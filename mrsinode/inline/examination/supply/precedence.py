"""Which source gives a scan its mask and each of its maps."""

from collections.abc import Mapping
from dataclasses import replace
from time import monotonic, sleep

from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.examination.streamed import Streamed, Warn
from mrsinode.inline.examination.supply.files import Files
from mrsinode.inline.examination.supply.kept import Kept
from mrsinode.inline.examination.supply.proposed import Proposed
from mrsinode.inline.examination.volumes import Known
from mrsinode.inline.filing import Filing
from recon_core.model.header import Header

AWAIT_S, AWAIT_POLL_S = 20.0, 0.05  # for a mask that is being read or made


class Supply:
    """The sources of one scan. It may be asked many times, as they can change while the scan runs."""

    def __init__(self, filing: Filing, examination: Examination, stated: Header, streamed: Streamed) -> None:
        self.filing, self.entry, self.site = filing, filing.entry, filing.site
        self.examination, self.stated, self.streamed = examination, stated, streamed
        self.kept = Kept(filing, examination)
        self.files = Files(filing, examination, self.kept.earlier)
        self.proposed = Proposed(filing, stated, streamed, self.kept, self.files)
        self._is_revision = filing.resumed and self.entry.has_result  # it is replacing its own result
        self._is_repeat = bool(self.entry.source)  # it was ordered as a new result of another scan

    def find(self, role: str, warn: Warn, *, is_water: bool = False) -> Known | None:
        """The first of these that there is:

        1. For a revision or a repeat, what it had or was ordered with.
        2. The latest mask that was approved or sent to the node, unless the stream's is newer.
           A revision does not take it.
        3. What came in the scan's stream. A repeat does not take the mask.
        4. For a scan that is taken up from its spool, what its session had.
           A revision that had nothing in this role stops here.
        5. The mask that is named after the frame of reference, in the folder of `--masks`.
        6. The server's file, unless it is another examination's. A water scan puts 7 first: it may come
           late, when the file is already the next patient's. `--any-exam` lifts both rules.
        7. What the examination's record has from its other scans, and its received anatomy.
        8. The proposal, under `--mask auto` or `--tissues auto`.

        Under `--mask auto`, an outline that was sent (2) or is in the server's file (6) is laid over 8.
        """
        streamed = self.streamed.known(role, self.stated, warn)
        streamed = streamed and replace(streamed, source="stream")
        if (self._is_revision or self._is_repeat) and (known := self.kept.as_before(role)):  # 1
            return known
        if self._is_repeat and role == "mask":
            streamed = None
        if role == "mask" and not self._is_revision and (known := self.kept.chosen(streamed, warn)):  # 2
            is_outline = known.source == "received" and not known.volume.automatic
            return self.proposed.under(known, warn) if is_outline else known
        if known := streamed or self.kept.as_before(role):  # 3, 4
            return known
        if self._is_revision and role not in self.kept.earlier:
            return None
        return self.files.in_folder(role, warn) or self._served_or_recorded(role, warn, is_water)  # 5

    def _served_or_recorded(self, role: str, warn: Warn, is_water: bool) -> Known | None:
        """Steps 6 to 8. Why the server's file was refused is told only if nothing takes its place."""
        recorded = self.kept.recorded(role)
        if recorded and is_water and not self.site.settings.any_exam:
            self.files.let_go(role)
            return recorded
        refusals: list[str] = []
        served = self.files.served(role, warn, refusals.append)
        if served and role == "mask":
            served = self.proposed.under(served, warn)
        if served and served.claim and recorded and recorded.digest != served.digest:
            warn(
                f"{self.site.files[role].label} has changed since scan {recorded.scan} of this examination. "
                "Check that it is not the next patient's."
            )
        if recorded and role == "tissues" and recorded.volume.automatic and role in self.site.automatic:
            recorded = None  # a better anatomy may have come since
        known = served or recorded or self.proposed.best(role, warn)
        for refusal in () if known else refusals:
            warn(refusal)
        return known

    def await_gallery(self, wanted: Mapping[str, Known | None]) -> bool:
        """Wait for what is being made for these roles, in place of what they have. Returns whether it did."""
        if self._is_revision or self._is_repeat:
            return False
        serving, deadline, waited = self.kept.galleries(), monotonic() + AWAIT_S, False
        while monotonic() < deadline and any(self._expects(serving, *pair) for pair in wanted.items()):
            sleep(AWAIT_POLL_S)
            waited = True
        return waited

    def _expects(self, serving: list[Gallery], role: str, known: Known | None) -> bool:
        if role == "mask" and any(gallery.expects_outline() for gallery in serving):
            return True
        if role not in self.site.automatic or not any(gallery.is_at_work() for gallery in serving):
            return False
        if known and (known.source in ("approved", "stream") or (known.scan and not known.volume.automatic)):
            return False
        return not any(gallery.has_settled(role) for gallery in serving)
