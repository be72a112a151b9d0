"""Cuts the loops of a coupling graph, since the search for a forest works on trees.

A forest is disjoint trees of CNOTs that carry the parity of a term's qubits, its support, to the
measured qubits. A relay is a qubit outside the support that passes the parity on. Costs are
negative log fidelities: -ln f for a step that multiplies the signal by f.
"""

from collections.abc import Collection
from random import Random

from scipy.cluster.hierarchy import DisjointSet

from ..device import Device
from .partition import MAX_DEGREE
from .steiner import Adjacency


def around(device: Device, support: set[int], radius: int) -> set[int]:
    """The qubits within `radius` couplers of the support."""
    region = set(support)
    for _ in range(radius):
        region.update([other for q in region for other in device.neighbours.get(q, ())])
    return region


def span(
    device: Device,
    support: set[int],
    region: set[int],
    keep: Collection[tuple[int, int]] = (),
    draw: Random | None = None,
) -> Adjacency:
    """A cheap spanning forest of the region, of bounded degree, with no useless relays.

    Kruskal's algorithm takes the couplers from the cheapest up, and gives no qubit more than
    `MAX_DEGREE` neighbours. A relay at a leaf is then pruned, unless its readout is better than its
    neighbour's by more than the two CNOTs that it takes to get there.

    Args:
        device: Gives the couplers and the costs.
        support: The qubits whose parity is wanted.
        region: The qubits that may be used, the support included.
        keep: Couplers, in either direction, that cost nothing if `draw` is given.
        draw: If given, it multiplies each other coupler's cost by a log-normal random factor, so
            that the loops are cut elsewhere.

    Returns:
        The neighbours of each qubit that is left.
    """
    edges = []
    for a in sorted(region):
        for b in device.neighbours.get(a, ()):
            if a < b and b in region:
                relays = (a not in support) + (b not in support)  # Each takes a CNOT more.
                neg_log_fidelity = device.links[a, b].neg_log_fidelity * (1 + relays)
                if draw is not None:
                    neg_log_fidelity *= (
                        0 if (a, b) in keep or (b, a) in keep else draw.lognormvariate(0, 1)
                    )
                edges.append((neg_log_fidelity, a, b))
    graph: Adjacency = {q: [] for q in sorted(region)}
    components = DisjointSet(region)
    for _, a, b in sorted(edges):
        if max(len(graph[a]), len(graph[b])) < MAX_DEGREE and components.merge(a, b):
            graph[a].append(b)
            graph[b].append(a)
    leaves = sorted(region - support)
    for leaf in leaves:
        if len(graph.get(leaf, ())) == 1 and leaf not in support:
            [stem] = graph[leaf]
            if (
                device.readout[leaf] + 2 * device.links[stem, leaf].neg_log_fidelity
                >= device.readout[stem]
            ):
                del graph[leaf]
                graph[stem].remove(leaf)
                leaves.append(stem)
    return graph
