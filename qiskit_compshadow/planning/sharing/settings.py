"""Measurement settings, and the terms that each one reads.

A setting is a tail with a basis for each of its qubits. A tail is the Clifford gates before the
measurements, and the qubits that are measured, its roots. A setting reads a Pauli term if the
term's value is a parity of the measured bits.

A tree is CNOTs that leave the parity of some qubits, its support, on one root. A forest is a tail
of disjoint trees. If the tail is a forest, the setting reads every term that has its bases and is
made of whole trees, whichever term it was first meant for.

Noise multiplies a parity's mean by an attenuation c, and -ln c is its negative log fidelity. Bases
are coded as 1, 2 and 3 for Z, X and Y. A set of terms is often held as an integer, whose bit i
stands for term i.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...common.arrays import Bytes, Floats, Indices, pack_bits
from ...compression.forest import Forest, Tree
from ...compression.readout_twirl import design_size
from ...compression.tail import Tail
from ...inputs.observables import BASES, PauliString
from ..attenuation import ParityNegLogFidelity

Z_BASIS = BASES.index("Z")

MAX_NEG_LOG_FIDELITY = 20.0
"""Negative log fidelities are clipped here, to keep shot counts finite."""


@dataclass(frozen=True)
class MeasurementSetting:
    """One way to measure, and the terms that it reads.

    Attributes:
        tail: The gates before the measurements.
        bases: The basis of each of `tail.qubits`, as in `PauliString.bases`.
        terms: Indices into the task's terms.
        masks: For each term, the measured bits whose parity it is.
        neg_log_fidelities: For each term, its predicted negative log fidelity.
        signs: In an entangled basis, a term may be minus its parity.
        block_neg_log_fidelities: In such a basis, the part of each negative log fidelity that is
            the CNOTs'.
    """

    tail: Tail
    bases: tuple[int, ...]
    terms: Indices = field(compare=False)
    masks: Bytes = field(compare=False)
    neg_log_fidelities: Floats = field(compare=False)
    signs: Floats | float = field(default=1.0, compare=False)
    block_neg_log_fidelities: Floats | None = field(default=None, compare=False)

    @cached_property
    def design(self) -> int:
        """The number of Pauli layers in a full balanced twirl of this setting's tail."""
        widest_term = int(np.bitwise_count(self.masks).sum(axis=1).max())
        return design_size(len(self.tail.qubits), widest_term)


def overhead(neg_log_fidelities: Floats) -> Floats:
    """The factor by which these negative log fidelities raise a variance, 1/c^2."""
    return np.exp(2 * np.minimum(neg_log_fidelities, MAX_NEG_LOG_FIDELITY))


def term_sets(letters: Bytes) -> list[list[int]]:
    """Index the terms by the basis that they have on each qubit.

    Args:
        letters: Shape (terms, qubits): each term's basis, or 0 where it leaves a qubit out.

    Returns:
        `sets[column][basis]` is an integer whose bit i is set if term i has that basis in that
        column. `sets[column][0]` has the terms with any basis there.
    """
    columns = np.ascontiguousarray(letters.T)
    flags = np.stack([columns > 0, *(columns == basis for basis in (1, 2, 3))], axis=1)
    packed = np.packbits(flags, axis=2, bitorder="little")
    return [[int.from_bytes(row.tobytes(), "little") for row in column] for column in packed]


class _ForestColumns(NamedTuple):
    """A forest, in the columns of a `TermBasisTable`.

    Attributes:
        trees: The support of each tree, as physical qubits.
        first: For each tree, the column of the first qubit of its support.
        within: The terms that have no qubit outside the trees, as the bits of an integer.
        neg_log_fidelities: Of each tree.
    """

    trees: list[tuple[int, ...]]
    first: Indices
    within: int
    neg_log_fidelities: Floats


