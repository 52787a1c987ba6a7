"""The dimensions after time: coils, compartments and loops, with what the header says of each step."""

import math
import re
from typing import Any

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.model.kspace import Dimension
from recon_core.model.loops import STANDARD_KEYS, TAGS, Loop, Value
from recon_core.model.readout import COUNTERS
from recon_core.model.spectra import Compartments

DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")  # the standard's, for dimensions 5 to 7
USUAL_COUNTER = {"DIM_DYN": "repetition", "DIM_EDIT": "set", "DIM_INDIRECT_0": "contrast"}
SPARE_COUNTERS = ("user_0", "user_1", "user_2", "user_3", "user_4")
LOOP_COUNTERS = ("contrast", "phase", "repetition", "set", *SPARE_COUNTERS)
OUR_KEYS = ("Counter", "Label", "Name")
Meta = dict[str, Any]


def arranged(
    values: np.ndarray, meta: Meta, notes: list[str]
) -> tuple[np.ndarray, dict[str, int], dict[str, Loop]]:
    """Our signals (read, phase, slice, frames, channels, time), and the length and meaning of each loop."""
    values = np.expand_dims(values, tuple(range(values.ndim, 7)))
    coil: int | None = None
    axes: dict[str, int] = {}
    for axis, default in enumerate(DEFAULT_TAGS, start=4):
        if values.shape[axis] == 1:
            continue
        key = f"dim_{axis + 1}"
        tag, info = str(meta.get(key) or default)[:40], str(meta.get(f"{key}_info"))
        if not meta.get(key):
            notes.append(f"Dimension {axis + 1} has no tag, so it is the standard's default, {tag}.")
        if tag == "DIM_COIL" and coil is None:
            coil = axis
            continue
        wanted = (info if info in LOOP_COUNTERS else USUAL_COUNTER.get(tag), *SPARE_COUNTERS)
        name = next(name for name in wanted if name and name not in axes)
        axes[name] = axis
        if info == "compartment":
            notes.append(f"These are compartment means. They become the loop {name}, and lose their labels.")
        elif info != name and (tag, name) != ("DIM_DYN", "repetition"):
            tag = tag if tag in TAGS or re.fullmatch(r"DIM_USER_\d|DIM_COIL", tag) else "unknown"
            notes.append(f"Dimension {axis + 1} ({tag}) is kept as the loop {name}.")
    axes = dict(sorted(axes.items(), key=lambda item: COUNTERS.index(item[0])))
    rest = [axis for axis in (4, 5, 6) if axis not in axes.values()]
    data = np.conjugate(values.transpose(0, 1, 2, *axes.values(), *rest, 3), dtype=np.complex64, order="C")
    channels = 1 if coil is None else values.shape[coil]
    lengths = {name: values.shape[axis] for name, axis in axes.items()}
    loops = {name: _loop(meta, axis + 1, lengths[name], notes) for name, axis in axes.items()}
    return data.reshape(*values.shape[:3], -1, channels, values.shape[3]), lengths, loops


def own_dimensions(
    meta: Meta, shape: tuple[int, ...], grid: Grid
) -> tuple[Compartments | None, tuple[Dimension, ...]]:
    parts, dimensions = None, []
    for number, size in enumerate(shape[4:], start=5):
        name, described = str(meta[f"dim_{number}_info"]), meta[f"dim_{number}_header"]
        if any(len(described[key]["Value"]) != size for key in described.keys() & OUR_KEYS):
            raise ValueError(name)
        if (number, name, grid.size) == (5, "compartment", 1):
            labels, names = map(int, described["Label"]["Value"]), map(str, described["Name"]["Value"])
            parts = Compartments(tuple(labels), tuple(names), np.full(grid.shape, -1), grid)
        else:
            counts = tuple(map(int, described["Counter"]["Value"]))
            dimensions.append(Dimension(name, counts, _loop(meta, number, size, [])))
    return parts, tuple(dimensions)


def _loops(meta: Meta, shape: tuple[int, ...]) -> list[Loop]:
    """A dimension of one step may be left out of the shape."""
    return [_loop(meta, number, size, []) for number, size in enumerate((*shape, 1, 1, 1)[4:7], start=5)]


def first_step(meta: Meta, shape: tuple[int, ...]) -> dict[str, Value]:
    """The values of the first frame."""
    return {key: values[0] for loop in _loops(meta, shape) for key, values in loop.steps.items()}


def edit_conditions(meta: Meta, shape: tuple[int, ...]) -> set[Value]:
    """Those of a dimension's steps, or else those stated for the whole file."""
    whole = meta.get("EditCondition")
    stepped = {value for loop in _loops(meta, shape) for value in loop.steps.get("EditCondition", ())}
    return stepped or set(map(str, whole if isinstance(whole, list) else filter(None, [whole])))


def _loop(meta: Meta, number: int, size: int, notes: list[str]) -> Loop:
    tag, described = meta.get(f"dim_{number}") or DEFAULT_TAGS[number - 5], meta.get(f"dim_{number}_header")
    steps: dict[str, list[Value]] = {}
    descriptions = {}
    for key, entry in described.items() if isinstance(described, dict) else ():
        if key in OUR_KEYS:
            continue
        try:
            if key not in STANDARD_KEYS and isinstance(entry, dict) and "Value" in entry:
                entry, descriptions[key] = entry["Value"], str(entry.get("Description", key))
            steps |= Loop(steps={key: _listed(entry, size)}).steps
        except (KeyError, TypeError, ValueError, OverflowError):
            what = key if key in STANDARD_KEYS else "user's key"  # which may name the patient
            notes.append(f"The {what} of dimension {number} is not one value a step, and was left out.")
    pulses = meta.get("EditPulse") if "EditCondition" in steps else None
    return Loop(tag if tag in TAGS else "", steps, descriptions, pulses if isinstance(pulses, dict) else {})


def _listed(entry: Any, size: int) -> list[Value]:
    """The standard gives values as a list, or as a start and an increment."""
    if isinstance(entry, dict):
        entry = [round(entry["start"] + step * entry["increment"], 12) for step in range(size)]
    if len(entry) != size or not all(isinstance(value, str) or math.isfinite(value) for value in entry):
        raise ValueError(size)
    return entry
