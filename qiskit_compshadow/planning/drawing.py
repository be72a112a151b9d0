"""Draws a forest on a coupling map."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from .device import Device


def draw_forest(
    device: Device,
    support: Sequence[int],
    measured: Sequence[int],
    cnots: Sequence[tuple[int, int]],
    ax: Axes | None,
) -> Axes:
    """Draw each CNOT as an arrow, over the couplers of the device."""
    if ax is None:
        _, ax = plt.subplots(figsize=(9, 7), layout="constrained")
    arrows = list({frozenset(pair): pair for pair in cnots}.values())  # A relay's last counts.
    used = {*support, *(qubit for pair in arrows for qubit in pair)}
    coupling = None if device.all_to_all else device.target.build_coupling_map()
    couplers = arrows if coupling is None else list(coupling.get_edges())
    qubits = sorted(used) if coupling is None else list(range(device.num_qubits))
    place = dict(zip(qubits, _positions(qubits, couplers), strict=True))
    for working, style in ((True, "solid"), (False, "dotted")):
        pairs = [p for p in couplers if (coupling is None or p in device.links) == working]
        lines = [np.array([place[a], place[b]]) for a, b in pairs]
        ax.add_collection(LineCollection(lines, colors="0.8", linestyles=style, zorder=0))
    size = float(np.clip(24000 / len(qubits), 130, 420))
    for label, members, colour in (
        ("measured", set(measured), "#f08a4b"),
        ("folded", set(support).difference(measured), "#8fc1e8"),
        ("relay", used.difference(support, measured), "#b7dfa4"),
        ("unused", set(qubits) - used, "0.93"),
    ):
        if members:
            points = np.array([place[qubit] for qubit in sorted(members)])
            ax.scatter(points[:, 0], points[:, 1], s=size, c=colour, label=label, zorder=1)
    for qubit, (x, y) in place.items():
        ax.text(x, y, str(qubit), ha="center", va="center", fontsize=size**0.5 / 2.1)
    gap = size**0.5 / 2 - 1
    arrow = {"arrowstyle": "-|>", "color": "0.1", "shrinkA": gap, "shrinkB": gap}
    for control, target in arrows:
        ax.annotate("", tuple(place[target]), tuple(place[control]), arrowprops=arrow)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.05)
    ax.set_axis_off()
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    return ax


def _positions(qubits: Sequence[int], couplers: Sequence[tuple[int, int]]) -> NDArray[np.float64]:
    """Points whose distances follow those in the graph, by stress majorisation."""
    size = len(qubits)
    index = {qubit: place for place, qubit in enumerate(qubits)}
    if size < 3:
        return np.eye(size, 2)
    adjacency = np.zeros((size, size))
    for a, b in couplers:
        adjacency[index[a], index[b]] = 1
    wanted = shortest_path(adjacency, directed=False)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ wanted**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        actual = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(size)
        pull = weights * wanted / actual
        points = solve @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return points
