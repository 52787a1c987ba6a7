import asyncio
import os
import signal
from contextlib import closing

from mrsinode.inline.console.workers import Worker


def test_a_worker_stands_back_and_is_deaf_to_ctrl_c_from_its_start():
    with closing(Worker()) as worker:
        worker.stands_back = True
        assert asyncio.run(worker.run(os.nice, 0)) == 19
        assert signal.SIGINT in asyncio.run(worker.run(signal.pthread_sigmask, signal.SIG_BLOCK, []))
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
