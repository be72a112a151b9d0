"""Samples circuits that share a head, from the exact distribution of each parameter set.

The head, which prepares the user's state, is simulated once for each binding. Each circuit's tail
then takes that state to the probabilities of its outcomes, and the shots are drawn from those.

A binding is one distinct row of values for the head's parameters. The tail is all that follows the
head: the change of basis, the twirl, any further gates and the measurements. A piece (`PubPiece`)
is some parameter sets of one circuit, and a row is the index of one parameter set. A branch is one
state that several rows share. A wire is an axis of a state: qubit q is wire q, and classical bit b
is wire -1 - b. Callbacks named `advance` report finished shots, and raise if the run has been
cancelled.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ...common.arrays import Bytes, Indices, pack_bits, unpack_bits
from ...common.circuits import by_parameter
from ...common.grouping import grouped
from ...common.pieces import PubPiece, by_circuit
from ...common.progress import Advance
from ..noise.readout_model import misread
from .contraction import Branches, Contraction, light_cone, nothing_yet, number_rows
from .events import NoiseReader, UnsupportedError
from .flips import take_out_flips
from .maps import LinearMap, Values, is_pure, to_map

_WIDEST_PART = 10
"""Separate parts of up to so many qubits are quicker one by one than Aer is on them all."""

_BITS = 2**23
"""How many bits are drawn at once."""


class _Template:
    """One circuit as linear maps, with the parameter sets of every piece that has the circuit."""

    def __init__(self, pieces: list[PubPiece], reader: NoiseReader) -> None:
        """Turn the circuit of `pieces`, with its noise, into the maps of a head and a tail.

        The pieces must have the same circuit and shots. Their parameter sets are stacked in order.
        For a pure state, parameter sets that differ only by flips of measured bits are given the
        same values, and `sample` puts the flips back.

        Raises:
            UnsupportedError: If only Aer can simulate the circuit.
        """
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
        self.bits = list(range(self.circuit.num_clbits))
        self.kept_bits = len(self.circuit.cregs[-1])
        if self.pure:
            self.values, self._flips = take_out_flips(self.head, self.tail, self.values, self.count)

    def part(self, wires: Set[int]) -> "_Template":
        """The template of just these wires, which no map may join to any others.

        Its shots have only its own classical bits, and `finish` has yet to be applied to those.
        """
        part = copy(self)
        part.head = [item for item in self.head if item.inputs[0] in wires]
        part.tail = [item for item in self.tail if item.inputs[0] in wires]
        part.bits = sorted({-1 - wire for item in part.tail for wire in item.outputs if wire < 0})
        part.kept_bits = len(part.bits)
        part._flips = {}
        part._readout = []
        return part

    def finish(self, bits: Bytes, rows: Indices, rng: np.random.Generator) -> Bytes:
        """Put back any flips, add the readout errors, and pack the bits of the last register.

        `bits` has the shape (classical bits, `rows`, shots), and is changed.
        """
        for bit, is_flipped in self._flips.items():
            bits[bit] ^= is_flipped[rows, None]
        misread(bits.reshape(len(bits), -1), range(len(bits)), self._readout, rng)
        return pack_bits(np.moveaxis(bits[-self.kept_bits :], 0, -1))

    def plan(self, given: set[int], bindings: int) -> float:
        """Plan the contractions of the tail, and return their predicted time in seconds.

        Args:
            given: The wires of the state that the head leaves.
            bindings: The number of different states that the head leaves.

        Raises:
            UnsupportedError: If a state would be too large.
        """
        # Qubits that never meet the head or each other are simulated apart.
        components = DisjointSet(["head"])
        for wires in [("head", *given), *(item.inputs for item in self.tail)]:
            for wire in wires:
                components.add(wire)
                components.merge(wires[0], wire)
        parts = grouped(self.tail, lambda item: components[item.inputs[0]])
        self._joined = Contraction(parts.pop(components["head"], []), self.pure, given, kept=())
        self._apart = [Contraction(maps, self.pure, given=(), kept=()) for maps in parts.values()]
        seconds = self._joined.bind(self.values, self.count, bindings)
        return seconds + sum(part.bind(self.values, self.count, 1) for part in self._apart)

    def sample(
        self, start: Branches, rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[Indices, Bytes]]:
        """Run the tail from the head's states, draw the shots, and add the readout errors.

        Args:
            start: The states that the head leaves, and which of this circuit's rows start from
                each. Its rows must be in ascending order.
            rng: Draws the outcomes and the readout errors.
            advance: Is told how many more shots are done.

        Yields:
            Some of the rows of `start`, and the packed bits of the circuit's last register for
            those rows, of shape (rows, shots, bytes).
        """
        width = len(self.bits)
        pause = partial(advance, 0)
        batch_size = max(1, _BITS // (width * self.shots))
        for first in range(0, len(start.rows), batch_size):
            rows = start.rows[first : first + batch_size]
            branch = start.branch[first : first + batch_size]
            bits = np.zeros((width, len(rows), self.shots), np.uint8)
            # Each independent group of qubits fills in its own classical bits.
            runs = [self._joined.run(Branches(start.states, start.wires, rows, branch), pause)]
            runs += [part.run(nothing_yet(rows), pause) for part in self._apart]
            for run in runs:
                for final_states in run:
                    measured_bits, outcomes = _draw(final_states, self.pure, self.shots, rng)
                    places = np.searchsorted(rows, final_states.rows)
                    for shift, bit in enumerate(reversed(measured_bits)):
                        bits[self.bits.index(bit), places] = outcomes >> shift & 1
                    advance(len(places) * self.shots / len(runs))
            yield rows, self.finish(bits, rows, rng)


class SharedHead:
    """Circuits that have the same head, which is simulated once for all of them.

    Attributes:
        pieces: Every piece that has one of the circuits.
        seconds: The time that sampling the pieces is predicted to take.
    """

    def __init__(self, templates: Sequence[_Template]) -> None:
        """Plan the head once for each distinct binding, and then each circuit's tail.

        Raises:
            UnsupportedError: If a state would be too large.
        """
        self._templates = templates
        self.pieces = [piece for template in templates for piece in template.pieces]
        tail_qubits = {
            wire for template in templates for item in template.tail for wire in item.inputs
        }
        head = light_cone(templates[0].head, tail_qubits)
        self._head = Contraction(head, templates[0].pure, given=(), kept=tail_qubits)
        parameters = sorted({p for item in head for p in item.parameters}, key=lambda p: p.name)
        columns = {p: np.concatenate([t.values[p] for t in templates]) for p in parameters}
        counts = [template.count for template in templates]
        # Over the rows of all the circuits: the first row with each distinct binding, and the
        # binding of each row.
        first_rows, bindings = number_rows(columns.values(), sum(counts))
        self._count = len(first_rows)
        self._bindings = np.split(bindings, np.cumsum(counts)[:-1])
        self.seconds = self._head.bind(
            {p: c[first_rows] for p, c in columns.items()}, len(first_rows), 1
        )
        self.seconds += sum(
            template.plan(self._head.wires, len(first_rows)) for template in templates
        )

    def sample(
        self, rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[PubPiece, Bytes]]:
        """Simulate all the circuits, and yield each piece with its bits.

        The bits are those of the circuit's last register, packed, in the shape (parameter sets,
        shots, bytes).
        """
        for template, bits in zip(self._templates, self.bits(rng, advance), strict=True):
            yield from _by_piece(template, bits)

    def bits(self, rng: np.random.Generator, advance: Advance) -> list[Bytes]:
        """The packed bits of all the parameter sets of each circuit."""
        templates = self._templates
        shapes = ((t.count, t.shots, math.ceil(t.kept_bits / 8)) for t in templates)
        bits_by_template = [np.empty(shape, np.uint8) for shape in shapes]
        for head in self._head.run(nothing_yet(np.arange(self._count)), partial(advance, 0)):
            # The head's rows are bindings. A binding that is not in this batch keeps branch -1.
            branch_of = np.full(self._count, -1)
            branch_of[head.rows] = head.branch
            for template, bindings, bits in zip(
                templates, self._bindings, bits_by_template, strict=True
            ):
                rows = np.flatnonzero((branch := branch_of[bindings]) >= 0)
                start = Branches(head.states, head.wires, rows, branch[rows])
                for done_rows, drawn_bits in template.sample(start, rng, advance):
                    bits[done_rows] = drawn_bits
        return bits_by_template


class SeparateParts:
    """Circuits with the same head, whose qubits fall into parts that no gate or error joins.

    Copies side by side are such parts. Each is simulated on its own, and the readout errors, which
    may join them, are added afterwards. The attributes are those of `SharedHead`.
    """

    def __init__(self, templates: Sequence[_Template], parts: Sequence[Set[int]]) -> None:
        """Plan each part, given as its wires. UnsupportedError if one is too large."""
        self._templates = templates
        self.pieces = [piece for template in templates for piece in template.pieces]
        self._parts = []
        for wires in parts:
            by_template = {template: template.part(wires) for template in templates}
            measuring = {template: part for template, part in by_template.items() if part.bits}
            if measuring:
                self._parts.append((measuring, SharedHead(list(measuring.values()))))
        self.seconds = sum(head.seconds for _, head in self._parts)

    def sample(
        self, rng: np.random.Generator, advance: Advance
    ) -> Iterator[tuple[PubPiece, Bytes]]:
        """Simulate all the circuits, and yield each piece with its bits, as `SharedHead` does."""
        drawn = defaultdict(list)
        for measuring, head in self._parts:
            bits = head.bits(rng, lambda shots: advance(shots / len(self._parts)))
            for (template, part), of_part in zip(measuring.items(), bits, strict=True):
                drawn[template].append((part.bits, of_part))
        for template in self._templates:
            batch_size = max(1, _BITS // (len(template.bits) * template.shots))
            batches = []
            for first in range(0, template.count, batch_size):
                rows = np.arange(first, min(first + batch_size, template.count))
                joined = np.zeros((len(template.bits), len(rows), template.shots), np.uint8)
                for places, packed in drawn[template]:
                    joined[places] = np.moveaxis(unpack_bits(packed[rows], len(places)), -1, 0)
                batches.append(template.finish(joined, rows, rng))
            del drawn[template]
            yield from _by_piece(template, np.concatenate(batches))


def _by_piece(template: _Template, bits: Bytes) -> Iterator[tuple[PubPiece, Bytes]]:
    """Each of the template's pieces, with its rows of `bits`."""
    cuts = np.cumsum([len(piece.sets) for piece in template.pieces])[:-1]
    return zip(template.pieces, np.split(bits, cuts), strict=True)


