"""Samples circuits on a local simulator, with random streams that never overlap.

Narrow circuits go to the dense simulator, where it is quicker. The rest go to Aer, in calls that
are short enough to leave the user in control.

A piece (`PubPiece`) is some shots of some parameter sets of one circuit, and a row is one of those
parameter sets. A workload is the simulation method for a piece, with its predicted times. Callbacks
named `advance` report finished shots, and raise if the run has been cancelled.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..common.arrays import Bytes, Floats
from ..common.grouping import grouped
from ..common.pieces import PubPiece, by_circuit, cap_shots, fill_calls, join_bits, whole_pubs
from ..common.progress import Advance
from .aer_calls import WorkerProcess, call_aer, can_move
from .aer_faults import INDEPENDENT_SHOTS, safe_for_aer
from .aer_methods import Workload, assess, for_method
from .dense.classical import sample_classical
from .dense.events import is_transparent
from .dense.sampling import SeparateParts, share_heads
from .separate_circuits import SeparateCircuits, separate_circuits, surely_fits

_CALL_SECONDS = 0.6
_WORKER_CALL_SECONDS = 5.0
"""The predicted length of a call in this process, and in a worker."""

_WORKER_SECONDS = 20.0
"""A job that is predicted to be longer is worth the start of a worker."""

_INSTANT = 0.05
"""The seconds below which it is not worth asking whether Aer would be quicker."""


def check_circuit(circuit: QuantumCircuit, values: Callable[[], Floats], simulator: Any) -> None:
    """Raise ValueError if no simulation method has enough memory for a circuit, or for its parts.

    `values` returns the circuit's parameter sets, and is called only if the circuit is wide.
    """
    if surely_fits(circuit, simulator):
        return
    if (separate := separate_circuits(circuit, simulator)) is None:
        assess(circuit, values(), 1, simulator, roughly=True)
        return
    for part in separate.parts:
        if not surely_fits(part, separate.simulator):
            assess(part, separate.values_of(part, values()), 1, separate.simulator, roughly=True)


def sample_pieces(
    simulator: Any, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Sample all the shots of `pieces`, without Aer where that is possible and quicker.

    Yields:
        A piece and its packed bits, of shape (parameter sets, shots, bytes). The pieces may be cut
        up and come in any order, but together they make up `pieces`.
    """
    unsampled_pieces = dict.fromkeys(pieces)
    if is_transparent(simulator):
        for piece, bits in _sample_without_aer(simulator, pieces, rng, advance):
            del unsampled_pieces[piece]
            yield piece, bits
    for circuit_pieces in by_circuit(unsampled_pieces):
        if separate := separate_circuits(circuit_pieces[0].circuit, simulator):
            for piece in circuit_pieces:
                del unsampled_pieces[piece]
                yield piece, _sample_parts_on_aer(separate, piece, rng, advance)
    if unsampled_pieces:
        workloads = _workloads(simulator, list(unsampled_pieces), advance)
        yield from _sample_on_aer(simulator, workloads, rng, advance)


def _sample_parts_on_aer(
    separate: SeparateCircuits, piece: PubPiece, rng: np.random.Generator, advance: Advance
) -> Bytes:
    """The packed bits of a piece whose circuit has these separate parts."""
    pubs = separate.pubs(piece)
    workloads = _workloads(separate.simulator, whole_pubs(pubs), advance)
    sampled = _sample_on_aer(
        separate.simulator, workloads, rng, lambda shots: advance(shots / len(pubs))
    )
    return separate.joined(join_bits(pubs, sampled), rng)


