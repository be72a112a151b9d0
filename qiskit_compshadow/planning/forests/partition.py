"""Cuts a spanning tree into the parity trees that lose least signal, by dynamic programming.

A parity tree is CNOTs that leave the parity of some of a term's qubits, its support, on one
measured qubit, the root. A relay is a qubit outside the support that passes a parity on. Costs are
negative log fidelities: -ln f for a step that multiplies the signal by f.

Each qubit is measured, or hands its parity to one neighbour, or as an unneeded relay does nothing.
On a tree, all that a branch needs to know of the rest is whether the edge above it is used, in
which direction, and when. So the best negative log fidelity for each such case is worked out from
the leaves up, and the choices are then read back from the top down.

Time is counted in slots of one CNOT, backwards from the measurement: a root has height 0, and a
qubit of height h hands its parity on h slots before the end.
"""

from collections.abc import Collection
from functools import cache
from itertools import permutations
from math import inf

from ..device import Device
from .steiner import Adjacency, orient

MAX_DEGREE = 4
"""The work per qubit grows as the factorial of its degree, so spanning trees keep to this."""

_PARENT = -1
_MEASURED = -2
_UNUSED = -3

# What one qubit does: where it sends its parity, where it receives from (latest first), and its
# height. Neighbours are _PARENT or an index among the children.
_Move = tuple[int, tuple[int, ...], int]
_Option = tuple[float, _Move]
_IMPOSSIBLE: _Option = (inf, (_UNUSED, (), 0))


class _Table:
    """The best negative log fidelity of a subtree, for each use of the edge above it.

    Attributes:
        cut: The edge is not used.
        sends: By h: the subtree sends up the edge at height h or more.
        takes: By h: the subtree receives down the edge at height h or less.
    """

    __slots__ = ("cut", "sends", "takes")

    def __init__(self, depth: int) -> None:
        self.cut = _IMPOSSIBLE
        self.sends = [_IMPOSSIBLE] * (depth + 1)
        self.takes = [_IMPOSSIBLE] * (depth + 1)


@cache
def _patterns(
    children: int, has_parent: bool, relay: bool
) -> list[tuple[int, tuple[int, ...], tuple[int, ...]]]:
    """List each way in which a qubit can use the edges to its neighbours, short of being unused.

    Args:
        children: How many children the qubit has.
        has_parent: Whether it has a parent.
        relay: Whether it is a relay, which must have at least one source.

    Returns:
        Triples of where its parity goes, the neighbours that send theirs to it (latest first), and
        the children whose edges are not used. A neighbour is `_PARENT` or a child's index, and the
        destination may also be `_MEASURED`.
    """
    edges = [*range(children), *[_PARENT] * has_parent]
    return [
        (
            destination,
            sources,
            tuple(c for c in range(children) if c != destination and c not in sources),
        )
        for destination in (_MEASURED, *edges)
        for count in range(relay, len(edges) + 1)
        for sources in permutations([edge for edge in edges if edge != destination], count)
    ]


def partition(
    device: Device,
    graph: Adjacency,
    support: Collection[int],
    depth: int,
    root_neg_log_fidelity: float = 0,
) -> dict[int, int | None]:
    """Choose roots and directions on the edges of `graph`, within `depth` CNOT layers.

    For each tree of `graph`, the tables of best costs are filled from the leaves up. Each qubit's
    best move is then read off from the top down.

    Args:
        device: Gives the negative log fidelities.
        graph: Undirected trees that cover the support. Their other qubits may serve as relays.
        support: The qubits whose parity is wanted.
        depth: The number of slots before the measurement.
        root_neg_log_fidelity: An extra negative log fidelity for each measured qubit.

    Returns:
        For each qubit that is used, the neighbour that it hands its parity to, or None for a root.
    """
    parents: dict[int, int | None] = {}
    tables: dict[int, _Table] = {}
    for top in graph:
        if top in tables:
            continue
        parent_in_graph = orient(graph, top)
        children_in_graph = {
            q: [other for other in graph[q] if other != graph_parent]
            for q, graph_parent in parent_in_graph.items()
        }
        for qubit, graph_parent in reversed(parent_in_graph.items()):
            tables[qubit] = _solve(
                device,
                qubit,
                graph_parent,
                children_in_graph[qubit],
                tables,
                qubit not in support,
                depth,
                root_neg_log_fidelity,
            )
        moves = {top: tables[top].cut[1]}
        for qubit, graph_parent in parent_in_graph.items():
            destination, sources, height = moves[qubit]
            if destination == _MEASURED:
                parents[qubit] = None
            elif destination == _PARENT:
                parents[qubit] = graph_parent
            elif destination != _UNUSED:
                parents[qubit] = children_in_graph[qubit][destination]
            offsets = _offsets(len(sources), qubit not in support)
            for index, child in enumerate(children_in_graph[qubit]):
                table = tables[child]
                if index in sources:
                    moves[child] = table.sends[height + offsets[sources.index(index)]][1]
                else:
                    moves[child] = (table.takes[height] if index == destination else table.cut)[1]
    return parents


