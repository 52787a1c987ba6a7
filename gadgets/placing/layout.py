"""Gives every readout its k, its time and its frame. Vendor conventions end here."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget
from gadgets.chain.run import Run
from gadgets.chain.values import by
from gadgets.placing.blips import place_by_blips, whole_if_blipped
from gadgets.placing.counters import Counting, final_matrix
from gadgets.placing.placer import LayoutSettings, Placer
from gadgets.placing.tables import place_by_table
from gadgets.placing.tally import Tally
from recon_core.errors import InputError
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.header import Header
from recon_core.model.readout import Readout

DWELL_RANGE_S = (5e-8, 0.1)


class Layout(Gadget):
    name = "layout"
    per_file = True
    Settings = LayoutSettings

    def __init__(self, settings: LayoutSettings, run: Run) -> None:
        super().__init__(settings, run)
        self.placer = Placer(settings, run)
        if self.placer.rapid:
            whole_if_blipped(run)
        # Converters fill in the read size by the rules of imaging, so a counter must bear it out.
        self.doubtful = (
            not (run.header.states(Header.format_version) or settings.matrix) and run.header.matrix[0] > 1
        )
        self.held: list[Readout] = []
        self.water: list[Readout] = []
        self.blipped: dict[str, list[Readout]] = {"signal": [], "water": [], "reference": []}
        self.table = run.inputs.encodes
        self.tabled: list[Readout] = []
        self.encoded = None if settings.matrix else run.header.encoded_matrix
        self.counting: Shape | None = None
        self.skipped = 0
        self.tally = Tally(run)
        self.placer.use_matrix(as_shape(settings.matrix) if settings.matrix else run.header.matrix)
        self.interpolated = Counting(run.header.matrix, final_matrix(run.header))

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        self.tally.see(readout)
        return self.tally.add(list(self._place(readout)))

    def _place(self, readout: Readout) -> Iterable[Readout]:
        role = readout.role
        if role == "auxiliary" or 0 in readout.shape:
            self.skipped += 1
            return ()
        self.placer.trim(readout, role)
        if role == "noise":
            return (readout,)
        if not DWELL_RANGE_S[0] <= readout.dwell_s <= DWELL_RANGE_S[1]:
            raise InputError(
                f"The dwell time, {readout.dwell_s * 1e6:g} µs, is not plausible. Give it with --dwell-us."
            )
        if readout.k is not None:
            return (self.placer.from_trajectory(readout, readout.k),)
        if self.table and role in ("signal", "water"):
            self.tabled.append(readout)
        elif self.placer.rapid and role in self.blipped:
            self.blipped[role].append(readout)
        elif role == "water" and self.run.header.matrix != (1, 1, 1):
            self.water.append(readout)
        else:
            return self._by_counters(readout, role)
        return ()  # `finish` places these, as it takes all of them to place one

    def _by_counters(self, readout: Readout, role: str) -> Iterable[Readout]:
        """Readouts are held only until their counters have shown in which matrix they count."""
        if role == "signal" and self.encoded and not self.counting:
            # Counters run over the encoded matrix, unless the first shows that they count in the whole one.
            small = all(
                step < size for step, size in zip(self.placer.map.steps(readout), self.encoded, strict=True)
            )
            self.counting, self.doubtful = self.encoded if small else self.run.header.matrix, False
        self.held.append(readout)
        if self.doubtful and role == "signal":
            self.doubtful = self.placer.map.steps(readout)[0] < self.run.header.matrix[0] // 2
        if role == "signal" or not self.run.header.reference_matrix:
            self.interpolated.see(self.placer.map.steps(readout))
        return () if self.doubtful or not self.interpolated.decided else self._release()

    def finish(self) -> Iterable[Readout]:
        placed = self._place_whole()
        counted = [readout for readout in self.held if readout.role == "signal"] or self.held or self.water
        if self.doubtful and counted:
            self._infer_matrix(counted)
        if self.skipped:
            self.run.quality["auxiliary_readouts_skipped"] = self.skipped
        released = self._release()
        if self.water:
            matrix = self._counted_in(self.water)
            own = matrix if self.run.header.partial else self.placer.map.water_matrix(self.water, matrix)
            if own not in (matrix, (1, 1, 1)):
                self.run.warn(
                    f"The water reference's matrix is not stated; {by(own)} was taken from its counters."
                )
            released += [self.placer.from_counters(readout, own) for readout in self.water]
            self.water = []
        if self.table and self.table.matrix and placed:
            self.run.header = replace(self.run.header, matrix=self.table.matrix)
        self.tally.add(placed + released)
        self.tally.judge()
        return placed + released

    def _counted_in(self, readouts: list[Readout]) -> Shape:
        counting = Counting(self.run.header.matrix, final_matrix(self.run.header))
        for readout in readouts:
            counting.see(self.placer.map.steps(readout))
        return counting.matrix()

    def _place_whole(self) -> list[Readout]:
        tabled, self.tabled = self.tabled, []
        blipped, self.blipped = self.blipped, {role: [] for role in self.blipped}
        by_table, untabled = (
            place_by_table(self.placer, self.table, tabled) if self.table and tabled else ([], [])
        )
        by_blips, unblipped = place_by_blips(self.placer, **blipped)
        self.water += untabled + unblipped
        return by_table + by_blips

    def _infer_matrix(self, readouts: list[Readout]) -> None:
        stated, high = self.run.header.matrix, self.placer.map.span(readouts)[1]
        if high[0] >= stated[0] // 2:
            return
        matrix = as_shape([high[0] + 1, *np.where(high[1:] == 0, 1, stated[1:])])
        self.run.warn(
            f"The header's matrix, {by(stated)}, does not fit the counters, "
            f"so {by(matrix)} was taken from them. "
            "If the scan was cut short, give the true one with --set layout.matrix."
        )
        if matrix == (1, 1, 1):  # the header's FOV is then that of a slice, not of the voxel
            self.run.header = replace(self.run.header, fov_mm=(0.0, 0.0, 0.0))
        self.placer.use_matrix(matrix)
        self.interpolated = Counting(matrix, matrix)

    def _release(self) -> list[Readout]:
        header, held, self.held = self.run.header, self.held, []
        signal = self.counting or self.interpolated.matrix()
        reference = header.reference_matrix or self.interpolated.matrix()
        return [self.placer.from_counters(r, reference if r.role == "reference" else signal) for r in held]