def _separate_parts(templates: Sequence[_Template]) -> list[Set[int]] | None:
    """The qubits of each part that no map joins to another, or None if a split would not pay.

    It pays if the head entangles the qubits of several parts, and each part is narrow.
    """
    components = DisjointSet()
    for item in (*templates[0].head, *(item for each in templates for item in each.tail)):
        for wire in item.inputs:
            components.add(wire)
            components.merge(item.inputs[0], wire)
    entangled = {components[item.inputs[0]] for item in templates[0].head if len(item.inputs) > 1}
    parts = components.subsets()
    return parts if len(entangled) > 1 and max(map(len, parts)) <= _WIDEST_PART else None


def share_heads(
    pieces: Iterable[PubPiece], simulator: Any, advance: Advance
) -> list[SharedHead | SeparateParts]:
    """Group the pieces by head, and leave out the pieces that only Aer can simulate.

    If a group's shared state would be too large, each of its circuits is tried alone.

    Args:
        pieces: The pieces to sample.
        simulator: Gives the noise. `is_transparent` must hold for it.
        advance: Is called with 0 before each circuit, so that the run can be cancelled.
    """
    by_head: defaultdict[Hashable, list[_Template]] = defaultdict(list)
    reader = NoiseReader(simulator)
    groups: list[SharedHead | SeparateParts] = []
    for circuit_pieces in by_circuit(pieces):
        advance(0)
        with suppress(UnsupportedError):
            template = _Template(circuit_pieces, reader)
            same_head = by_head[template.pure, *map(_identity, template.head)]
            same_head.append(template)
            # Keep one copy of the head's maps for the whole group.
            template.head = same_head[0].head
    for templates in by_head.values():
        try:
            parts = _separate_parts(templates)
            groups.append(SeparateParts(templates, parts) if parts else SharedHead(templates))
        except UnsupportedError:
            groups += _unshared(templates)
    return groups