@cache
def _offsets(sources: int, relay: bool) -> tuple[int, ...]:
    """How far above a qubit its sources are. A relay spends two slots on the earliest."""
    return tuple(i + (relay and i == sources) for i in range(1, sources + 1))


def _solve(
    device: Device,
    qubit: int,
    parent: int | None,
    children: list[int],
    tables: dict[int, _Table],
    relay: bool,
    depth: int,
    root_neg_log_fidelity: float,
) -> _Table:
    """One step of the dynamic program: the table of `qubit`, from those of its children.

    Each pattern says where the qubit's parity goes, which neighbours send theirs to it, and which
    children are cut off. A pattern's cost is its CNOTs, its readout and its waits, plus the best
    that each child offers at the height which the pattern leaves it. The table keeps the cheapest
    pattern for being cut from the parent, and for sending to it or taking from it at each height.

    Args:
        device: Gives the costs.
        qubit: The top of the subtree.
        parent: The qubit above it, or None at the top of the whole tree.
        children: The qubits just below it.
        tables: The table of each child.
        relay: Whether `qubit` is no part of the term, and so can only pass a parity on.
        depth: The most layers of CNOTs.
        root_neg_log_fidelity: An extra cost for each measured qubit.
    """
    table = _Table(depth)
    child_tables = [tables[child] for child in children]
    sends = table.sends
    takes = table.takes
    neighbours = children if parent is None else [*children, parent]  # _PARENT indexes the last.
    cnot_costs = [device.links[other, qubit].neg_log_fidelity for other in neighbours]
    wait_per_slot = 0.0 if relay else device.decay[qubit] * device.slot
    if relay:
        table.cut = (sum(child.cut[0] for child in child_tables), (_UNUSED, (), 0))
    for destination, sources, cut_children in _patterns(len(children), parent is not None, relay):
        # The greatest height that leaves the qubit enough slots to take in its sources.
        slack = depth - len(sources) - relay
        if slack < 0:
            continue
        # The cost that does not depend on the height. A relay has a second CNOT with its earliest
        # source, which cancels the relay's own value.
        fixed_cost = device.links[qubit, neighbours[sources[-1]]].neg_log_fidelity if relay else 0.0
        for index in cut_children:
            fixed_cost += child_tables[index].cut[0]
        parent_offset = 0
        inflows = []
        for source, offset in zip(sources, _offsets(len(sources), relay), strict=True):
            fixed_cost += cnot_costs[source]
            if source == _PARENT:
                parent_offset = offset
            else:
                inflows.append((child_tables[source].sends, offset))
        if destination == _MEASURED:
            fixed_cost += device.readout[qubit] + root_neg_log_fidelity
        elif destination >= 0:
            inflows.append((child_tables[destination].takes, 0))
        for height in (0,) if destination == _MEASURED else range(1, slack + 1):
            neg_log_fidelity = fixed_cost + wait_per_slot * (slack - height)
            for options, offset in inflows:
                neg_log_fidelity += options[height + offset][0]
            if destination == _PARENT:
                if neg_log_fidelity < sends[height][0]:
                    sends[height] = (neg_log_fidelity, (destination, sources, height))
            elif parent_offset:
                if neg_log_fidelity < takes[height + parent_offset][0]:
                    takes[height + parent_offset] = (
                        neg_log_fidelity,
                        (destination, sources, height),
                    )
            elif neg_log_fidelity < table.cut[0]:
                table.cut = (neg_log_fidelity, (destination, sources, height))
    # So far each entry is for one exact height. Running minima make it "or less" and "or more".
    for height in range(1, depth):
        if takes[height][0] < takes[height + 1][0]:
            takes[height + 1] = takes[height]
        if sends[depth - height + 1][0] < sends[depth - height][0]:
            sends[depth - height] = sends[depth - height + 1]
    return table
