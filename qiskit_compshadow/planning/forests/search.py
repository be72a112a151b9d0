"""Chooses the forest for one term."""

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
        """Translate the options.

        Args:
            options: The estimator's or the pass's.
            layout: The physical place of each of the user's qubits.
            busy: The physical qubits that the circuit or the observables use.
            width: The number of physical qubits.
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
        return cls(strategy, root, ancillas, options.max_depth, chain)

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
        constraints: The constraints.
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
    """Where any pair can interact: a line through the support and the qubit that may read it."""
    line = list(constraints.chain or support)
    reader = constraints.root
    if reader is None:
        # A tie goes to the first, and so to a qubit that is on the line already.
        candidates = sorted(constraints.ancillas or ()) or [*line, *range(device.num_qubits)]
        reader = min(candidates, key=device.readout.__getitem__)
    return line if reader in line else [reader, *line]


def _fewest_roots(device: Device, support: Sequence[int], constraints: ForestConstraints) -> Forest:
    """The forest of strategy "single": one measured qubit for each connected part of `support`.

    A limit on the depth may split it further. ValueError if the wanted root cannot be reached.
    """
    root = constraints.root
    wanted = set(support)
    terminals = list(support) if root is None or root in wanted else [*support, root]
    if constraints.chain:
        free = constraints.ancillas is not None or constraints.max_depth is not None
        root = constraints.chain[0] if root is None and not free else root
        places = [constraints.chain.index(q) for q in (*support, root) if q is not None]
        terminals = list(constraints.chain[min(places) : max(places) + 1])
    graph = steiner_trees(device, terminals, in_order=bool(constraints.chain))
    if constraints.max_depth is not None:
        fixed = bool(constraints.chain) and max(map(len, graph.values())) <= MAX_DEGREE
        return _within_depth(device, wanted, graph, constraints.max_depth, fixed)
    parents = root_trees(device, graph, wanted, root, constraints.ancillas)
    if constraints.ancillas:
        # An ancilla is in |0>, so it can join the parity, which saves the relay's second CNOT.
        wanted |= constraints.ancillas.intersection(Forest.from_parents(parents, wanted).roots)
    forest = Forest.from_parents(parents, wanted)
    allowed = constraints.ancillas or {constraints.root} - {None}
    if stray := [tree for tree in forest.trees if allowed and tree.root not in allowed]:
        goal = "an ancilla" if constraints.ancillas else f"qubit {constraints.root}"
        raise ValueError(
            f"No working couplers lead from qubits {list(stray[0].support)} to {goal}. "
            "Choose another readout_qubit, or leave it unset."
        )
    return forest


def _within_depth(
    device: Device, support: set[int], graph: Adjacency, max_depth: int, fixed: bool
) -> Forest:
    """Few roots within a depth, along `graph` if it is `fixed` and else anywhere near it."""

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
    fewest = solve(span(device, support, region))
    if len(fewest.roots) == 1:
        return fewest
    # A spanning tree may cut just the couplers that pair the qubits off, so start from a matching.
    coupled = rx.PyGraph()
    coupled.extend_from_edge_list([pair for pair in device.links if support.issuperset(pair)])
    keep = rx.max_weight_matching(coupled, max_cardinality=True)
    for _ in range(_ROUNDS):
        fewest = min(fewest, solve(span(device, support, region, keep, draw)), key=rank)
        keep = set(fewest.cnots)
    return fewest


def _least_neg_log_fidelity(
    device: Device, support: Sequence[int], max_depth: int | None, quick_depth: int | None
) -> Forest:
    """The forest of strategy "auto": that which loses least signal, of all that are tried.

    It starts from direct readout, partitions a spanning tree at growing depths, and then tries
    other spanning trees. With `quick_depth` it tries just that depth, unless all that it has found
    is dead.
    """
    wanted = set(support)
    cheapest = Forest.direct(support)
    if not any(device.readout[q] for q in support):
        return cheapest
    least = forest_neg_log_fidelity(cheapest, device).at()

    def keep_if_cheaper(forest: Forest) -> bool:
        """Take `forest` as the best so far if it is, and say whether it was."""
        nonlocal cheapest, least
        neg_log_fidelity = forest_neg_log_fidelity(forest, device).at()
        better = neg_log_fidelity < least - ROUNDING and (
            max_depth is None or forest.depth <= max_depth
        )
        if better:
            cheapest = forest
            least = neg_log_fidelity
        return better

    def attempt(graph: Adjacency, depth: int) -> bool:
        depth = min(depth, max_depth or depth)
        return keep_if_cheaper(Forest.from_parents(partition(device, graph, wanted, depth), wanted))

    if quick_depth is not None:
        attempt(span(device, wanted, around(device, wanted, 1)), quick_depth)
        if least < DEAD:
            return cheapest
    region = around(device, wanted, _FARTHEST_READER)
    graph = span(device, wanted, region)
    misses = 0
    for depth in _DEPTHS:
        misses = 0 if attempt(graph, depth) else misses + 1
        if misses > _PATIENCE:
            break
    keep_if_cheaper(_fewest_roots(device, support, ForestConstraints("single")))
    # A spanning tree cuts every loop somewhere. Keep the best forest, and cut the rest elsewhere.
    draw = Random(0)
    for deeper in islice(cycle((0, 1, 0, -1)), _ROUNDS):
        graph = span(device, wanted, region.union(cheapest.qubits), set(cheapest.cnots), draw)
        attempt(graph, max(1, min(cheapest.depth, _DEPTHS[-1]) + deeper))
    return cheapest


def shared_readers(
    device: Device, qubits: Collection[int], max_depth: int | None
) -> dict[int, Tree]:
    """A tree for each qubit on its own: itself, or relays to a better readout that none needs.

    The trees are disjoint, so all terms on these qubits can share them.
    """
    trees = {q: Tree.lone(q) for q in qubits}
    taken = set(qubits)
    farthest = _FARTHEST_SHARED_READER
    if max_depth is not None:
        farthest = min(farthest, max_depth // 2)
    for qubit in sorted(qubits, key=lambda q: (-device.readout[q], q)):
        paths = [[qubit]]
        for path in paths:
            if len(path) <= farthest:
                near = device.neighbours.get(path[-1], ())
                paths.extend([*path, q] for q in near if q not in taken and q not in path)
        options = [
            Forest.from_parents(dict(zip(path, [*path[1:], None], strict=True)), [qubit]).trees[0]
            for path in paths
        ]
        trees[qubit] = min(options, key=lambda tree: tree_neg_log_fidelity(tree, device).at())
        taken.update(trees[qubit].qubits)
    return trees