class TermBasisTable:
    """Terms, arranged to say quickly which of them a setting reads.

    Attributes:
        qubits: The qubits of all the terms, in ascending order.
        letters: Shape (terms, qubits): the basis of each, or 0 where a term leaves a qubit out.
        is_diagonal: Marks the terms of Z alone.
    """

    def __init__(
        self, terms: Sequence[PauliString], neg_log_fidelity: Callable[[Tree], ParityNegLogFidelity]
    ):
        """Tabulate `terms`. `neg_log_fidelity` predicts the cost of reading a tree's parity."""
        places = np.array([qubit for term in terms for qubit in term.qubits])
        qubits, columns = np.unique(places, return_inverse=True)
        rows = np.repeat(np.arange(len(terms)), [len(term.qubits) for term in terms])
        self.qubits: list[int] = qubits.tolist()
        self.letters = np.zeros((len(terms), len(qubits)), dtype=np.uint8)
        self.letters[rows, columns] = [basis for term in terms for basis in term.bases]
        self.is_diagonal = (self.letters <= Z_BASIS).all(axis=1)
        self._column = {qubit: column for column, qubit in enumerate(self.qubits)}
        self._having = term_sets(self.letters)
        self._neg_log_fidelity = neg_log_fidelity
        self._all = (1 << len(terms)) - 1
        self._columns = cache(self._in_columns)
        self._fitting = cache(self._fit)
        self._every_row = cache(self._rows)

    def setting(self, forest: Forest, bases: Mapping[int, int]) -> MeasurementSetting:
        """Make the setting of a forest and some bases, with every term that it reads.

        Args:
            forest: The tail. Its support must lie within `self.qubits`.
            bases: The basis of some physical qubits. The forest's other qubits get Z.
        """
        columns = self._columns(forest)
        readable_terms = columns.within
        for tree in columns.trees:
            readable_terms &= self._fitting(
                tree, tuple([bases.get(qubit, Z_BASIS) for qubit in tree])
            )
        # Turn the set bits of the integer into an array of term indices.
        packed_terms = np.frombuffer(
            readable_terms.to_bytes(len(self.letters) // 8 + 1, "little"), np.uint8
        )
        terms = np.flatnonzero(np.unpackbits(packed_terms, bitorder="little").view(bool))
        every_basis = tuple([bases.get(qubit, Z_BASIS) for qubit in forest.qubits])
        if len(forest.trees) == len(self.qubits):
            # Most settings share a forest with a tree for each qubit, so its rows are cached.
            masks, neg_log_fidelities = self._every_row(forest)
            return MeasurementSetting(
                tail=forest,
                bases=every_basis,
                terms=terms,
                masks=masks[terms],
                neg_log_fidelities=neg_log_fidelities[terms],
            )
        return MeasurementSetting(forest, every_basis, terms, *self._rows(forest, terms))

    def neg_log_fidelities(self, forest: Forest) -> Floats:
        """Each term's negative log fidelity under a forest of one-qubit supports; inf if unread."""
        outside = np.delete(self.letters, self._columns(forest).first, axis=1).any(axis=1)
        return np.where(outside, np.inf, self._every_row(forest)[1])

    def _rows(self, forest: Forest, terms: Indices | slice = slice(None)) -> tuple[Bytes, Floats]:
        """For each of `terms`, the packed mask of its roots, and its negative log fidelity."""
        columns = self._columns(forest)
        roots = self.letters[terms][:, columns.first] > 0
        return pack_bits(roots), roots.astype(float) @ columns.neg_log_fidelities

    def _fit(self, support: tuple[int, ...], bases: tuple[int, ...]) -> int:
        """The terms that have all of a tree's qubits in these bases, or none of them."""
        touching_terms = 0
        matching_terms = self._all
        for qubit, basis in zip(support, bases, strict=True):
            touching_terms |= self._having[self._column[qubit]][0]
            matching_terms &= self._having[self._column[qubit]][basis]
        return (self._all & ~touching_terms) | matching_terms

    def _in_columns(self, forest: Forest) -> _ForestColumns:
        """Locate the trees of `forest` in the table, and find the terms that lie within them."""
        terms_within = self._all
        for qubit in set(self.qubits).difference(forest.support):
            terms_within &= ~self._having[self._column[qubit]][0]
        trees = [tree.support for tree in forest.trees]
        first_columns = np.array([self._column[support[0]] for support in trees])
        return _ForestColumns(
            trees=trees,
            first=first_columns,
            within=terms_within,
            neg_log_fidelities=side_by_side(map(self._neg_log_fidelity, forest.trees)),
        )


def side_by_side(trees: Iterable[ParityNegLogFidelity]) -> Floats:
    """Each tree's negative log fidelity, if all roots wait until the slowest tree is done."""
    trees = list(trees)
    duration = max(tree.duration for tree in trees)
    return np.array([tree.at(duration) for tree in trees])
