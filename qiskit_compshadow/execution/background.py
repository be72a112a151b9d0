"""Runs a backend's jobs one after another in a thread, with a progress bar and a way to stop.

A job's work is done in short steps. After each it reports to its `BackgroundJob`, which moves the
bar, and raises if the job has been cancelled meanwhile.
"""

from __future__ import annotations

import atexit
import uuid
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from threading import Lock, Thread
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ..common.arrays import Bytes
from ..common.pieces import SamplerPubTuple
from ..common.progress import POLL_SECONDS, Advance, progress_bar
from ..noise_models.fingerprints import noise_fingerprint
from .runner import JobLimits, JobReceipt, Runner

_busy: dict[JobQueue, Thread] = {}
"""The thread of each queue that has work."""


class BackgroundJob:
    """Sampling in a thread of this process.

    Attributes:
        shots: The total over all the job's pubs and parameter sets.
    """

    def __init__(
        self,
        work: Callable[[Advance], list[Bytes]],
        interrupt: Callable[[], None],
        shots: int,
        queue: JobQueue,
    ) -> None:
        """Make a job that has not started.

        Args:
            work: Does the sampling, and returns each pub's bits. It is given a function to call
                with the shots of each finished step.
            interrupt: Is called if the job is cancelled once its work has begun.
            shots: The job's total, for the progress bar.
            queue: The queue that the job will join, all of which Ctrl-C cancels.
        """
        self.shots = shots
        self._work = work
        self._interrupt = interrupt
        self._queue = queue
        # The future stays pending while the work runs, so that it can still be cancelled.
        self._future: Future[list[Bytes]] = Future()
        self._id = str(uuid.uuid4())
        self._started = False

    def job_id(self) -> str:
        """A name that means something in this process only."""
        return self._id

    def status(self) -> str:
        """The name of a `JobStatus`."""
        if not self._future.done():
            return "RUNNING" if self._started else "QUEUED"
        if self._future.cancelled():
            return "CANCELLED"
        return "DONE" if self._future.exception() is None else "ERROR"

    def cancel(self) -> bool:
        """Stop the job after the step that is under way, and say whether it had yet to end."""
        stopped = not self._future.done() and self._future.cancel()
        if stopped and self._started:
            self._interrupt()
        return stopped

    def bits(self) -> list[Bytes]:
        """Wait for the bits of each pub. Ctrl-C stops this job and those that wait behind it."""
        try:
            while not self._future.done():
                wait([self._future], POLL_SECONDS)
        except KeyboardInterrupt:
            self._queue.cancel_all()
            raise
        if self._future.cancelled():
            raise CancelledError("it was cancelled")
        return self._future.result()

    def receipt(self) -> JobReceipt:
        """A local job has nothing to add to its bits."""
        return JobReceipt()

    def perform(self, report: Advance) -> None:
        """Do the work in the calling thread, and keep its result or its error for `bits`.

        `report` is called with the shots of each finished step. If the job is cancelled, the work
        stops at the end of a step, and nothing is kept.
        """

        def advance(shots: float) -> None:
            if self._future.cancelled():
                raise CancelledError
            report(shots)

        self._started = True
        try:
            advance(0)
            finish = partial(self._future.set_result, self._work(advance))
        except BaseException as error:  # A panic in Qiskit's Rust is not an Exception.
            finish = partial(self._future.set_exception, error)
        del self._work
        if self._future.set_running_or_notify_cancel():
            finish()


class JobQueue:
    """The jobs of one run. Its thread and its bar last while there is work."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self._lock = Lock()
        self._jobs: deque[BackgroundJob] = deque()
        self._shots = 0

    def add(self, job: BackgroundJob) -> None:
        """Start `job` once those before it have ended."""
        with self._lock:
            self._jobs.append(job)
            self._shots += job.shots
            if self not in _busy:
                # Python would wait at exit for any other kind of thread to finish its queue.
                _busy[self] = Thread(target=self._drain, name="compshadow", daemon=True)
                _busy[self].start()

    def cancel_all(self) -> None:
        """Stop the job that is running, and those that wait."""
        with self._lock:
            for job in self._jobs:
                job.cancel()

    def _drain(self) -> None:
        """Perform the queued jobs in turn under one progress bar. It runs in the queue's thread."""
        with progress_bar("Sampling", self._progress, total=self._shots) as bar:

            def report(shots: float) -> None:
                bar.total = self._shots
                bar.update(min(shots, bar.total - bar.n))

            while True:
                self._jobs[0].perform(report)
                with self._lock:
                    self._jobs.popleft()
                    if not self._jobs:
                        self._shots = 0
                        del _busy[self]
                        return


@atexit.register
def _stop_all() -> None:
    for queue, thread in _busy.copy().items():
        queue.cancel_all()
        thread.join(timeout=2)


class BackgroundRunner(Runner):
    """What the runners that call `backend.run` share."""

    def __init__(self, backend: BackendV2, options: dict[str, Any], progress: bool = False) -> None:
        self._backend = backend
        self._options = options
        self._queue = JobQueue(progress)

    def limits(self) -> JobLimits:
        """The backend's own limit on circuits."""
        return JobLimits(circuits=self._backend.max_circuits or None)

    def conditions(self) -> list[Any]:
        """The backend's name and noise. The gaps keep the form that saved calibrations have."""
        settings = [self._options.get("dynamical_decoupling"), None, self._options.get("execution")]
        return [self._backend.name, settings, None, noise_fingerprint(self._backend)]

    def submit(self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator) -> BackgroundJob:
        """Queue one job."""
        work = partial(self._sample, pubs, np.random.default_rng(rng.integers(2**62)))
        total = sum(len(values) * shots for _, values, shots in pubs)
        job = BackgroundJob(work, self._interrupt, total, self._queue)
        self._queue.add(job)
        return job

    def _interrupt(self) -> None:
        """End the step that is under way, if that is possible."""

    @abstractmethod
    def _sample(
        self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator, advance: Advance
    ) -> list[Bytes]:
        """Do one job, and call `advance` every second or so."""
