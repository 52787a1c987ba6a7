"""The node: it runs sessions, and the work that goes on between them."""

import gc
import logging
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module

from gadgets.chain.config import Config, methods
from mrsinode.inline.backlog import Backlog
from mrsinode.inline.request import is_gadgetron_link
from mrsinode.inline.session import Session
from mrsinode.inline.site import NodeSettings, Site
from mrsinode.results.hidden import clear_collection
from mrsinode.results.staging import SUMMARY, require_free
from protocols.mrd.wire import Id, Message
from protocols.server import Link, Server
from protocols.spool import prune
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
BACKLOG_S = 20.0  # how long the backlog may go on once the node is stopping
log = logging.getLogger("mrsinode")


class Node:
    """Serves sessions, from its own listener or on sockets that it is given. `close` it when done."""

    def __init__(self, settings: NodeSettings) -> None:
        require_free(settings.output, overwrite=True)
        for warning in clear_collection(settings.output, any_machine=True):
            log.warning("%s", warning)
        self.settings, self.site = settings, Site(settings)
        self.stopping = threading.Event()
        self.backlog = Backlog(self.site)

    def start(self) -> None:
        """Begin the work that needs no client: sending, and finishing what an earlier process left."""
        if self.site.outbox:
            self.site.outbox.start()
        self.backlog.start()
        self._prune()

    def warm(self) -> None:
        """Import now what the first scan would otherwise wait for."""
        for name in HEAVY:
            import_module(name)
        for method in methods():
            with suppress(InputError):
                Config(method).stages(has_mask=True)

    def listen(self) -> Server:
        """A bound server, with the node started; run it with `.serve(node.stopping)`."""
        s = self.settings
        server = Server(s.host, s.port, self.session, self._refuse, s.allow, s.max_sessions)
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
        try:
            if error:
                session.fail(error)
            session.run(preamble)
        finally:
            link.close()
        if session.intake.scan:
            del session, link
            self._prune()
            gc.collect()  # a chain's arrays sit in reference cycles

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

    def _prune(self) -> None:
        prune(self.site.spools, self.settings.keep_days, self._is_complete)

    def _is_complete(self, name: str) -> bool:
        """Whether the session has ended with whole results, so that its spool is not the only copy."""
        summary = self.settings.output / name / SUMMARY
        return name not in self.site.journal.unfinished() and b'"status": "complete"' in summary.read_bytes()

    def close(self) -> None:
        self.stopping.set()
        self.backlog.stop(BACKLOG_S)
        if self.site.outbox:
            self.site.outbox.stop()
