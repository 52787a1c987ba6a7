"""Text as people save it: byte-order marks, UTF-16 or Latin-1, any line ends, decimal commas."""

import codecs
import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from protocols.text import western
from recon_core.errors import InputError
from recon_core.limits import MAX_TEXT_BYTES

MAX_TOML_BYTES, MAX_KEY_PARTS = 1 << 20, 8
STRING_OR_COMMENT = re.compile(
    r'"{3}(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^\\"\n])*+"?|'
    r"'{3}.*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#[^\n]*",
    re.S,
)
DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}")
DECIMAL_COMMA = re.compile(
    r"^([ \t]*[\w.-]+[ \t]*=[ \t]*[+-]?\d+),(\d+(?:[eE][+-]?\d+)?[ \t]*(?:#.*)?)$", re.M
)


def decode(raw: bytes) -> str:
    """The text with `\\n` line ends."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        text = western(raw.removeprefix(codecs.BOM_UTF8))
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    if path.stat().st_size > limit:
        raise InputError(
            f"{path.name} is larger than the limit of {limit >> 20} MB for this kind of text file."
        )
    return decode(path.read_bytes())


def number(text: str, what: str) -> float:
    """A finite number, with a decimal point or comma."""
    try:
        if math.isfinite(value := float(text.strip().strip('"').replace(",", ".").replace("−", "-"))):
            return value
    except ValueError:
        pass
    raise InputError(f"{what} must be a number, not {text.strip()[:40]!r}.")


def json_fields(text: str) -> dict[str, Any]:
    """The entries of a JSON object, with its keys in lower case. Any other value has none."""
    content = json.loads(text)
    return {key.strip().lower(): value for key, value in content.items()} if isinstance(content, dict) else {}


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, in which a number may have a decimal comma."""
    if len(text) > MAX_TOML_BYTES:
        raise InputError(f"The TOML text is larger than the limit of {MAX_TOML_BYTES >> 20} MB.")
    if DEEP_KEY.search(STRING_OR_COMMENT.sub("_", text)):  # the parser's time and memory grow as its square
        raise InputError(f"A key has more than {MAX_KEY_PARTS} dotted parts. Correct it.")
    try:
        return tomllib.loads(DECIMAL_COMMA.sub(r"\1.\2", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML ({str(error)[:120]}). Correct it.") from None
