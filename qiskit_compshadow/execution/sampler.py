"""Runs circuits through a sampler primitive that does not lead to IBM.

One job may be made of several calls to the sampler's `run`. A call holds pieces: a `PubPiece` is
some shots of some of a pub's parameter sets, with a row of values for each. A stream is the
sequence of random numbers that a seeded simulator draws. No two pieces may get the same stream, or
their shots would be correlated.
"""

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
        """The status of the first unfinished call, else of the first that failed, else DONE."""
        states = [handle.status() for _, handle in self._calls]
        unfinished = [state for state in states if state not in ("DONE", "ERROR", "CANCELLED")]
        return next((state for state in unfinished + states if state != "DONE"), "DONE")

    def cancel(self) -> bool:
        return sum(handle.cancel() for _, handle in self._calls) > 0

    def bits(self) -> list[Bytes]:
        """Wait for each call in turn, and join the bits of the pieces into those of each pub."""
        shots = [sum(piece.executions for piece in pieces) for pieces, _ in self._calls]
        piece_bits: list[tuple[PubPiece, Bytes]] = []
        with progress_bar("Sampling", self._progress, total=sum(shots)) as bar:
            for (pieces, handle), call_shots in zip(self._calls, shots, strict=True):
                piece_bits += zip(pieces, while_ticking(handle.bits, bar), strict=True)
                bar.update(call_shots)
        return join_bits(self._pubs, piece_bits)

    def receipt(self) -> JobReceipt:
        return JobReceipt()


class SamplerRunner(Runner):
    """The user's own sampler, or Runtime's in its local mode."""

    def __init__(
        self, sampler: Any, backend: BackendV2, users_own: bool, progress: bool = False
    ) -> None:
        """Note what kind of sampler this is, which decides how jobs are cut up and seeded.

        Args:
            sampler: Runs the circuits. A plain `BackendSamplerV2` that is not on Aer is bypassed,
                and its backend is called directly.
            backend: Supplies the target, and need not be the sampler's.
            users_own: Whether the user gave the sampler, and the estimator did not make it.
            progress: Whether to show a progress bar.
        """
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
        """Send `pubs` in one or more calls to the sampler, and return one handle for them all."""
        if self._direct is not None:
            return self._direct.submit(pubs, rng)
        calls = list(self._calls(pubs))
        # A sampler may do all its work before it returns a job.
        with progress_bar("Sampling", self._progress, calls) as bar:
            sent_calls = [(call, self._call(call, rng)) for call in bar]
        return _JoinedJobs(pubs, sent_calls, self._progress)

    def _calls(self, pubs: Sequence[SamplerPubTuple]) -> Iterator[list[PubPiece]]:
        """Divide a job into calls to the sampler, and yield the pieces of each call.

        A sampler that is not on Aer gets the whole job in one call. For Aer, the circuits are first
        rewritten to avoid its known faults, and each row is cut to at most `INDEPENDENT_SHOTS`
        shots, past which neighbouring rows would share random numbers. A call then keeps to the
        backend's limit on circuits. Where calls are cheap to start, it also keeps to a share of the
        work, so that the progress bar moves.
        """
        if not self._on_aer or isinstance(self._sampler, StatevectorSampler):
            yield whole_pubs(pubs)
            return
        pieces = [
            part
            for piece in safe_for_aer(whole_pubs(pubs))
            for part in cap_shots(piece, INDEPENDENT_SHOTS)
        ]
        # Seeded, Runtime gives each pub the same stream, and Qiskit each call to the backend.
        one_piece_per_call = self._from_runtime and self._needs_seed()
        least_share = 1 / (self._max_circuits() or 2**62)
        work = sum(len(piece.sets) * _gate_shots(piece) for piece in pieces)
        # Another sampler may be slow to start a call. Runtime builds its noise model anew for each.
        call_work = max(work / _STEPS, _LEAST_CALL_WORK) if self._wraps_aer else math.inf
        groups = [[piece] for piece in pieces] if one_piece_per_call else [pieces]
        for group in groups:
            # The share of a call that one row of each piece takes up.
            row_shares = [max(least_share, _gate_shots(piece) / call_work) for piece in group]
            yield from fill_calls(zip(group, row_shares, strict=True))

    def _call(self, pieces: Sequence[PubPiece], rng: np.random.Generator) -> PrimitiveJobHandle:
        """Start one call to the sampler, with a new seed from `rng` if the sampler needs one.

        Where Aer might switch its simulation method within the call, which would spoil its noise, a
        dummy pub goes first. The handle drops that pub's bits.
        """
        # Each call has a thread of its own, and threads cannot share a circuit.
        pubs = [(piece.circuit.copy(), piece.values, piece.shots) for piece in pieces]
        may_mix_methods = self._wraps_aer and mixes_methods(self._sampler, pieces)
        leading_pubs = [leading_pub(pieces[0].shots)] if may_mix_methods else []
        job = self._reseeded(int(rng.integers(2**31))).run([*leading_pubs, *pubs])
        return PrimitiveJobHandle(job, len(leading_pubs))

    def _max_circuits(self) -> int | None:
        return (backend_of(self._sampler) or self._backend).max_circuits or None

    def _needs_seed(self) -> bool:
        """Whether Runtime's local Sampler gets our seeds: if we made it, or the user seeded it."""
        return not self._users_own or self._sampler.options.simulator.seed_simulator is not None

    def _reseeded(self, seed: int) -> Any:
        """The sampler for one call: a copy with `seed`, or the original if that needs no seed.

        A seeded simulator would repeat its random numbers in every call. Each kind of sampler keeps
        its seed in another place. A sampler of an unknown kind is returned as it is, and the
        original is never changed.
        """
        sampler = self._sampler
        sampler_copy = copy(self._sampler)
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int | np.integer):
            # An integer would restart at every binding.
            stream = np.random.default_rng(seed)
            StatevectorSampler.__init__(
                sampler_copy, default_shots=sampler.default_shots, seed=stream
            )
        elif self._from_aer and (
            sampler.seed is not None
            or "seed_simulator" in sampler.options.run_options
            or _is_seeded(simulator_of(sampler))
        ):
            sampler_copy = reseeded_sampler(sampler, seed)
        elif isinstance(sampler, BackendSamplerV2) and (
            _is_seeded(sampler) or _is_seeded(sampler.backend)
        ):
            options = vars(sampler.options) | {"seed_simulator": seed}
            BackendSamplerV2.__init__(sampler_copy, backend=sampler.backend, options=options)
        elif self._from_runtime and self._needs_seed():
            sampler_copy.options = deepcopy(sampler.options)
            sampler_copy.options.simulator.seed_simulator = seed
        else:
            return sampler
        return sampler_copy


def _gate_shots(piece: PubPiece) -> int:
    """The work of one row of `piece`, as gates times shots, if each shot is simulated anew."""
    return len(piece.circuit.data) * piece.shots


def _is_seeded(source: Any) -> bool:
    return getattr(getattr(source, "options", None), "seed_simulator", None) is not None
