"""The console's HTTP server, in a thread of the node."""

import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import uvicorn

from mrsinode.inline.console.access import Gate, Rules
from mrsinode.inline.console.routes import Console
from recon_core.errors import InputError

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

MAX_CONNECTIONS = 128
STOPPING_S = 2


@contextmanager
def serving_console(node: "Node") -> Iterator[str]:
    """Gives the page's address."""
    settings = node.settings
    rules = Rules(settings.console_host, settings.console_token, settings.allow)
    with _listener(settings.console_host, settings.console_port or 0) as listener:
        port = listener.getsockname()[1]
        with closing(Console(node)) as console:
            config = uvicorn.Config(
                Gate(console.app(), rules, port),
                loop="asyncio",
                http="h11",
                ws="none",
                lifespan="off",
                log_config=None,
                log_level="error",
                access_log=False,  # an address may hold the token
                proxy_headers=False,
                server_header=False,
                limit_concurrency=MAX_CONNECTIONS,
                timeout_graceful_shutdown=STOPPING_S,
            )
            server = uvicorn.Server(config)
            thread = threading.Thread(target=server.run, args=([listener],), name="console", daemon=True)
            thread.start()
            try:
                yield f"http://{_reachable(settings.console_host)}:{port}/"
            finally:
                server.should_exit = True
                console.close()  # first, so that no request waits for a search
                thread.join(2 * STOPPING_S)


def _listener(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error}). Choose another --console-host or --console."
        ) from None


def _reachable(host: str) -> str:
    """As a browser on this machine writes it."""
    host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]" if ":" in host else host
