"""Cuts a spanning tree into the parity trees that lose least signal, by dynamic programming.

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
    """Each (destination, sources, children left alone) that a qubit can choose."""
    edges = [*range(children), *[_PARENT] * has_parent]
    return [
        (out, sources, tuple(c for c in range(children) if c != out and c not in sources))
        for out in (_MEASURED, *edges)
        for count in range(relay, len(edges) + 1)
        for sources in permutations([edge for edge in edges if edge != out], count)
    ]


def partition(
    device: Device,
    graph: Adjacency,
    support: Collection[int],
    depth: int,
    root_neg_log_fidelity: float = 0,
) -> dict[int, int | None]:
    """Choose roots and directions on the edges of `graph`, within `depth` CNOT layers.

    Args:
        device: Gives the negative log fidelities.
        graph: Undirected trees that cover the support. Their other qubits may serve as relays.
        support: The qubits whose parity is wanted.
        depth: The number of slots before the measurement.
        root_neg_log_fidelity: An extra negative log fidelity for each measured qubit.

    Returns:
        The parent of each qubit that is used.
    """
    parents: dict[int, int | None] = {}
    tables: dict[int, _Table] = {}
    for top in graph:
        if top in tables:
            continue
        above = orient(graph, top)
        below = {q: [other for other in graph[q] if other != up] for q, up in above.items()}
        for qubit, up in reversed(above.items()):
            tables[qubit] = _solve(
                device,
                qubit,
                up,
                below[qubit],
                tables,
                qubit not in support,
                depth,
                root_neg_log_fidelity,
            )
        chosen = {top: tables[top].cut[1]}
        for qubit, up in above.items():
            out, sources, height = chosen[qubit]
            if out != _UNUSED:
                parents[qubit] = None if out == _MEASURED else up if out < 0 else below[qubit][out]
            offsets = _offsets(len(sources), qubit not in support)
            for index, child in enumerate(below[qubit]):
                table = tables[child]
                if index in sources:
                    chosen[child] = table.sends[height + offsets[sources.index(index)]][1]
                else:
                    chosen[child] = (table.takes[height] if index == out else table.cut)[1]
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
    below = [tables[child] for child in children]
    sends = table.sends
    takes = table.takes
    others = children if parent is None else [*children, parent]  # _PARENT indexes the last.
    of_cnots = [device.links[other, qubit].neg_log_fidelity for other in others]
    wait = 0.0 if relay else device.decay[qubit] * device.slot
    if relay:
        table.cut = (sum(child.cut[0] for child in below), (_UNUSED, (), 0))
    for out, sources, alone in _patterns(len(children), parent is not None, relay):
        slack = depth - len(sources) - relay
        if slack < 0:
            continue
        fixed = device.links[qubit, others[sources[-1]]].neg_log_fidelity if relay else 0.0
        for index in alone:
            fixed += below[index].cut[0]
        from_parent = 0
        inflows = []
        for source, offset in zip(sources, _offsets(len(sources), relay), strict=True):
            fixed += of_cnots[source]
            if source == _PARENT:
                from_parent = offset
            else:
                inflows.append((below[source].sends, offset))
        if out == _MEASURED:
            fixed += device.readout[qubit] + root_neg_log_fidelity
        elif out >= 0:
            inflows.append((below[out].takes, 0))
        for height in (0,) if out == _MEASURED else range(1, slack + 1):
            neg_log_fidelity = fixed + wait * (slack - height)
            for options, offset in inflows:
                neg_log_fidelity += options[height + offset][0]
            if out == _PARENT:
                if neg_log_fidelity < sends[height][0]:
                    sends[height] = (neg_log_fidelity, (out, sources, height))
            elif from_parent:
                if neg_log_fidelity < takes[height + from_parent][0]:
                    takes[height + from_parent] = (neg_log_fidelity, (out, sources, height))
            elif neg_log_fidelity < table.cut[0]:
                table.cut = (neg_log_fidelity, (out, sources, height))
    for height in range(1, depth):
        if takes[height][0] < takes[height + 1][0]:
            takes[height + 1] = takes[height]
        if sends[depth - height + 1][0] < sends[depth - height][0]:
            sends[depth - height] = sends[depth - height + 1]
    return table
