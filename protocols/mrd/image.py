"""MRD images (message 1022) and their meta attributes."""

import struct
from dataclasses import dataclass, field
from html import escape

import numpy as np

from protocols.mrd.header import NOT_XML, parse_xml
from recon_core.errors import InputError
from recon_core.model.readout import NOWHERE

# version, data type, flags, measurement, matrix, FOV, channels, position and directions, the table's
# position, six counters, four time stamps, image type, index, series, meta length
HEAD = struct.Struct("<2HQI3H3fH12f3f6H4I3H64xI")
DATA_TYPES = {1: "<u2", 2: "<i2", 3: "<u4", 4: "<i4", 5: "<f4", 6: "<f8", 7: "<c8", 8: "<c16"}
MAGNITUDE, COMPLEX, RGB = 1, 5, 6
Meta = dict[str, list[str]]


@dataclass(eq=False)
class Image:
    data: np.ndarray  # (channels, z, y, x)
    fov_mm: tuple[float, ...] = (1.0, 1.0, 1.0)
    placement: tuple[float, ...] = NOWHERE  # centre, then the directions of x, y and z
    meta: Meta = field(default_factory=dict)
    image_type: int = MAGNITUDE
    series: int = 0
    index: int = 0
    flags: int = 0
    counters: tuple[int, ...] = (0,) * 6  # average, slice, contrast, phase, repetition, set
    time_stamp: int = 0
    origin: tuple[float, ...] = (0,) * 7  # as a readout's


def data_layout(head: bytes) -> tuple[np.dtype, tuple[int, ...]]:
    values = HEAD.unpack(head)
    if values[1] not in DATA_TYPES:
        raise InputError(f"An image has the unknown data type {values[1]}. The data are corrupt.")
    return np.dtype(DATA_TYPES[values[1]]), (values[10], values[6], values[5], values[4])


def unpack(head: bytes, meta_xml: str, data: np.ndarray) -> Image:
    values = HEAD.unpack(head)
    flags, fov_mm, placement, counters = values[2], values[7:10], values[11:23], values[26:32]
    image_type, index, series = values[36:39]
    origin, meta = (values[3], *values[33:36], *values[23:26]), parse_meta(meta_xml)
    return Image(
        data, fov_mm, placement, meta, image_type, series, index, flags, counters, values[32], origin
    )


def pack(image: Image) -> tuple[bytes, bytes]:
    """The header and the meta XML."""
    data_type = next(code for code, name in DATA_TYPES.items() if np.dtype(name) == image.data.dtype)
    meta = format_meta(image.meta).encode()
    channels, z, y, x = image.data.shape
    if max(image.data.shape) > 0xFFFF:
        raise InputError(
            f"An image of shape {image.data.shape} is past MRD's limit of 65535 a side. Write it to a file."
        )
    head = HEAD.pack(
        1, data_type, image.flags, image.origin[0], x, y, z, *image.fov_mm, channels, *image.placement,
        *image.origin[4:], *image.counters, image.time_stamp, *image.origin[1:4], image.image_type,
        image.index, image.series, len(meta),
    )  # fmt: skip
    return head, meta


def parse_meta(text: str) -> Meta:
    if not text.strip("\0 \r\n"):
        return {}
    root = parse_xml(text, "An image's meta attributes")
    return {
        m.findtext("name", ""): [v.text or "" for v in m.iterfind("value")] for m in root.iterfind("meta")
    }


def format_meta(meta: Meta) -> str:
    """As ASCII. ElementTree would take a millisecond for every few images."""
    entries = (
        f"<meta>{_element('name', name)}{''.join(_element('value', value) for value in values)}</meta>"
        for name, values in meta.items()
    )
    xml = f'<?xml version="1.0"?><ismrmrdMeta>{"".join(entries)}</ismrmrdMeta>'
    return xml.encode("ascii", "xmlcharrefreplace").decode()


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(NOT_XML.sub('?', text), quote=False)}</{tag}>"
