"""What a client asks for, from a config name, config text or the JSON parameter message."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree.ElementTree import Element

from gadgets.chain.config import Config, method_name
from gadgets.quantify.settings import preset_name, presets
from mrsinode.options import SHORTHANDS
from protocols.mrd.header import parse_xml
from recon_core.errors import InputError

OPTIONS = ("dicom", "carrier", "running")
DEFAULT_NAMES = (
    "",
    "default",
    "spectroscopy",
    "mrsinode",
    "openrecon",
    "auto",
    "default_measurement_dependencies",
)
FILE_KEY = re.compile(r"(^|[._-])(path|file|filename|folder|dir|directory|module)s?($|[._-])", re.I)
FILE_VALUE = re.compile(r"[/\\]|^\s*~|\w\.[a-z]\w+\s*$", re.I)
BARE = re.compile(r"\s*<\?xml[^>]*\?>\s*")  # from a chain that gives its external gadget no configuration
NO_PATHS = "A client cannot name a file, module or destination. Set it where the server is started."


def is_gadgetron_link(text: str) -> bool:
    """Whether this is the inner `<configuration>` that Gadgetron sends to an external gadget."""
    is_bare = bool(BARE.fullmatch(text))
    text = re.sub(r"<\?.*?(\?>|\Z)|<!--.*?(-->|\Z)", "", text, flags=re.S).lstrip("\ufeff \t\r\n")
    inner = bool(re.match(r"<configuration[\s/>]", text)) and not re.search(r"<(stream|gadget)[\s/>]", text)
    return inner or is_bare


@dataclass
class Request:
    """Each message adjusts `config`, which starts as the server's own."""

    config: Config
    options: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)  # the keys that came as JSON
    name: str = ""  # checked last, since a later message may replace it
    forced: str = ""  # the method of a repeat, whatever the client asked for

    def note(self, text: str) -> None:
        """A warning for the results."""
        if text not in self.notes:
            self.notes.append(text)

    def chosen(self) -> Config:
        """The checked config."""
        config = self.config.choosing(self.forced or self._method())
        config.stages(has_mask=True)
        return config

    def _method(self) -> str | None:
        name, *options = (part.strip() for part in re.sub(r"\.(xml|toml|json)\b", "", self.name).split("+"))
        if re.search(r"[/\\:]", self.name):
            raise InputError(NO_PATHS)
        if name in OPTIONS:
            name, options = "", [name, *options]
        for option in options:
            if option not in OPTIONS:
                raise InputError(f"There is no option +{option[:40]}. Choose from {', '.join(OPTIONS)}.")
            self.options.add(option)
        name = re.sub(r"^mrsinode[-_]", "", name)
        return None if name in DEFAULT_NAMES else method_name(name)

    def take_name(self, name: str) -> None:
        self.options |= set(re.findall(r"\+\s*(\w+)", self.name)) & set(OPTIONS)
        self.name = name.strip().lower()

    def take_text(self, text: str) -> None:
        """Gadgetron's XML, JSON, our TOML, or just a name."""
        text = text.lstrip("\ufeff").strip()
        if BARE.fullmatch(text):
            return
        if text.startswith("<"):
            self._take_xml(parse_xml(text, "The config"))
        elif text.startswith("{"):
            self.take_json(text)
        elif re.fullmatch(r"[^=\[#\n]*", text):
            self.take_name(text)
        else:
            self._take_toml(text)

    def _take_toml(self, text: str) -> None:
        method = re.compile(r"""^[ \t]*method[ \t]*=[ \t]*["']([^"'\n]*)["']""", re.M | re.I)
        top, *tables = re.split(r"(?m)^(?=[ \t]*\[\w)", text, maxsplit=1)
        if named := method.search(top):
            self.take_name(named[1])
        given = Config.parse(method.sub("", top, 1) + "".join(tables))
        self._take_gadgets(given.gadgets)
        self._take_values(given.sections)

    def _take_gadgets(self, names: Any) -> None:
        if not isinstance(names, list | tuple) or len(names) > 64:
            raise InputError("gadgets must be a list of up to 64 names.")
        if not all(re.fullmatch(r"[\w-]+", str(name)) for name in names):
            raise InputError(NO_PATHS)
        if names:
            self.config = replace(self.config, gadgets=tuple(str(name).lower() for name in names))

    def _take_xml(self, root: Element) -> None:
        if root.find(".//stream") is not None or root.find(".//gadget") is not None:
            inner = root.find(".//external/configuration")
            if inner is None:
                self.notes.append("The Gadgetron chain names no method, so the server's default was used.")
                return
            root = inner
        for child in root:
            if child.tag in ("set", "property"):
                key = child.get("name") or child.findtext("name", "")
                value = child.get("value", child.findtext("value", child.text or ""))
            else:
                key, value = child.tag, child.text or ""
            self._take_values({key: value.strip()})

    def take_json(self, text: str) -> None:
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"The parameters are not valid JSON ({str(error)[:80]}). Correct them."
            ) from None
        values = content.get("parameters", content)
        if not isinstance(values, dict):
            raise InputError('The JSON must look like {"parameters": {"config": "slam"}}.')
        self.parameters = list(
            dict.fromkeys([*self.parameters, *(key.strip().lower()[:100] for key in values)])
        )[:256]
        self._take_values(dict(sorted(values.items(), key=lambda item: item[0] == "customconfig")))

    def _take_values(self, values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            if value not in ("", None) and key.strip().lower() != "version":
                self._take_value(key.strip().lower(), value)

    def _take_value(self, key: str, value: Any) -> None:
        if key in ("config", "customconfig", "method"):
            self.take_name(str(value))
        elif key in OPTIONS:
            if str(value).lower() in ("true", "1", "yes", "on"):
                self.options.add(key)
        elif key == "gadgets":
            self._take_gadgets(value)
        elif isinstance(value, dict):
            for inner, entry in value.items():
                self._set(inner if "." in inner else f"{key}.{inner}", entry)
        elif "." in key or key in SHORTHANDS:
            self._set(SHORTHANDS.get(key, key), value)
        elif len(self.notes) < 32:
            self.notes.append(f"The parameter {key[:40]!r} is not one that a client can set. It was ignored.")

    def _set(self, key: str, value: Any) -> None:
        if FILE_KEY.search(key) or _names_a_file(value):
            raise InputError(NO_PATHS)
        if [part.strip().lower() for part in key.split(".")] == ["fit", "preset"] and not (
            str(value).strip().lower() == "auto" or preset_name(str(value))
        ):
            raise InputError(f"A client can fit only with a preset. Choose from {', '.join(presets())}.")
        self.config = self.config.setting({key: value})


def _names_a_file(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_names_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and (len(value) > 4096 or bool(FILE_VALUE.search(value)))
