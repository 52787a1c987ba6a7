"""Saving the replies of an MRD server."""

import re
import warnings
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

from protocols.client import ServerError, split_level
from protocols.mrd.carrier import unpack_carrier
from protocols.mrd.header import format_header
from protocols.mrd.image import Image, format_meta
from protocols.mrd.wire import Chunks, Id, Message, encode
from recon_core.errors import InputError
from recon_core.model.header import Header

IMAGES, TEXT, OTHER = "images.h5", "messages.txt", "other.mrd"


class Inbox:
    """Writes replies into a folder as they arrive."""

    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self.warnings: list[str] = []
        self.parameters: set[str] = set()  # those that the images say have arrived
        self.last_result: float | None = None
        self.dataset: Any = None
        self.groups: dict[int, list[tuple[Any, ...]]] = {}  # the shapes and types met in each series
        self.names: set[str] = set()

    def keep(self, reply: Message, raw: Chunks) -> None:
        arrived = monotonic()
        if reply.id in (Id.TEXT, Id.ERROR):
            self._append(TEXT, [reply.value.rstrip().encode() + b"\n"])
            if (said := split_level(reply))[0] == "WARNING":
                self.warnings.append(said[1])
            return
        if reply.id == Id.DICOM:
            self._dicom(*reply.value)
        elif reply.id == Id.IMAGE:
            self._image(reply.value, bytes(raw[1]))
        else:
            if not (self.folder / OTHER).exists():
                self._append(
                    OTHER, [] if reply.id == Id.HEADER else encode(Id.HEADER, format_header(self.header))
                )
            self._append(OTHER, raw)
        if reply.id in (Id.DICOM, Id.IMAGE, Id.ACQUISITION, Id.WAVEFORM, Id.ARRAY, Id.DEPENDENCY):
            self.last_result = arrived

    def _append(self, name: str, chunks: Chunks) -> None:
        with (self.folder / name).open("ab") as file:
            file.writelines(chunks)

    def _dicom(self, given: str, content: bytes) -> None:
        """The server's name is only a hint: no folder, no odd character, and never one twice."""
        stem = re.sub(r"\.dcm$", "", re.split(r"[/\\]", given)[-1], flags=re.I)
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", stem)[:100].strip(".-") or "object"
        if re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", stem, re.I):  # devices on Windows
            stem = f"_{stem}"
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(name for name in names if name.lower() not in self.names)
        self.names.add(name.lower())
        (self.folder / "dicom").mkdir(exist_ok=True)
        (self.folder / "dicom" / f"{name}.dcm").write_bytes(content)

    def _image(self, image: Image, head: bytes) -> None:
        self.warnings += [text for text in image.meta.get("Warnings", []) if text not in ("", *self.warnings)]
        self.parameters |= {key.strip().lower() for key in image.meta.get("Parameters", [])}
        try:
            carried = unpack_carrier(image)
        except InputError as error:
            raise ServerError(str(error)) from None
        if carried:
            self._dicom(*carried)
            return
        with warnings.catch_warnings():  # importing ismrmrd changes the global warning filters
            import ismrmrd

        if self.dataset is None:
            self.dataset = ismrmrd.Dataset(str(self.folder / IMAGES))
            self.dataset.write_xml_header(format_header(self.header).encode())
        stored = ismrmrd.Image(head, meta=ismrmrd.Meta.deserialize(format_meta(image.meta)))
        stored.data[...] = image.data
        kinds, kind = self.groups.setdefault(image.series, []), (image.data.shape, image.data.dtype)
        if kind not in kinds:
            kinds.append(kind)
        suffix = f"_{number}" if (number := kinds.index(kind)) else ""
        self.dataset.append_image(f"image_{image.series}{suffix}", stored)

    def close(self) -> None:
        if self.dataset is not None:
            self.dataset.close()
        if (self.folder / OTHER).exists():
            self._append(OTHER, encode(Id.CLOSE))
