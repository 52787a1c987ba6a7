"""The target of Gadgetron's `execute` mode: `python -m gadgetron PORT mrsinode.gadgetron reconstruct`.

Each scan gets a process of its own. Paths and destinations come from the environment, never from the client.
"""

import hashlib
import logging
import os
import tempfile
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from gadgets.chain.inputs import SERVED
from gadgets.gadgetron.adapter import take_over
from mrsinode.inline.masks import ServerFile, Warn
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from protocols.disk import is_writable
from protocols.mrd.wire import Id
from protocols.server import Link
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.volume import Volume

CLAIMS = ".claims-1"  # the number is the format's version
log = logging.getLogger("mrsinode")


def reconstruct(connection: Any) -> None:
    """Serve the one scan of a `gadgetron.external.Connection`."""
    if "GADGETRON_EXTERNAL_LOG_LEVEL" not in os.environ:
        logging.getLogger().setLevel(logging.INFO)  # the package's default lets every library's debugging in
    sock, preamble = take_over(connection)
    try:
        node = _node()
    except Exception as error:
        text = f"mrsinode could not start. Check the MRSINODE_ variables in Gadgetron's environment.\n{error}"
        log.error("%s", text)
        link = Link(sock, 10.0, threading.Event())
        link.send(Id.ERROR, text)
        link.close()
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    log.info("Results go to %s", node.settings.output)
    with closing(node):
        node.session(sock, preamble, gadgetron=True)


def _variable(name: str) -> str | None:
    return os.environ.get(f"MRSINODE_{name}") or None


def _path(name: str) -> Path | None:
    return Path(text).expanduser() if (text := _variable(name)) else None


def _node() -> Node:
    output = _path("OUTPUT") or _default_output()
    files: dict[str, ServerFile] = {
        role: ServerFile(role, [path], any_exam=True)
        if _variable("ANY_EXAM") == "1"
        else _ClaimedFile(role, path, output / CLAIMS)
        for role in SERVED
        if (path := _path(role.upper()))
    }
    node = Node(
        NodeSettings(
            output=output,
            masks=_path("MASKS"),
            options={"config": _path("CONFIG")},
            dicom_to=_variable("DICOM_TO"),
            calling_ae=_variable("CALLING_AE") or NodeSettings.calling_ae,
        )
    )
    node.site.files.update(files)
    return node


def _default_output() -> Path:
    with suppress(OSError, RuntimeError):  # a service account may have no home
        folder = Path.home() / "mrsinode-results"
        folder.mkdir(mode=0o700, exist_ok=True)
        if is_writable(folder):
            return folder
    return Path(tempfile.mkdtemp(prefix="mrsinode-results-"))


class _ClaimedFile(ServerFile):
    """Remembers on disk which examination it served, since the next scan is another process."""

    def __init__(self, role: str, path: Path, claims: Path) -> None:
        super().__init__(role, [path], any_exam=False)
        self.claims = claims

    def for_exam(self, exam: Exam, warn: Warn) -> Volume | None:
        if (volume := super().for_exam(exam, warn)) is None:
            return None
        try:
            if self._claim():
                return volume
            reason = "it has served another examination. Replace the file"
        except OSError as error:
            reason = f"its examination could not be recorded ({error.strerror})"
        warn(f"MRSINODE_{self.role.upper()} was not used: {reason}.")
        return None

    def _claim(self) -> bool:
        """Whether this version of the file is this examination's, which it becomes if it was nobody's."""
        self.claims.mkdir(parents=True, exist_ok=True)
        owner = _digest(self._owner)
        path = self.claims / _digest((self.paths[0].resolve(), self._stamps))
        with FileLock(self.claims / "lock"), path.open("a+", encoding="ascii") as record:
            record.seek(0)
            if known := record.read():
                return known == owner
            record.write(owner)
        return True


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
