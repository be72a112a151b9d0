"""The executors that repeats run on."""

import os
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import active_children, get_context
from threading import RLock
from unittest.mock import patch

from tqdm import tqdm

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends Ctrl-C to the workers too.
    tqdm.set_lock(RLock())  # Its own is a semaphore, which a terminated worker would leak.


@contextmanager
def local_processes(workers: int | None, fresh: bool = False) -> Iterator[Executor]:
    """Processes of one thread each. If `fresh`, each task gets a new one.

    An error or Ctrl-C ends them at once, in the middle of their tasks.
    """
    if workers is None:
        usable = getattr(os, "sched_getaffinity", None)
        workers = len(usable(0)) if usable else os.cpu_count()
    # Numerical libraries read these as they load, which is before any initializer could run.
    with patch.dict(os.environ, _ONE_THREAD):
        others = set(active_children())
        pool = ProcessPoolExecutor(
            workers,
            get_context("spawn"),
            initializer=_prepare_worker,
            max_tasks_per_child=1 if fresh else None,
        )
        try:
            yield pool
        except BaseException:
            for process in set(active_children()) - others:
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """The workers of a running Dask scheduler, each of which must have this package."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            'A scheduler needs Dask: pip install "qiskit-compshadow[dask]"'
        ) from error
    with Client(address, set_as_default=False) as client:
        yield client.get_executor(pure=False)
