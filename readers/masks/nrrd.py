"""NRRD images, with the header in the same file or detached. Nothing is inflated past its stated size."""

import bz2
import gzip
import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from readers.source import refusing
from readers.text import decode
from recon_core.compartments.regions import require_size
from recon_core.errors import InputError
from recon_core.limits import MAX_TEXT_BYTES, require_memory
from recon_core.model.volume import Volume

MAGIC = b"NRRD000"
TYPES = {
    "i1": "signed char|int8",
    "u1": "uchar|unsigned char|uint8",
    "i2": "short|signed short|int16",
    "u2": "ushort|unsigned short|uint16",
    "i4": "int|signed int|int32",
    "u4": "uint|unsigned int|uint32",
    "i8": "longlong|long long|signed long long|int64",
    "u8": "ulonglong|unsigned long long|uint64",
    "f4": "float",
    "f8": "double",
}
TO_LPS = {"lps": (1, 1, 1), "ras": (-1, -1, 1), "las": (1, -1, 1)}
MM_PER_UNIT = {"": 1, "mm": 1, "cm": 10, "m": 1e3, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3}
TEXT_ENCODINGS = ("ascii", "text", "txt")
MAX_TEXT_VALUE_BYTES = 32  # of one number with its spaces
MAX_SKIP = 1 << 16  # bytes or lines before the data
Fields = dict[str, str]


def read_nrrd(path: Path) -> tuple[Volume, Fields]:
    """The image, with any list of volumes on a fourth axis; and the header's own `key:=value` pairs."""
    with (
        refusing("This is not a readable NRRD file", "Save it again", PermissionError),
        path.open("rb") as file,
    ):
        fields, pairs = _header(file)
        sizes = [int(size) for size in fields["sizes"].split()]
        if min(sizes) < 1 or len(sizes) != int(fields["dimension"]) or len(sizes) > 4:
            raise InputError(f"Its sizes ({fields['sizes'][:40]}) are not those of a volume. Save it again.")
        affine, spatial = _geometry(fields, len(sizes))
        require_size(sizes)
        if named := data_file(path, fields):
            with named.open("rb") as other:
                values = _values(other, fields, math.prod(sizes))
        else:
            values = _values(file, fields, math.prod(sizes))
    data = np.moveaxis(values.reshape(sizes, order="F"), spatial, range(len(spatial)))
    data = np.expand_dims(data, 2) if len(spatial) == 2 else data
    return Volume(data[..., 0] if data.shape[3:] == (1,) else data, affine, path.name), pairs


def detached(path: Path) -> list[Path]:
    """The file that holds the voxels, if this is an NRRD header that names one."""
    if not path.is_file():
        return []
    with path.open("rb") as file:
        if MAGIC not in file.read(len(MAGIC) + 3):  # after any byte order mark
            return []
        file.seek(0)
        return list(filter(None, [data_file(path, _header(file)[0])]))


def _header(file: BinaryIO) -> tuple[Fields, Fields]:
    """The fields, by their names in lower case without spaces, and the pairs."""
    lines, room = [], MAX_TEXT_BYTES
    while (line := file.readline(room)).strip():
        lines.append(line)
        if not (room := room - len(line)):
            raise InputError(f"Its header is past the limit of {MAX_TEXT_BYTES >> 20} MiB. Save it again.")
    fields, pairs = {}, {}
    for text in decode(b"".join(lines)).split("\n")[1:]:
        key, _, value = text.partition(":")
        if value.startswith("="):
            pairs[key.strip()] = re.sub(r"\\([n\\])", lambda m: m[1].replace("n", " "), value[1:].strip())
        elif not key.startswith("#"):
            fields[key.lower().replace(" ", "")] = value.strip()
    return fields, pairs


def data_file(header: Path, fields: Fields) -> Path | None:
    """Only a plain file in the header's folder or below it, so that a header cannot fetch any other."""
    if not (name := fields.get("datafile")):
        return None
    if name.split()[0] == "LIST" or re.search(r"%\d*d\S*(\s+-?\d+){3}", name):
        raise InputError("Its data are spread over several files. Save it as one .nrrd.")
    folder = header.parent.resolve()
    path = (folder / name.replace("\\", "/")).resolve()
    hidden = path.is_relative_to(folder) and any(part[0] == "." for part in path.relative_to(folder).parts)
    if hidden or not path.is_relative_to(folder) or not path.is_file():
        raise InputError("Its data file must be a plain file in the header's folder. Save it as one .nrrd.")
    return path


