"""The target of Gadgetron's `execute` mode: `python -m gadgetron PORT mrsinode.gadgetron reconstruct`.

Each scan gets a process of its own. Paths and destinations come from the environment, never from the client.
"""

import logging
import math
import os
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from gadgets.chain.inputs import SERVED, SHARED
from gadgets.gadgetron.adapter import take_over
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.privacy import keep_private
from protocols.disk import is_writable
from readers.text import number
from recon_core.errors import InputError

log = logging.getLogger("mrsinode")


def reconstruct(connection: Any) -> None:
    """Serve the one scan of a `gadgetron.external.Connection`."""
    if "GADGETRON_EXTERNAL_LOG_LEVEL" not in os.environ:
        logging.getLogger().setLevel(logging.INFO)  # the package's default lets every library's debugging in
    keep_private()
    sock, preamble = take_over(connection)
    try:
        node = Node(_settings())
    except Exception as error:
        text = f"mrsinode could not start. Check the MRSINODE_ variables in Gadgetron's environment.\n{error}"
        log.error("%s", text)
        with closing(_bare_node()) as node:
            node.session(sock, preamble, gadgetron=True, error=InputError(text))
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    log.info("Results go to %s", node.settings.output)
    with closing(node):
        node.start()
        node.session(sock, preamble, gadgetron=True)
        node.backlog.settle(None)


def _variable(name: str) -> str | None:
    return os.environ.get(f"MRSINODE_{name}") or None


def _path(name: str) -> Path | None:
    return Path(text).expanduser() if (text := _variable(name)) else None


def _amounts() -> dict[str, Any]:
    amounts = {}
    for name in ("keep_days", "keep_results_days", "keep_failed_days", "min_free_gb"):
        if text := _variable(name.upper()):
            amounts[name] = number(text, f"MRSINODE_{name.upper()}")
            if not 0 <= amounts[name] < math.inf:
                raise InputError(f"MRSINODE_{name.upper()} must be a number, 0 or more.")
    return amounts


def _settings() -> NodeSettings:
    return NodeSettings(
        output=_path("OUTPUT") or _default_output(),
        masks=_path("MASKS"),
        options={name: _path(name.upper()) for name in ("config", "seq", *SERVED, *SHARED)},
        any_exam=_variable("ANY_EXAM") == "1",
        dicom_to=_variable("DICOM_TO"),
        calling_ae=_variable("CALLING_AE") or NodeSettings.calling_ae,
        hold_unnamed=_variable("HOLD_UNNAMED") == "1",
        from_environment=True,
        **_amounts(),
    )


def _bare_node() -> Node:
    """One that can at least spool the scan. It deletes nothing, as it does not know the site's retention."""
    with suppress(InputError, OSError):
        if output := _path("OUTPUT"):
            return Node(NodeSettings(output, keep_days=math.inf))
    node = Node(NodeSettings(_default_output(), keep_days=math.inf))
    log.info("The scan is spooled in %s", node.site.spools)
    return node


def _default_output() -> Path:
    with suppress(OSError, RuntimeError):  # a service account may have no home
        folder = Path.home() / "mrsinode-results"
        folder.mkdir(mode=0o700, exist_ok=True)
        if is_writable(folder):
            return folder
    return Path(tempfile.mkdtemp(prefix="mrsinode-results-"))
