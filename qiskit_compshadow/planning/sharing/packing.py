"""Packs terms into few settings, so that each is read at least once.

Terms can share a circuit if they ask the same tree and basis of every qubit that they both use.
Each term in turn goes into the first circuit that can take it. Sets of circuits are held as the
bits of an integer, which keeps that search close to linear in the number of terms.

A tree is CNOTs that leave the parity of some qubits on one measured qubit, its root. A relay is a
qubit of a tree that only passes the parity on. A claim is what a term asks of one qubit: the triple
(qubit, tree, basis).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from ...compression.forest import Tree
from ...inputs.observables import PauliString


class QubitClaims(NamedTuple):
    """One way to read one term.

    Attributes:
        trees: The trees whose roots hold the term's parity between them.
        claims: Each qubit of those trees, with its tree and its basis, which is 0 for a relay.
    """

    trees: tuple[Tree, ...]
    claims: list[tuple[int, Tree, int]]

    @classmethod
    def of(cls, term: PauliString, trees: tuple[Tree, ...]) -> Self:
        """The reading of `term` by these trees."""
        bases = dict(zip(term.qubits, term.bases, strict=True))
        return cls(trees, [(q, tree, bases.get(q, 0)) for tree in trees for q in tree.qubits])


def first_fit(readings: Sequence[QubitClaims], order: Iterable[int]) -> list[list[int]]:
    """Group terms into circuits by greedy first fit, so that no two claims in a circuit conflict.

    Args:
        readings: For each term, its claims.
        order: Indices into `readings`, in the order in which the terms are placed.

    Returns:
        For each circuit, the indices of the readings that share it.
    """
    # The circuits that use each qubit, and those that have granted each claim.
    circuits_using: defaultdict[int, int] = defaultdict(int)
    circuits_granting: defaultdict[tuple[int, Tree, int], int] = defaultdict(int)
    members: defaultdict[int, list[int]] = defaultdict(list)
    for index in order:
        claims = readings[index].claims
        barred_circuits = 0
        for claim in claims:
            # The circuits that use the claim's qubit, but for another tree or basis.
            barred_circuits |= circuits_using[claim[0]] ^ circuits_granting[claim]
        first_free = ~barred_circuits & (barred_circuits + 1)  # The lowest bit that is zero.
        for claim in claims:
            circuits_using[claim[0]] |= first_free
            circuits_granting[claim] |= first_free
        members[first_free.bit_length()].append(index)
    return list(members.values())
