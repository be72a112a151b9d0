"""Runs circuits through a sampler primitive that does not lead to IBM."""

import math
from collections.abc import Iterator, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from ..common.arrays import Bytes
from ..common.optional import RUNTIME, is_instance
from ..common.pieces import PubPiece, SamplerPubTuple, cap_shots, fill_calls, join_bits, whole_pubs
from ..common.progress import progress_bar
from ..noise_models.aer_errors import simulator_of
from ..noise_models.fingerprints import noise_fingerprint
from ..private_api.aer import reseeded_sampler
from ..simulation.aer_faults import (
    INDEPENDENT_SHOTS,
    check_delays,
    leading_pub,
    mixes_methods,
    runs_on_aer,
    safe_for_aer,
)
from .backend import BackendRunner
from .handles import PrimitiveJobHandle
from .runner import JobHandle, JobLimits, JobReceipt, Runner, SweptCircuit
from .runtime_options import check_runtime_sampler, circuit_settings
from .waiting import while_ticking

_STEPS = 10
"""A long job on Aer is cut into about so many calls, for its progress bar to move."""

_LEAST_CALL_WORK = 10**6
"""Gates times shots. With noise that takes Aer about a second, so a short job stays whole."""


def backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    """The backend that a sampler runs on, if it names one."""
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


class _JoinedJobs:
    """The calls to a sampler that together make one job."""

    def __init__(
        self,
        pubs: Sequence[SamplerPubTuple],
        calls: list[tuple[list[PubPiece], PrimitiveJobHandle]],
        progress: bool,
    ) -> None:
        self._pubs = pubs
        self._calls = calls
        self._progress = progress

    def job_id(self) -> str:
        return self._calls[0][1].job_id()

    def status(self) -> str:
        states = [handle.status() for _, handle in self._calls]
        unfinished = [state for state in states if state not in ("DONE", "ERROR", "CANCELLED")]
        return next((state for state in unfinished + states if state != "DONE"), "DONE")

    def cancel(self) -> bool:
        return sum(handle.cancel() for _, handle in self._calls) > 0

    def bits(self) -> list[Bytes]:
        shots = [sum(piece.executions for piece in pieces) for pieces, _ in self._calls]
        sampled: list[tuple[PubPiece, Bytes]] = []
        with progress_bar("Sampling", self._progress, total=sum(shots)) as bar:
            for (pieces, handle), done in zip(self._calls, shots, strict=True):
                sampled += zip(pieces, while_ticking(handle.bits, bar), strict=True)
                bar.update(done)
        return join_bits(self._pubs, sampled)

    def receipt(self) -> JobReceipt:
        return JobReceipt()


