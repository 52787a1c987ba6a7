"""The field of view and the excited volume: from a sequence's definitions, and else from its events."""

from collections.abc import Sequence

import numpy as np

from readers.pulseq.events import SequenceFile
from readers.pulseq.pathway import Pathway, Played
from readers.pulseq.shots import Note
from readers.pulseq.timeline import Window

LARGEST_FOV_M = 2.5  # early files state millimetres
NOMINAL_FOV_MM = 200.0  # by which k is judged where no size is known
POSITIONS = 401  # at which a pulse's profile is simulated
SAME_WIDTH = 1.8  # the ratio that bears out a stated width; a sinc refocuses two thirds of its nominal one
ALONG = 0.999  # the cosine from which a gradient lies along an axis
MOST_PULSES = 8


def stated_fov_mm(file: SequenceFile, note: Note) -> np.ndarray:
    """0 along an axis that the file does not state."""
    fov = file.numbers("FOV")[:3]
    if len(fov) and fov.max() > LARGEST_FOV_M:
        note("The sequence's FOV is too large for metres, so it was taken as millimetres.")
        fov = fov / 1e3
    return np.pad(fov * 1e3, (0, 3 - len(fov))).round(6)


def stepped_fov_mm(windows: Sequence[Window]) -> np.ndarray:
    """One over the step of the phase encodes, along each axis on which they are evenly spaced; else 0."""
    fov = np.zeros(3)
    for axis, values in enumerate(np.array([window.k for window in windows]).T):
        steps = np.diff(values := np.unique(values))
        steps = steps[steps > 0.1 / LARGEST_FOV_M]  # smaller ones are rounding
        if len(steps) and np.abs(steps / steps.min() - np.round(steps / steps.min())).max() < 0.02:
            fov[axis] = round(1e3 * np.round(np.ptp(values) / steps.min()) / np.ptp(values), 2)
    return fov


def selected_mm(pathway: Pathway) -> np.ndarray:
    """The narrowest slab along each axis, at half its height; 0 where none is selected."""
    widths = np.full(3, np.inf)
    for played in {own.form: own for own in pathway.pulses[:MOST_PULSES]}.values():
        if played.selection and max(along := np.abs(played.selection.direction)) > ALONG:
            width = _width_mm(played, refocuses=played is not pathway.pulses[0] and not pathway.stimulated)
            widths[along.argmax()] = min(widths[along.argmax()], width)
    return np.where(np.isfinite(widths), widths, 0.0)


def _width_mm(played: Played, refocuses: bool) -> float:
    assert played.selection
    pulse, steps = played.pulse, played.selection.steps
    half_m = 0.25 / np.abs(steps).max()  # beyond which the simulation's steps are too coarse
    for _ in range(2):  # the second pass looks more closely
        positions = np.linspace(-half_m, half_m, POSITIONS)
        tipped = pulse.envelope.tipped(pulse.amplitude_hz, np.outer(positions, steps))
        profile = tipped if refocuses else np.sqrt(tipped * (1 - tipped))
        inside = positions[profile >= profile.max() / 2]
        width_m = np.ptp(inside) + positions[1] - positions[0]
        half_m = min(half_m, np.abs(inside).max() + width_m / 4)
    return float(f"{1e3 * width_m:.3g}")


def sizes_mm(fov: np.ndarray, selected: np.ndarray, encoded: np.ndarray, note: Note) -> np.ndarray:
    """The FOV, whose size along an axis without encoding is that of the slab which the pulses select."""
    borne_out = (fov < SAME_WIDTH * selected) & (selected < SAME_WIDTH * fov)
    simulated = ~encoded & (selected > 0) & ~borne_out
    if simulated.any():
        sizes = " and ".join(f"{selected[a]:g} mm along {'xyz'[a]}" for a in np.flatnonzero(simulated))
        note(f"The sequence's FOV does not give what its pulses select, so that was simulated: {sizes}.")
    return np.where(simulated, selected, fov)