def _unshared(templates: Iterable[_Template]) -> Iterator[SharedHead]:
    """Yield a group for each circuit alone, and stop at the first that is still too large.

    Each template is changed in place: its head becomes part of its tail. Qubits can then be
    measured as soon as they are done, so a wide state with little entanglement is never whole.
    """
    for template in templates:
        template.head, template.tail = [], light_cone([*template.head, *template.tail], ())
        try:
            yield SharedHead([template])
        except UnsupportedError:  # The others have the same state, and planning one takes time.
            return


def _identity(item: LinearMap) -> Hashable:
    """What two maps must have in common to count as the same."""
    return item.outputs, item.key


def _draw(
    final: Branches, pure: bool, shots: int, rng: np.random.Generator
) -> tuple[list[int], Indices]:
    """Draw the shots of each parameter set from its final state, by inverse transform sampling.

    Args:
        final: The state of each branch, and the branch of each parameter set.
        pure: Whether the states hold amplitudes, or else probabilities.
        shots: The shots for each parameter set.
        rng: The source of randomness.

    Returns:
        The classical bits that were measured, and the outcomes, of shape (parameter sets, shots).
        An outcome is an integer whose binary digits are the values of those bits, with the first
        bit as the most significant.
    """
    weights = final.states.real**2 + final.states.imag**2 if pure else np.maximum(final.states, 0)
    qubit_axes = tuple(1 + i for i, wire in enumerate(final.wires) if wire >= 0)
    weights = weights.sum(axis=qubit_axes)  # Only the axes of measured bits remain.
    edges = np.cumsum(weights.reshape(len(weights), -1), axis=1)
    # Branch k gets the interval from k to k + 1, so that one search serves them all.
    edges = edges / edges[:, -1:] + np.arange(len(edges))[:, None]
    branch = final.branch[:, None]
    size = edges.shape[1]
    places = np.searchsorted(edges.ravel(), branch + rng.random((len(branch), shots)), side="right")
    outcomes = np.minimum(places - branch * size, size - 1)
    return [-1 - wire for wire in final.wires if wire < 0], outcomes
