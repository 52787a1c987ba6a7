"""Receiving DICOM objects by C-STORE. Each goes to a file as it arrives, and is never whole in memory."""

import socket
import threading
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from shutil import disk_usage
from time import monotonic
from typing import Protocol

from pydicom import Dataset, uid
from pydicom.charset import default_encoding
from pydicom.pixels import get_decoder
from pynetdicom.dsutils import create_file_meta, encode_file_meta

from protocols.dicom.association import Association, Broken, Context
from protocols.dicom.common import IMPLEMENTATION_UID, item
from protocols.server import Server

VERIFICATION = "1.2.840.10008.1.1"
IMAGES = (uid.MRImageStorage, uid.EnhancedMRImageStorage, uid.LegacyConvertedEnhancedMRImageStorage)
MASKS = (
    uid.SegmentationStorage,
    "1.2.840.10008.5.1.4.1.1.66.7",
    uid.RTStructureSetStorage,
)  # 66.7: label map
# What else a scanner sends with an MR study. These are confirmed and dropped, so that its job does not fail.
DROPPED = (
    uid.MRSpectroscopyStorage,
    uid.EnhancedMRColorImageStorage,
    uid.SecondaryCaptureImageStorage,
    uid.RawDataStorage,
    uid.GrayscaleSoftcopyPresentationStateStorage,
    uid.BasicTextSRStorage,
    uid.EnhancedSRStorage,
    uid.ComprehensiveSRStorage,
    uid.KeyObjectSelectionDocumentStorage,
    "1.3.12.2.1107.5.9.1",  # Siemens' non-image object
)
COMPRESSED = (
    uid.RLELossless,
    uid.JPEGLossless,
    uid.JPEGLosslessSV1,
    uid.JPEGLSLossless,
    uid.JPEGLSNearLossless,
    uid.JPEG2000Lossless,
    uid.JPEG2000,
)
STORE, ECHO, RESPONSE, NO_DATA = 0x0001, 0x0030, 0x8000, 0x0101  # in a command
SUCCESS, NO_ROOM, UNUSABLE = 0x0000, 0xA700, 0xC000  # statuses
MAX_ASSOCIATIONS = 8
DRAIN_S = 1.0  # how long the rest of a refused object may take, for the sender to be told why
INFLATED_BYTES = 1 << 20  # at a time
LOOK_EVERY_BYTES = 16 << 20  # at the disk


