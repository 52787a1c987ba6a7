"""One shot: water suppression, localisation, phase encoding, the readout and a spoiler."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from protocols.pulseq import pathways, pulses
from protocols.pulseq.blocks import Block, Excitation, Lobe, duration_us, lobe, pulse_block, wait
from protocols.pulseq.design import PHASE, REFOCUSED_AXES, Design
from recon_core.errors import InputError

USUAL_TE_US = {"fid": 0, "press": 30_000, "slaser": 35_000}
SETTLING_US = 300  # for eddy currents, between the last gradient and an echo's readout
SATURATIONS = len(pulses.WET_FLIPS_DEG)
MIN_PARTITION = 8  # samples


def chosen_us(asked_ms: float | None, usual_us: int, least_us: int, step_us: int, flag: str, how: str) -> int:
    """The time that was asked for, on its raster; or else the usual one, if that can be met."""
    if asked_ms is None:
        asked_ms = max(usual_us, least_us) / 1e3
    elif asked_ms * 1e3 < least_us - 1e-3:
        raise InputError(
            f"{flag} {asked_ms:g} cannot be met. The least is {least_us / 1e3:.10g} ms: give that{how}."
        )
    return least_us + round((asked_ms * 1e3 - least_us) / step_us) * step_us


class Kernel:
    """The parts of a shot. All that depends on the encode takes the same time for every encode."""

    def __init__(self, design: Design) -> None:
        self.design, self.limits = design, design.limits
        limits, reach, axes = design.limits, design.reach, REFOCUSED_AXES[design.kind]
        self.excitation = Excitation(limits, _exciting(design), np.zeros(3) if axes else reach)
        self.encoder = Lobe.shortest(limits, reach)
        self._blipped: dict[tuple[int, ...], Block] = {}
        by_axis = {axis: pulse_block(limits, _refocusing(design, axis), axis) for axis in set(axes)}
        self.refocusing = [by_axis[axis] for axis in axes]

        needed = pathways.needed_per_m(np.minimum(design.fov_mm / design.matrix, design.voi_mm) * 1e-3, reach)
        halves = np.reshape([block.area / 2 for block in self.refocusing], (-1, 3))
        crushers = pathways.crushers(halves, needed)
        self.crushers = [lobe(limits, area) for area in crushers]
        saturations = SATURATIONS if design.suppression_hz else 0
        self.spoilers = pathways.spoilers(saturations, self.excitation.lead, halves + crushers, needed)
        self.spoiler = Lobe.shortest(limits, np.abs(self.spoilers[0]) + reach)

        # A sample stands for the middle of its dwell.
        rf_raster = limits.scanner.rf_raster_us
        self.half_dwell_us = round(design.dwell_ns / 2e3 / rf_raster) * rf_raster
        self.adc_dead_us = -(-limits.scanner.adc_dead_time_us // rf_raster) * rf_raster
        self.te_us, self.intervals_us, slack_us = self._echo_timing() if axes else self._dead_time()
        self.waits = [wait(time) for time in slack_us[:-1]]
        rest_us, adc_at_us = divmod(slack_us[-1], limits.raster_us)
        self.waits.append(wait(rest_us * limits.raster_us))
        self.adc_at_us = self.adc_dead_us + adc_at_us

    def _dead_time(self) -> tuple[int, list[int], list[int]]:
        """TE, the times between the pulses' centres and the first sample, and the slack in each."""
        excitation, step = self.excitation, self.limits.scanner.rf_raster_us
        least = excitation.duration_us - excitation.centre_us + self.adc_dead_us + self.half_dwell_us
        te = chosen_us(self.design.te_ms, 0, least, step, "--te-ms", ", or lower --flip-deg")
        return te, [te], [te - least]

    def _echo_timing(self) -> tuple[int, list[int], list[int]]:
        """The same for an echo, which forms when the odd intervals add up to the even ones."""
        limits, excitation = self.limits, self.excitation
        crushed = list(zip(self.refocusing, map(duration_us, self.crushers), strict=True))
        before = [block.centre_us + crusher for block, crusher in crushed]
        after = [block.duration_us - block.centre_us + crusher for block, crusher in crushed]
        reading = self.encoder.duration_us + self.adc_dead_us + self.half_dwell_us
        tight = np.add([excitation.duration_us - excitation.centre_us, *after], [*before, reading])
        even, odd = int(tight[::2].sum()), int(tight[1::2].sum())
        least, usual = 2 * limits.up(max(even + SETTLING_US, odd)), USUAL_TE_US[self.design.kind]
        how = ", or higher limits with --scanner"
        te = chosen_us(self.design.te_ms, usual, least, 2 * limits.raster_us, "--te-ms", how)
        slack = [*[0] * (len(tight) - 2), te // 2 - odd, te // 2 - even]
        return te, (tight + slack).tolist(), slack

    def localised(self, k: np.ndarray) -> list[Block]:
        """From the excitation up to the readout. Crushers stay beside their pulse, against motion."""
        area = self.design.moments(k)
        if not self.refocusing:
            return [self.excitation.block(area), *self.waits[0]]
        return [*self._echo, *self.encoder.blocks(area), *self.waits[-1]]

    @cached_property
    def _echo(self) -> list[Block]:
        blocks = [self.excitation.block(np.zeros(3))]
        for pause, crusher, block in zip(self.waits, self.crushers, self.refocusing, strict=False):
            blocks += [*pause, *crusher, block, *crusher]
        return blocks

    @cached_property
    def readout(self) -> Block:
        design = self.design
        end_us = self.adc_at_us + design.samples * design.dwell_ns / 1e3 + self.adc_dead_us
        return Block(self.limits.up(end_us), adc_at_us=self.adc_at_us)

    def blipped(self, steps: tuple[int, ...]) -> Block:
        """A readout with RAPID-SI's steps along phase. Each starts with the first sample of its partition."""
        if not steps:
            return self.readout
        if steps not in self._blipped:
            starts = [
                self.limits.up(self.adc_at_us + n * self._partition_us) for n in range(1, len(steps) + 1)
            ]
            blips = [self._blip.blocks(self.design.moments(step * PHASE))[0] for step in steps]
            corners = np.add.outer(starts, blips[0].corners_us).ravel()
            gradient = np.vstack([blip.gradient for blip in blips])
            self._blipped[steps] = Block(
                self.readout.duration_us, corners, gradient, adc_at_us=self.adc_at_us
            )
        return self._blipped[steps]

    @property
    def _partition_us(self) -> float:
        return self.design.samples // self.design.partitions * self.design.dwell_ns / 1e3

    @cached_property
    def _blip(self) -> Lobe:
        """All blips last as long as the largest, so that every partition loses the same samples."""
        design = self.design
        assert design.blipped_lines is not None
        largest = np.abs(np.diff(design.blipped_lines)).max()
        blip = Lobe.shortest(self.limits, design.moments(largest * PHASE))
        if design.samples < MIN_PARTITION * design.partitions or 4 * blip.duration_us > self._partition_us:
            raise InputError(
                f"--rapid {design.partitions} leaves too few samples between the blips. "
                "Lower it, or raise --samples."
            )
        return blip

    def spoiled(self, k: np.ndarray) -> list[Block]:
        """It rewinds k too, so that the steady state is the same for every encode."""
        return self.spoiler.blocks(self.spoilers[0] - self.design.moments(k))

    @cached_property
    def _saturation_spoilers(self) -> list[list[Block]]:
        return [lobe(self.limits, area) for area in self.spoilers[1:]]

    def suppression(self, recovery_us: int) -> list[Block]:
        """WET, with its flip angles fitted to this timing."""
        if not self.design.suppression_hz:
            return []
        trial = self._saturating(list(pulses.WET_FLIPS_DEG))
        starts = np.cumsum([0, *(block.duration_us for block in trial)])
        centres = [
            start + block.centre_us for start, block in zip(starts, trial, strict=False) if block.pulse
        ]
        waits_us = [b - a for a, b in pairwise([*centres, starts[-1] + self.excitation.centre_us])]
        return self._saturating(pulses.wet_flips_deg(np.array(waits_us) * 1e-6, recovery_us * 1e-6))

    def _saturating(self, flips_deg: list[float]) -> list[Block]:
        blocks = []
        for flip, spoiler in zip(flips_deg, self._saturation_spoilers, strict=True):
            pulse = pulses.saturation(self.limits, flip, self.design.suppression_hz)
            blocks += [pulse_block(self.limits, pulse), *spoiler, *wait(self.limits.up(SETTLING_US))]
        return blocks

    @cached_property
    def suppression_us(self) -> int:
        return duration_us(self._saturating(list(pulses.WET_FLIPS_DEG))) if self.design.suppression_hz else 0


def _exciting(design: Design) -> pulses.Pulse:
    limits = design.limits
    if not design.selective:
        return pulses.hard(limits, design.flip_deg)
    # Other nuclei trade the sharper edge for a shorter dead time.
    time_bandwidth = 6.0 if limits.nucleus == "1H" else 4.0
    return pulses.selective(limits, design.flip_deg, design.voi_mm[2] * 1e-3, time_bandwidth)


def _refocusing(design: Design, axis: int) -> pulses.Pulse:
    thickness_m = design.voi_mm[axis] * 1e-3
    if design.kind == "slaser":
        return pulses.adiabatic(design.limits, thickness_m)
    return pulses.selective(design.limits, 180, thickness_m, pulses.REFOCUSING_TIME_BANDWIDTH)
