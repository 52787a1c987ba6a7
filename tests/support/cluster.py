"""A Dask cluster on loopback, whose workers can be killed."""

from contextlib import contextmanager

from tests.support.forked import Forked


@contextmanager
def cluster(home, count, threads):
    """Gives the scheduler's address and the workers, which start in `home`."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_port=0, **local) as own, Client(own) as client:
        arguments = [own.scheduler_address, "--host", "127.0.0.1", "--nthreads", str(threads), "--no-nanny"]
        arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [Forked("distributed.cli.dask_worker", arguments, cwd=home) for _ in range(count)]
        try:
            client.wait_for_workers(count, timeout=60)
            yield own.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