def _sample_without_aer(
    simulator: Any, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Yield the pieces that need no call to Aer, each with its bits, and skip the others.

    Circuits that act on their qubits as on classical bits are always sampled here. The dense
    simulator takes any others that it supports, if it is predicted to be nearly instant or quicker
    than Aer.
    """
    quantum_pieces = []
    for piece in pieces:
        bits = sample_classical(piece, simulator, rng)
        if bits is None:
            quantum_pieces.append(piece)
        else:
            advance(piece.executions)
            yield piece, bits
    for group in share_heads(quantum_pieces, simulator, advance):
        is_surely_quicker = group.seconds < _INSTANT or isinstance(group, SeparateParts)
        if is_surely_quicker or group.seconds < _seconds(
            _workloads(simulator, group.pieces, advance)
        ):
            yield from group.sample(rng, advance)


def _workloads(
    simulator: Any, pieces: list[PubPiece], advance: Advance
) -> dict[PubPiece, Workload]:
    """The workload of each piece on Aer.

    The keys are copies of the pieces, in which gates that the chosen method lacks are decomposed.
    """
    workloads = {}
    for circuit_pieces in by_circuit(pieces):
        advance(0)
        values = np.concatenate([piece.values for piece in circuit_pieces])
        workload = assess(circuit_pieces[0].circuit, values, circuit_pieces[0].shots, simulator)
        circuit = for_method(circuit_pieces[0].circuit, workload.method)
        workloads.update({replace(piece, circuit=circuit): workload for piece in circuit_pieces})
    return workloads


def _sample_on_aer(
    simulator: Any, workloads: dict[PubPiece, Workload], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Sample the pieces in `workloads` by calls to Aer of a few seconds each.

    A call to Aer cannot be stopped, so a long run goes to a process that can be killed. Each call
    has one method and a fresh seed.

    Yields:
        Each part that a piece was cut into, with its packed bits.
    """
    longest_shot = max(load.set_seconds + load.shot_seconds for load in workloads.values())
    is_long = _seconds(workloads) > _WORKER_SECONDS or longest_shot > 2 * _CALL_SECONDS
    worker = None
    if is_long and can_move(simulator):
        worker = WorkerProcess(simulator, partial(advance, 0))
    call = worker.call if worker else partial(call_aer, simulator)
    call_seconds = _WORKER_CALL_SECONDS if worker else _CALL_SECONDS
    try:
        for method, method_pieces in grouped(
            workloads, lambda piece: workloads[piece].method
        ).items():
            for pieces in fill_calls(
                _shares({p: workloads[p] for p in method_pieces}, call_seconds)
            ):
                advance(0)
                # Aer's streams are the seed plus small offsets, so seeds must lie far apart.
                seed = int(rng.integers(2**62))
                yield from zip(pieces, call(pieces, method, seed), strict=True)
                advance(sum(piece.executions for piece in pieces))
    finally:
        if worker:
            worker.close()


def _seconds(loads: dict[PubPiece, Workload]) -> float:
    """The predicted time for Aer to sample all these pieces."""
    return sum(
        len(piece.sets) * (load.set_seconds + piece.shots * load.shot_seconds)
        for piece, load in loads.items()
    )


def _shares(
    workloads: dict[PubPiece, Workload], seconds: float
) -> Iterator[tuple[PubPiece, float]]:
    """Cut the pieces' shots so that one parameter set fits in a call to Aer of about `seconds`.

    Yields:
        Each new piece, and the fraction of a call's time or memory that one of its parameter sets
        takes, whichever is larger. Past `INDEPENDENT_SHOTS` the fraction is 1, since Aer would give
        neighbouring parameter sets of a call the same random numbers.
    """
    workload_of_pub = {piece.pub: workload for piece, workload in workloads.items()}
    for uncut_piece in safe_for_aer(workloads):
        workload = workload_of_pub[uncut_piece.pub]
        shot_limit = max(1, int(max(seconds, workload.set_seconds) / workload.shot_seconds))
        if workload.per_shot:
            shot_limit = min(shot_limit, INDEPENDENT_SHOTS)
        for piece in cap_shots(uncut_piece, shot_limit):
            time_share = (workload.set_seconds + piece.shots * workload.shot_seconds) / seconds
            goes_alone = piece.shots > INDEPENDENT_SHOTS
            yield piece, 1.0 if goes_alone else max(time_share, piece.memory_share)
