"""Parity forests: CNOT networks that compress the parity of many qubits onto a few.

The support is the qubits whose parity is wanted. A tree is CNOTs that gather the parity of some of
the support on one measured qubit, its root. A relay is a qubit outside the support that a tree
passes through. A forest is trees on disjoint qubits, so the parity of its roots is that of its
whole support. It is one kind of tail: the Clifford gates just before a circuit's measurements.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Self

from .tail import Tail, TailGate

Cnot = tuple[int, int]
"""A CNOT, as (control, target)."""


class Tree(NamedTuple):
    """CNOTs that leave the parity of `support` on `root`.

    Attributes:
        root: The qubit that is measured.
        gates: The CNOTs, in an order in which they can run.
        support: The qubits whose parity is gathered.
        qubits: All the qubits of the tree. Those outside `support` are relays, and may be in any
            state.
        depth: The number of time steps that the CNOTs take.
    """

    root: int
    gates: tuple[Cnot, ...]
    support: tuple[int, ...]
    qubits: tuple[int, ...]
    depth: int

    @classmethod
    def lone(cls, qubit: int) -> Self:
        """The tree that reads one qubit where it is."""
        return cls(root=qubit, gates=(), support=(qubit,), qubits=(qubit,), depth=0)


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
        """Build the forest that compresses `support` along the given edges, in the least depth.

        Args:
            parents: Each qubit's neighbour on the way to its root, or None for a root. Branches
                that hold nothing of the support are dropped.
            support: The qubits whose parity is wanted.

        Raises:
            ValueError: If a qubit of the support has no path to a root.
        """
        children = defaultdict(list)
        for qubit, parent in parents.items():
            children[parent].append(qubit)
        support_qubits = set(support)
        trees = (_schedule(root, children, support_qubits) for root in children[None])
        forest = cls(tree for tree in trees if tree.support)
        if missed_qubits := support_qubits.difference(forest.support):
            raise ValueError(
                f"Qubits {sorted(missed_qubits)} have no path to a root; give each a parent."
            )
        return forest


def _schedule(root: int, children: Mapping[int | None, list[int]], support: set[int]) -> Tree:
    """Order the CNOTs that carry the parity of `support` to `root`, in the least depth.

    Qubits are visited from the leaves up. Each qubit takes a CNOT from each of its children as they
    become ready, one in each time step. A qubit outside `support` is a relay, which costs one more
    CNOT.

    Args:
        root: The qubit to gather the parity on.
        children: Each qubit's neighbours on the side away from the root.
        support: The qubits whose parity is wanted. Only those at or below `root` are gathered.

    Returns:
        The tree, without the branches that hold nothing of the support.
    """
    order = [root]  # Breadth first: the list grows during the loop.
    for qubit in order:
        order.extend(children.get(qubit, ()))
    # For each qubit, the time step after which it holds the parity of its whole branch.
    ready_time: dict[int, int] = {}
    timed_cnots: list[tuple[int, Cnot]] = []
    for qubit in reversed(order):
        arrivals = sorted((ready_time[c], c) for c in children.get(qubit, ()) if c in ready_time)
        if not arrivals and qubit not in support:
            continue
        time = 0
        for place, (arrival, child) in enumerate(arrivals):
            time = max(time, arrival) + 1
            if place == 0 and qubit not in support:
                # A relay adds itself to its first child, so that the tree cancels its own value.
                timed_cnots.append((time, (qubit, child)))
                time += 1
            timed_cnots.append((time, (child, qubit)))
        ready_time[qubit] = time
    qubits = tuple(sorted(ready_time))
    gates = tuple(gate for _, gate in sorted(timed_cnots))
    return Tree(
        root=root,
        gates=gates,
        support=tuple(q for q in qubits if q in support),
        qubits=qubits,
        depth=ready_time.get(root, 0),
    )
