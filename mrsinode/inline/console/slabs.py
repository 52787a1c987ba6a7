"""Where a scan lies, or will: from the examination's scans, or as the operator enters it."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.running import Running
from readers.siemens.protocol import slice_axes
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import Grid
from recon_core.model.header import normalise_nucleus

Size = Annotated[int, Field(ge=1, le=MAX_MATRIX)]
Length = Annotated[float, Field(gt=0, le=2000)]
Vector = tuple[FiniteFloat, FiniteFloat, FiniteFloat]
MISTAKES = {  # what the operator is told of a field that was entered wrongly
    "matrix": f"The matrix is three whole numbers from 1 to {MAX_MATRIX}.",
    "fov_mm": "The FOV is three lengths above 0 and up to 2000 mm.",
    "centre_mm": "The centre is three numbers, in millimetres. Right, anterior and foot are negative.",
    "normal": "The normal is three numbers. For a transverse slab it is 0, 0, 1.",
    "rotation_deg": "The rotation is a number, in degrees.",
}


class Box(BaseModel):
    matrix: tuple[Size, Size, Size]
    fov_mm: tuple[Length, Length, Length]
    centre_mm: Vector
    nucleus: str = Field(max_length=20)


class Slab(Box):
    axes: tuple[Vector, Vector, Vector]  # read, phase and slice in LPS

    @classmethod
    def on(cls, grid: Grid, nucleus: str) -> Self:
        place = {name: getattr(grid, name).tolist() for name in ("fov_mm", "centre_mm", "axes")}
        return cls(matrix=grid.shape, nucleus=normalise_nucleus(nucleus), **place)

    def grid(self) -> Grid:
        return Grid(self.matrix, np.array(self.fov_mm), np.array(self.centre_mm), np.array(self.axes))


class Entered(Box):
    """The in-plane axes follow from the normal and the rotation as on a Siemens scanner."""

    normal: Vector
    rotation_deg: FiniteFloat = 0.0

    def slab(self) -> Slab:
        if not 1e-6 < math.hypot(*self.normal) < 1e6:
            raise InputError("The normal has no direction. For a transverse slab it is 0, 0, 1.")
        axes = slice_axes(np.array(self.normal), math.radians(self.rotation_deg))
        return Slab.on(Grid(self.matrix, np.array(self.fov_mm), np.array(self.centre_mm), axes), self.nucleus)


def slab_of_scan(scan: Sketch) -> Slab | None:
    """Of its first slice. None for a scan that states no place."""
    fov = scan.voi_mm if tuple(scan.matrix) == (1, 1, 1) and min(scan.voi_mm) > 0 else scan.fov_mm
    x, y, z = scan.matrix
    try:
        centre, axes = np.array(scan.placement[:3]), np.reshape(scan.placement[3:], (3, 3))
        return Slab.on(Grid((x, y, z), np.array(fov), centre, axes), scan.nucleus)
    except (InputError, ValueError):
        return None


def slab_of_running(scan: Running) -> Slab | None:
    header, spectra = scan.header, scan.spectra
    if not (header and spectra and header.geometry_known and header.slices == 1):
        return None
    try:
        return Slab.on(spectra.grid.with_shape(header.matrix), header.nucleus)
    except (InputError, ValueError):
        return None
