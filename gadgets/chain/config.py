"""Which gadgets a chain has, and their settings: from a preset, a TOML file and single overrides."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from typing import Any

from pydantic import ValidationError

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.registry import OPTIONAL, find_gadget
from readers.text import parse_toml
from recon_core.errors import InputError

FORMAT_VERSION = 1
PRESETS = files("gadgets.chain") / "presets"
Stage = tuple[type[Gadget], GadgetSettings]


def methods() -> list[str]:
    return sorted(_presets())


@cache
def _presets() -> dict[str, str]:
    """Each method's TOML."""
    files = (entry for entry in PRESETS.iterdir() if entry.name.endswith(".toml"))
    return {entry.name.removesuffix(".toml"): entry.read_text("utf-8") for entry in files}


def method_name(text: str) -> str:
    name = text.strip().lower().replace("_", "-").replace("*", "-star")
    if name not in methods():
        raise InputError(f"There is no method {text[:40]!r}. Choose from {', '.join(methods())}.")
    return name


def _key(text: str) -> str:
    return text.strip().lower().replace("-", "_")


@dataclass(frozen=True)
class Config:
    """`method` names the preset that gives the gadgets, unless `gadgets` lists them."""

    method: str | None = None
    gadgets: tuple[str, ...] = ()
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "Config":
        content = {key.lower(): value for key, value in parse_toml(text).items()}
        if (version := content.pop("version", FORMAT_VERSION)) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
            raise InputError(
                f"The config has version {version!r}; this mrsinode reads {FORMAT_VERSION}. Upgrade it."
            )
        method, names = content.pop("method", None), content.pop("gadgets", [])
        if not (
            isinstance(names, list) and len(names) <= 64 and all(isinstance(name, str) for name in names)
        ):
            raise InputError(
                'gadgets must be a list of up to 64 names, such as ["layout", "collect", "csi"].'
            )
        overrides: dict[str, Any] = {}
        for section, values in content.items():
            if not isinstance(values, dict):
                raise InputError(
                    f"Unknown key {section[:40]!r}. Use version, method, gadgets, or a [GADGET] table."
                )
            overrides |= {f"{section}.{key}": value for key, value in values.items()}
        gadgets = tuple(name if ":" in name else name.lower() for name in names)
        return cls(None if method is None else method_name(str(method)), gadgets).setting(overrides)

    def setting(self, overrides: Mapping[str, Any]) -> "Config":
        """A copy with values given as {"gadget.key": value}."""
        sections = {name: dict(values) for name, values in self.sections.items()}
        for path, value in overrides.items():
            section, _, key = path.partition(".")
            if not (section and key):
                raise InputError(f"The setting {path[:40]!r} must be GADGET.KEY, such as csi.filter.")
            sections.setdefault(section.strip().lower(), {})[_key(key)] = value
        return replace(self, sections=sections)

    def choosing(self, method: str | None) -> "Config":
        """A copy with that method, which also takes the place of the method in a list of gadgets."""
        if method is None:
            return self
        name = method_name(method)
        return replace(self, method=name, gadgets=tuple(name if g in methods() else g for g in self.gadgets))

    def chosen_method(self, has_mask: bool) -> str:
        listed = [name for name in self.gadgets if name in methods()]
        usual = "slam-star" if has_mask and not self.removes_lipid else "csi"
        return listed[0] if listed else self.method or usual

    @property
    def removes_lipid(self) -> bool:
        """If so, a mask is there to show the scalp, and asks for no compartments."""
        if "lipid" not in (*self.sections, *self.gadgets):
            return False
        return checked_settings(find_gadget("lipid"), self.sections.get("lipid", {})).model_dump()["enabled"]

    def _with_optional(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names, and in their places those that a setting asks for."""
        for name, followers in (("transients", ["collect"]), ("lipid", methods())):
            place = next((n for n, own in enumerate(names) if own in followers), None)
            if name in self.sections and name not in names and place is not None:
                names = (*names[:place], name, *names[place:])
        return names + tuple(name for name in OPTIONAL if name in self.sections and name not in names)

    def stages(self, has_mask: bool) -> tuple[list[Stage], list[str]]:
        """The gadgets with their checked settings, and the sections that belong to none of them."""
        preset = Config.parse(_presets()[self.chosen_method(has_mask)])
        gadgets = [find_gadget(name) for name in self._with_optional(self.gadgets or preset.gadgets)]
        stages, used = [], set()
        for gadget in gadgets:
            values: dict[str, Any] = {}
            for config in (preset, self):
                for section in (gadget.family, gadget.name):
                    values |= config.sections.get(section, {})
            used |= {gadget.family, gadget.name}
            stages.append((gadget, checked_settings(gadget, values)))
        idle = [name for name in self.sections if name not in used]
        for name in idle:
            checked_settings(find_gadget(name, modules=False), self.sections[name])
        return stages, idle


def checked_settings(gadget: type[Gadget], values: Mapping[str, Any]) -> GadgetSettings:
    known = gadget.Settings.model_fields
    for key in values:
        if key not in known:
            raise InputError(
                f"Unknown setting {gadget.name}.{key[:40]}. Its keys are: {', '.join(known) or 'none'}."
            )
    typed = {key: _as_typed(value, str(known[key].annotation)) for key, value in values.items()}
    try:
        return gadget.Settings(**typed)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0]) if first["loc"] else ""
        problem = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        given = f", not {str(values[key])[:40]!r}" if key in values else ""
        raise InputError(
            f"The setting {gadget.name}.{key} {problem[0].lower()}{problem[1:]}{given}."
        ) from None


def _as_typed(value: Any, annotation: str) -> Any:
    """Text as people type it: a decimal comma, a choice in any case, or `auto` for the default."""
    if not isinstance(value, str):
        return value
    if value.strip().lower() == "auto" and "None" in annotation:
        return None
    if (
        "float" in annotation
        and "tuple" not in annotation
        and re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", value)
    ):
        return value.replace(",", ".")
    return value.strip().lower() if "Literal" in annotation else value
