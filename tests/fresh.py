"""New processes that have imported nothing of ours, without each paying for an import of torch.

They are forked from a server that holds the core's dependencies, and neither Ax nor Matplotlib.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"


def context():
    if METHOD == "forkserver":
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["tests.preloaded"])
        forkserver.ensure_running()
    return multiprocessing.get_context(METHOD)


def run(code, without=(), **names):
    """Run code on some names, as if the packages in `without` were absent. Return its `result`."""
    with ProcessPoolExecutor(1, context()) as pool:
        return pool.submit(_run, code, without, names).result()


def _run(code, without, names):
    assert not {"botorch_stable", "ax", "matplotlib"} & {*sys.modules}
    sys.modules.update(dict.fromkeys(without))
    exec(code, names)
    return names.get("result")


@contextmanager
def dask_executor():
    """Yield an executor with two threads in another process, which Dask restarts if it dies."""
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        dask.config.set(
            {"distributed.worker.multiprocessing-method": context().get_start_method()}
        ),
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor()
