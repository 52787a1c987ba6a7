"""Types for settings, which accept values as people type them."""

import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import AXIS_NAMES, Shape, as_shape
from recon_core.model.readout import COUNTER

SIEMENS_COUNTERS = {
    "lin": "kspace_encode_step_1", "par": "kspace_encode_step_2", "ave": "average", "sli": "slice",
    "eco": "contrast", "phs": "phase", "rep": "repetition", "seg": "segment", "ida": "user_0",
    "idb": "user_1", "idc": "user_2", "idd": "user_3", "ide": "user_4", "echo": "contrast",
}  # fmt: skip


def words(value: Any) -> Any:
    """`read, phase` as a list; `none` is the empty list."""
    if isinstance(value, str):
        return [word for word in re.split(r"[\s,;+]+", value.lower()) if word not in ("", "none")]
    return (
        [word.lower() if isinstance(word, str) else word for word in value]
        if isinstance(value, list)
        else value
    )


def sizes(value: Any) -> tuple[int, ...]:
    """`5x5`, `5` or `[5, 5]` as one to three sizes."""
    parts = (
        value if isinstance(value, list | tuple) else re.split(r"\s*[x×*, ]\s*", str(value).strip().lower())
    )
    if not 1 <= len(parts) <= 3 or not all(
        re.fullmatch("[0-9]{1,4}", str(n)) and 1 <= int(n) <= MAX_MATRIX for n in parts
    ):
        raise ValueError(f"must be one to three sizes from 1 to {MAX_MATRIX}, such as 5x5")
    return tuple(int(n) for n in parts)


def encodes(value: Any) -> list[tuple[float, ...]]:
    """Rows of one to three k, or the text `0 0; 1 0; -1 0.5`."""
    rows = (
        [row.replace(",", " ").split() for row in value.split(";") if row.strip()]
        if isinstance(value, str)
        else value
    )
    try:
        result = [(*map(float, row), 0.0, 0.0)[:3] for row in np.array(rows, float).reshape(len(rows), -1)]
        if 0 < np.size(rows) <= 3 * len(result):
            return result
    except (ValueError, TypeError):
        pass
    raise ValueError("must be rows of one to three numbers, such as 0,0; 1,0; 0,1")


def _shift(value: Any) -> Any:
    """`1,0,0`, `0,5 0 0` or `phase=-1` as one number for each of read, phase and slice."""
    if not isinstance(value, str):
        return (*value, 0, 0)[: max(len(value), 3)] if isinstance(value, list | tuple) and value else value
    text = value.strip(" []").lower().replace("−", "-")
    pair = re.compile(r"(read|phase|slice)\s*[=:]\s*([+-]?\d+(?:[.,]\d+)?)")
    if named := dict(pair.findall(text)):
        parts = [] if pair.sub("", text).strip(" ,;") else [named.get(axis, "0") for axis in AXIS_NAMES]
    else:
        parts = re.split(r",?[\s;]+", text) if re.search(r"[\s;]", text) else text.split(",")
    if len(parts) != 3:  # with fewer, a comma could be a decimal one
        raise ValueError("must be voxels along read, phase and slice, such as 1,0,0 or phase=-1")
    return [part.replace(",", ".") for part in parts]


def _every_axis(axes: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(axes)) < len(axes):
        raise ValueError("must name each axis once, such as phase,read,slice")
    return (*axes, *(axis for axis in AXIS_NAMES if axis not in axes))


def _counter(name: str) -> str:
    name = SIEMENS_COUNTERS.get(name.lower(), name.lower())
    if name not in COUNTER and name != "none":
        raise ValueError("must name a counter, such as Lin, Seg, Par, Phs, Set, Rep, or its MRD name")
    return name


def per_axis(given: tuple[int, ...], matrix: Shape, fill: Shape | None = None) -> Shape:
    """Sizes for read, phase and slice. Fewer than three go to the axes that are encoded, and one to all."""
    encoded = [axis for axis in range(3) if matrix[axis] > 1]
    if len(given) == 1:
        given *= max(len(encoded), 1)
    result = list(fill or matrix)
    for axis, size in zip(encoded if len(given) == len(encoded) else range(3), given, strict=False):
        result[axis] = size
    return as_shape(result)


def finer_grid(given: tuple[int, ...] | None, matrix: Shape, setting: str) -> Shape:
    """The grid that a `matrix` setting asks for, which may divide the encoded axes more finely."""
    shape = per_axis(given, matrix) if given else matrix
    if any(new < old or (old == 1 and new > 1) for new, old in zip(shape, matrix, strict=True)):
        raise InputError(
            f"{setting} is {by(shape)}, but may only enlarge the encoded axes of the scan's {by(matrix)}. "
            "Use --central for fewer encodes."
        )
    return shape


def by(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


Sizes = Annotated[tuple[int, ...], BeforeValidator(sizes)]
Counter = Annotated[str, AfterValidator(_counter)]
Counters = Annotated[tuple[Counter, ...], BeforeValidator(words)]
Encodes = Annotated[tuple[tuple[float, float, float], ...], BeforeValidator(encodes)]
Axes = Annotated[tuple[Literal["read", "phase", "slice"], ...], BeforeValidator(words)]
AxisOrder = Annotated[Axes, AfterValidator(_every_axis)]
Shift = Annotated[tuple[float, float, float], BeforeValidator(_shift)]
