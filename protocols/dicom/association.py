"""The accepting end of one DICOM association (PS3.8), read from a blocking socket.

pynetdicom encodes and decodes the negotiation. Its own server is not used: that takes a PDU of any stated
length into memory, and polls from two threads for each association, which slows the rest of the process.
"""

import socket
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from io import BytesIO
from time import monotonic
from typing import Any, NamedTuple

from pydicom import Dataset
from pydicom.uid import UID
from pynetdicom.dsutils import decode, encode
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ
from pynetdicom.pdu_primitives import ImplementationClassUIDNotification, MaximumLengthNotification

from protocols.dicom.common import IMPLEMENTATION_UID
from protocols.server import POLL_S

REQUEST, REJECT, DATA, RELEASE, RELEASED, ABORT = 1, 3, 4, 5, 6, 7  # kinds of PDU
ACCEPTED, NO_CLASS, NO_SYNTAX = 0, 3, 4  # results for a presentation context
COMMAND, LAST = 1, 2  # bits of a fragment's first byte
ASKED_PDU_BYTES, MAX_PDU_BYTES = 1 << 17, 4 << 20  # not every sender keeps to what was asked
MAX_REQUEST_BYTES, MAX_COMMAND_BYTES = 1 << 18, 1 << 14
GREETING_S, IDLE_S, LINGER_S = 10.0, 120.0, 0.5


class Broken(Exception):
    """The association cannot go on. The text quotes nothing of the sender's."""


class Context(NamedTuple):
    number: int
    sop_class: UID
    syntax: UID


