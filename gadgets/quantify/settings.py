"""The fit's settings, and where its prior knowledge comes from."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from gadgets.chain.gadget import GadgetSettings
from readers.text import read_text
from recon_core.errors import InputError

PRIORS = files("gadgets.quantify") / "priors"
LCM = "brain-lcm"  # the preset that fits a basis, and has no prior knowledge of peaks
MAX_PRIOR_BYTES = 1 << 20


def presets() -> list[str]:
    return sorted([LCM, *(entry.name[:-5] for entry in PRIORS.iterdir() if entry.name.endswith(".toml"))])


def preset_name(text: str) -> str | None:
    """The preset that this text names, if any."""
    name = text.strip().lower().replace("_", "-")
    return name if name in presets() else None


def prior_file(preset: str | None) -> Path | None:
    """The user's file, unless the setting names a preset."""
    return None if preset is None or preset_name(preset) else Path(preset)


def prior_text(preset: str) -> str:
    if (name := preset_name(preset)) == LCM:
        raise InputError(f"{LCM} fits a basis, and has no file of prior knowledge. See --basis.")
    if name:
        return (PRIORS / f"{name}.toml").read_text("utf-8")
    if not Path(preset).is_file():
        raise InputError(
            f"{preset[:200]} is neither a file nor a preset. Choose from {', '.join(presets())}."
        )
    return read_text(Path(preset), MAX_PRIOR_BYTES)


def _pairs(value: Any) -> Any:
    """`PCr=3.8, gATP=2,4` as a dictionary."""
    if not isinstance(value, str):
        return value
    pair = re.compile(r"([^\s,;=:]+)\s*[=:]\s*(\d+(?:[.,]\d+)?)")
    if len(value) > 4096 or pair.sub("", value).strip(" ,;"):
        raise ValueError("should be like PCr=3.8,gATP=2.4")
    return {name: number.replace(",", ".") for name, number in pair.findall(value)}


Seconds = Annotated[dict[str, Annotated[float, Field(ge=1e-3, le=100)]], BeforeValidator(_pairs)]
Densities = Annotated[
    dict[Literal["grey", "white", "CSF"], Annotated[float, Field(gt=0, le=1)]], BeforeValidator(_pairs)
]


class FitSettings(GadgetSettings):
    preset: str | None = None
    dead_time_ms: float | None = Field(None, ge=0, le=100)
    max_crlb_percent: float = Field(20.0, gt=0)
    max_misfit: float = Field(1.5, gt=0)
    max_residual: float = Field(0.25, ge=0)
    empty_snr: float = Field(3.5, ge=0)
    tissue_only: bool = False  # leave out the mask's background and scalp
    repetition_time_ms: float | None = Field(None, gt=0)
    echo_time_ms: float | None = Field(None, ge=0, le=2000)
    flip_deg: float | None = Field(None, gt=0, lt=180)
    water_repetition_time_ms: float | None = Field(None, gt=0)
    water_echo_time_ms: float | None = Field(None, ge=0, le=2000)
    water_flip_deg: float | None = Field(None, gt=0, lt=180)
    t1_set: Literal["3t-oxford", "3t-hopkins", "7t-oxford"] | None = None
    t1_s: Seconds = Field(default_factory=dict)
    t2_s: Seconds = Field(default_factory=dict)
    atp: Literal["gamma", "gamma-alpha", "all"] = "gamma"
    blood_factor: float | None = Field(None, ge=0, le=1)
    compare_links: bool = True
    max_links_percent: float = Field(20.0, gt=0)
    sequence: Literal["fid", "press", "steam", "slaser"] | None = None
    first_echo_ms: float | None = Field(None, gt=0, le=2000)
    mixing_time_ms: float | None = Field(None, ge=0, le=5000)
    low_ppm: float = Field(0.2, ge=-1, le=1.8)
    high_ppm: float = Field(4.2, ge=3.4, le=4.4)
    macromolecules: Literal["basis", "generic", "none"] = "basis"
    water_shape: bool | None = None  # by default, for compartments
    water_mm: float = Field(55510.0, gt=0)
    water_density: Densities = Field(default_factory=dict)
    max_csf_fraction: float = Field(0.5, gt=0, lt=1)

    @field_validator("preset", mode="before")
    @classmethod
    def _known(cls, value: Any) -> Any:
        if value is None:
            return None
        if not (preset_name(str(value)) or Path(str(value)).is_file()):
            raise ValueError(f"should be a TOML file or one of {', '.join(presets())}")
        return preset_name(str(value)) or str(value)
