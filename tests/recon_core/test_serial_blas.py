"""The limit on BLAS's threads, which any of a server's threads may set or lift."""

import subprocess
import sys

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from recon_core.parallel import serial_blas

def show():
    print(max(own["num_threads"] for own in threadpoolctl.threadpool_info()))

with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as other:
    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        getattr(library, "clear_controlling_thread", int)()
    with serial_blas():
        show()
    limit = serial_blas()
    other.submit(limit.__enter__).result()
    show()
    limit.__exit__(None, None, None)
    show()
"""


def test_one_thread_may_set_the_limit_and_another_lift_it():
    printed = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["1", "1", "2"]
