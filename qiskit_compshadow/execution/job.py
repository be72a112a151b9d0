"""The estimator's job."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobError, JobStatus

from ..estimation.calibration import Calibration, CalibrationStore
from ..estimation.recipe import Pending
from ..estimation.samples import Bytes
from ..estimation.values import Estimates
from ..transpiler.templates import REGISTER
from .local import LocalJob
from .record import Part, Record
from .runner import Sender


class Status(StrEnum):
    """A status that equals both Runtime's string and Qiskit's `JobStatus` of the same name."""

    QUEUED = "QUEUED"
    RUNNING = "RUNNING"
    DONE = "DONE"
    CANCELLED = "CANCELLED"
    ERROR = "ERROR"

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, JobStatus) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


_FAILED = (Status.ERROR, Status.CANCELLED)
_FINAL = (Status.DONE, *_FAILED)


class IncompleteJobError(JobError):
    """Part of a run failed, was cancelled or was never sent. The rest is not lost.

    Attributes:
        job: Holds the finished data. Pass it to `CompShadowEstimator.retry`, or save it.
        job_ids: The ids of the sampler jobs that were sent.
    """

    def __init__(self, message: str, job: CompShadowJob) -> None:
        super().__init__(message)
        self.job, self.job_ids = job, job.job_ids

    def __str__(self) -> str:
        return self.message

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message, self.job)


class CompShadowJob(BasePrimitiveJob):
    """One `run()`, which may span several sampler jobs. The estimator makes these."""

    def __init__(
        self, record: Record, store: CalibrationStore | None, fetch: Callable[[str], Any] | None
    ) -> None:
        """Track `record`. `fetch` finds a sampler job by its id, where that is possible."""
        super().__init__(record.run_id)
        self._record, self._store, self._fetch = record, store, fetch
        self._handles: dict[int, Any] = {}
        self._failed: set[int] = set()
        self._cancelled = False
        self._estimates: Estimates | None = None
        self._result: PrimitiveResult | None = None

    @property
    def job_ids(self) -> list[str]:
        """The ids of the sampler jobs that have been sent."""
        return [part.job_id for part in self._record.parts if part.job_id is not None]

    def status(self) -> Status:
        """QUEUED or RUNNING while any part is, and then DONE, ERROR or CANCELLED."""
        states = {self._status(index) for index in range(len(self._record.parts))}
        if states == {Status.QUEUED}:
            return Status.QUEUED
        if not states.issubset(_FINAL):
            return Status.RUNNING
        if states.isdisjoint(_FAILED):
            return Status.DONE
        return Status.ERROR if Status.ERROR in states else Status.CANCELLED

    def done(self) -> bool:
        """Whether every part has succeeded."""
        return self.status() == Status.DONE

    def running(self) -> bool:
        """Whether some part has started and some part has yet to end."""
        return self.status() == Status.RUNNING

    def cancelled(self) -> bool:
        """Whether the run has ended with parts cancelled."""
        return self.status() == Status.CANCELLED

    def in_final_state(self) -> bool:
        """Whether every part has ended."""
        return self.status() in _FINAL

    def cancel(self) -> bool:
        """Cancel the parts that have not ended, and say whether any could be. Data is kept."""
        stopped, failure = False, None
        for index in reversed(range(len(self._record.parts))):
            try:
                if self._status(index) not in _FINAL:
                    stopped |= self._handle(index).cancel() is not False
            except Exception as error:
                # The others must still be stopped. A part that has just ended is no failure.
                if type(error).__name__ != "RuntimeInvalidStateError":
                    failure = error
        self._cancelled |= stopped
        if failure is not None:
            raise failure
        return stopped

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for every part, and compute the values.

        Raises:
            TimeoutError: After `timeout` seconds. The job goes on, and can be asked again.
            IncompleteJobError: If a part has no data.
        """
        if self._result is None:
            self._result = self._finish(timeout).result()
        return self._result

    def covariance(self, pub: int = 0) -> NDArray[np.float64]:
        """The covariance matrix of a pub's flattened `evs`. Its diagonal is `stds` squared.

        Values are correlated when they share shots or a calibration, which matters to anything
        that is computed from several of them.
        """
        return self._finish(None).covariance(pub)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the job to a file, for `CompShadowEstimator.load_job`.

        Parts at IBM are saved by id, with their data if it has been collected. Any other part
        cannot be found again, so this waits for it.
        """
        from .saved import save_record

        save_record(self._portable(), path)

    def __getstate__(self) -> dict[str, Any]:
        return CompShadowJob(self._portable(), None, None).__dict__

    def _portable(self) -> Record:
        if self._fetch is not None:
            return self._record
        for index in list(self._handles):
            with suppress(Exception):  # A failed part is saved as one that has yet to be sent.
                self._collect(index)
        parts = [
            Part() if index in self._failed else part
            for index, part in enumerate(self._record.parts)
        ]
        return replace(self._record, parts=parts)

    def _send(self, sender: Sender) -> None:
        """Submit each part that has no data and no prospect of any."""
        parts = self._record.parts
        for index in [i for i in range(len(parts)) if self._status(i) in _FAILED]:
            try:
                handle = sender(self._record.program.pubs(index))
            except BaseException as error:
                if not self.job_ids:
                    raise
                problem = self._incomplete(f"Sampler job {index + 1} could not be sent: {error!r}")
                if isinstance(error, Exception):
                    raise problem from error
                error.add_note(str(problem))  # An interrupt stays an interrupt.
                error.job = self  # type: ignore[attr-defined]
                raise
            self._handles[index], parts[index].job_id = handle, handle.job_id()
            self._failed.discard(index)
        self._cancelled = False

    def _handle(self, index: int) -> Any:
        job_id = self._record.parts[index].job_id
        if index not in self._handles and job_id is not None:
            if self._fetch is None:
                raise ValueError(
                    f"Job {job_id} is at IBM. Save this job, and load it with an estimator for "
                    f"{self._record.backend}."
                )
            self._handles[index] = self._fetch(job_id)
        return self._handles.get(index)

    def _status(self, index: int) -> Status:
        if self._record.parts[index].bits is not None:
            return Status.DONE
        if (handle := self._handle(index)) is None:
            return Status.CANCELLED if self._cancelled else Status.ERROR
        status = handle.status()
        status = Status.__members__.get(getattr(status, "name", status), Status.QUEUED)
        return Status.ERROR if index in self._failed and status == Status.DONE else status

    def _finish(self, timeout: float | None) -> Estimates:
        if self._estimates is not None:
            return self._estimates
        deadline = None if timeout is None else time.monotonic() + timeout
        errors: list[tuple[int, Exception]] = []
        for index in range(len(self._record.parts)):
            while deadline is not None and self._status(index) not in _FINAL:
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(
                        f"The job is still {self.status()} after {timeout} s. Call result() "
                        "again, or save() it and load it later."
                    )
                time.sleep(min(left, 0.01 if self._fetch is None else 0.5))
            try:
                self._collect(index)
            except Exception as error:
                errors.append((index, error))
        if errors:
            index, first = errors[0]
            reason = str(first) or type(first).__name__
            raise self._incomplete(f"Sampler job {index + 1} gave no data: {reason}") from first
        samples = self._record.samples()
        for source in self._record.recipe.calibrations:
            if self._store is not None and isinstance(source, Pending):
                self._store.add(Calibration(source.stamp, samples[source.block]))
        self._estimates = Estimates(self._record.recipe, samples)
        return self._estimates

    def _collect(self, index: int) -> None:
        part = self._record.parts[index]
        if part.bits is not None:
            return
        if (handle := self._handle(index)) is None:
            raise JobError("it was never sent")
        try:
            part.bits = self._checked(index, handle)
        except Exception:
            # At IBM the fault may be the connection's, and the data may still be there.
            if self._fetch is None:
                self._failed.add(index)
            raise
        del self._handles[index]

    def _checked(self, index: int, handle: Any) -> list[Bytes]:
        result, program = handle.result(), self._record.program
        bits = result if isinstance(handle, LocalJob) else [r.data[REGISTER].array for r in result]
        rows = [piece.stop - piece.start for piece in program.jobs[index]]
        if [len(array) for array in bits] != rows or any(array.ndim != 3 for array in bits):
            raise JobError("its result does not have the shape of what was sent")
        return bits

    def _incomplete(self, cause: str) -> IncompleteJobError:
        parts = self._record.parts
        back = sum(part.bits is not None for part in parts)
        return IncompleteJobError(
            f"{cause.rstrip('.')}. Of {len(parts)} sampler jobs, {len(self.job_ids)} were sent "
            f"({', '.join(self.job_ids)}) and the data of {back} is in hand. Nothing is lost: "
            "estimator.retry(error.job) runs only what is missing, and error.job.save(path) "
            "keeps it for later.",
            self,
        )
