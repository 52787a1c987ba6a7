"""Optional peak integrals: maps for a grid, a table for compartments or one voxel."""

import re
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Tabulated
from gadgets.spectral.corrections import band_hz
from recon_core.errors import InputError
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.spectral.corrections import integrals

Ranges = dict[str, tuple[float, float]]
MAX_RANGES = 32
DEFAULT_PPM: dict[str, Ranges] = {
    "1H": {"NAA": (1.91, 2.11), "Cr": (2.94, 3.12), "Cho": (3.12, 3.3)},
    "31P": {"Pi": (4.3, 5.5), "PCr": (-1.0, 1.0), "gATP": (-3.5, -1.5), "aATP": (-8.5, -6.5),
            "bATP": (-17.3, -15.1)},
}  # fmt: skip


def _ranges(value: Any) -> Ranges:
    """A table of name = [low, high], or the text `NAA 1.9 2.1; Cr 2.9 3.1`."""
    try:
        if isinstance(value, str):
            rows = [row.replace(",", ".").split() for row in value.split(";") if row.strip()]
        else:
            rows = [[name, *ends] for name, ends in value.items()]
        ranges = {name: (min(float(a), float(b)), max(float(a), float(b))) for name, a, b in rows}
    except (ValueError, TypeError, AttributeError):
        raise ValueError("must be names with two shifts each, such as NAA 1.9 2.1; Cr 2.9 3.1") from None
    names = {name.lower() for name in ranges if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,23}", name)}
    if not 1 <= len(names) == len(rows) <= MAX_RANGES:
        raise ValueError(f"must have 1 to {MAX_RANGES} different names of up to 24 letters, digits, - or _")
    return ranges


class Integrals(Gadget):
    name = "integrals"

    class Settings(GadgetSettings):
        enabled: bool = True
        ranges: Annotated[Ranges, BeforeValidator(_ranges)] | None = None
        mode: Literal["magnitude", "real"] = "magnitude"

    def on_spectra(self, spectra: Spectra) -> Spectra:
        if not self.settings.enabled:
            return spectra
        ranges, bands = self.settings.ranges or DEFAULT_PPM.get(spectra.nucleus, {}), {}
        for name, (low, high) in ranges.items():
            try:
                bands[name] = band_hz(spectra, low, high, f"{name} in integrals.ranges")
            except InputError:
                if self.settings.ranges:
                    raise
                self.run.warn(f"{name} lies outside the spectrum and has no integral.")
        if not bands:
            raise InputError(f"No default range suits this {spectra.nucleus} spectrum. Set integrals.ranges.")
        self.run.constants.update({f"integrals_{name}_ppm": list(ranges[name]) for name in bands})
        self.run.deferred.append(partial(self._integrate, spectra, bands))
        return spectra

    def _integrate(self, spectra: Spectra, bands: Ranges) -> None:
        mode, edges = self.settings.mode, np.array(list(bands.values()))
        areas = np.array([integrals(f, spectra.dwell_s, edges, real=mode == "real") for f in spectra.fids])
        if not spectra.compartments and spectra.grid.size > 1:
            for name, area in zip(bands, areas.mean(axis=0).T, strict=True):
                self.run.maps[f"integral_{name}"] = Picture(
                    f"{name} integral ({mode})", area.reshape(spectra.grid.shape), spectra.grid, "a.u."
                )
            return
        places = spectra.compartments.names if spectra.compartments else ("voxel",)
        frames = spectra.frame_names() if len(areas) > 1 else [""]
        labels = [f"{place}, {frame}" if frame else place for frame in frames for place in places]
        rows = [
            [label, *row] for label, row in zip(labels, areas.reshape(-1, len(bands)).tolist(), strict=True)
        ]
        self.run.quality["integrals"] = [
            dict(zip(["location name", *bands], row, strict=True)) for row in rows
        ]
        text = f"Areas of the {mode} spectrum, with no correction for baseline, overlap or relaxation."
        self.run.findings.append(Tabulated("Peak integrals", text, ["Location", *bands], rows))
