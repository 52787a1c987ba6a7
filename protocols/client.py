"""One session with an MRD server: messages go out on a thread while the replies are read."""

import re
import socket
from collections.abc import Generator, Iterable
from contextlib import suppress
from threading import Event, Thread
from time import monotonic

from protocols.mrd.wire import Chunks, Decoder, Id, Message, encode
from recon_core.errors import InputError

DEFAULT_PORT = 9002
CONNECT_TIMEOUT_S = 10.0
POLL_S = 0.1
GRACE_S = 1.0  # for the sender to end, once the server has
# "ERROR text" from python-ismrmrd-server and mrsinode, "[where] ERROR: text" from Gadgetron
LEVEL = re.compile(r"\s*(?:\[[^\]]*\]\s*)?(DEBUG|INFO|WARNING|ERROR|CRITICAL)\b[:\s]*")
Timed = tuple[float, Chunks]  # a message, and the seconds from the start before which it does not leave


class ServerError(OSError):
    """The server could not be reached, reported an error, or broke off."""


def parse_address(text: str) -> tuple[str, int]:
    """HOST, HOST:PORT or [IPV6]:PORT."""
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+))(?::([0-9]{1,5}))?", text.strip(), re.ASCII)
    if match and 0 < (port := int(match[3] or DEFAULT_PORT)) < 65536:
        with suppress(UnicodeError):  # an empty or overlong label
            return (match[1] or match[2]).encode("idna").decode(), port
    raise InputError(f"{text[:60]!r} is not an address. Write it as HOST:PORT, such as 127.0.0.1:9002.")


def split_level(message: Message) -> tuple[str, str]:
    """The log level of a text or error message, and the rest of it."""
    match = LEVEL.match(message.value)
    text = message.value[match.end() :] if match else message.value
    level = match[1] if match else "INFO"
    return "ERROR" if message.id == Id.ERROR or level == "CRITICAL" else level, text.strip()


class _Link:
    """A socket that times out only when nothing has moved either way and nothing waits for its turn."""

    def __init__(self, connection: socket.socket, timeout_s: float) -> None:
        connection.settimeout(POLL_S)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connection, self.timeout_s = connection, timeout_s
        self.sent_at = self.heard_at = monotonic()
        self.stop = Event()
        self.all_sent = False
        self.failure: Exception | None = None  # in making the messages

    def send_all(self, messages: Iterable[Timed]) -> None:
        started = monotonic()
        try:
            for due_s, chunks in messages:
                self.sent_at = max(started + due_s, monotonic())
                if self.stop.wait(started + due_s - monotonic()) or not self._send(chunks):
                    return
        except Exception as error:
            self.failure = error
            return
        self.all_sent = True
        self._send(encode(Id.CLOSE))

    def _send(self, chunks: Chunks) -> bool:
        for chunk in chunks:
            view = memoryview(chunk)
            while len(view):
                if self.stop.is_set():
                    return False
                try:
                    view = view[self.connection.send(view) :]
                except TimeoutError:
                    continue
                except OSError:  # the reason may still be waiting among the replies
                    return False
                self.sent_at = monotonic()
        return True

    def read_into(self, view: memoryview) -> int:
        while self.failure is None:
            try:
                count = self.connection.recv_into(view)
            except TimeoutError:
                if monotonic() - max(self.sent_at, self.heard_at) > self.timeout_s:
                    raise
            else:
                self.heard_at = monotonic()
                return count
        return 0


def exchange(
    address: tuple[str, int], messages: Iterable[Timed], timeout_s: float
) -> Generator[tuple[Message, Chunks]]:
    """Send the messages and a close; yield each reply with its bytes, up to the server's close.

    Raises `ServerError` unless the session ends well. If `messages` raises, so does this, and no close is
    sent: the server must not take a part for the whole scan.
    """
    name = "{}:{}".format(*address)
    try:
        connection = socket.create_connection(address, min(timeout_s, CONNECT_TIMEOUT_S))
    except OSError as error:
        raise ServerError(
            f"Cannot reach {name} ({error.strerror or error}). Check the address and that the server runs."
        ) from None
    with connection:
        link = _Link(connection, timeout_s)
        sender = Thread(target=link.send_all, args=(messages,), daemon=True)
        sender.start()
        decoder, reported, problem = Decoder(link.read_into), "", ""
        try:
            while (reply := decoder.next()).id != Id.CLOSE:
                if reply.id in (Id.TEXT, Id.ERROR) and (said := split_level(reply))[0] == "ERROR":
                    reported = reported or f"reported an error: {_gist(said[1])}"
                yield reply, decoder.raw
            sender.join(0 if reported else GRACE_S)
            if not link.all_sent:
                problem = "ended the session before the whole scan was sent. See its log."
        except TimeoutError:
            problem = f"did not answer for {timeout_s:g} s. See its log, or raise --timeout."
        except (EOFError, OSError):
            problem = "hung up without a close message, so results may be missing. See its log."
        except InputError as error:
            problem = f"sent something unreadable: {error}"
        finally:
            link.stop.set()
            sender.join()
    if link.failure:
        raise link.failure
    if reported or problem:
        raise ServerError(f"{name} {reported or problem}")


def _gist(text: str) -> str:
    """An error in one line. Of a Python traceback, that is the last."""
    return " ".join((text.splitlines()[-1] if text.startswith("Traceback") else text).split())[:600]
