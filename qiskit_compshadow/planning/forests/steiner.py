"""Forests with one root for each connected part of a term.

A tree is CNOTs that leave the parity of some qubits, the support, on one measured qubit, its root.
Its other qubits are relays, which only pass the parity on. A forest is disjoint trees. Here the
qubits to be joined, the terminals, are first linked by an undirected Steiner tree, which is then
given a root. Costs are negative log fidelities: -ln f for a step that multiplies the signal by f.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from ..device import Device

Adjacency = dict[int, list[int]]
"""An undirected forest: each qubit's neighbours."""


def steiner_trees(device: Device, terminals: Sequence[int], in_order: bool = False) -> Adjacency:
    """Join the terminals by cheap paths, as far as working couplers allow.

    This is the shortest-path heuristic for Steiner trees: the terminal that is nearest to the trees
    so far is joined to them by its cheapest path. A terminal that no path reaches starts a new
    tree.

    Args:
        device: Gives the paths.
        terminals: The qubits to join.
        in_order: Join each terminal to the one before it, rather than the nearest first.

    Returns:
        The neighbours of each terminal, and of each qubit on the paths between them.
    """
    neg_log_fidelity, step = device.routes
    graph: Adjacency = {q: [] for q in terminals if not device.neighbours.get(q)}
    coupled_terminals = np.array([q for q in terminals if q not in graph], dtype=int)
    # For each of those terminals: the cost of its cheapest path to a tree, and where that ends.
    gap = np.full(len(coupled_terminals), np.inf)
    nearest_in_tree = np.zeros(len(coupled_terminals), dtype=int)
    waiting_terminals = dict(enumerate(coupled_terminals.tolist()))
    while waiting_terminals:
        index = (
            next(iter(waiting_terminals))
            if in_order
            else min(waiting_terminals, key=gap.tolist().__getitem__)
        )
        qubit = waiting_terminals.pop(index)
        if qubit in graph:
            continue
        destination = int(coupled_terminals[index - 1] if in_order else nearest_in_tree[index])
        if in_order and np.isinf(neg_log_fidelity[destination, qubit]):
            destination = int(nearest_in_tree[index])
        path = [qubit]
        graph[qubit] = []
        while np.isfinite(gap[index]):
            next_qubit = int(step[destination, path[-1]])
            meets_tree = next_qubit in graph
            graph[path[-1]].append(next_qubit)
            graph.setdefault(next_qubit, []).append(path[-1])
            if meets_tree:
                break
            path.append(next_qubit)
        for added_qubit in path:
            distance = neg_log_fidelity[added_qubit, coupled_terminals]
            nearest_in_tree[distance < gap] = added_qubit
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
    """Estimate what idling costs for each choice of root in one tree, up to a constant.

    On a line, the waits of all the qubits add up to their distances from the root. So the estimate
    is the sum, over the support, of a qubit's decay during one CNOT times its distance from the
    root.

    Args:
        device: Gives the decay rates and the duration of a CNOT.
        parents: The tree under any root, with parents listed first.
        support: The qubits that are not relays.

    Returns:
        For each qubit, the estimate with that qubit as root, less that with the present root.
    """
    subtree_decay: defaultdict[int | None, float] = defaultdict(float)
    for qubit, parent in reversed(parents.items()):
        subtree_decay[qubit] += device.decay[qubit] * device.slot * (qubit in support)
        subtree_decay[parent] += subtree_decay[qubit]
    # Moving the root from a parent to its child brings the child's subtree one step nearer, and
    # takes the rest one step away. `subtree_decay[None]` is that of the whole tree.
    waits: dict[int, float] = {}
    for qubit, parent in parents.items():
        waits[qubit] = (
            0.0
            if parent is None
            else waits[parent] + subtree_decay[None] - 2 * subtree_decay[qubit]
        )
    return waits


def _best_exit(
    device: Device, waits: dict[int, float], allowed: Collection[int] | None
) -> list[int]:
    """Find the best qubit to measure for one tree, and the path from the tree to that qubit.

    The cost of a choice is the wait for the qubit where the path leaves the tree, two CNOTs for
    each relay along the path, and the readout at its end.

    Args:
        device: Gives the paths and the readout costs.
        waits: For each qubit of the tree, the cost of idling if the parity is gathered there.
        allowed: The qubits that may be measured. Any may be, if this is None or none is in reach.

    Returns:
        A path whose first qubit alone is in the tree, and whose last is measured. It has one qubit
        if the best root is in the tree.
    """
    tree_qubits = list(waits)
    if not device.neighbours.get(tree_qubits[0]):
        return tree_qubits
    neg_log_fidelity, step = device.routes
    exits = np.arange(len(neg_log_fidelity))
    if allowed is not None:
        reachable_exits = [
            q
            for q in allowed
            if q < len(neg_log_fidelity) and np.isfinite(neg_log_fidelity[tree_qubits[0], q])
        ]
        exits = np.array(sorted(reachable_exits)) if reachable_exits else exits
    # Shape (tree qubits, exits).
    costs = (
        2 * neg_log_fidelity[np.ix_(np.array(tree_qubits), exits)]
        + np.array(list(waits.values()))[:, None]
    )
    costs += np.array(device.readout[: len(neg_log_fidelity)])[exits]
    row, column = np.unravel_index(np.argmin(costs), costs.shape)
    path = [int(exits[column])]
    while path[-1] not in waits:
        path.append(int(step[tree_qubits[row], path[-1]]))
    return path[::-1]
