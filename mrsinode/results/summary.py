"""`summary.json`: what went in, what was done to it, and how far to trust what came out."""

import json
import math
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.chain.run import Run
from recon_core import DISCLAIMER, VERSION
from recon_core.model.header import TIMING
from recon_core.model.spectra import Spectra

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """The value in JSON's own types. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(plain(content), indent=2) + "\n", "ascii", newline="\n")


def summarise(run: Run, spectra: Spectra, inputs: list[dict[str, Any]]) -> dict[str, Any]:
    header, grid = run.header, spectra.grid
    quality = dict(run.quality)
    if spectra.noise_sd is not None:
        known = spectra.noise_sd[spectra.noise_sd > 0]  # a map is zero where its method gives none
        typical = np.median(known) if known.size else 0.0
        quality["noise_sd"] = spectra.noise_sd if spectra.compartments else typical
    if spectra.fit_noise_sd is not None:  # where the signal is
        sizes = np.abs(spectra.fids[0]).mean(axis=1, dtype=float) + 1e-300
        quality["fit_noise_sd"] = np.average(spectra.fit_noise_sd.ravel(), weights=sizes)
    if spectra.noise_profile is not None:
        quality["noise_profile"] = spectra.noise_profile
    summary: dict[str, Any] = {
        "format": "mrsinode-result",
        "format_version": FORMAT_VERSION,
        "version": VERSION,
        "disclaimer": DISCLAIMER,
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "status": "partial" if run.header.partial else "complete",
        "method": spectra.method,
        "warnings": run.warnings,
        "inputs": inputs,
        "scan": {
            "nucleus": spectra.nucleus,
            "frequency_hz": spectra.frequency_hz,
            "echo_time_ms": header.echo_time_ms,
            "repetition_time_ms": header.repetition_time_ms,
            "flip_angle_deg": header.flip_angle_deg,
            "matrix": header.matrix,
            "geometry_known": header.geometry_known,
            "table_offset_mm": header.table_offset_mm.tolist() or None,
        },
        "spectra": {
            "points": spectra.points,
            "dwell_s": spectra.dwell_s,
            "start_s": spectra.start_s,
            "dimensions": {dimension.name: dimension.values for dimension in spectra.dimensions},
            "loops": {
                d.name: {"tag": d.loop.tag, **d.loop.steps}
                for d in spectra.dimensions
                if d.loop.tag or d.loop.steps
            },
            "steps": spectra.steps,
            "water_reference": spectra.water is not None,
        },
        "grid": {
            "shape": grid.shape,
            "fov_mm": grid.fov_mm,
            "centre_lps_mm": grid.centre_mm,
            "axes_lps": grid.axes,
        },
        "settings": run.settings,
        "constants": {"centre_ppm": spectra.centre_ppm, **run.constants},
        "quality": quality,
        "timings_s": {name: round(seconds, 4) for name, seconds in run.timings_s.items()},
    }
    if spectra.water:
        water = header.of_water()
        summary["water"] = {name: getattr(water, name) for name in TIMING}
    if compartments := spectra.compartments:
        voxel_ml = float(np.prod(grid.spacing_mm[:2]) * (grid.thickness_mm or grid.spacing_mm[2])) / 1e3
        summary["compartments"] = [
            {
                "label": label,
                "name": name,
                "volume_ml": round(np.count_nonzero(compartments.image == label) * voxel_ml, 2)
                if compartments.image.min() >= 0
                else None,
            }
            for label, name in zip(compartments.labels, compartments.names, strict=True)
        ]
    return plain(summary)
