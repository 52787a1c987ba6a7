"""Spectra as the page plots them."""

from pathlib import Path
from typing import Any

import numpy as np

from mrsinode.results.preview import preview_rows
from readers.nifti_mrs.reader import read_own_spectra
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.geometry import transform
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import band, spectrum

Point = tuple[float, ...]  # in LPS
MAX_ROWS = 12


def traces(spectra: Spectra, at: Point | None = None) -> dict[str, Any]:
    """Of the first frame. A grid shows its voxel at `at`, if it has one there."""
    part, parts = band(spectra), spectra.compartments
    rows = _voxel(spectra, at) or preview_rows(spectra)
    labels = parts.labels if parts else (None,) * len(rows)
    shown = list(zip(labels, rows, strict=True))
    shown = sorted(shown, key=lambda row: row[0] == 0)[:MAX_ROWS]  # the background last
    ppm = spectra.ppm()[part]
    return {
        "ppm": [float(ppm[0]), float(ppm[-1])],
        "is_grid": parts is None and spectra.grid.size > 1,
        "left_out": len(rows) - len(shown),
        "rows": [
            {"label": label, "name": name, **_scaled(spectrum(fid, part))} for label, (name, fid) in shown
        ],
    }


def saved_traces(path: Path, at: Point | None) -> dict[str, Any]:
    if not (found := read_own_spectra(path, ReadOptions())):
        raise InputError("The result's spectra cannot be read.")
    return traces(found[1], at)


def _voxel(spectra: Spectra, at: Point | None) -> list[tuple[str, np.ndarray]]:
    if at is None or spectra.compartments is not None or spectra.grid.size == 1:
        return []
    index = np.round(transform(np.linalg.inv(spectra.grid.affine), np.array(at)))
    if not np.all((index >= 0) & (index < spectra.grid.shape)):
        return []
    voxel = tuple(map(int, index))
    return [(f"Voxel {voxel}, at the crosshair", spectra.data[0][voxel])]


def _scaled(values: np.ndarray) -> dict[str, Any]:
    """In thousandths of the peak."""
    values = np.nan_to_num(values.astype(complex), posinf=0, neginf=0)
    peak = float(np.abs(values).max())
    values = np.round(values * (1000 / (peak or 1)))
    return {"peak": peak, "real": values.real.astype(int).tolist(), "imag": values.imag.astype(int).tolist()}
