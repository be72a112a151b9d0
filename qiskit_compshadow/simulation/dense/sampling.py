"""Samples circuits that share a head, from the exact distribution of each parameter set.

The head, which prepares the user's state, is simulated once for each binding. Each circuit's tail
then takes that state to the probabilities of its outcomes, and the shots are drawn from those.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ...common.arrays import Bytes, Indices, pack_bits
from ...common.circuits import by_parameter
from ...common.grouping import grouped
from ...common.pieces import PubPiece, by_circuit
from ...common.progress import Advance
from ..noise.readout_model import misread
from .contraction import Branches, Contraction, light_cone, nothing_yet, number_rows
from .events import NoiseReader, UnsupportedError
from .flips import take_out_flips
from .maps import LinearMap, Values, is_pure, to_map

_BITS = 2**23
"""How many bits are drawn at once."""


class _Template:
    """One circuit, with the parameter sets of every piece that has it."""

    def __init__(self, pieces: list[PubPiece], reader: NoiseReader) -> None:
        self.pieces = pieces
        self.circuit = pieces[0].circuit
        self.shots = pieces[0].shots
        head, tail, self._readout = reader.read(self.circuit)
        self.pure = is_pure([*head, *tail])
        self.head = [to_map(event, self.circuit, self.pure) for event in head]
        self.tail = light_cone([to_map(event, self.circuit, self.pure) for event in tail], ())
        values = np.concatenate([piece.values for piece in pieces])
        self.count = len(values)
        self.values: Values = by_parameter(self.circuit, values)
        self._flips: dict[int, np.ndarray] = {}
        if self.pure:
            self.values, self._flips = take_out_flips(self.head, self.tail, self.values, self.count)

    def plan(self, given: set[int], bindings: int) -> float:
        """Plan the tail from a head on these wires, and predict its seconds."""
        # Qubits that never meet the head or each other are simulated apart.
        linked = DisjointSet(["head"])
        for wires in [("head", *given), *(item.inputs for item in self.tail)]:
            for wire in wires:
                linked.add(wire)
                linked.merge(wires[0], wire)
        parts = grouped(self.tail, lambda item: linked[item.inputs[0]])
        self._joined = Contraction(parts.pop(linked["head"], []), self.pure, given, ())
        self._apart = [Contraction(maps, self.pure, (), ()) for maps in parts.values()]
        seconds = self._joined.bind(self.values, self.count, bindings)
        return seconds + sum(part.bind(self.values, self.count, 1) for part in self._apart)

    def sample(
        self, start: Branches, rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[Indices, Bytes]]:
        """Yield some of the rows of `start` at a time, with the bits of the last register."""
        width = self.circuit.num_clbits
        pause = partial(advance, 0)
        step = max(1, _BITS // (width * self.shots))
        for first in range(0, len(start.rows), step):
            rows = start.rows[first : first + step]
            branch = start.branch[first : first + step]
            bits = np.zeros((width, len(rows), self.shots), np.uint8)
            runs = [self._joined.run(Branches(start.states, start.wires, rows, branch), pause)]
            runs += [part.run(nothing_yet(rows), pause) for part in self._apart]
            for run in runs:
                for final in run:
                    measured, outcomes = _draw(final, self.pure, self.shots, rng)
                    places = np.searchsorted(rows, final.rows)
                    for shift, bit in enumerate(reversed(measured)):
                        bits[bit, places] = outcomes >> shift & 1
                    advance(len(places) * self.shots / len(runs))
            for bit, flipped in self._flips.items():
                bits[bit] ^= flipped[rows, None]
            misread(bits.reshape(width, -1), range(width), self._readout, rng)
            yield rows, pack_bits(np.moveaxis(bits[-len(self.circuit.cregs[-1]) :], 0, -1))


class SharedHead:
    """Circuits that have the same head.

    Attributes:
        pieces: All that have one of the circuits.
        seconds: The time that sampling them is predicted to take.
    """

    def __init__(self, templates: Sequence[_Template]) -> None:
        """Raise `UnsupportedError` if a state would be too large."""
        self._templates = templates
        self.pieces = [piece for template in templates for piece in template.pieces]
        kept = {wire for template in templates for item in template.tail for wire in item.inputs}
        head = light_cone(templates[0].head, kept)
        self._head = Contraction(head, templates[0].pure, (), kept)
        parameters = sorted({p for item in head for p in item.parameters}, key=lambda p: p.name)
        columns = {p: np.concatenate([t.values[p] for t in templates]) for p in parameters}
        counts = [template.count for template in templates]
        first, bindings = number_rows(columns.values(), sum(counts))
        self._count = len(first)
        self._bindings = np.split(bindings, np.cumsum(counts)[:-1])
        self.seconds = self._head.bind({p: c[first] for p, c in columns.items()}, len(first), 1)
        self.seconds += sum(template.plan(self._head.wires, len(first)) for template in templates)

    def sample(
        self, rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[PubPiece, Bytes]]:
        """Yield each piece with its bits."""
        templates = self._templates
        shapes = ((t.count, t.shots, math.ceil(len(t.circuit.cregs[-1]) / 8)) for t in templates)
        sampled = [np.empty(shape, np.uint8) for shape in shapes]
        for head in self._head.run(nothing_yet(np.arange(self._count)), partial(advance, 0)):
            branch_of = np.full(self._count, -1)
            branch_of[head.rows] = head.branch
            for template, bindings, bits in zip(templates, self._bindings, sampled, strict=True):
                rows = np.flatnonzero((branch := branch_of[bindings]) >= 0)
                start = Branches(head.states, head.wires, rows, branch[rows])
                for done, drawn in template.sample(start, rng, advance):
                    bits[done] = drawn
        for template, bits in zip(templates, sampled, strict=True):
            cuts = np.cumsum([len(piece.sets) for piece in template.pieces])[:-1]
            yield from zip(template.pieces, np.split(bits, cuts), strict=True)


def share_heads(pieces: Iterable[PubPiece], simulator: Any, advance: Advance) -> list[SharedHead]:
    """Group the pieces by head, and leave out those that only Aer can simulate."""
    by_head: defaultdict[Hashable, list[_Template]] = defaultdict(list)
    reader = NoiseReader(simulator)
    groups = []
    for sharing in by_circuit(pieces):
        advance(0)
        with suppress(UnsupportedError):
            template = _Template(sharing, reader)
            alike = by_head[template.pure, *map(_identity, template.head)]
            alike.append(template)
            template.head = alike[0].head
    for templates in by_head.values():
        try:
            groups.append(SharedHead(templates))
        except UnsupportedError:
            groups += _unshared(templates)
    return groups


def _unshared(templates: Iterable[_Template]) -> Iterator[SharedHead]:
    """Each circuit in one piece, so that a wide state with little entanglement is never whole."""
    for template in templates:
        template.head, template.tail = [], light_cone([*template.head, *template.tail], ())
        try:
            yield SharedHead([template])
        except UnsupportedError:  # The others have the same state, and planning one takes time.
            return


def _identity(item: LinearMap) -> Hashable:
    return item.outputs, item.key


def _draw(
    final: Branches, pure: bool, shots: int, rng: np.random.Generator
) -> tuple[list[int], Indices]:
    """The measured bits, most significant first, and the outcomes of each row's shots.

    Args:
        final: The state of each branch, and the branch of each parameter set.
        pure: Whether the states hold amplitudes, or else probabilities.
        shots: The shots for each parameter set.
        rng: Draws them.
    """
    weights = final.states.real**2 + final.states.imag**2 if pure else np.maximum(final.states, 0)
    weights = weights.sum(axis=tuple(1 + i for i, wire in enumerate(final.wires) if wire >= 0))
    edges = np.cumsum(weights.reshape(len(weights), -1), axis=1)
    # Branch k gets the interval from k to k + 1, so that one search serves them all.
    edges = edges / edges[:, -1:] + np.arange(len(edges))[:, None]
    branch = final.branch[:, None]
    size = edges.shape[1]
    places = np.searchsorted(edges.ravel(), branch + rng.random((len(branch), shots)), side="right")
    outcomes = np.minimum(places - branch * size, size - 1)
    return [-1 - wire for wire in final.wires if wire < 0], outcomes
