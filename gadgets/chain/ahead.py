"""Reading a file's readouts on several cores.

The gadgets before `collect` only attach their work to a readout that is still unread: see `Readout.apply`.
Asking for its samples on another thread therefore moves the reading, thinning and whitening there.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from gadgets.chain.flow import Chain
from gadgets.chain.gadget import Collector, Gadget, GadgetSettings
from recon_core.model.readout import Readout
from recon_core.parallel import cores, serial_blas

SMALLEST_BYTES = 64 << 10  # of a readout; threads that handle smaller ones mostly wait for each other
BATCH_BYTES = 2 << 20
MAX_THREADS = 4  # more would wait for the one that places and collects


class _ReadAhead(Gadget):
    """Passes on the same readouts in the same order, a few batches late and with their samples read."""

    def __init__(self, collector: Collector, threads: int, resources: ExitStack) -> None:
        super().__init__(GadgetSettings(), collector.run)
        self.name = collector.name  # type: ignore[misc]  # whose timing includes the reading
        self.threads, self.resources = threads, resources
        resources.enter_context(serial_blas())
        self.pool = ThreadPoolExecutor(threads, "read")
        resources.callback(self.pool.shutdown, cancel_futures=True)
        self.batch: list[Readout] = []
        self.bytes = 0
        self.pending: deque[Future[list[Readout]]] = deque()

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        size = 8 * readout.shape[0] * readout.shape[1]
        if size < SMALLEST_BYTES and not (self.batch or self.pending):
            return (readout,)
        self.batch.append(readout)
        self.bytes += size
        if self.bytes < BATCH_BYTES:
            return ()
        self.pending.append(self.pool.submit(_read, self.batch))
        self.batch, self.bytes = [], 0
        return self.pending.popleft().result() if len(self.pending) > 2 * self.threads else ()

    def finish(self) -> Iterable[Readout]:
        rest = [readout for batch in self.pending for readout in batch.result()] + self.batch
        self.pending.clear()
        self.batch = []
        self.resources.close()  # the method gets the cores, and BLAS its threads
        return rest


def _read(batch: list[Readout]) -> list[Readout]:
    for readout in batch:
        _ = readout.data
    return batch


@contextmanager
def reading_ahead(chain: Chain) -> Iterator[None]:
    """For pushing and finishing a scan whose reader allows it: see `Source.concurrent`.

    A chain with a user's gadget before `collect` is left as it is, since that may not expect threads.
    """
    gadgets, threads = chain.gadgets, min(cores(), MAX_THREADS)
    collector = next((gadget for gadget in gadgets if isinstance(gadget, Collector)), None)
    before = gadgets[: gadgets.index(collector)] if collector else []
    with ExitStack() as resources:
        if collector and threads > 1 and all(type(own).__module__.startswith("gadgets.") for own in before):
            chain.gadgets = [*before, _ReadAhead(collector, threads, resources), *gadgets[len(before) :]]
        try:
            yield
        finally:
            chain.gadgets = gadgets
