import asyncio
import os
import signal
from contextlib import closing

from mrsinode.inline.console.workers import Worker


async def pid_and_work(worker):
    job = asyncio.create_task(worker.run(os.getpid))
    await asyncio.sleep(0)
    busy = worker.busy(lambda own: own.__name__)
    return await job, busy


def test_a_worker_stands_back_and_is_deaf_to_ctrl_c_from_its_start():
    with closing(Worker()) as worker:
        worker.stands_back = True
        assert asyncio.run(worker.run(os.nice, 0)) == 19
        pid, (busy,) = asyncio.run(pid_and_work(worker))
        assert (busy.pid, busy.jobs) == (pid, ("getpid",)) and not worker.busy(str)
        assert signal.SIGINT in asyncio.run(worker.run(signal.pthread_sigmask, signal.SIG_BLOCK, []))
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
