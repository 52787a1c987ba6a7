"""The text of a Pulseq file, of format 1.2 to 1.5, as its events. Every size is checked before it is used."""

import io
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import TypeVar

import numpy as np

from protocols.pulseq.conventions import MAX_BLOCKS
from readers.pulseq.events import Adc, Envelope, Extras, Gradient, Offsets, Pulse, SequenceFile, Waveform
from readers.source import refusing, require_at_most
from recon_core.errors import InputError

MAX_EVENTS, MAX_SHAPES = 200_000, 20_000
MAX_SHAPE_SAMPLES = 20_000_000  # of all shapes together
MAX_EXTENSIONS = 64  # of one block
MAX_BLOCK_S, MAX_VALUE = 3600.0, 1e12
HEADING = re.compile(r"^[ \t]*(\[\w+\]|extension[ \t]+\w+[ \t]+\d+)[ \t]*$", re.M)
PASSED_OVER = ("RF_SHIMS",)  # extensions that change neither k nor time
PHYSIOLOGICAL = 2  # the type of a trigger that the sequence waits for
SHORTER = "Split the scan into shorter sequences"
Sections = Mapping[str, str]
T = TypeVar("T")


def parse(text: str) -> SequenceFile:
    with refusing("The sequence is damaged", "Copy it again"), np.errstate(all="raise", under="ignore"):
        _, *parts = HEADING.split(re.sub(r"^[ \t]*#.*", "", text, flags=re.M))
        sections = {" ".join(name.split()): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
        if len(sections) < len(parts) // 2:
            raise ValueError("a section occurs twice")
        return _Parser(sections).sequence()


def _lines(sections: Sections, name: str) -> Iterator[list[str]]:
    body = sections.get(name, "")
    require_at_most(MAX_EVENTS, body.strip().count("\n"), f"lines under {name[:30]}", SHORTER)
    return filter(None, map(str.split, body.splitlines()))


def _numbers(words: list[str]) -> list[float]:
    values = [float(word) for word in words]
    if not all(abs(value) < MAX_VALUE for value in values):
        raise ValueError(f"{' '.join(words)[:60]!r} is out of range")
    return values


class _Parser:
    def __init__(self, sections: Sections) -> None:
        self.sections = sections
        version = {words[0]: words[-1] for words in _lines(sections, "[VERSION]")}
        major, self.minor = int(version.get("major", 0)), int(version.get("minor", 0))
        if major != 1 or not 2 <= self.minor <= 5:
            raise InputError(f"The sequence has format {major}.{self.minor}, and only 1.2 to 1.5 are read.")
        self.definitions = {key: " ".join(rest) for key, *rest in _lines(sections, "[DEFINITIONS]")}
        self.gradient_raster_s = self._raster("GradientRasterTime", 1e-5)
        self.pulse_raster_s = self._raster("RadiofrequencyRasterTime", 1e-6)
        self.shapes = self._shapes()
        self.spent = 0  # samples of the waveforms made from the shapes
        self.envelope, self.waveform = cache(self._envelope), cache(self._waveform)
        self.trapezoid = cache(_trapezoid)

    def _raster(self, name: str, usual: float) -> float:
        if self.minor >= 4 and name not in self.definitions:
            raise ValueError(f"it does not define {name}")
        if not 1e-10 < (raster_s := float(self.definitions.get(name, usual))) < 1:
            raise ValueError(f"its {name} is {raster_s:g} s")
        return raster_s

    def sequence(self) -> SequenceFile:
        table = self._blocks()
        blocks = table[:, 2:]
        pulses = {int(words[0]): self._pulse(words[1:]) for words in _lines(self.sections, "[RF]")}
        forms = {(pulse.envelope, pulse.amplitude_hz) for pulse in pulses.values()}
        require_at_most(MAX_SHAPES, len(forms), "pulses of different shape or size", SHORTER)
        gradients = self._events("[TRAP]", self._trapezoid) | self._events("[GRADIENTS]", self._shaped)
        adcs = self._events("[ADC]", self._adc)
        ends_s = np.zeros(len(blocks))
        columns: list[Mapping[int, Pulse | Gradient | Adc]] = [pulses, gradients, gradients, gradients, adcs]
        for ids, events in zip(blocks.T, columns, strict=False):
            ends_s = np.maximum(ends_s, looked_up(ids, {key: own.end_s for key, own in events.items()}))
        if self.minor >= 4:
            durations_s = table[:, 1] * self._raster("BlockDurationRaster", 1e-5)
        else:
            delays = self._events("[DELAYS]", lambda delay_us: delay_us * 1e-6)
            durations_s = np.maximum(ends_s, looked_up(table[:, 1], delays))
        if len(wrong := np.flatnonzero((ends_s > durations_s + 2e-6) | (durations_s > MAX_BLOCK_S))):
            raise ValueError(f"block {wrong[0] + 1} is shorter than its events, or longer than an hour")
        extras, unknown = self._extras(np.unique(blocks[:, 5]).tolist())
        return SequenceFile(self.definitions, blocks, durations_s, pulses, gradients, adcs, extras, unknown)

    def _blocks(self) -> np.ndarray:
        if not (body := self.sections.get("[BLOCKS]", "").strip()):
            raise ValueError("it has no blocks")
        require_at_most(MAX_BLOCKS, body.count("\n") + 1, "blocks", SHORTER)
        table = np.loadtxt(io.StringIO(body), np.int64, ndmin=2)
        if table.shape[1] not in ((7, 8) if self.minor == 2 else (8,)) or table.min() < 0:
            raise ValueError("its blocks do not have the columns of its format")
        return np.pad(table, ((0, 0), (0, 8 - table.shape[1])))

    def _events(self, name: str, make: Callable[..., T]) -> dict[int, T]:
        return {int(words[0]): make(*_numbers(words[1:])) for words in _lines(self.sections, name)}

    def _shapes(self) -> dict[int, np.ndarray]:
        _, *parts = self.sections.get("[SHAPES]", "").split("shape_id")
        require_at_most(MAX_SHAPES, len(parts), "shapes", SHORTER)
        shapes, total = {}, 0
        for part in parts:
            number, _, count, values = part.split(maxsplit=3)
            require_at_most(MAX_SHAPE_SAMPLES, total := total + abs(int(count)), "samples in shapes", SHORTER)
            require_at_most(MAX_SHAPE_SAMPLES // 4, values.count("\n"), "lines in a shape", SHORTER)
            packed = np.array(values.split(), float)
            if not np.abs(packed).max() < MAX_VALUE:
                raise ValueError(f"shape {number[:12]} is out of range")
            plain = len(packed) == int(count) and self.minor >= 4
            shapes[int(number)] = packed if plain else _unpacked(packed, int(count))
        return shapes

    def _shape(self, number: float) -> np.ndarray:
        if number not in self.shapes:
            raise ValueError(f"shape {number:g} is missing")
        self.spent += len(shape := self.shapes[int(number)])
        require_at_most(2 * MAX_SHAPE_SAMPLES, self.spent, "samples in waveforms", SHORTER)
        return shape

    def _times(self, number: float, raster_s: float, count: int) -> np.ndarray:
        times = self._shape(number).round(6) * raster_s
        if not len(times) == count > 1 or times[0] < 0 or (np.diff(times) < 0).any():
            raise ValueError(f"shape {number:g} does not hold the times of its waveform")
        return times

    def _envelope(self, size: float, phase: float, timing: float) -> Envelope:
        require_at_most(MAX_SHAPES, self.envelope.cache_info().currsize, "pulse shapes", SHORTER)
        signal = self._shape(size) * np.exp(2j * np.pi * (self._shape(phase) if phase else 0))
        times = self._times(timing, self.pulse_raster_s, len(signal)) if timing else None
        return Envelope.of(signal, times, self.pulse_raster_s)

    def _pulse(self, words: list[str]) -> Pulse:
        timing, centre_us, use = 0.0, None, "u"
        if self.minor >= 5:
            use = words.pop()
            amplitude, size, phase, timing, centre_us, delay_us, ppm, per_mhz, hz, rad = _numbers(words)
        elif self.minor == 4:
            (amplitude, size, phase, timing, delay_us, hz, rad), ppm, per_mhz = _numbers(words), 0, 0
        else:
            (amplitude, size, phase, delay_us, hz, rad), ppm, per_mhz = _numbers(words), 0, 0
        envelope, delay_s = self.envelope(size, phase, timing), delay_us * 1e-6
        centre_s = delay_s + (envelope.peak_s if centre_us is None else centre_us * 1e-6)
        if not 0 <= delay_s <= centre_s <= MAX_BLOCK_S:
            raise ValueError("a pulse's delay or centre is out of range")
        return Pulse(amplitude, envelope, delay_s, centre_s, Offsets(hz, rad, ppm, per_mhz), use)

    def _trapezoid(self, amplitude: float, rise: float, flat: float, fall: float, delay: float) -> Gradient:
        if min(rise, flat, fall, delay) < 0:
            raise ValueError("a gradient has a negative time")
        return Gradient(amplitude, self.trapezoid(rise, flat, fall), delay * 1e-6)

    def _waveform(self, shape: float, timing: float, first: float, last: float) -> Waveform:
        values, raster_s = self._shape(shape), self.gradient_raster_s
        if timing == -1:  # two samples a step, between the stated ends
            return Waveform.through(np.arange(len(values) + 2) * raster_s / 2, np.r_[first, values, last])
        if timing:
            return Waveform.through(self._times(timing, raster_s, len(values)), values)
        return Waveform.on_raster(values, raster_s)

    def _shaped(self, amplitude: float, *rest: float) -> Gradient:
        first = last = timing = 0.0
        if self.minor >= 5:
            first, last, shape, timing, delay_us = rest
        elif self.minor == 4:
            shape, timing, delay_us = rest
        else:
            shape, delay_us = rest
        ends = (first / amplitude, last / amplitude) if timing == -1 and amplitude else (0.0, 0.0)
        return Gradient(amplitude, self.waveform(shape, timing, *ends), delay_us * 1e-6)

    def _adc(self, samples: float, dwell_ns: float, delay_us: float, *rest: float) -> Adc:
        ppm, per_mhz, hz, rad, modulation = rest if self.minor >= 5 else (0, 0, *rest, 0)
        if samples < 1 or dwell_ns < 1 or delay_us < 0:
            raise ValueError("an ADC has no samples, no dwell or a negative delay")
        offsets = Offsets(hz, rad, ppm, per_mhz)
        return Adc(int(samples), dwell_ns * 1e-9, delay_us * 1e-6, offsets, bool(modulation))

    def _extras(self, used: list[int]) -> tuple[dict[int, Extras], list[str]]:
        links = self._events("[EXTENSIONS]", lambda kind, row, following: (kind, row, int(following)))
        tables = {
            int(heading.split()[2]): (
                heading.split()[1],
                {int(w[0]): w[1:] for w in _lines(self.sections, heading)},
            )
            for heading in self.sections
            if heading.startswith("extension")
        }
        extras, unknown = {}, set()
        for first in filter(None, used):
            extras[first], link, count = Extras(), first, 0
            while link:
                if (count := count + 1) > MAX_EXTENSIONS or link not in links or links[link][0] not in tables:
                    raise ValueError(f"extension {link} is missing, or its list has no end")
                kind, row, link = links[link]
                name, rows = tables[kind]
                if not _extend(extras[first], name, rows[row]):
                    unknown.add(name[:30])
        if required := unknown & set(self.definitions.get("RequiredExtensions", "").split()):
            raise InputError(f"The sequence requires the extension {min(required)}, which is not read.")
        return extras, sorted(unknown)


def _trapezoid(rise_us: float, flat_us: float, fall_us: float) -> Waveform:
    return Waveform.through(np.cumsum([0, rise_us, flat_us, fall_us]) * 1e-6, np.array([0.0, 1, 1, 0]))


def _extend(extras: Extras, name: str, words: list[str]) -> bool:
    """Whether the extension is known."""
    if name == "LABELSET":
        extras.sets[words[1]] = int(_numbers(words[:1])[0])
    elif name == "LABELINC":
        extras.steps.append((words[1], int(_numbers(words[:1])[0])))
    elif name == "TRIGGERS":
        extras.waits |= int(words[0]) == PHYSIOLOGICAL
    elif name == "DELAYS":
        extras.adjustable = True
    elif name == "ROTATIONS":
        from scipy.spatial.transform import Rotation

        w, x, y, z = _numbers(words)
        extras.rotation = tuple(Rotation.from_quat([x, y, z, w]).as_matrix().ravel())
    else:
        return name in PASSED_OVER
    return True


def _unpacked(packed: np.ndarray, count: int) -> np.ndarray:
    """The file holds a shape's steps. A step that stands twice is followed by the count of further ones."""
    repeats, free = np.ones(len(packed), np.int64), 0
    for index in np.flatnonzero(packed[:-2] == packed[1:-1]).tolist():
        if index >= free:
            repeats[index : index + 3], free = (min(packed[index + 2], count) + 2, 0, 0), index + 3
    if repeats.min() < 0 or repeats.sum() != count:
        raise ValueError("a shape does not have the samples that it states")
    return np.cumsum(np.repeat(packed, repeats))


def looked_up(ids: np.ndarray, values: Mapping[int, float]) -> np.ndarray:
    """The value of each block's event, and 0 where it has none."""
    distinct, index = np.unique(ids, return_inverse=True)
    if missing := set(distinct.tolist()) - {0, *values}:
        raise ValueError(f"event {min(missing)} is missing")
    return np.array([values[key] if key else 0.0 for key in distinct.tolist()])[index.reshape(ids.shape)]
