"""The encodes to play, from a table or a matrix."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gadgets.chain.values import by, per_axis
from mrsinode.sequencing.position import enterable
from mrsinode.sequencing.request import Request, flag
from protocols.encode_table import EncodeTable
from protocols.pulseq.design import Encodes
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import AXIS_NAMES, Grid, Shape, as_shape, lattice
from recon_core.rapid.order import ORDERS, partition_lines

SAMPLINGS = ("full", "central", "elliptical", "weighted")
MAX_READOUTS = 32_768
SINGLE_VOXEL_AVERAGES, SINGLE_VOXEL_WATER, WEIGHTED_AVERAGES = 32, 4, 4


@dataclass(frozen=True, eq=False)
class Encoding:
    """`lines` are all the encodes that the scan visits, those reached by blips too."""

    matrix: Shape
    lines: Encodes
    sampling: str
    table: EncodeTable | None = None
    grid: Grid | None = None  # the table's, with axes that a scanner takes

    @property
    def encoded(self) -> np.ndarray:
        return (np.array(self.matrix) > 1) | self.lines.k.any(axis=0)


def require_few(readouts: int) -> None:
    if readouts > MAX_READOUTS:
        raise InputError(
            f"The scan would have {readouts} readouts, and the limit is {MAX_READOUTS}. "
            "Ask for fewer encodes or averages."
        )


def encoding(request: Request) -> Encoding:
    if "encodes" in request:
        return _from_table(request)
    if "matrix" not in request:
        raise InputError("Give --encodes with a table, or --matrix, such as 16x16 or 1 for a single voxel.")
    return _from_matrix(request)


def _from_table(request: Request) -> Encoding:
    request.refuse(("sampling", "central", "rapid"), "is for a matrix, not for a table")
    if not isinstance(table := request.options["encodes"], EncodeTable):
        from readers.encode_table import read_encode_table

        table = read_encode_table(Path(table))
    request.warnings.extend(table.notes)
    if not np.abs(table.k).max() <= MAX_MATRIX / 2:
        raise InputError(f"The table's k passes {MAX_MATRIX // 2}. Give it in cycles per field of view.")
    asked = as_shape(request.sizes("matrix")) if "matrix" in request else None
    if asked and table.matrix and asked != table.matrix:
        raise InputError(f"The table was planned for a matrix of {by(table.matrix)}. Leave out --matrix.")
    holding = np.maximum(2 * np.ceil(-table.k.min(axis=0)), 2 * np.ceil(table.k.max(axis=0)) + 1)
    matrix = table.matrix or asked or as_shape(np.minimum(holding, MAX_MATRIX))
    grid, signs = enterable(table.grid) if table.grid else (None, np.ones(3))
    if turned := [name for name, sign in zip(AXIS_NAMES, signs, strict=True) if sign < 0]:
        request.warnings.append(
            f"A scanner cannot be given the plan's axes, so {' and '.join(turned)} and k along "
            f"{'them' if turned[1:] else 'it'} were reversed, which encodes the patient alike. "
            "Enter the report's orientation, and reconstruct with --seq, not --encodes."
        )
    lines = Encodes(table.k * signs + 0.0, table.repeats * request.count("averages", 1))
    return Encoding(matrix, lines, "table", table, grid)


def _from_matrix(request: Request) -> Encoding:
    matrix = as_shape(request.sizes("matrix"))
    sampling = str(request.options.get("sampling", "central" if "central" in request else "full")).lower()
    if sampling not in SAMPLINGS:
        raise InputError(f"--sampling {sampling[:20]} is not known. Choose from {', '.join(SAMPLINGS)}.")
    block = as_shape([-(-n // 2) for n in matrix]) if sampling == "central" else matrix
    if "central" in request:
        block = _block(request, "central", matrix)
    if math.prod(block) > 2 * MAX_READOUTS:  # an ellipsoid fills over half of its box
        require_few(math.prod(block))
    k = _in_playing_order(block)
    radius = np.linalg.norm(k / (np.array(block) / 2), axis=1)
    if sampling in ("elliptical", "weighted"):
        k, radius = k[radius <= 1 + 1e-9], radius[radius <= 1 + 1e-9]
    usual = WEIGHTED_AVERAGES if sampling == "weighted" else 1
    averages = request.count("averages", SINGLE_VOXEL_AVERAGES if max(matrix) == 1 else usual)
    weights = np.cos(np.pi * radius / 2) ** 2 if sampling == "weighted" else np.ones(len(k))
    return Encoding(matrix, Encodes(k, np.maximum(np.rint(averages * weights), 1).astype(int)), sampling)


def _in_playing_order(block: Shape) -> np.ndarray:
    """The central encodes of that size, with read running fastest."""
    return lattice([np.arange(n, dtype=float) - n // 2 for n in block[::-1]])[:, ::-1]


def _block(request: Request, name: str, matrix: Shape) -> Shape:
    block = per_axis(request.sizes(name), matrix)
    if any(size > most for size, most in zip(block, matrix, strict=True)):
        raise InputError(f"{flag(name)} {by(block)} is larger than the matrix, {by(matrix)}.")
    return block


def blipped_lines(request: Request, encoding: Encoding) -> np.ndarray | None:
    """RAPID-SI's k along phase, (shots, partitions); None for a scan without blips."""
    lines, partitions = encoding.lines, request.count("rapid", 1)
    if partitions == 1:
        request.refuse(["references", "rapid_order"], "is for RAPID-SI, with --rapid 2 or more")
        return None
    asked = str(request.options.get("rapid_order", ORDERS[0])).lower()
    if not (order := next((own for own in ORDERS if own == asked), None)):
        raise InputError(f"--rapid-order {asked[:20]} is not known. Choose {' or '.join(ORDERS)}.")
    if encoding.sampling not in ("full", "central"):
        raise InputError(
            f"--rapid needs whole lines, which {encoding.sampling} sampling lacks. Leave one out."
        )
    if (count := len(np.unique(lines.k[:, 1]))) % partitions:
        raise InputError(
            f"--rapid {partitions} does not divide the {count} encodes along phase, the second of --matrix. "
            "Change either."
        )
    return partition_lines(count, partitions, order)


def shot_starts(encoding: Encoding, blipped: np.ndarray | None) -> Encodes:
    lines = encoding.lines
    if blipped is None:
        return lines
    first = np.isin(lines.k[:, 1], blipped[:, 0])
    return Encodes(lines.k[first], lines.repeats[first])


def water_encodes(request: Request, encoding: Encoding) -> Encodes:
    """Each of the scan's encodes once and without blips, or the central ones of its matrix."""
    k = encoding.lines.k
    if "water_central" in request:
        block = _block(request, "water_central", encoding.matrix)
        require_few(math.prod(block))
        k = _in_playing_order(block)
    k = k[np.sort(np.unique(k, axis=0, return_index=True)[1])]
    return Encodes(k, np.full(len(k), 1 if encoding.encoded.any() else SINGLE_VOXEL_WATER))
