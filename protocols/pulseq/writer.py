"""A schedule as the text of a signed .seq file."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from protocols.pulseq.blocks import Block
from protocols.pulseq.conventions import FORMAT_VERSION, ROLES
from protocols.pulseq.library import pypulseq
from protocols.pulseq.limits import Limits
from protocols.pulseq.pulses import Pulse
from protocols.pulseq.schedule import Schedule, Shot

REFOCUSING_PHASE_DEG = 90  # to the excitation's, as in CPMG


def system(limits: Limits) -> Any:
    scanner = limits.scanner
    return pypulseq().Opts(
        gamma=limits.gamma_hz_t,
        B0=scanner.field_t,
        max_grad=scanner.max_gradient_mt_m * 1e-3 * limits.gamma_hz_t,
        max_slew=scanner.max_slew_t_m_s * limits.gamma_hz_t,
        rf_dead_time=scanner.rf_dead_time_us / 1e6,
        rf_ringdown_time=scanner.rf_ringdown_us / 1e6,
        adc_dead_time=scanner.adc_dead_time_us / 1e6,
        grad_raster_time=limits.raster_us / 1e6,
        block_duration_raster=limits.raster_us / 1e6,
        rf_raster_time=scanner.rf_raster_us / 1e6,
        adc_raster_time=scanner.adc_raster_ns / 1e9,
    )


def definitions(schedule: Schedule) -> dict[str, Any]:
    design = schedule.design
    stated = {
        "Name": f"mrsinode_{design.kind}",
        "MrsinodeFormat": FORMAT_VERSION,
        "FOV": (design.fov_mm / 1e3).tolist(),
        "VOI": (design.voi_mm / 1e3).tolist(),
        "Matrix": list(design.matrix),
        "Nucleus": design.limits.nucleus,
        "Localisation": design.kind,
        "FlipAngle": design.flip_deg,
        "TE": schedule.kernel.te_us / 1e6,
        "TR": schedule.tr_us / 1e6,
        "Roles": " ".join(ROLES),
    }
    if design.water and schedule.water_tr_us != schedule.tr_us:
        stated["WaterTR"] = schedule.water_tr_us / 1e6
    if schedule.trigger_delay_us is not None:  # TR is then only the least time between shots
        stated["TriggerDelay"] = schedule.trigger_delay_us / 1e6
    return stated


def seq_text(schedule: Schedule) -> tuple[str, str]:
    """The text, with `\\n` line ends, and its MD5 signature."""
    builder = _Builder(schedule)
    for shot in schedule.shots():
        builder.add(shot)
    for key, value in definitions(schedule).items():
        builder.sequence.set_definition(key, value)
    old = schedule.design.limits.scanner.pulseq_format == "1.4"
    with TemporaryDirectory() as folder:
        path = Path(folder) / "written.seq"
        signature = builder.sequence.write(
            str(path), remove_duplicates=False, check_timing=False, v141_compat=old
        )
        return path.read_text(), signature


class _Builder:
    """pypulseq is slow to take an event or a block, so it is given each distinct one only once."""

    def __init__(self, schedule: Schedule) -> None:
        self.pp, self.design = pypulseq(), schedule.design
        self.system = system(self.design.limits)
        self.sequence = self.pp.Sequence(self.system, use_block_cache=False)
        self.numbers: dict[tuple[Any, ...], int] = {}  # of the first block with this content
        self.pulses: dict[tuple[Pulse, int], Any] = {}
        self.shape_ids: dict[Pulse, list[int]] = {}
        self.gradients: dict[tuple[str, bytes, bytes], Any] = {}

    def add(self, shot: Shot) -> None:
        sequence = self.sequence
        for block in shot.blocks:
            labels = shot.labels if block.adc_at_us is not None else None
            phased = labels or (block.pulse and block.pulse.use == "excitation")
            key = (block, shot.phase_deg if phased else 0)
            number = sequence.next_free_block_ID
            if labels or (first := self.numbers.setdefault(key, number)) == number:
                sequence.add_block(*self._events(*key, labels))
            else:
                sequence.block_events[number] = sequence.block_events[first]
                sequence.block_durations[number] = sequence.block_durations[first]
                sequence.next_free_block_ID += 1

    def _events(self, block: Block, phase_deg: int, labels: dict[str, int] | None) -> list[Any]:
        pp = self.pp
        events = [pp.make_delay(block.duration_us / 1e6)]
        events += [
            self._gradient(channel, block.corners_us, values)
            for channel, values in zip("xyz", block.gradient.T, strict=True)
            if values.any()
        ]
        if block.pulse:
            turned = REFOCUSING_PHASE_DEG if block.pulse.use == "refocusing" else phase_deg
            events.append(self._pulse(block.pulse, block.pulse_at_us, turned))
        if block.trigger:
            events.append(pp.make_trigger("physio1", duration=block.duration_us / 1e6, system=self.system))
        if labels and block.adc_at_us is not None:
            adc = pp.make_adc(
                self.design.samples,
                dwell=self.design.dwell_ns / 1e9,
                delay=block.adc_at_us / 1e6,
                phase_offset=np.radians(phase_deg),
                system=self.system,
            )
            events += [adc, *(pp.make_label(name, "SET", value) for name, value in labels.items())]
        return events

    def _gradient(self, channel: str, corners_us: np.ndarray, values: np.ndarray) -> Any:
        first, last = np.flatnonzero(values)[[0, -1]]
        corners_us, values = corners_us[first - 1 : last + 2], values[first - 1 : last + 2]
        key = (channel, corners_us.tobytes(), values.tobytes())
        if key in self.gradients:
            return self.gradients[key]
        times = corners_us / 1e6
        if len(values) <= 4 and values[1] == values[-2]:
            rise, flat, fall = np.diff(corners_us[[0, 1, -2, -1]]) / 1e6
            event = self.pp.make_trapezoid(
                channel,
                amplitude=values[1],
                delay=times[0],
                rise_time=rise,
                flat_time=flat,
                fall_time=fall,
                system=self.system,
            )
            event.id = self.sequence.register_grad_event(event)
        else:
            # From zero: pypulseq's subtraction of a delay can leave −1e-16, which strict readers refuse.
            event = self.pp.make_extended_trapezoid(
                channel, amplitudes=values, times=(corners_us - corners_us[0]) / 1e6, system=self.system
            )
            event.delay = times[0]
            event.id = self.sequence.register_grad_event(event)[0]
        return self.gradients.setdefault(key, event)

    def _pulse(self, pulse: Pulse, at_us: int, phase_deg: int) -> Any:
        if (pulse, phase_deg) in self.pulses:
            return self.pulses[pulse, phase_deg]
        flip, duration = np.radians(pulse.flip_deg), pulse.duration_us / 1e6
        common = {
            "delay": at_us / 1e6,
            "phase_offset": np.radians(phase_deg),
            "use": pulse.use,
            "system": self.system,
        }
        if len(pulse.b1_hz) == 1:
            event = self.pp.make_block_pulse(flip, duration=duration, **common)
        else:
            event = self.pp.make_arbitrary_rf(
                pulse.b1_hz, flip, no_signal_scaling=True, center=duration / 2, **common
            )
        if pulse in self.shape_ids:
            event.shape_IDs = self.shape_ids[pulse]
        event.id, self.shape_ids[pulse] = self.sequence.register_rf_event(event)
        return self.pulses.setdefault((pulse, phase_deg), event)