def _vector(text: str) -> np.ndarray:
    return np.array(text.strip("() ").split(","), float).reshape(3)


def _geometry(fields: Fields, dimension: int) -> tuple[np.ndarray, list[int]]:
    """The affine to LPS, and which axes it is for."""
    space = fields.get("space", "").lower()
    space = "".join(word[0] for word in re.findall("[a-z]+", space)) if len(space) > 3 else space
    if space not in TO_LPS or not {"spacedirections", "spaceorigin"} <= fields.keys():
        raise InputError(
            "It states no patient space (LPS, RAS or LAS) with directions and origin, "
            "so its place is unknown. Save it with its geometry."
        )
    directions = re.findall(r"\([^)]*\)|none", fields["spacedirections"].lower())
    spatial = [axis for axis, text in enumerate(directions) if text != "none"]
    if len(directions) != dimension or len(spatial) not in (2, 3) or dimension > len(spatial) + 1:
        raise InputError("It needs two or three axes in space, and at most one other. Save it again.")
    if re.search(r"(?i)rgb|colou?r|hsv", fields.get("kinds", "")):
        raise InputError("The voxels are colours. Save them as labels.")
    steps = [_vector(directions[axis]) for axis in spatial]
    units = [unit.lower() for unit in re.findall(r'"([^"]*)"', fields.get("spaceunits", ""))] or [""]
    if not set(units) <= MM_PER_UNIT.keys():
        raise InputError("Its space units are not known. Save it in mm.")
    scale = np.array(TO_LPS[space]) * [MM_PER_UNIT[unit] for unit in units]
    steps = [step * scale for step in steps]
    if len(steps) == 2:  # one slice, of 1 mm
        normal = np.cross(steps[0], steps[1])
        steps.append(normal / (np.linalg.norm(normal) or 1))
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, _vector(fields["spaceorigin"]) * scale])
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
        raise InputError("Its directions are singular or not numbers. Save it again with its geometry.")
    return affine, spatial


def _values(file: BinaryIO, fields: Fields, count: int) -> np.ndarray:
    kind = re.sub(r"_t$|(?<=short) int$|(?<=long) int$", "", fields["type"].lower())
    encoding = fields["encoding"].lower()
    code = next((code for code, names in TYPES.items() if kind in names.split("|")), None)
    if code is None or encoding not in ("raw", "gzip", "gz", "bzip2", "bz2", *TEXT_ENCODINGS):
        raise InputError("Its type or encoding is not read. Save it as integers, raw or with gzip.")
    lines, skip = int(fields.get("lineskip", 0)), int(fields.get("byteskip", 0))
    if not (0 <= lines <= MAX_SKIP and -(encoding == "raw") <= skip <= MAX_SKIP):
        raise InputError("It skips too much of its data file. Save it as one .nrrd.")
    for _ in range(lines):
        file.readline(MAX_SKIP)
    if encoding in TEXT_ENCODINGS:
        require_memory(2 * MAX_TEXT_VALUE_BYTES * count, "This image", "Save it with gzip")
        text = file.read(skip + MAX_TEXT_VALUE_BYTES * count)[skip:].replace(b",", b" ")
        values = np.fromstring(text, float, sep=" ")
    else:
        order = {"little": "<", "big": ">"}[fields["endian"].lower()] if code[1] != "1" else ""
        values = _binary(file, encoding, np.dtype(order + code), count, skip)
    if len(values) != count:
        raise InputError("The data are not of the size that the header states. Copy it again.")
    return values


def _binary(file: BinaryIO, encoding: str, dtype: np.dtype, count: int, skip: int) -> np.ndarray:
    """No values, if there is much more or less than `count` of them."""
    size = count * dtype.itemsize
    require_memory(3 * size, "This image", "Crop it")
    if skip == -1:  # the data end the file
        start, skip = file.tell(), 0
        file.seek(max(file.seek(0, 2) - size, start))
    stream = file if encoding == "raw" else gzip.open(file) if encoding[0] == "g" else bz2.open(file)  # noqa: SIM115
    stream.read(skip)
    raw = stream.read(size)
    # Reading on to the end also checks the checksum. Some writers add a line end.
    whole = len(raw) == size and stream.read(3) in (b"", b"\n", b"\r\n")
    return np.frombuffer(raw if whole else b"", dtype).astype(dtype.newbyteorder("="))
