"""One scan on its way through a chain, while its mask and settings may still change."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import SERVED, Inputs
from gadgets.chain.run import Run
from mrsinode.inline.masks import StreamedMask, mask_in_folder
from mrsinode.inline.request import Request
from mrsinode.inline.site import Site
from protocols.spool import Spool
from readers.siemens.converted import Reading, is_foreign, settles, table_mm, understand
from readers.source import mark_partial
from readers.volumes import read_mask
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

NEED_MASK = ("slam", "slam-star", "slim")
MAX_HELD_BYTES = 64 << 20


class LiveScan:
    """The chain starts at the first readout that is not noise. Once dropped, it is rebuilt from the spool.

    A converter's header needs its readouts to be understood. The chain then starts when they have settled
    what the scan is, and starts again at the end if the rest proved otherwise.
    """

    def __init__(
        self, site: Site, header: Header, request: Request, spool: Spool, mask: StreamedMask
    ) -> None:
        self.stated = header
        self.heads: list[Readout] | None = [] if is_foreign(header) else None
        self.reading = Reading(header, lambda readout: readout)
        self.settled = self.heads is None
        self.site, self.header, self.request, self.spool, self.streamed = site, header, request, spool, mask
        self.chain: Chain | None = None
        self.count = self.signals = 0
        self.only_noise = True
        self.mask_changed = False
        self.files: list[tuple[str, Path]] = []
        self._notes: list[str] = []
        self._held: list[Readout] | None = []
        self._folder_mask: Path | None = None

    def push(self, readout: Readout) -> None:
        self.only_noise &= readout.role == "noise"
        self.signals += readout.role == "signal"
        if self.heads is not None:
            self.heads.append(_without_samples(readout))
            self.settled = self.settled or settles(self.stated, readout)
        if self.settled and not (self._held is not None and self.only_noise):
            self._current().push(self.reading.label(readout))
        elif self._held is not None:
            self._held.append(readout)
            if len(self._held) * (readout.data.nbytes + 4096) > MAX_HELD_BYTES and not self.spool.failed:
                self._held = None
        self.count += 1

    def drop(self) -> None:
        """Forget the chain, as it has finished or its settings have changed."""
        self.chain = None

    def finish(self, partial: str = "") -> tuple[Run, Spectra]:
        self.mask_changed |= self._folder_mask != mask_in_folder(self.site.settings.masks, self.header.exam)
        whole = self._understood()
        if not whole.labels_like(self.reading):
            self.drop()
        chain = self._current()
        self.drop()
        run = chain.run
        if self.heads is not None:
            _take_verdict(run, self.reading.header, whole.header)
        if partial:
            note = f"The scan is partial: {partial} after {self.count} whole readouts."
            run.header = mark_partial(run.header, note)
            run.warn(note)
        for note in (*self.request.notes, *self._notes):
            run.warn(note)
        return run, chain.finish()

    def _current(self) -> Chain:
        if self.chain is None:
            self.reading = self._understood()
            self.header = self.reading.header
            config, inputs = self._plan()
            self.chain = Chain(config, Run(self.header, inputs, live=True))
            for readout in self._so_far():
                self.chain.push(self.reading.label(readout))
            self._held = None
        elif self.mask_changed:
            config, self.chain.run.inputs = self._plan()
            self.chain.retarget(config)
        return self.chain

    def _so_far(self) -> Iterator[Readout]:
        try:
            yield from self.spool.readouts(self.count) if self._held is None else self._held
        except (OSError, EOFError):
            raise InputError(
                "The scan must be started again from its spool, which is incomplete. "
                "Free some disk space and send it again."
            ) from None

    def _understood(self) -> Reading:
        return self.reading if self.heads is None else understand(self.stated, self.heads, self._so_far)

    def _plan(self) -> tuple[Config, Inputs]:
        config = self.request.chosen()
        self._notes, self.files, self.mask_changed = [], [], False
        self._folder_mask = mask_in_folder(self.site.settings.masks, self.header.exam)
        method = config.chosen_method(has_mask=True)
        mask = None if method == "csi" else self._mask()
        if method == "csi" and self.streamed.images:
            self._notes.append("The mask in the stream was not used: the method csi takes none.")
        if mask is None and method in NEED_MASK:
            if config.chosen_method(has_mask=False) in NEED_MASK:
                self._notes.append(f"There is no mask for this examination, so {method} fell back to CSI.")
            config = _as_csi(config)
        maps: dict[str, Any] = {role: self._server_file(role) for role in SERVED if role != "mask"}
        return config, Inputs(mask, **maps)

    def _mask(self) -> Volume | None:
        if mask := self.streamed.volume(self.header.exam, self._notes.append):
            affine = mask.affine.copy()
            affine[:3, 3] += table_mm(self.stated)  # the client places it as it does the readouts
            return replace(mask, affine=affine)
        if self._folder_mask:
            try:
                mask = read_mask([self._folder_mask])
            except (InputError, OSError) as error:
                self._notes.append(f"The mask in the folder was not used. {error}")
                self._folder_mask = None  # it may be half written, so look again at the end
                return None
            self.files.append(("mask", self._folder_mask))
            return mask
        return self._server_file("mask")

    def _server_file(self, role: str) -> Volume | None:
        if (file := self.site.files.get(role)) and (
            volume := file.for_exam(self.header.exam, self._notes.append)
        ):
            self.files += [(role, path) for path in file.paths]
            return volume
        return None


def _without_samples(readout: Readout) -> Readout:
    k = None if readout.k is None else readout.k[:1].copy()
    return replace(readout, samples=np.broadcast_to(np.complex64(0), readout.shape), k=k)


def _take_verdict(run: Run, early: Header, whole: Header) -> None:
    """Replace what was said of the scan's first readouts, such as that they are too few, by the truth."""
    run.warnings[:] = [*whole.notes, *(w for w in run.warnings if w not in (*early.notes, *whole.notes))]
    run.header = replace(run.header, notes=whole.notes).having(partial=whole.partial or None)


def _as_csi(config: Config) -> Config:
    """Without the settings that only the compartment method takes, as its mask may yet arrive."""
    csi = config.choosing("csi")
    lost = set(csi.stages(has_mask=False)[1]) - set(config.stages(has_mask=True)[1])
    return replace(csi, sections={name: values for name, values in csi.sections.items() if name not in lost})
