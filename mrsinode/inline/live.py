"""One scan on its way through a chain, while its mask and settings may still change."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gadgets.chain import Chain
from gadgets.config import Config
from gadgets.run import Inputs, Run
from mrsinode.inline.masks import StreamedMask, mask_in_folder
from mrsinode.inline.request import Request
from protocols.spool import Spool
from readers.source import mark_partial
from readers.volumes import read_mask
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

NEED_MASK = ("slam", "slam-star", "slim")
MAX_HELD_BYTES = 64 << 20


class LiveScan:
    """The chain starts at the first readout that is not noise. Once dropped, it is rebuilt from the spool."""

    def __init__(
        self, node: "Node", header: Header, request: Request, spool: Spool, mask: StreamedMask
    ) -> None:
        self.node, self.header, self.request, self.spool, self.streamed = node, header, request, spool, mask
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
        if self._held is not None and self.only_noise:
            self._held.append(readout)
            if len(self._held) * (readout.data.nbytes + 4096) > MAX_HELD_BYTES:
                self._current()
        else:
            self._current().push(readout)
        self.count += 1

    def drop(self) -> None:
        """Forget the chain, as it has finished or its settings have changed."""
        self.chain = None

    def finish(self, partial: str = "") -> tuple[Run, Spectra]:
        self.mask_changed |= self._folder_mask != mask_in_folder(self.node.settings.masks, self.header.exam)
        chain = self._current()
        self.drop()
        run = chain.run
        if partial:
            note = f"The scan is partial: {partial} after {self.count} whole readouts."
            run.header = mark_partial(run.header, note)
            run.warn(note)
        for note in (*self.request.notes, *self._notes):
            run.warn(note)
        return run, chain.finish()

    def _current(self) -> Chain:
        if self.chain is None:
            config, inputs = self._plan()
            self.chain = Chain(config, Run(self.header, inputs, live=True))
            held, self._held = self._held, None
            try:
                for readout in self.spool.readouts(self.count) if held is None else held:
                    self.chain.push(readout)
            except (OSError, EOFError):
                raise InputError(
                    "The scan must be started again from its spool, which is incomplete. "
                    "Free some disk space and send it again."
                ) from None
        elif self.mask_changed:
            config, self.chain.run.inputs = self._plan()
            self.chain.retarget(config)
        return self.chain

    def _plan(self) -> tuple[Config, Inputs]:
        config = self.request.chosen()
        self._notes, self.files, self.mask_changed = [], [], False
        self._folder_mask = mask_in_folder(self.node.settings.masks, self.header.exam)
        method = config.chosen_method(has_mask=True)
        mask = None if method == "csi" else self._mask()
        if method == "csi" and self.streamed.images:
            self._notes.append("The mask in the stream was not used: the method csi takes none.")
        if mask is None and method in NEED_MASK:
            if config.chosen_method(has_mask=False) in NEED_MASK:
                self._notes.append(f"There is no mask for this examination, so {method} fell back to CSI.")
            config = _as_csi(config)
        maps = {role: self._server_file(role) for role in ("sens", "b0", "anatomy")}
        return config, replace(Inputs(mask), **maps)  # type: ignore[arg-type]

    def _mask(self) -> Volume | None:
        if mask := self.streamed.volume(self.header.exam, self._notes.append):
            return mask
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
        if (file := self.node.files.get(role)) and (
            volume := file.for_exam(self.header.exam, self._notes.append)
        ):
            self.files += [(role, path) for path in file.paths]
            return volume
        return None


def _as_csi(config: Config) -> Config:
    """Without the settings that only the compartment method takes, as its mask may yet arrive."""
    csi = config.choosing("csi")
    lost = set(csi.stages(has_mask=False)[1]) - set(config.stages(has_mask=True)[1])
    return replace(csi, sections={name: values for name, values in csi.sections.items() if name not in lost})
