"""The serving end of MRD streaming: a listener with a thread for each client, and one client's link."""

import ipaddress
import logging
import selectors
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Queue
from time import monotonic, sleep

from protocols.mrd.wire import Chunks, Decoder, Id, encode
from recon_core.errors import InputError

MAX_IMAGE_BYTES = 256 << 20
JOINED_BYTES = 64 << 10  # up to which copying a message costs less than sending its parts one by one
POLL_S = 0.1
LINGER_S = 2.0  # how long to read on once stopping or closing
ADMIT_S = 1.0  # how long to wait for a probe's close, and then for a free session
CLOSE = bytes(encode(Id.CLOSE)[0])
log = logging.getLogger("mrsinode")
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Link:
    """Messages over one socket. A thread sends, so a client that is not reading never stalls the scan.

    Reading raises EOFError when the peer has gone or `stopping` is set, and TimeoutError after silence.
    """

    def __init__(self, sock: socket.socket, timeout_s: float, stopping: threading.Event) -> None:
        self.sock, self.timeout_s, self.stopping = sock, timeout_s, stopping
        self.decoder = Decoder(self._read_into, MAX_IMAGE_BYTES)
        sock.settimeout(timeout_s)
        with suppress(OSError):  # not every socket is TCP
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.peer = ""
        with suppress(OSError, IndexError):
            self.peer = str(sock.getpeername()[0])
        self._selector = Selector()
        self._selector.register(sock, selectors.EVENT_READ)
        self._stop_by = 0.0
        self._closed = False
        self._queue: Queue[Chunks | threading.Event | None] = Queue()
        self._sender = threading.Thread(target=self._send_all, name="mrd-send", daemon=True)
        self._sender.start()

    def readable(self, within_s: float) -> bool:
        """Whether anything arrives in that time. The end of the stream counts."""
        return bool(self._selector.select(within_s))

    def _read_into(self, view: memoryview) -> int:
        deadline = monotonic() + self.timeout_s
        while not self.readable(POLL_S):
            if self.stopping.is_set():
                return 0
            if monotonic() > deadline:
                raise TimeoutError
        if self.stopping.is_set():
            self._stop_by = self._stop_by or monotonic() + LINGER_S
            if monotonic() > self._stop_by:
                return 0
        try:
            return self.sock.recv_into(view)
        except OSError:
            return 0

    @property
    def backlog(self) -> int:
        """The messages that wait to be sent."""
        return self._queue.qsize()

    def send(self, kind: Id, value: object = None) -> None:
        """Queue a message. Nothing follows a close, and a peer that has gone is no error."""
        if not self._closed:
            self._queue.put(encode(kind, value))
            if kind == Id.CLOSE:
                self._closed = True
                self._queue.put(None)

    def flush(self, within_s: float) -> None:
        """Wait until the queue is sent. Beside a busy thread, each send waits 5 ms for the interpreter."""
        if not self._closed and self._sender.is_alive():
            self._queue.put(sent := threading.Event())
            sent.wait(within_s)

    def _send_all(self) -> None:
        with suppress(OSError):
            for chunks in iter(self._queue.get, None):
                if isinstance(chunks, threading.Event):
                    chunks.set()
                    continue
                for chunk in [b"".join(chunks)] if sum(map(len, chunks)) <= JOINED_BYTES else chunks:
                    view = memoryview(chunk)
                    while view:
                        view = view[self.sock.send(view) :]
            self.sock.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        """Send the close, then read on briefly: closing on unread data would reset what is in flight."""
        self.send(Id.CLOSE)
        while self._sender.is_alive() and not self.stopping.is_set():
            self._sender.join(POLL_S)
        self._sender.join(5 * LINGER_S)
        deadline = monotonic() + LINGER_S
        with suppress(OSError):
            while monotonic() < deadline and self.readable(2 * POLL_S) and self.sock.recv(1 << 20):
                pass
            self.sock.shutdown(socket.SHUT_RDWR)
        self._selector.close()
        self.sock.close()


def opens_with_close(sock: socket.socket, within_s: float) -> bool:
    """Whether the client's first message is a close, which is a health probe. Nothing is consumed."""
    deadline = monotonic() + within_s
    with suppress(OSError):
        while (left_s := deadline - monotonic()) > 0:
            sock.settimeout(left_s)
            if (start := sock.recv(len(CLOSE), socket.MSG_PEEK)) != CLOSE[:1]:
                return start == CLOSE
            sleep(0.01)
    return False


class Server:
    """Calls `handle` with each allowed client's socket, or `refuse` with it and the reason.

    `probe` gets those that open with a close, even when every session is taken.
    """

    def __init__(
        self,
        host: str,
        port: int,
        handle: Callable[[socket.socket], None],
        refuse: Callable[[socket.socket, str], None],
        allow: Sequence[str] = (),
        max_sessions: int = 8,
        *,
        probe: Callable[[socket.socket], None] | None = None,
        port_flag: str = "--port",
    ) -> None:
        try:
            self.allowed = [ipaddress.ip_network(entry.strip(), strict=False) for entry in allow]
        except ValueError as error:
            raise InputError(f"--allow: {error}. Give an address, or one such as 192.168.2.0/24.") from None
        self.handle, self.refuse, self.probe, self.max_sessions = handle, refuse, probe, max_sessions
        self._sessions = threading.Semaphore(max_sessions)
        self._threads: list[threading.Thread] = []
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self.listener = socket.create_server((host, port), family=family, backlog=128)
        except (OSError, OverflowError) as error:
            raise InputError(
                f"Cannot listen on {host}:{port} ({error}). Choose another --host or {port_flag}."
            ) from None
        self.port: int = self.listener.getsockname()[1]

    def serve(self, stopping: threading.Event) -> None:
        """Accept clients until `stopping` is set, then wait for their sessions to end."""
        self.listener.settimeout(POLL_S)
        with self.listener:
            while not stopping.is_set():
                try:
                    sock, address = self.listener.accept()
                except TimeoutError:
                    continue
                except OSError as error:
                    log.warning("A connection could not be accepted: %s", error)
                    stopping.wait(POLL_S)
                    continue
                self._admit(sock, address[0])
        for thread in self._threads:
            thread.join()

    def _admit(self, sock: socket.socket, host: str) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= 4 * self.max_sessions + 16:  # even refusals take a thread
            sock.close()
            return
        self._threads.append(threading.Thread(target=self._run, args=(sock, host), name="mrd-session"))
        self._threads[-1].start()

    def allows(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        return not self.allowed or any(address in network for network in self.allowed)

    def _run(self, sock: socket.socket, host: str) -> None:
        with sock:
            if not self.allows(host):
                self.refuse(sock, f"{host} is not an allowed client. Add it with --allow.")
                return
            admitted = self._sessions.acquire(blocking=False)  # at once, so that clients keep their order
            if self.probe and opens_with_close(sock, ADMIT_S):
                if admitted:
                    self._sessions.release()
                self.probe(sock)
            elif admitted or self._sessions.acquire(timeout=ADMIT_S):
                try:
                    self.handle(sock)
                finally:
                    self._sessions.release()
            else:
                self.refuse(
                    sock, f"The server is busy: its limit is {self.max_sessions} sessions. Try again."
                )
