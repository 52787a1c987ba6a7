"""Interpreter settings for a command that spends half its time importing. The Python API sets none."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from protocols.deferring import deferring, load_on_use

# pydicom looks up its example files on import, and loads requests and tqdm, if installed, to download more.
UNUSED = ("pydicom.examples", "pydicom.data.download")
OBJECTS_PER_COLLECTION = 300_000  # imports make many objects and little garbage
SWITCH_S = 0.0002  # that a thread back from hashing or numpy waits for the interpreter
# An idle thread of OpenBLAS spins for 2 to this power of cycles. The usual 28 holds a core for 0.1 s.
BLAS_SPIN = ("OPENBLAS_THREAD_TIMEOUT", "21")


@contextmanager
def haste() -> Iterator[None]:
    thresholds, switch_s = gc.get_threshold(), sys.getswitchinterval()
    if "numpy" not in sys.modules:
        os.environ.setdefault(*BLAS_SPIN)
    load_on_use("urllib.request")  # nibabel takes it, and with it ssl, to open addresses
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    sys.setswitchinterval(SWITCH_S)
    atexit.register(gc.freeze)  # which spares the last collections: the system frees everything anyway
    try:
        with deferring(UNUSED):
            yield
    finally:
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(switch_s)
