"""Chooses the forest for one term.

A tree is CNOTs that leave the parity of some qubits on one measured qubit, its root. A forest is
disjoint trees that cover a term's qubits, its support. A relay is a qubit outside the support that
passes a parity on. Costs are negative log fidelities: -ln f for a step that multiplies the signal
by f. A step that leaves no signal is dead, and costs `DEAD`.

Strategy "direct" measures each qubit where it is, "single" measures as few qubits as it can, and
"auto" seeks the forest of least cost.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from random import Random

import rustworkx as rx

from ...compression.forest import Forest, Tree
from ...options import CompShadowOptions
from ..attenuation import ROUNDING, forest_neg_log_fidelity, tree_neg_log_fidelity
from ..device import DEAD, Device
from .partition import MAX_DEGREE, partition
from .spanning import around, span
from .steiner import Adjacency, root_trees, steiner_trees

_DEPTHS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16)
_PATIENCE = 3
"""Tried in turn, until more than so many in a row are no better. Waits make deeper ones rare."""

_ROUNDS = 10
"""The rounds of cutting the loops elsewhere, at random. Each costs as much as a depth, and gains
less."""

_FARTHEST_READER = 3
_FARTHEST_SHARED_READER = 2
"""In couplers from a term. Each is two more CNOTs, which a better readout soon cannot repay."""

_ROOT_NEG_LOG_FIDELITY = DEAD / 2
"""Where few roots are asked for: more than any working gates lose, and less than a dead one."""


@dataclass(frozen=True)
class ForestConstraints:
    """What the options demand of a forest, on physical qubits.

    Attributes:
        strategy: "auto", "single" or "direct".
        root: The qubit to measure.
        ancillas: If given, measure one of these qubits, which are in |0>.
        max_depth: The most CNOT layers.
        chain: If given, compress along these qubits in this order.
        decoupled: Whether dynamical decoupling is added to the circuits.
    """

    strategy: str
    root: int | None = None
    ancillas: frozenset[int] | None = None
    max_depth: int | None = None
    chain: tuple[int, ...] | None = None
    decoupled: bool = False

    @classmethod
    def from_options(
        cls, options: CompShadowOptions, layout: Sequence[int], busy: Collection[int], width: int
    ) -> ForestConstraints:
        """Translate the options, which name the user's qubits, into constraints on physical ones.

        `readout_qubit` and `chain` imply strategy "single". Otherwise "auto" becomes "direct" if
        readout is not mitigated.

        Args:
            options: The options of the estimator, or of the transpiler pass.
            layout: The physical place of each of the user's qubits.
            busy: The physical qubits that the circuit or the observables use.
            width: The number of physical qubits.

        Raises:
            ValueError: If `readout_qubit` is no qubit of the circuit, or is "ancilla" and no qubit
                is free.
        """
        strategy = options.strategy
        root = None
        ancillas = None
        if options.readout_qubit == "ancilla":
            ancillas = frozenset(range(width)).difference(busy)
            if not ancillas:
                raise ValueError(
                    "readout_qubit='ancilla' needs a qubit that the circuit leaves alone, and "
                    f"all {width} are in use. Use a larger backend, or name a qubit."
                )
        elif options.readout_qubit is not None:
            if options.readout_qubit >= len(layout):
                raise ValueError(
                    f"readout_qubit is {options.readout_qubit} and the circuit has "
                    f"{len(layout)} qubits. Name one of them, or use 'ancilla'."
                )
            root = layout[options.readout_qubit]
        if options.readout_qubit is not None or options.chain:
            strategy = "single"
        elif strategy == "auto" and not options.mitigates:
            strategy = "direct"
        chain = tuple(layout) if options.chain else None
        return cls(strategy, root=root, ancillas=ancillas, max_depth=options.max_depth, chain=chain)

    def avoiding(self, qubits: Collection[int]) -> ForestConstraints:
        """A copy of the constraints, with these qubits left out of the chain."""
        return replace(self, chain=self.chain and tuple(q for q in self.chain if q not in qubits))


def choose_forest(
    device: Device,
    support: Sequence[int],
    constraints: ForestConstraints,
    quick_depth: int | None = None,
) -> Forest:
    """Find the forest of least predicted negative log fidelity that reads the parity of `support`.

    Args:
        device: Gives the couplers and the negative log fidelities.
        support: The term's qubits, in ascending order.
        constraints: The strategy, and any limits on the roots, the depth and the path.
        quick_depth: Under "auto", try this one depth on one spanning tree, and search no more.
    """
    if constraints.strategy == "direct":
        return Forest.direct(support)
    if device.all_to_all:
        device = device.along(_line(device, support, constraints))
    if constraints.strategy == "single":
        return _fewest_roots(device, support, constraints)
    return _least_neg_log_fidelity(device, support, constraints.max_depth, quick_depth)


def _line(device: Device, support: Sequence[int], constraints: ForestConstraints) -> list[int]:
    """On an all-to-all device, the line of qubits along which to compress `support`.

    The line is the chain or else the support. The qubit to measure is put first if it is not on the
    line already. That qubit is the required root, or else the best readout among the ancillas, or
    among all qubits if no ancilla is asked for.
    """
    line = list(constraints.chain or support)
    reader = constraints.root
    if reader is None:
        # A tie goes to the first, and so to a qubit that is on the line already.
        candidates = sorted(constraints.ancillas or ()) or [*line, *range(device.num_qubits)]
        reader = min(candidates, key=device.readout.__getitem__)
    return line if reader in line else [reader, *line]


def _fewest_roots(device: Device, support: Sequence[int], constraints: ForestConstraints) -> Forest:
    """The forest of strategy "single": one measured qubit for each connected part of `support`.

    The qubits are joined by Steiner trees, or along the chain if there is one. Each tree then gets
    the required root, or its best one. With `max_depth`, `_within_depth` chooses the roots instead,
    and may need more.

    Raises:
        ValueError: If no working couplers lead to the required root or to an ancilla.
    """
    root = constraints.root
    parity_qubits = set(support)
    terminals = list(support) if root is None or root in parity_qubits else [*support, root]
    if constraints.chain:
        root_is_free = constraints.ancillas is not None or constraints.max_depth is not None
        root = constraints.chain[0] if root is None and not root_is_free else root
        places = [constraints.chain.index(q) for q in (*support, root) if q is not None]
        terminals = list(constraints.chain[min(places) : max(places) + 1])
    graph = steiner_trees(device, terminals, in_order=bool(constraints.chain))
    if constraints.max_depth is not None:
        follows_chain = bool(constraints.chain) and max(map(len, graph.values())) <= MAX_DEGREE
        return _within_depth(device, parity_qubits, graph, constraints.max_depth, follows_chain)
    parents = root_trees(device, graph, parity_qubits, root, constraints.ancillas)
    if constraints.ancillas:
        # An ancilla is in |0>, so it can join the parity, which saves the relay's second CNOT.
        roots = Forest.from_parents(parents, parity_qubits).roots
        parity_qubits |= constraints.ancillas.intersection(roots)
    forest = Forest.from_parents(parents, parity_qubits)
    allowed_roots = constraints.ancillas or {constraints.root} - {None}
    stray_trees = [
        tree for tree in forest.trees if allowed_roots and tree.root not in allowed_roots
    ]
    if stray_trees:
        destination = "an ancilla" if constraints.ancillas else f"qubit {constraints.root}"
        raise ValueError(
            f"No working couplers lead from qubits {list(stray_trees[0].support)} "
            f"to {destination}. Choose another readout_qubit, or leave it unset."
        )
    return forest


def _within_depth(
    device: Device, support: set[int], graph: Adjacency, max_depth: int, fixed: bool
) -> Forest:
    """Seek the forest with the fewest roots, and then the least cost, within a depth.

    Args:
        device: Gives the couplers and the costs.
        support: The qubits whose parity is wanted.
        graph: Undirected trees that join the support.
        max_depth: The most CNOT layers.
        fixed: Whether only the edges of `graph` may be used. If not, several spanning trees of its
            qubits and of the support's neighbours are tried.
    """

    def solve(graph: Adjacency) -> Forest:
        depth = min(max_depth, 2 * len(graph))
        return Forest.from_parents(
            partition(device, graph, support, depth, _ROOT_NEG_LOG_FIDELITY), support
        )

    def rank(forest: Forest) -> float:
        return (
            len(forest.roots) * _ROOT_NEG_LOG_FIDELITY
            + forest_neg_log_fidelity(forest, device).at()
        )

    if fixed:
        return solve(graph)
    region = graph.keys() | around(device, support, 1)
    draw = Random(0)
    best_forest = solve(span(device, support, region))
    if len(best_forest.roots) == 1:
        return best_forest
    # A spanning tree may cut just the couplers that pair the qubits off, so start from a matching.
    support_graph = rx.PyGraph()
    support_graph.extend_from_edge_list([pair for pair in device.links if support.issuperset(pair)])
    kept_couplers = rx.max_weight_matching(support_graph, max_cardinality=True)
    for _ in range(_ROUNDS):
        candidate = solve(span(device, support, region, kept_couplers, draw))
        best_forest = min(best_forest, candidate, key=rank)
        kept_couplers = set(best_forest.cnots)
    return best_forest


def _least_neg_log_fidelity(
    device: Device, support: Sequence[int], max_depth: int | None, quick_depth: int | None
) -> Forest:
    """The forest of strategy "auto": the one that loses least signal, of all that are tried.

    The search starts from direct readout, which is the answer if no readout error is reported. It
    then partitions one spanning tree at growing depths, tries the forest of strategy "single", and
    tries random other spanning trees that keep the best forest's couplers.

    Args:
        device: Gives the couplers and the costs.
        support: The qubits whose parity is wanted.
        max_depth: The most CNOT layers, or None for no limit.
        quick_depth: If given, try just this depth on one spanning tree. The full search then runs
            only if the best forest so far is dead.
    """
    parity_qubits = set(support)
    cheapest = Forest.direct(support)
    if not any(device.readout[q] for q in support):
        return cheapest
    least = forest_neg_log_fidelity(cheapest, device).at()

    def keep_if_cheaper(forest: Forest) -> bool:
        """Take `forest` as the best so far if it is, and say whether it was."""
        nonlocal cheapest, least  # The best forest so far, and its negative log fidelity.
        neg_log_fidelity = forest_neg_log_fidelity(forest, device).at()
        better = neg_log_fidelity < least - ROUNDING and (
            max_depth is None or forest.depth <= max_depth
        )
        if better:
            cheapest = forest
            least = neg_log_fidelity
        return better

    def attempt(graph: Adjacency, depth: int) -> bool:
        """Partition `graph` within `depth` layers, and say whether that gave a new best forest."""
        depth = min(depth, max_depth or depth)
        parents = partition(device, graph, parity_qubits, depth)
        return keep_if_cheaper(Forest.from_parents(parents, parity_qubits))

    if quick_depth is not None:
        attempt(span(device, parity_qubits, around(device, parity_qubits, 1)), quick_depth)
        if least < DEAD:
            return cheapest
    region = around(device, parity_qubits, _FARTHEST_READER)
    graph = span(device, parity_qubits, region)
    misses = 0
    for depth in _DEPTHS:
        misses = 0 if attempt(graph, depth) else misses + 1
        if misses > _PATIENCE:
            break
    keep_if_cheaper(_fewest_roots(device, support, ForestConstraints("single")))
    # A spanning tree cuts every loop somewhere. Keep the best forest, and cut the rest elsewhere.
    draw = Random(0)
    for extra_depth in islice(cycle((0, 1, 0, -1)), _ROUNDS):
        graph = span(
            device, parity_qubits, region.union(cheapest.qubits), set(cheapest.cnots), draw
        )
        attempt(graph, max(1, min(cheapest.depth, _DEPTHS[-1]) + extra_depth))
    return cheapest


def shared_readers(
    device: Device, qubits: Collection[int], max_depth: int | None
) -> dict[int, Tree]:
    """Choose for each qubit a tree that reads it alone, in place or at a better readout nearby.

    The qubits choose in turn, from the worst readout to the best. Each takes its cheapest short
    path through qubits that are not in `qubits` and not yet taken. The trees are therefore
    disjoint, so all terms on these qubits can share them.

    Args:
        device: Gives the couplers and the costs.
        qubits: The qubits to read.
        max_depth: The most CNOT layers, or None. Each relay takes two.
    """
    trees = {q: Tree.lone(q) for q in qubits}
    taken_qubits = set(qubits)
    most_relays = _FARTHEST_SHARED_READER
    if max_depth is not None:
        most_relays = min(most_relays, max_depth // 2)
    for qubit in sorted(qubits, key=lambda q: (-device.readout[q], q)):
        paths = [[qubit]]
        for path in paths:  # Breadth first: the list grows while it is read.
            if len(path) <= most_relays:
                neighbours = device.neighbours.get(path[-1], ())
                paths.extend(
                    [*path, q] for q in neighbours if q not in taken_qubits and q not in path
                )
        candidate_trees = [
            Forest.from_parents(dict(zip(path, [*path[1:], None], strict=True)), [qubit]).trees[0]
            for path in paths
        ]
        trees[qubit] = min(
            candidate_trees, key=lambda tree: tree_neg_log_fidelity(tree, device).at()
        )
        taken_qubits.update(trees[qubit].qubits)
    return trees
