"""Part 10 files in explicit VR little endian (PS3.5 7.1, PS3.10 7.1), from plain attributes.

pydicom takes 4 ms to build and write a spectroscopy object, which a scanner would wait for with each
compartment. This gives the same bytes in a tenth of that. It checks no values: `common` cleans them.
"""

import struct
from functools import cache
from types import SimpleNamespace
from typing import Any

from pydicom.datadict import dictionary_VR
from pydicom.tag import Tag

NUMBERS = {"US": "H", "UL": "I", "FL": "f", "FD": "d"}
TEXTS = frozenset(("CS", "DA", "DS", "DT", "IS", "LO", "LT", "PN", "SH", "ST", "TM", "UI"))
LONG = frozenset(("OB", "OF", "SQ"))  # whose length takes four bytes
PREAMBLE = bytes(128) + b"DICM"
ITEM = struct.pack("<2H", 0xFFFE, 0xE000)


class Attributes(SimpleNamespace):
    """A dataset's values by keyword: one, a list or None. A sequence holds `Attributes`. Text is UTF-8."""


def part10(meta: Attributes, dataset: Attributes) -> bytes:
    """`meta` is the file meta information, without its group length."""
    group = b"".join(_elements(meta))
    length = _elements(Attributes(FileMetaInformationGroupLength=len(group)))
    return b"".join([PREAMBLE, *length, group, *_elements(dataset)])


def _entry(keyword: str) -> tuple[int, str, bytes]:
    """The tag, the VR, and an element's bytes up to its length."""
    tag = Tag(keyword)
    vr = dictionary_VR(tag)
    return int(tag), vr, struct.pack("<2H", tag.group, tag.element) + vr.encode() + bytes(2 * (vr in LONG))


@cache
def _layout(keywords: tuple[str, ...]) -> list[tuple[str, str, bytes, int]]:
    """In the order of the tags: each keyword, its VR, its bytes up to the length, and the length's size."""
    entries = sorted((_entry(keyword), keyword) for keyword in keywords)
    return [(keyword, vr, start, 4 if vr in LONG else 2) for (_, vr, start), keyword in entries]


def _elements(dataset: Attributes) -> list[bytes]:
    parts: list[bytes] = []
    values = vars(dataset)
    for keyword, vr, start, size in _layout(tuple(values)):
        content = _value(vr, values[keyword])
        parts += start, len(content).to_bytes(size, "little"), content
    return parts


def _value(vr: str, value: Any) -> bytes:
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    if vr in TEXTS:
        content = "\\".join(map(str, values)).encode()
        content = content.rstrip(b"=") if vr == "PN" else content  # empty groups at the end are left out
        return content + (b"\0" if vr == "UI" else b" ") * (len(content) % 2)
    if vr in NUMBERS:
        return struct.pack(f"<{len(values)}{NUMBERS[vr]}", *values)
    if vr == "SQ":
        items = (b"".join(_elements(own)) for own in values)
        return b"".join(ITEM + len(own).to_bytes(4, "little") + own for own in items)
    if vr == "AT":
        return b"".join(struct.pack("<2H", tag.group, tag.element) for tag in values)
    if vr in LONG:
        return b"".join(values)
    raise ValueError(f"Attributes of the VR {vr} are not written here.")