class Association:
    """Reading raises EOFError when the sender has gone or `stopping` is set."""

    def __init__(self, sock: socket.socket, stopping: threading.Event, max_bytes: float) -> None:
        self.sock, self.stopping, self.max_bytes = sock, stopping, max_bytes
        self.contexts: dict[int, Context] = {}
        self._received, self._their_pdu_bytes = 0, MAX_PDU_BYTES
        self._fragments = self._read_fragments()
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def accept(self, syntaxes_of: Callable[[str], Sequence[str]]) -> None:
        """Of the transfer syntaxes that we take for a class, the sender's first is chosen."""
        kind, body = self._read_pdu(GREETING_S, MAX_REQUEST_BYTES)
        try:
            request = A_ASSOCIATE_RQ()
            request.decode(_pdu(kind, body))
            answer = self._answer(request.to_primitive(), syntaxes_of) if kind == REQUEST else b""
        except Exception:  # pynetdicom has no one error for a malformed PDU
            answer = b""
        if not answer:
            raise Broken("It did not begin with a DICOM association request.")
        self._send(answer)

    def _answer(self, terms: Any, syntaxes_of: Callable[[str], Sequence[str]]) -> bytes:
        self._their_pdu_bytes = max(terms.maximum_length_received or MAX_PDU_BYTES, 16)
        for own in (contexts := terms.presentation_context_definition_list):
            taken = syntaxes_of(own.abstract_syntax)
            shared = [syntax for syntax in own.transfer_syntax if syntax in taken]
            own.result = ACCEPTED if shared else NO_SYNTAX if taken else NO_CLASS
            own.transfer_syntax = (shared or own.transfer_syntax)[:1]
            if shared:
                self.contexts[own.context_id] = Context(own.context_id, own.abstract_syntax, shared[0])
        length, implementation = MaximumLengthNotification(), ImplementationClassUIDNotification()
        length.maximum_length_received = ASKED_PDU_BYTES
        implementation.implementation_class_uid = IMPLEMENTATION_UID
        terms.presentation_context_definition_results_list = contexts
        terms.user_information, terms.result = [length, implementation], ACCEPTED
        return A_ASSOCIATE_AC(terms).encode()

    def reject(self, *, busy: bool) -> None:
        """For now, as past a local limit; or for good, with no reason given."""
        with suppress(Broken, EOFError):
            self._read_pdu(LINGER_S, MAX_REQUEST_BYTES)
            self._send(_pdu(REJECT, bytes([0, 2, 3, 2] if busy else [0, 1, 1, 1])))

    def abort(self) -> None:
        """Then read on briefly: closing on unread data would reset the connection ahead of the abort."""
        deadline = monotonic() + LINGER_S
        with suppress(EOFError, OSError):
            self._send(_pdu(ABORT, bytes(4)))
            self.sock.settimeout(LINGER_S)
            while monotonic() < deadline and self.sock.recv(1 << 16):
                pass

    def commands(self) -> Iterator[tuple[Context, Dataset]]:
        """Until the release. If a command has a data set, read all of `data` before the next."""
        encoded = bytearray()
        for context, flags, piece in self._fragments:
            encoded += piece
            if not flags & COMMAND or len(encoded) > MAX_COMMAND_BYTES:
                raise Broken("Data came in place of a command.")
            if flags & LAST:
                try:
                    command = decode(BytesIO(encoded), True, True)
                    for keyword in ("CommandField", "MessageID", "CommandDataSetType"):
                        int(command[keyword].value)
                except Exception:  # nor has pydicom
                    raise Broken("A command could not be read.") from None
                encoded.clear()
                yield context, command

    def data(self) -> Iterator[bytes]:
        for _, flags, piece in self._fragments:
            if flags & COMMAND:
                break
            yield piece
            if flags & LAST:
                return
        raise Broken("An object was cut short.")

    def respond(self, context: Context, response: Dataset) -> None:
        body = encode(response, True, True) or b""
        encoded, room = struct.pack("<HHLL", 0, 0, 4, len(body)) + body, self._their_pdu_bytes - 6
        for start in range(0, len(encoded), room):
            piece, flags = encoded[start : start + room], COMMAND | LAST * (start + room >= len(encoded))
            self._send(_pdu(DATA, struct.pack(">LBB", len(piece) + 2, context.number, flags) + piece))

    def _read_fragments(self) -> Iterator[tuple[Context, int, bytes]]:
        while True:
            kind, body = self._read_pdu(IDLE_S, MAX_PDU_BYTES)
            if kind == RELEASE:
                self._send(_pdu(RELEASED, bytes(4)))
                return
            if kind == ABORT:
                raise EOFError
            start = 0
            while start < len(body) or kind != DATA:
                length, number, flags = struct.unpack(">LBB", body[start : start + 6].ljust(6, b"\0"))
                end = start + 4 + length
                if kind != DATA or length < 2 or end > len(body) or number not in self.contexts:
                    raise Broken("It sent a malformed PDU.")
                yield self.contexts[number], flags, body[start + 6 : end]
                start = end

    def _read_pdu(self, within_s: float, max_bytes: int) -> tuple[int, bytes]:
        deadline = monotonic() + within_s
        kind, length = struct.unpack(">BxL", self._read(6, deadline))
        if not REQUEST <= kind <= ABORT:
            raise Broken("It does not speak DICOM.")
        if length > max_bytes:
            raise Broken(f"It announced a PDU past the limit of {max_bytes >> 10} KiB.")
        self._received += 6 + length
        if self._received > self.max_bytes:
            raise Broken(f"It is past the limit of {self.max_bytes / 1e6:g} MB for one association.")
        return kind, self._read(length, deadline)

    def _read(self, size: int, deadline: float) -> bytes:
        """Past the deadline, what has already come is still read: the delay may have been this machine's."""
        content = bytearray()
        self.sock.settimeout(POLL_S)
        while len(content) < size:
            try:
                if monotonic() > deadline:
                    self.sock.setblocking(False)
                if hasattr(socket, "TCP_QUICKACK"):  # or a sender under Nagle's rule waits 40 ms an object
                    self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                if self.stopping.is_set() or not (piece := self.sock.recv(size - len(content))):
                    raise EOFError
            except TimeoutError:
                continue
            except BlockingIOError:
                raise Broken("The sender fell silent.") from None
            except OSError:
                raise EOFError from None
            content += piece
        return bytes(content)

    def _send(self, pdu: bytes) -> None:
        try:
            self.sock.settimeout(GREETING_S)
            self.sock.sendall(pdu)
        except OSError:
            raise EOFError from None


def _pdu(kind: int, body: bytes) -> bytes:
    return struct.pack(">BxL", kind, len(body)) + body
