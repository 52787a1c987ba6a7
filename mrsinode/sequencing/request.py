"""What the user asks for, as numbers within their ranges."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from gadgets.chain.values import sizes
from readers.text import number
from recon_core.errors import InputError

RANGES = {
    "averages": (1, 10_000),
    "rapid": (1, 64),
    "references": (1, 1000),
    "fov_mm": (2, 1000),
    "voi_mm": (2, 1000),
    "slab_mm": (0, 1000),
    "te_ms": (0, 2000),
    "tr_ms": (0, 120_000),
    "flip_deg": (1, 90),
    "samples": (16, 65_536),
    "bandwidth_hz": (200, 200_000),
    "suppression_hz": (0, 1000),
    "water_tr_ms": (0, 120_000),
    "dummies": (0, 1000),
    "noise_readouts": (0, 1000),
    "trigger_delay_ms": (0, 5000),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def within(value: Any, name: str) -> float:
    result, (low, high) = number(str(value), flag(name)), RANGES[name]
    if not low <= result <= high:
        raise InputError(f"{flag(name)} is {result:g}, but must be from {low:g} to {high:g}.")
    return result


@dataclass(frozen=True)
class Request:
    """`options` holds only what was given."""

    kind: str
    options: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.options

    def optional(self, name: str) -> float | None:
        return within(self.options[name], name) if name in self else None

    def number(self, name: str, default: float) -> float:
        return within(self.options[name], name) if name in self else default

    def count(self, name: str, default: int) -> int:
        if (value := self.number(name, default)) % 1:
            raise InputError(f"{flag(name)} is {value:g}, but must be a whole number.")
        return int(value)

    def sizes(self, name: str) -> tuple[int, ...]:
        try:
            return sizes(self.options[name])
        except ValueError as error:
            raise InputError(f"{flag(name)} {error}.") from None

    def lengths(self, name: str) -> list[float]:
        """None, or one to three."""
        value: Any = self.options.get(name, ())
        if isinstance(value, str | int | float):
            value = re.split(r"\s*[x×*\s]\s*", str(value).strip().lower())
        parts: Sequence[Any] = list(value)
        if len(parts) > 3:
            raise InputError(f"{flag(name)} must be one to three lengths, such as 160x160x15.")
        return [within(part, name) for part in parts]

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Options that would have no effect."""
        if given := next((name for name in names if name in self), None):
            raise InputError(f"{flag(given)} {reason}. Leave it out.")
