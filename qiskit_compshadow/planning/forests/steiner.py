"""Forests with one root for each connected part of a term."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from ..device import Device

Adjacency = dict[int, list[int]]
"""An undirected forest: each qubit's neighbours."""


def steiner_trees(device: Device, terminals: Sequence[int], in_order: bool = False) -> Adjacency:
    """Join the terminals by cheap paths, as far as working couplers allow.

    Args:
        device: Gives the paths.
        terminals: The qubits to join.
        in_order: Join each terminal to the one before it, rather than the nearest first.
    """
    neg_log_fidelity, step = device.routes
    graph: Adjacency = {q: [] for q in terminals if not device.neighbours.get(q)}
    left = np.array([q for q in terminals if q not in graph], dtype=int)
    gap = np.full(len(left), np.inf)
    nearest = np.zeros(len(left), dtype=int)
    waiting = dict(enumerate(left.tolist()))
    while waiting:
        index = next(iter(waiting)) if in_order else min(waiting, key=gap.tolist().__getitem__)
        qubit = waiting.pop(index)
        if qubit in graph:
            continue
        goal = int(left[index - 1] if in_order else nearest[index])
        if in_order and np.isinf(neg_log_fidelity[goal, qubit]):
            goal = int(nearest[index])
        path = [qubit]
        graph[qubit] = []
        while np.isfinite(gap[index]):
            onward = int(step[goal, path[-1]])
            joined = onward in graph
            graph[path[-1]].append(onward)
            graph.setdefault(onward, []).append(path[-1])
            if joined:
                break
            path.append(onward)
        for added in path:
            distance = neg_log_fidelity[added, left]
            nearest[distance < gap] = added
            np.minimum(gap, distance, out=gap)
    return graph


def orient(graph: Adjacency, root: int) -> dict[int, int | None]:
    """The parent of each qubit in the tree that holds `root`, with parents listed first."""
    parents: dict[int, int | None] = {root: None}
    order = [root]
    for qubit in order:
        for other in graph[qubit]:
            if other not in parents:
                parents[other] = qubit
                order.append(other)
    return parents


def root_trees(
    device: Device,
    graph: Adjacency,
    support: Collection[int],
    root: int | None = None,
    allowed: Collection[int] | None = None,
) -> dict[int, int | None]:
    """Give each tree of `graph` its best root, which may lie a few relays outside it.

    Args:
        device: Gives the negative log fidelities.
        graph: Undirected trees.
        support: The qubits that are not relays.
        root: Use this root for the tree that holds it.
        allowed: Choose roots among these qubits only, where any can be reached.

    Returns:
        The parent of each qubit.
    """
    parents = {} if root is None else orient(graph, root)
    for start in graph:
        if start not in parents:
            waits = _waiting_neg_log_fidelity(device, orient(graph, start), support)
            path = _best_exit(device, waits, allowed)
            parents |= orient(graph, path[0])
            parents |= dict(zip(path, [*path[1:], None], strict=True))
    return parents


def _waiting_neg_log_fidelity(
    device: Device, parents: dict[int, int | None], support: Collection[int]
) -> dict[int, float]:
    """Estimate the idle negative log fidelity for each choice of root, up to a constant.

    On a line, the waits of all the qubits add up to their distances from the root.
    """
    below: defaultdict[int | None, float] = defaultdict(float)
    for qubit, parent in reversed(parents.items()):
        below[qubit] += device.decay[qubit] * device.slot * (qubit in support)
        below[parent] += below[qubit]
    waits: dict[int, float] = {}
    for qubit, parent in parents.items():
        waits[qubit] = 0.0 if parent is None else waits[parent] + below[None] - 2 * below[qubit]
    return waits


def _best_exit(
    device: Device, waits: dict[int, float], allowed: Collection[int] | None
) -> list[int]:
    """The path from a tree to the qubit that reads it best. It may be just that qubit."""
    inside = list(waits)
    if not device.neighbours.get(inside[0]):
        return inside
    neg_log_fidelity, step = device.routes
    exits = np.arange(len(neg_log_fidelity))
    if allowed is not None:
        reachable = [
            q
            for q in allowed
            if q < len(neg_log_fidelity) and np.isfinite(neg_log_fidelity[inside[0], q])
        ]
        exits = np.array(sorted(reachable)) if reachable else exits
    total = (
        2 * neg_log_fidelity[np.ix_(np.array(inside), exits)]
        + np.array(list(waits.values()))[:, None]
    )
    total += np.array(device.readout[: len(neg_log_fidelity)])[exits]
    row, column = np.unravel_index(np.argmin(total), total.shape)
    path = [int(exits[column])]
    while path[-1] not in waits:
        path.append(int(step[inside[row], path[-1]]))
    return path[::-1]
