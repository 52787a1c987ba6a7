"""A file inside an MRD image, for links that carry nothing else, such as Gadgetron's.

The bytes are little-endian uint16 pixels in rows of 4096, padded with zeros. The name and the byte count
are meta attributes.
"""

import numpy as np

from protocols.mrd.image import Image
from recon_core.errors import InputError

VERSION = "1"
COLUMNS = 4096
MAX_ROWS = 0xFFFF
MAX_BYTES = 1_000_000_000


def carrier_image(name: str, content: bytes, series: int) -> Image:
    """Stock clients take one shape in a series, so give each carrier a `series` of its own."""
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is past the 1 GB that an image can carry. Take it from the results folder.")
    rows = max(1, -(-len(content) // (2 * COLUMNS)))
    planes = -(-rows // MAX_ROWS)
    data = np.zeros((1, planes, -(-rows // planes), COLUMNS), "<u2")
    data.reshape(-1).view(np.uint8)[: len(content)] = np.frombuffer(content, np.uint8)
    meta = {
        "DataRole": ["Carrier"],
        "CarrierVersion": [VERSION],
        "CarrierName": [name],
        "CarrierBytes": [str(len(content))],
    }
    return Image(data, meta=meta, series=series)


def unpack_carrier(image: Image) -> tuple[str, bytes] | None:
    """The name and the bytes, or None for any other image. The name is the sender's: it is no safe path."""
    if "CarrierVersion" not in image.meta:
        return None
    if image.meta["CarrierVersion"] != [VERSION]:
        raise InputError("A carrier image is of another version than this program reads. Update mrsinode.")
    count = " ".join(image.meta.get("CarrierBytes", []))
    plausible = count.isdecimal() and len(count) <= len(str(MAX_BYTES))
    if image.data.dtype != "<u2" or not plausible or int(count) > image.data.nbytes:
        raise InputError("A carrier image was altered on its way. Let no gadget scale or convert it.")
    content = np.ascontiguousarray(image.data).reshape(-1).view(np.uint8)[: int(count)].tobytes()
    return " ".join(image.meta.get("CarrierName", [])), content
