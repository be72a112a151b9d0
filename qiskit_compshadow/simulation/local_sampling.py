"""Samples circuits on a local simulator, with random streams that never overlap.

Narrow circuits go to the dense simulator, where it is quicker. The rest go to Aer, in calls that
are short enough to leave the user in control.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..common.arrays import Bytes, Floats
from ..common.circuits import walk
from ..common.grouping import grouped
from ..common.pieces import PubPiece, by_circuit, cap_shots, fill_calls
from ..common.progress import Advance
from .aer_calls import WorkerProcess, call_aer, can_move
from .aer_faults import INDEPENDENT_SHOTS, safe_for_aer
from .aer_methods import Workload, assess, for_method
from .dense.classical import sample_classical
from .dense.events import is_transparent
from .dense.sampling import share_heads

_CALL_SECONDS = 0.6
_WORKER_CALL_SECONDS = 5.0
"""The predicted length of a call in this process, and in a worker."""

_WORKER_SECONDS = 20.0
"""A job that is predicted to be longer is worth the start of a worker."""

_INSTANT = 0.05
"""The seconds below which it is not worth asking whether Aer would be quicker."""

_ALWAYS_FITS = 12
"""Every method has room for this many qubits."""


def check_circuit(circuit: QuantumCircuit, values: Callable[[], Floats], simulator: Any) -> None:
    """Raise ValueError if a circuit with these parameter sets has no room in memory."""
    if circuit.num_qubits <= _ALWAYS_FITS:
        return
    if len({qubit for _, qubits in walk(circuit) for qubit in qubits}) > _ALWAYS_FITS:
        assess(circuit, values(), 1, simulator, roughly=True)


def sample_pieces(
    simulator: Any, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Yield pieces that make up `pieces` between them, each with its bits."""
    unsampled = dict.fromkeys(pieces)
    if is_transparent(simulator):
        for piece, bits in _sample_without_aer(simulator, pieces, rng, advance):
            del unsampled[piece]
            yield piece, bits
    if unsampled:
        loads = _workloads(simulator, list(unsampled), advance)
        yield from _sample_on_aer(simulator, loads, rng, advance)


def _sample_without_aer(
    simulator: Any, pieces: list[PubPiece], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Sample the pieces that the dense simulator takes, and is quicker for than Aer."""
    quantum = []
    for piece in pieces:
        bits = sample_classical(piece, simulator, rng)
        if bits is None:
            quantum.append(piece)
        else:
            advance(piece.executions)
            yield piece, bits
    for head in share_heads(quantum, simulator, advance):
        instant = head.seconds < _INSTANT
        if instant or head.seconds < _seconds(_workloads(simulator, head.pieces, advance)):
            yield from head.sample(rng, advance)


def _workloads(
    simulator: Any, pieces: list[PubPiece], advance: Advance
) -> dict[PubPiece, Workload]:
    """Each piece in a form that its method can run, with its workload."""
    loads = {}
    for alike in by_circuit(pieces):
        advance(0)
        values = np.concatenate([piece.values for piece in alike])
        load = assess(alike[0].circuit, values, alike[0].shots, simulator)
        circuit = for_method(alike[0].circuit, load.method)
        loads.update({replace(piece, circuit=circuit): load for piece in alike})
    return loads


def _sample_on_aer(
    simulator: Any, loads: dict[PubPiece, Workload], rng: np.random.Generator, advance: Advance
) -> Iterator[tuple[PubPiece, Bytes]]:
    """Yield the bits of each piece, from calls of a few seconds each.

    A call to Aer cannot be stopped, so a long run goes to a process that can be killed.
    """
    longest_shot = max(load.set_seconds + load.shot_seconds for load in loads.values())
    is_long = _seconds(loads) > _WORKER_SECONDS or longest_shot > 2 * _CALL_SECONDS
    worker = None
    if is_long and can_move(simulator):
        worker = WorkerProcess(simulator, partial(advance, 0))
    call = worker.call if worker else partial(call_aer, simulator)
    seconds = _WORKER_CALL_SECONDS if worker else _CALL_SECONDS
    try:
        for method, of_method in grouped(loads, lambda piece: loads[piece].method).items():
            for pieces in fill_calls(_shares({p: loads[p] for p in of_method}, seconds)):
                advance(0)
                # Aer's streams are the seed plus small offsets, so seeds must lie far apart.
                seed = int(rng.integers(2**62))
                yield from zip(pieces, call(pieces, method, seed), strict=True)
                advance(sum(piece.executions for piece in pieces))
    finally:
        if worker:
            worker.close()


def _seconds(loads: dict[PubPiece, Workload]) -> float:
    return sum(
        len(piece.sets) * (load.set_seconds + piece.shots * load.shot_seconds)
        for piece, load in loads.items()
    )


def _shares(loads: dict[PubPiece, Workload], seconds: float) -> Iterator[tuple[PubPiece, float]]:
    """Pieces whose rows fit in a call of `seconds`, each with the share of it that a row takes."""
    by_pub = {piece.pub: load for piece, load in loads.items()}
    for whole in safe_for_aer(loads):
        load = by_pub[whole.pub]
        shots = max(1, int(max(seconds, load.set_seconds) / load.shot_seconds))
        if load.per_shot:
            shots = min(shots, INDEPENDENT_SHOTS)
        for piece in cap_shots(whole, shots):
            time_share = (load.set_seconds + piece.shots * load.shot_seconds) / seconds
            goes_alone = piece.shots > INDEPENDENT_SHOTS
            yield piece, 1.0 if goes_alone else max(time_share, piece.memory_share)
