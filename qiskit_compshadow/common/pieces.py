"""Cuts pubs into pieces that a backend can take, and puts their bits together again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit

from .arrays import Bytes, Floats, Indices, ceil_div
from .grouping import grouped

SamplerPubTuple = tuple[QuantumCircuit, Floats, int]
"""A circuit, its parameter sets, and the shots for each."""

_CALL_INSTRUCTIONS = 2**19
"""The most instructions in one call. A backend holds every set of a call, bound, in memory."""

_OUTCOMES_PER_INSTRUCTION = 8
"""So many take about as much memory as one instruction."""


@dataclass(frozen=True, eq=False)
class PubPiece:
    """Some shots of some of a pub's parameter sets. A set may appear several times.

    Attributes:
        pub: The pub's index in its job.
        sets: The index in the pub of each row of `values`.
        first_shots: Where among its set's shots those of each row belong.
        circuit: The pub's, or one that does the same.
        values: The circuit's parameter values.
        shots: For each row.
    """

    pub: int
    sets: Indices
    first_shots: Indices
    circuit: QuantumCircuit
    values: Floats
    shots: int

    @property
    def executions(self) -> int:
        """The shots of all its rows."""
        return len(self.sets) * self.shots

    @property
    def memory_share(self) -> float:
        """The share of a call's memory that one of its rows takes."""
        size = len(self.circuit.data) + self.shots / _OUTCOMES_PER_INSTRUCTION
        return size / _CALL_INSTRUCTIONS

    def rows(self, chosen: slice | Indices) -> PubPiece:
        """The piece that has just these rows."""
        return replace(
            self,
            sets=self.sets[chosen],
            first_shots=self.first_shots[chosen],
            values=self.values[chosen],
        )


def whole_pubs(pubs: Sequence[SamplerPubTuple]) -> list[PubPiece]:
    """Each pub as one piece."""
    return [
        PubPiece(i, np.arange(len(values)), np.zeros(len(values), np.intp), circuit, values, shots)
        for i, (circuit, values, shots) in enumerate(pubs)
    ]


def by_circuit(pieces: Iterable[PubPiece]) -> Iterable[list[PubPiece]]:
    """The pieces that have the same circuit and the same shots."""
    return grouped(pieces, lambda piece: (id(piece.circuit), piece.shots)).values()


def cap_shots(piece: PubPiece, limit: int) -> Iterator[PubPiece]:
    """Repeat each row with at most `limit` shots. What is left over is a piece of its own."""
    shots = ceil_div(piece.shots, ceil_div(piece.shots, limit))
    repeats, left = divmod(piece.shots, shots)
    repeated = piece.rows(np.repeat(np.arange(len(piece.sets)), repeats))
    offsets = np.tile(np.arange(repeats) * shots, len(piece.sets))
    yield replace(repeated, first_shots=repeated.first_shots + offsets, shots=shots)
    if left:
        yield replace(piece, first_shots=piece.first_shots + repeats * shots, shots=left)


def fill_calls(weighed: Iterable[tuple[PubPiece, float]]) -> Iterator[list[PubPiece]]:
    """Pack pieces into calls. Each comes with the share of a call that one of its rows takes up.

    The pieces of a call have the same shots, since a simulator restarts its random numbers for
    each different count.
    """
    filling: dict[int, tuple[list[PubPiece], float]] = {}
    for piece, share in weighed:
        call, room = filling.pop(piece.shots, ([], 1 + 1e-9))
        while len(piece.sets):
            if call and room < share:
                yield call
                call = []
                room = 1 + 1e-9
            count = max(1, int(min(len(piece.sets), room / share)))
            call.append(piece.rows(slice(count)))
            piece = piece.rows(slice(count, None))
            room = room - count * share
        filling[piece.shots] = call, room
    yield from (call for call, _ in filling.values() if call)


def join_bits(
    pubs: Sequence[SamplerPubTuple], sampled: Iterable[tuple[PubPiece, Bytes]]
) -> list[Bytes]:
    """The bits of each pub, from those of its pieces."""
    joined: dict[int, Bytes] = {}
    for piece, bits in sampled:
        _, values, shots = pubs[piece.pub]
        if bits.ndim != 3 or bits.shape[:2] != (len(piece.sets), piece.shots):
            raise RuntimeError(
                f"{len(piece.sets)} parameter sets of {piece.shots} shots were asked for, and "
                f"bits of shape {bits.shape} came back"
            )
        if piece.pub not in joined:
            joined[piece.pub] = np.empty((len(values), shots, bits.shape[2]), np.uint8)
        if piece.shots == shots:
            joined[piece.pub][piece.sets] = bits
            continue
        for row, first, of_row in zip(piece.sets, piece.first_shots, bits, strict=True):
            joined[piece.pub][row, first : first + piece.shots] = of_row
    return [joined[index] for index in range(len(pubs))]
