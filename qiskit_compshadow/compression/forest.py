"""Parity forests: CNOT networks that compress the parity of many qubits onto a few."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Self

from .tail import Tail, TailGate

Cnot = tuple[int, int]
"""A CNOT, as (control, target)."""


class Tree(NamedTuple):
    """CNOTs that leave the parity of `support` on `root`.

    The other members of `qubits` are relays, and may be in any state.
    """

    root: int
    gates: tuple[Cnot, ...]
    support: tuple[int, ...]
    qubits: tuple[int, ...]
    depth: int

    @classmethod
    def lone(cls, qubit: int) -> Self:
        """The tree that reads one qubit where it is."""
        return cls(qubit, (), (qubit,), (qubit,), 0)


class Forest(Tail):
    """A tail that is made of trees on disjoint qubits, in the order of their roots.

    The paper's chain, a moved readout qubit, a depth-l circuit and direct readout (no gates) are
    all forests.
    """

    def __init__(self, trees: Iterable[Tree]) -> None:
        self.trees = tuple(sorted(set(trees)))
        gates = (TailGate("cx", pair) for tree in self.trees for pair in tree.gates)
        super().__init__(gates, (tree.root for tree in self.trees))
        self.support = tuple(sorted(qubit for tree in self.trees for qubit in tree.support))

    @classmethod
    def direct(cls, qubits: Iterable[int]) -> Self:
        """The forest that measures each qubit where it is."""
        return cls(map(Tree.lone, qubits))

    @classmethod
    def from_parents(cls, parents: Mapping[int, int | None], support: Collection[int]) -> Self:
        """The shallowest order of gates that compresses `support` along the given edges.

        Args:
            parents: Each qubit's neighbour on the way to its root, or None for a root. Branches
                that hold nothing of the support are dropped.
            support: The qubits whose parity is wanted.
        """
        children = defaultdict(list)
        for qubit, parent in parents.items():
            children[parent].append(qubit)
        wanted = set(support)
        trees = (_schedule(root, children, wanted) for root in children[None])
        forest = cls(tree for tree in trees if tree.support)
        if missed := wanted.difference(forest.support):
            raise ValueError(f"Qubits {sorted(missed)} have no path to a root; give each a parent.")
        return forest


def _schedule(root: int, children: Mapping[int | None, list[int]], support: set[int]) -> Tree:
    """Order the CNOTs that carry the parity of `support` to `root`, in the least depth.

    Qubits are visited from the leaves up. Each takes in its children as they become ready, one in
    each time step. A qubit outside `support` is a relay, which costs one more CNOT.
    """
    order = [root]
    for qubit in order:
        order.extend(children.get(qubit, ()))
    ready: dict[int, int] = {}
    timed: list[tuple[int, Cnot]] = []
    for qubit in reversed(order):
        arrivals = sorted((ready[c], c) for c in children.get(qubit, ()) if c in ready)
        if not arrivals and qubit not in support:
            continue
        time = 0
        for place, (arrival, child) in enumerate(arrivals):
            time = max(time, arrival) + 1
            if place == 0 and qubit not in support:
                # A relay adds itself to its first child, so that the tree cancels its own value.
                timed.append((time, (qubit, child)))
                time += 1
            timed.append((time, (child, qubit)))
        ready[qubit] = time
    qubits = tuple(sorted(ready))
    gates = tuple(gate for _, gate in sorted(timed))
    return Tree(root, gates, tuple(q for q in qubits if q in support), qubits, ready.get(root, 0))
