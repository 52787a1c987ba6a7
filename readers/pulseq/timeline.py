"""Plays a sequence block by block, for what holds at each ADC. The work grows with blocks, not with time."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from readers.pulseq.events import Adc, Extras, SequenceFile
from readers.pulseq.parsing import SHORTER, looked_up
from readers.pulseq.pathway import Pathway, Played, Selection, follow
from readers.source import require_at_most
from recon_core.errors import InputError

PER_M = 10**6  # the steps in which moments are counted
MAX_AREA = 1e7  # 1/m, in one block
MAX_ADCS, MAX_PULSES = 300_000, 300_000
MAX_SELECTIONS = 20_000  # distinct pairs of a pulse's shape and its gradients
MAX_PATH_SAMPLES = 20_000_000  # of all distinct paths along which k moves
LONGEST_SIGNAL_S = 10.0
SELECTIVE = 1.0  # 1/m over a pulse
PLAIN = Extras()
Gradients = tuple[int, int, int, tuple[float, ...]]  # three ids and their rotation


@dataclass(frozen=True, eq=False)
class Window:
    """One ADC event. Its k is `k` + `sweep`, in 1/m along Pulseq's axes. Noise has no `pathway`."""

    adc: Adc
    pathway: Pathway | None
    k: tuple[float, ...]  # of the first sample
    sweep: np.ndarray  # (samples, 3), or one row of zeros; one object for all that have the same
    start_s: float  # of the first sample, from the echo or else from the excitation's centre
    labels: dict[str, int]


class Timeline:
    def __init__(self, file: SequenceFile) -> None:
        self.file, self.path_samples = file, 0
        self.sweep, self.selection = cache(self._sweep), cache(self._selection)

    def windows(self) -> list[Window]:
        file, blocks = self.file, self.file.blocks
        require_at_most(MAX_ADCS, int(np.count_nonzero(blocks[:, 4])), "ADC events", SHORTER)
        require_at_most(MAX_PULSES, int(np.count_nonzero(blocks[:, 0])), "pulses", SHORTER)
        starts, eventful = self._starts(), np.flatnonzero(blocks[:, [0, 4, 5]].any(axis=1))
        windows: list[Window] = []
        since: list[Played] = []
        labels: dict[str, int] = {}
        pathway = None
        for index, (rf, x, y, z, adc_id, extra) in zip(eventful, blocks[eventful].tolist(), strict=True):
            extras = file.extras.get(extra, PLAIN)
            if extras.sets or extras.steps:
                labels = labels | extras.sets
                require_at_most(64, len(labels), "kinds of label", "Check the file")
                for name, step in extras.steps:
                    labels[name] = labels.get(name, 0) + step
            gradients = (x, y, z, extras.rotation)
            if rf and (pulse := file.pulses[rf]).amplitude_hz:
                edges = pulse.envelope.edges
                span = (pulse.delay_s + edges[0], pulse.delay_s + edges[-1], len(edges))
                offset, selection = self.selection(gradients, pulse.centre_s, *span)
                since.append(Played(pulse, starts[index] + offset, selection))
            if adc_id:
                adc = file.adcs[adc_id]
                offset, sweep = self.sweep(gradients, adc.samples, adc.dwell_s, adc.delay_s)
                at = starts[index] + offset
                pathway, since = follow(pathway, since, at), []
                windows.append(_window(adc, pathway, at, sweep, labels))
        if not windows:
            raise InputError("The sequence has no ADC event, so it acquires nothing. Give the scan's .seq.")
        return windows

    def _starts(self) -> np.ndarray:
        """The moments and the time at the start of each block: (blocks, 4)."""
        file = self.file
        areas = looked_up(file.blocks[:, 1:4], {key: own.total for key, own in file.gradients.items()})
        if rotations := {key: own.rotation for key, own in file.extras.items() if own.rotation}:
            rows = np.flatnonzero(np.isin(file.blocks[:, 5], list(rotations)))
            matrices = np.reshape([rotations[key] for key in file.blocks[rows, 5].tolist()], (-1, 3, 3))
            areas[rows] = np.einsum("nij,nj->ni", matrices, areas[rows])
        steps = _counted(areas, file.durations_s)
        return np.cumsum(steps, axis=0) - steps

    def _areas(self, gradients: Gradients, times: np.ndarray) -> np.ndarray:
        *ids, rotation = gradients
        areas = np.zeros((len(times), 3))
        for axis, key in enumerate(ids):
            if key:
                areas[:, axis] = self.file.gradients[key].area(times)
        return areas @ np.reshape(rotation, (3, 3)).T if rotation else areas

    def _selection(
        self, gradients: Gradients, centre_s: float, first_s: float, last_s: float, edges: int
    ) -> tuple[np.ndarray, Selection | None]:
        require_at_most(MAX_SELECTIONS, self.selection.cache_info().currsize, "kinds of pulse", SHORTER)
        areas = self._areas(gradients, np.r_[centre_s, np.linspace(first_s, last_s, edges)])
        offset, whole = _counted(areas[:1], np.array([centre_s]))[0], areas[-1] - areas[1]
        if (size := np.linalg.norm(whole)) < SELECTIVE:
            return offset, None
        return offset, Selection(whole / (last_s - first_s), np.diff(areas[1:] @ whole / size))

    def _sweep(
        self, gradients: Gradients, samples: int, dwell_s: float, delay_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        first_s = delay_s + dwell_s / 2
        moving = any(key and self.file.gradients[key].end_s > first_s for key in gradients[:3])
        self.path_samples += samples * moving
        require_at_most(MAX_PATH_SAMPLES, self.path_samples, "samples on distinct paths", SHORTER)
        areas = self._areas(gradients, first_s + np.arange(samples if moving else 1) * dwell_s)
        sweep = areas - areas[0]
        return _counted(areas[:1], np.array([first_s]))[0], sweep if sweep.any() else sweep[:1].copy()


def _counted(areas: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    if not np.abs(areas).max() < MAX_AREA:
        raise InputError("The sequence has a gradient that no scanner could play. Check the file.")
    return np.rint(np.column_stack([areas * PER_M, times_s * 1e9])).astype(np.int64)


def _window(
    adc: Adc, pathway: Pathway | None, at: np.ndarray, sweep: np.ndarray, labels: dict[str, int]
) -> Window:
    if pathway:
        *moments, time_ns = (at - pathway.origin).tolist()
        if abs(time_ns) < LONGEST_SIGNAL_S * 1e9:
            return Window(adc, pathway, tuple(m / PER_M for m in moments), sweep, time_ns / 1e9, labels)
    return Window(adc, None, (0.0, 0.0, 0.0), sweep, 0.0, labels)
