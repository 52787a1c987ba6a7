"""The node: it runs sessions, and the work that goes on between them."""

import gc
import logging
import socket
import threading
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from importlib import import_module

from gadgets.chain.config import Config, methods
from mrsinode.inline.backlog import Backlog
from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.receiving.dispatcher import Dispatcher
from mrsinode.inline.repeats import order_repeat
from mrsinode.inline.request import is_gadgetron_link
from mrsinode.inline.running import Running
from mrsinode.inline.session import Session
from mrsinode.inline.site import NodeSettings, Site
from mrsinode.inline.upkeep.health import Reason, diagnose
from mrsinode.inline.upkeep.keeper import Keeper
from mrsinode.inline.upkeep.privacy import private_files, tighten
from mrsinode.inline.upkeep.resend import Resending
from mrsinode.results.hidden import clear_collection
from mrsinode.results.replies import rehearse
from mrsinode.results.staging import require_free
from protocols.mrd.wire import Id, Message
from protocols.server import Link, Server
from recon_core.errors import InputError

HEAVY = (
    "filelock",
    "scipy.fft",
    "scipy.linalg",
    "scipy.ndimage",
    "pydicom",
    "nibabel",
    "PIL.ImageDraw",
    "jinja2",
)
BACKLOG_S, KEEPER_S = 20.0, 10.0  # how long each may go on once the node is stopping
log = logging.getLogger("mrsinode")


class Node:
    """Serves sessions, from its own listener or on sockets that it is given. `close` it when done.

    Until then the process creates no file that other users can read.
    """

    def __init__(self, settings: NodeSettings) -> None:
        with ExitStack() as stack:
            stack.enter_context(private_files())
            require_free(settings.output, overwrite=True)
            for warning in clear_collection(settings.output, any_machine=True):
                log.warning("%s", warning)
            self.settings, self.site = settings, Site(settings)
            for warning in tighten(settings.output):
                log.warning("%s", warning)
            self.stopping = threading.Event()
            self.backlog, self.keeper = Backlog(self.site), Keeper(settings)
            self.dispatcher = Dispatcher(self.site, lambda: self.backlog.settle(0))
            self.metrics_port: int | None = None  # once it is listening
            self.dicom_port: int | None = None
            self.console_url: str | None = None
            self._sessions: dict[str, Session] = {}
            self._held = stack.pop_all()

    def start(self) -> None:
        """Begin the work that needs no client: sending, finishing what an earlier process left, retention."""
        if self.site.outbox:
            self.site.outbox.start()
        self.dispatcher.start()
        self.backlog.start()
        self.keeper.start()

    def health(self) -> list[Reason]:
        """Why results cannot be stored or sent. Empty when they can."""
        return diagnose(self.settings.output, self)

    def running(self) -> list[Running]:
        """The sessions in progress, oldest first."""
        return [session.seen() for session in self._sessions.copy().values()]

    def watch(self) -> None:
        """Have running scans make snapshots for the next few seconds."""
        self.site.audience.look()

    def again(self, name: str, method: str | None = None) -> str:
        """Have a finished scan reconstructed with its examination's present mask. Returns the new name."""
        repeat = order_repeat(self.site, name, method)
        self.backlog.settle(0)
        return repeat

    def send(self, name: str) -> int:
        """Queue a result's DICOM objects for the archive. Returns their number."""
        if not self.site.outbox:
            raise InputError("The node has no archive to send to. Start it with --dicom-to.")
        resending = Resending(self.settings.output, None)
        resending.queue = self.site.outbox
        (sent,) = resending.run([name], held=False, rejected=False)
        if sent.causes:
            raise InputError(f"Result {name} was not sent in full: {'; '.join(sent.causes)}.")
        return sent.done

    def warm(self) -> None:
        """Import and try out now what the first scan would otherwise wait for."""
        for name in HEAVY:
            import_module(name)
        for method in methods():
            with suppress(InputError):
                Config(method).stages(has_mask=True)
        rehearse()
        gc.collect()
        gc.freeze()  # or a full collection would pass through every module, at any moment of a scan

    def listen(self) -> Server:
        """A bound server, with the node started; run it with `.serve(node.stopping)`."""
        s = self.settings
        server = Server(
            s.host, s.port, self.session, self._refuse, s.allow, s.max_sessions, probe=self._probe
        )
        self._held.enter_context(server.listener)
        if s.metrics_port is not None:
            from mrsinode.inline.upkeep.metrics import serving_metrics

            self.metrics_port = self._held.enter_context(serving_metrics(self, s.metrics_port))
        with suppress(OSError):
            Inbox(s.output).publish("mask" in self.site.automatic)
        if s.dicom_port is not None:
            from mrsinode.inline.receiving.reception import receiving

            self.dicom_port = self._held.enter_context(receiving(s, s.dicom_port, self.dispatcher))
        if s.console_port is not None:
            from mrsinode.inline.console.server import serving_console

            self.console_url = self._held.enter_context(serving_console(self))
        self.start()
        return server

    def session(
        self,
        sock: socket.socket,
        preamble: Iterable[Message] = (),
        gadgetron: bool = False,
        error: Exception | None = None,
    ) -> None:
        """Serve one connected socket, then close it. `preamble` holds the messages already read from it.

        With an `error`, the stream is only spooled.
        """
        link = Link(sock, self.settings.timeout_s, self.stopping)
        session = Session(self.site, self.backlog, link, gadgetron)
        self._sessions[session.entry.name] = session
        try:
            if error:
                session.fail(error)
            session.run(preamble)
        finally:
            del self._sessions[session.entry.name]
            link.close()
        if session.intake.scan:
            name = session.entry.name
            del session, link
            self.keeper.after_session(name)
            gc.collect()  # a chain's arrays sit in reference cycles

    def _probe(self, sock: socket.socket) -> None:
        link = Link(sock, 1.0, self.stopping)
        try:
            if reasons := self.health():
                link.send(Id.TEXT, " ".join(["ERROR", *(reason.text for reason in reasons)]))
        finally:
            link.close()

    def _refuse(self, sock: socket.socket, reason: str) -> None:
        link = Link(sock, 1.0, self.stopping)
        try:
            first = link.decoder.next()
        except EOFError:  # a health probe
            link.close()
            return
        except (TimeoutError, InputError):
            first = Message(Id.CLOSE)
        log.warning("A client was refused. %s", reason)
        if first.id == Id.CONFIG_TEXT and is_gadgetron_link(first.value):
            link.send(Id.ERROR, reason)
        else:
            link.send(Id.TEXT, f"ERROR {reason}")
        link.close()

    def close(self) -> None:
        with self._held:
            self.stopping.set()
            self.backlog.stop(BACKLOG_S)
            self.dispatcher.stop()
            if self.site.outbox:
                self.site.outbox.stop()
            self.keeper.stop(KEEPER_S)
