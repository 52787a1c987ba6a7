"""When the chores are done: at the start, after each session and every hour."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic, time

from mrsinode.inline.journal import Journal
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.layout import is_recognisable
from mrsinode.inline.upkeep.retention import Sweep
from mrsinode.inline.upkeep.space import measure, publish_limit

EVERY_S = 3600.0
log = logging.getLogger("mrsinode")


class Keeper:
    def __init__(self, settings: NodeSettings) -> None:
        self.settings = settings
        self._warned_at = -math.inf
        self._stopping, self._halt = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="upkeep", daemon=True)

    def start(self) -> None:
        output = self.settings.output
        with suppress(OSError):  # so that `status` knows the folder before the first scan
            (output if is_recognisable(output) else Journal(output).folder).mkdir(parents=True, exist_ok=True)
        publish_limit(output, self.settings.min_free_gb)
        self._look_at_disk()
        self._thread.start()

    def after_session(self, name: str) -> None:
        """Only this session and those that have spools are looked at."""
        with self._sweep() as sweep:
            for each in {name, *sweep.spooled()}:
                sweep.visit(each)

    def stop(self, timeout_s: float) -> None:
        """A sweep that is under way has that long to end. The next goes on from it."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)
        self._halt.set()

    def _run(self) -> None:
        while True:
            with self._sweep() as sweep:
                for _ in sweep.everything():
                    if self._halt.is_set():
                        break
            if self._stopping.wait(EVERY_S):
                return

    @contextmanager
    def _sweep(self) -> Iterator[Sweep]:
        sweep = Sweep(self.settings, time())
        try:
            yield sweep
        except Exception as error:  # the node must live on; the error's text might name a patient
            log.error("Retention met an error: %s", getattr(error, "strerror", type(error).__name__))
        if sweep.deleted:
            log.info("Deleted as too old: %s.", ", ".join(f"{kind} {n}" for kind, n in sweep.deleted.items()))
        self._look_at_disk()

    def _look_at_disk(self) -> None:
        warning = measure(self.settings.output, self.settings.min_free_gb).warning
        if warning and monotonic() - self._warned_at >= EVERY_S:
            self._warned_at = monotonic()
            log.warning("%s", warning)
