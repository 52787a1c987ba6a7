"""Turns the ADCs of a Siemens concentric-ring scan into one still-k series for each point of each ring."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Run
from gadgets.placing.placer import LayoutSettings
from readers.siemens.rings import MAX_INTERLEAVES, RINGS
from readers.source import mark_partial
from recon_core.errors import InputError
from recon_core.model.geometry import AXIS_NAMES
from recon_core.model.readout import COUNTER, Flag, Readout, counters
from recon_core.spectral.oversampling import remove_oversampling

RING, ADC, INTERLEAVE, HALF_TURN = (
    COUNTER[n] for n in ("kspace_encode_step_1", "user_0", "user_1", "user_2")
)
KEPT = ("average", "slice", "contrast", "repetition", "set")
CYCLES_PER_MM = 42.577e-6  # of one unit of the stored start point, a gradient moment in µs·mT/m
USUAL_FLIP = ("read",)  # which puts an off-centre FOV, and the image, where MRSI.jl has them
UNCONFIRMED = (
    "The directions in a ring scan follow another program and no scanner's image, so it may be mirrored or "
    "turned. Run `mrsinode check SCAN --against EXPORT` once, and state its result with --set layout.flip."
)


class Rings(Gadget):
    """The chain puts it first for a header with that layout. Other files pass through."""

    name = "rings"
    per_file = True

    @classmethod
    def claims(cls, run: Run) -> bool:
        return run.header.layout == RINGS

    def __init__(self, settings: GadgetSettings, run: Run) -> None:
        super().__init__(settings, run)
        header = run.header
        self.active = self.claims(run)
        self.noise: list[Readout] = []
        self.groups: dict[tuple[int, ...], dict[tuple[int, int], Readout]] = {}
        layout = run.settings_of(LayoutSettings)
        self.flip, self.order = layout.flip, [AXIS_NAMES.index(axis) for axis in layout.axes]
        if not self.active:
            return
        if run.inputs.trajectory or run.inputs.encodes:
            raise InputError("A ring scan records its own trajectory. Leave out --trajectory and --encodes.")
        if header.matrix[2] > 1 or header.nucleus != "1H" or min(header.fov_mm[:2]) <= 0:
            raise InputError(
                "Only ¹H ring scans of 2D slices, with a stated field of view, are known. "
                "Supply this one as MRD with a trajectory."
            )
        self.interleaves = header.ring_interleaves.astype(int)
        run.header = header.having(layout="siemens-ve")

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        if not self.active or readout.role == "auxiliary" or 0 in readout.shape:
            return (readout,)
        if readout.role == "noise":
            self.noise.append(readout)
            return ()
        c = readout.counters
        key = (readout.role == "signal", c[RING], *(c[COUNTER[name]] for name in KEPT))
        if self.groups.setdefault(key, {}).setdefault((c[INTERLEAVE], c[ADC]), readout) is not readout:
            raise InputError(
                f"Ring {c[RING]} repeats in a loop that is not known. "
                "Supply the scan as MRD with a trajectory."
            )
        return ()

    def finish(self) -> Iterator[Readout]:
        groups, self.groups, noise, self.noise = self.groups, {}, self.noise, []
        whole = [parts for _, group in sorted(groups.items()) if (parts := self._whole(group))]
        signal = [parts[0][0] for parts in whole if parts[0][0].role == "signal"]
        if groups and not whole:
            raise InputError("The scan holds no whole ring. Export it again.")
        reach = max(
            (np.abs(self._k(first) / self.run.header.matrix[:2]).max() for first in signal), default=1
        )
        if len(whole) < len(groups) or reach < 0.5 - 1.25 / min(self.run.header.matrix[:2]):
            note = "The scan is partial: some rings are missing or unfinished, and only whole ones were used."
            self.run.header = mark_partial(self.run.header, note)
            self.run.warn(note)
        if whole and self.flip is None:
            self.run.constants["mirrored_axes"] = list(USUAL_FLIP)
            self.run.warn(UNCONFIRMED)
        gain = self._noise_gain(signal) if signal else 1.0
        for readout in noise:
            stated_us = self.run.header.ring_noise_dwell_us
            dwell_s = readout.dwell_s if stated_us is None else 1e-6 * stated_us
            if not dwell_s > 0:
                self.run.warn("The ring scan's noise readouts have no known dwell, so they were not used.")
            elif readout.shape[1] >= 4:  # the receiver's filter weakens the outer half of the band
                readout.data = remove_oversampling(readout.data, factor=2)
                readout.dwell_s = 2 * gain * dwell_s
                yield readout
        for parts in whole:
            yield from self._series(parts)
        if not noise and (whitener := self.run.whitener):
            self.run.whitener = replace(whitener, density=whitener.density * gain)

    def _sizes(self, first: Readout) -> tuple[int, int, int]:
        """The interleaves of a readout's ring, its samples in a turn, and its spectral points."""
        ring, short = first.counters[RING], first.flags & Flag.CALIBRATION and first.role == "water"
        count = int(self.interleaves[ring]) if ring < len(self.interleaves) else 0
        points = self.run.header.ring_reference_points if short else self.run.header.spectral_points
        return count, 2 * max(first.counters[HALF_TURN], first.user_int[5]), points

    def _whole(self, group: dict[tuple[int, int], Readout]) -> list[list[Readout]] | None:
        """The ADCs of each interleave in order, or None if some that are needed are missing."""
        first = next(iter(group.values()))
        count, turn, points = self._sizes(first)
        if not (0 < count <= MAX_INTERLEAVES and turn > 0 and points > 1):
            return None
        if any(r.shape != first.shape or r.user_int[:6] != first.user_int[:6] for r in group.values()):
            raise InputError(
                f"The readouts of ring {first.counters[RING]} differ in size or start point, which is not "
                "known. Supply the scan as MRD with a trajectory."
            )
        adcs = -(-turn * -(-points // count) // first.shape[1])
        if count * adcs > len(group) or any((i, n) not in group for i in range(count) for n in range(adcs)):
            return None
        return [[group[i, n] for n in range(adcs)] for i in range(count)]

    def _k(self, first: Readout) -> np.ndarray:
        """One turn (samples, 2), in cycles per FOV."""
        ice, turn = np.array(first.user_int[:4]).astype(np.int16), self._sizes(first)[1]
        start = complex(ice[0] + ice[1] / 1e4, ice[2] + ice[3] / 1e4)
        k = -1j * start.conjugate() * np.exp(-2j * np.pi * np.arange(turn) / turn) * CYCLES_PER_MM
        return np.column_stack([k.real, k.imag]) * self.run.header.fov_mm[:2]

    def _noise_gain(self, signal: list[Readout]) -> float:
        """The spectral dwell over the time that a sample is really taken for.

        That time differs between rings, so each counts by its share of a Fourier image's variance.
        """
        counts, turns, _ = np.transpose([self._sizes(first) for first in signal])
        shares = np.array([np.sum(self._k(first)[0] ** 2) + 1e-12 for first in signal]) / turns
        return float(np.average(turns / counts, weights=shares))

    def _series(self, parts: list[list[Readout]]) -> Iterator[Readout]:
        first, header = parts[0][0], self.run.header
        (count, turn, points), k, dwell_s = self._sizes(first), self._k(first), 2 * first.dwell_s
        used = turn * -(-points // count)
        trains = np.array([np.concatenate([r.data for r in adcs], axis=1)[:, :used] for adcs in parts])
        channels = first.shape[0]
        series = trains.reshape(count, channels, -1, turn).transpose(3, 1, 2, 0).reshape(turn, channels, -1)
        # The sequence encodes about the isocentre, so the shift to the FOV's centre needs the true k.
        flip = USUAL_FLIP if self.flip is None else self.flip
        true_k = np.pad(k, ((0, 0), (0, 1)))[:, self.order] * [-1 if a in flip else 1 for a in AXIS_NAMES]
        table = header.table_offset_mm
        centre = np.array(first.placement[:3]) - (table if len(table) == 3 else 0)
        offset = np.reshape(first.placement[3:9], (2, 3)) @ centre / header.fov_mm[:2]
        shift = np.exp(2j * np.pi * true_k[:, :2] @ offset).astype(np.complex64)
        series = series[..., :points] * shift[:, None, None]
        if self.flip is None:  # `layout` mirrors a trajectory only as it is told
            k = true_k[:, np.argsort(self.order)][:, :2]
        kept = counters(**{name: first.counters[COUNTER[name]] for name in KEPT})
        for j in range(turn):
            yield Readout(
                series[j],
                dwell_s,
                k=k[j : j + 1],
                flags=first.flags & Flag.WATER,
                counters=kept,
                placement=first.placement,
                encoding_space=first.encoding_space,
                user_float=(1e3 * j * count * dwell_s / turn, *[0.0] * 7),
                time_stamp=first.time_stamp,
            )
