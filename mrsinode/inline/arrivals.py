"""The readouts of a session so far, and what they mean."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from mrsinode.inline.examination.sketch import Survey
from protocols.spool import Spool
from readers.siemens.converted import Reading, is_foreign, settles, understand
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout

MAX_HELD_BYTES = 64 << 20


class Arrivals:
    """Readouts are held until one is not noise. After that they can be had again from the spool.

    A converter's header needs its readouts to be understood. They are then held until they have settled what
    the scan is, and `reconsider` tells whether the rest proved otherwise.
    """

    def __init__(self, stated: Header, spool: Spool) -> None:
        self.stated, self.spool = stated, spool
        self.reading = Reading(stated, lambda readout: readout)
        self.survey: Survey | None = None  # from when the holding ends
        self.relayed = False  # whether they come through Gadgetron
        self.count = self.signals = 0
        self.first: Readout | None = None  # that is not noise, without its samples
        self._heads: list[Readout] | None = [] if is_foreign(stated) else None
        self._settled = self._heads is None
        self._held: list[Readout] | None = []

    def add(self, readout: Readout) -> Readout | None:
        """The readout as it is understood, or None if it is held. `again` now includes it."""
        role = readout.role
        self.count += 1
        self.signals += role == "signal"
        if role != "noise" and (self.first is None or (role, self.signals) == ("signal", 1)):
            self.first = _without_samples(readout)
        if self._heads is not None:
            self._heads.append(_without_samples(readout))
            self._settled = self._settled or settles(self.stated, readout)
        if self._held is not None:
            self._held.append(readout)
            if self.count * (readout.data.nbytes + 4096) > MAX_HELD_BYTES and not self.spool.failed:
                self._held = None
        if self.survey:
            self.survey.add(labelled := self.reading.label(copy(readout)))
            return labelled
        if self._settled and self.first:
            self._interpret(self._understood())
            return self.reading.label(copy(readout))
        return None

    def let_go(self) -> None:
        """Call this before the samples are handed to a chain, which may change them."""
        self._held = None

    def reconsider(self) -> tuple[Header, bool]:
        """The header in the light of all the readouts, and whether they must now be read otherwise."""
        whole = self._understood()
        if changed := self.survey is None or not whole.labels_like(self.reading):
            self._interpret(whole)
        return whole.header, changed

    def again(self) -> Iterator[Readout]:
        return map(self.reading.label, self._as_sent(self._held))

    def _interpret(self, reading: Reading) -> None:
        self.reading, survey = reading, Survey(reading.header, samples=self.relayed)
        for readout in self.again():
            survey.add(readout)
        self.survey = survey

    def _understood(self) -> Reading:
        if self._heads is None:
            return self.reading
        return understand(self.stated, self._heads, lambda: self._as_sent(self._held))

    def _as_sent(self, held: list[Readout] | None) -> Iterator[Readout]:
        try:
            yield from self.spool.readouts(self.count) if held is None else map(copy, held)
        except (OSError, EOFError):
            raise InputError(
                "The scan must be started again from its spool, which is incomplete. "
                "Free some disk space and send it again."
            ) from None


def _without_samples(readout: Readout) -> Readout:
    k = None if readout.k is None else readout.k[:1].copy()
    return replace(readout, samples=np.broadcast_to(np.complex64(0), readout.shape), k=k)