class Refusal(Exception):
    """The sender is told the first 64 characters. The text quotes nothing from the object."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


@dataclass(frozen=True)
class Limits:
    object_bytes: float
    association_bytes: float
    free_bytes: float  # to be left on the disk


class Recipient(Protocol):
    """Called from the thread of each association."""

    def take(self, path: Path, sop_class: str) -> None:
        """Move the file away to keep it, or raise a `Refusal`."""

    def refused(self, sender: str, reason: str) -> None: ...

    def ended(self) -> None: ...


class Receiver:
    """A bound listener; run it with `serve`. It answers to any AE title. Objects arrive in `folder`."""

    def __init__(
        self, host: str, port: int, allow: Sequence[str], folder: Path, limits: Limits, recipient: Recipient
    ) -> None:
        self.folder, self.limits, self.recipient = folder, limits, recipient
        self.stopping = threading.Event()
        self.server = Server(
            host, port, self._serve, self._reject, allow, MAX_ASSOCIATIONS, port_flag="--dicom-port"
        )

    def serve(self) -> None:
        """Until `stopping` is set."""
        self.server.serve(self.stopping)

    def _reject(self, sock: socket.socket, reason: str) -> None:
        if sender := _peer(sock):
            self.recipient.refused(sender, reason)
            Association(sock, self.stopping, self.limits.association_bytes).reject(
                busy=self.server.allows(sender)
            )

    def _serve(self, sock: socket.socket) -> None:
        sender, association = _peer(sock), Association(sock, self.stopping, self.limits.association_bytes)
        try:
            association.accept(syntaxes_of)
            if not association.contexts:
                self.recipient.refused(sender, "It offered no MR image or mask in a syntax that can be read.")
            for context, command in association.commands():
                association.respond(context, self._answer(association, context, command, sender))
        except EOFError:
            pass
        except Broken as error:
            self.recipient.refused(sender, str(error))
            association.abort()
        finally:
            self.recipient.ended()

    def _answer(self, association: Association, context: Context, command: Dataset, sender: str) -> Dataset:
        asked = command.CommandField, command.CommandDataSetType != NO_DATA
        if asked != ((ECHO, False) if context.sop_class == VERIFICATION else (STORE, True)):
            raise Broken("It asked for something other than C-STORE or C-ECHO.")
        response = item(
            AffectedSOPClassUID=context.sop_class,
            CommandField=command.CommandField | RESPONSE,
            MessageIDBeingRespondedTo=command.MessageID,
            CommandDataSetType=NO_DATA,
            Status=SUCCESS,
        )
        if command.CommandField == ECHO:
            return response
        if (instance := command.get_item("AffectedSOPInstanceUID")) is not None:  # unparsed, so as it came
            response[instance.tag] = instance
            response.set_original_encoding(True, True, default_encoding)
        pieces = association.data()
        try:
            self._store(context, pieces)
        except Refusal as refusal:
            deadline = monotonic() + DRAIN_S
            if any(monotonic() > deadline for _ in pieces):
                raise Broken(str(refusal)) from None
            self.recipient.refused(sender, str(refusal))
            response.Status, response.ErrorComment = refusal.status, str(refusal).partition(". ")[0][:64]
        return response

    def _store(self, context: Context, pieces: Iterator[bytes]) -> None:
        if context.sop_class in DROPPED:
            for _ in pieces:
                pass
            return
        path = self.folder / f".object.{uuid.uuid4().hex[:8]}.part"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._write(path, context, pieces)
            self.recipient.take(path, context.sop_class)
        except OSError as error:
            raise Refusal(NO_ROOM, f"The object could not be stored ({error.strerror}).") from None
        finally:
            with suppress(OSError):
                path.unlink()

    def _write(self, path: Path, context: Context, pieces: Iterator[bytes]) -> None:
        """As a Part 10 file. A deflated object is inflated here, where the limit can stop it."""
        syntax, size, look_at, limits = context.syntax, 0, 0, self.limits
        if syntax == uid.DeflatedExplicitVRLittleEndian:
            syntax, pieces = uid.ExplicitVRLittleEndian, _inflated(pieces)
        meta = create_file_meta(
            sop_class_uid=context.sop_class,
            sop_instance_uid=IMPLEMENTATION_UID,  # the command's is not to be trusted, and no reader needs it
            transfer_syntax=syntax,
        )
        with path.open("xb") as file:
            file.write(bytes(128) + b"DICM" + encode_file_meta(meta))
            for piece in pieces:
                if (size := size + len(piece)) > limits.object_bytes:
                    limit = f"{limits.object_bytes / 1e6:g} MB"
                    raise Refusal(NO_ROOM, f"The object is past the limit of {limit}. See --max-object-mb.")
                if size >= look_at:
                    look_at = size + LOOK_EVERY_BYTES
                    if disk_usage(self.folder).free < limits.free_bytes:
                        raise Refusal(NO_ROOM, "The disk's last room is kept for raw data. Make room.")
                file.write(piece)


def syntaxes_of(sop_class: str) -> Sequence[str]:
    """The transfer syntaxes in which a class is taken. A sender falls back from one that is not."""
    if sop_class in DROPPED:
        return uid.AllTransferSyntaxes
    return _readable() if sop_class in (VERIFICATION, *IMAGES, *MASKS) else ()


@cache
def _readable() -> list[str]:
    return [*uid.UncompressedTransferSyntaxes, *(own for own in COMPRESSED if get_decoder(own).is_available)]


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    with suppress(zlib.error):
        for piece in pieces:
            while not inflater.eof and (content := inflater.decompress(piece, INFLATED_BYTES)):
                yield content
                piece = inflater.unconsumed_tail
    if not inflater.eof:
        raise Refusal(UNUSABLE, "The deflated object is damaged. Send it again.")


def _peer(sock: socket.socket) -> str:
    with suppress(OSError):
        return str(sock.getpeername()[0])
    return ""
