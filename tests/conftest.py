"""One BLAS thread a process: the tests' matrices are small, and test workers run side by side."""

import gc
import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_collection_finish():
    """The imported modules stay, so no collection of garbage needs to walk them."""
    gc.collect()
    gc.freeze()