class SamplerRunner(Runner):
    """The user's own sampler, or Runtime's in its local mode."""

    def __init__(
        self, sampler: Any, backend: BackendV2, users_own: bool, progress: bool = False
    ) -> None:
        """`backend` supplies the target, and need not be the sampler's."""
        self._sampler = sampler
        self._backend = backend
        self._users_own = users_own
        self._progress = progress
        self._from_runtime = is_instance(sampler, RUNTIME, "Sampler")
        self._from_aer = is_instance(sampler, "qiskit_aer.primitives", "SamplerV2")
        device = backend_of(sampler) or backend
        # A sampler that names no backend may well wrap Aer's, if the target is a simulator's.
        self._on_aer = self._from_aer or runs_on_aer(device)
        # These pass each call on to Aer as it is.
        self._wraps_aer = self._from_aer or (self._on_aer and isinstance(sampler, BackendSamplerV2))
        self._direct: Runner | None = None
        if type(sampler) is BackendSamplerV2 and not self._on_aer:
            # It would read zeros from a backend that returns only counts.
            self._direct = BackendRunner(device, {}, progress, sampler.options.run_options)

    def limits(self) -> JobLimits:
        """The backend's limit on circuits, or one if the pubs of a job would share a stream."""
        if self._from_runtime and self._needs_seed():
            return JobLimits(circuits=1)
        return JobLimits(circuits=self._max_circuits())

    def conditions(self) -> list[Any]:
        """The backend's name, and the sampler's options, class and noise."""
        settings = circuit_settings(self._sampler)
        kind = type(self._sampler).__name__ if self._users_own else None
        return [self._backend.name, settings, kind, noise_fingerprint(self._sampler)]

    def check(self, circuits: Sequence[SweptCircuit]) -> None:
        """Raise ValueError for what Aer cannot simulate, or Runtime's options would spoil."""
        if self._direct is not None:
            self._direct.check(circuits)
        if self._on_aer:
            check_delays(swept.circuit for swept in circuits)
        check_runtime_sampler(self._sampler, circuits, self._users_own)

    def submit(self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator) -> JobHandle:
        """Send one job."""
        if self._direct is not None:
            return self._direct.submit(pubs, rng)
        calls = list(self._calls(pubs))
        # A sampler may do all its work before it returns a job.
        with progress_bar("Sampling", self._progress, calls) as bar:
            sent = [(call, self._call(call, rng)) for call in bar]
        return _JoinedJobs(pubs, sent, self._progress)

    def _calls(self, pubs: Sequence[SamplerPubTuple]) -> Iterator[list[PubPiece]]:
        """A job goes whole to any sampler but Aer's, of which more is known."""
        if not self._on_aer or isinstance(self._sampler, StatevectorSampler):
            yield whole_pubs(pubs)
            return
        pieces = [
            part
            for piece in safe_for_aer(whole_pubs(pubs))
            for part in cap_shots(piece, INDEPENDENT_SHOTS)
        ]
        # Seeded, Runtime gives each pub the same stream, and Qiskit each call to the backend.
        apart = self._from_runtime and self._needs_seed()
        least = 1 / (self._max_circuits() or 2**62)
        work = sum(len(piece.sets) * _gate_shots(piece) for piece in pieces)
        # Another sampler may be slow to start a call. Runtime builds its noise model anew for each.
        call_work = max(work / _STEPS, _LEAST_CALL_WORK) if self._wraps_aer else math.inf
        for group in [[piece] for piece in pieces] if apart else [pieces]:
            yield from fill_calls((p, max(least, _gate_shots(p) / call_work)) for p in group)

    def _call(self, pieces: Sequence[PubPiece], rng: np.random.Generator) -> PrimitiveJobHandle:
        # Each call has a thread of its own, and threads cannot share a circuit.
        pubs = [(piece.circuit.copy(), piece.values, piece.shots) for piece in pieces]
        mixes = self._wraps_aer and mixes_methods(self._sampler, pieces)
        leading = [leading_pub(pieces[0].shots)] if mixes else []
        job = self._reseeded(int(rng.integers(2**31))).run([*leading, *pubs])
        return PrimitiveJobHandle(job, len(leading))

    def _max_circuits(self) -> int | None:
        return (backend_of(self._sampler) or self._backend).max_circuits or None

    def _needs_seed(self) -> bool:
        return not self._users_own or self._sampler.options.simulator.seed_simulator is not None

    def _reseeded(self, seed: int) -> Any:
        """A copy of a simulator with a new seed, as a seeded one would repeat its stream."""
        sampler = self._sampler
        fresh = copy(self._sampler)
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int | np.integer):
            # An integer would restart at every binding.
            stream = np.random.default_rng(seed)
            StatevectorSampler.__init__(fresh, default_shots=sampler.default_shots, seed=stream)
        elif self._from_aer and (
            sampler.seed is not None
            or "seed_simulator" in sampler.options.run_options
            or _is_seeded(simulator_of(sampler))
        ):
            fresh = reseeded_sampler(sampler, seed)
        elif isinstance(sampler, BackendSamplerV2) and (
            _is_seeded(sampler) or _is_seeded(sampler.backend)
        ):
            options = vars(sampler.options) | {"seed_simulator": seed}
            BackendSamplerV2.__init__(fresh, backend=sampler.backend, options=options)
        elif self._from_runtime and self._needs_seed():
            fresh.options = deepcopy(sampler.options)
            fresh.options.simulator.seed_simulator = seed
        else:
            return sampler
        return fresh


def _gate_shots(piece: PubPiece) -> int:
    """The work of one row, if each shot is simulated anew."""
    return len(piece.circuit.data) * piece.shots


def _is_seeded(source: Any) -> bool:
    return getattr(getattr(source, "options", None), "seed_simulator", None) is not None
