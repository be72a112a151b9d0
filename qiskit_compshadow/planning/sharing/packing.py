"""Packs terms into few settings, so that each is read at least once.

Terms can share a circuit if they ask the same tree and basis of every qubit that they both use.
Each term in turn goes into the first circuit that can take it. Sets of circuits are held as the
bits of an integer, which keeps that search close to linear in the number of terms.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from ...compression.forest import Tree
from ...inputs.observables import PauliString


class QubitClaims(NamedTuple):
    """One way to read one term.

    Attributes:
        trees: Their roots hold its parity between them.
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
    """The indices of the readings that share each circuit."""
    # The circuits that use each qubit, and those that have granted each claim.
    used: defaultdict[int, int] = defaultdict(int)
    agreed: defaultdict[tuple[int, Tree, int], int] = defaultdict(int)
    members: defaultdict[int, list[int]] = defaultdict(list)
    for index in order:
        claims = readings[index].claims
        barred = 0
        for claim in claims:
            barred |= used[claim[0]] ^ agreed[claim]
        first_free = ~barred & (barred + 1)  # Its lowest zero.
        for claim in claims:
            used[claim[0]] |= first_free
            agreed[claim] |= first_free
        members[first_free.bit_length()].append(index)
    return list(members.values())
