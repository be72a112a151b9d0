"""Finds separate regions of a chip on which one native circuit can run as it is.

A placement maps each qubit of the circuit to a physical qubit, so that each of its gates exists and
works there. Two regions are separate if no coupler joins them, which leaves a free qubit between.
Errors are negative log fidelities, which add.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..common.arrays import TINY, Floats, Indices
from ..common.circuits import walk
from ..common.targets import DEAD_ERROR

_MOST_PLACEMENTS = 20_000
_MOST_SEARCH_STEPS = 2_000_000
"""In one search, which then takes under a second. A line of 8 has about 3,000 placements on a
Heron. If a search is cut short, another follows in what its regions leave of the chip."""

_PACKINGS = 24
_SHUFFLING = 0.1
"""So many greedy packings are tried, each with its preferences shuffled by this relative amount."""
_CROWDING_POWER = 3
"""On the qubits that a region blocks. With less, good regions in the middle crowd out the rest."""

_HALF_WORTH = 2.0
"""A region counts for about half if it has so many times the errors of the circuit's own."""
_LEAST_ERROR = 0.01
"""Regions are compared as if each had this much more, as differences far below it do not matter."""
_NEGLIGIBLE_ERROR = 1e-4
"""It keeps a ratio finite where the gates report no errors."""

_Steps = dict[tuple[str, tuple[int, ...]], int]
"""How often each instruction comes, by its name and its places in a region."""


class Region(NamedTuple):
    """One placement of a circuit.

    Attributes:
        qubits: The physical place of each qubit that the circuit uses, in their ascending order.
        gate_error: The sum of the reported errors of its gates there.
    """

    qubits: tuple[int, ...]
    gate_error: float


def find_regions(
    circuit: QuantumCircuit, observed: Collection[int], target: Target
) -> list[Region]:
    """As many good, separate regions as are found. The circuit's own is first, and then the best.

    Args:
        circuit: A native circuit with no control flow.
        observed: The qubits that will be measured.
        target: The device.
    """
    pattern = _Pattern(circuit, observed, target)
    own = np.array([pattern.qubits])
    chosen = [own[0]]
    if (coupling := target.build_coupling_map()) is None:
        chosen += _on_spare_qubits(pattern, target.num_qubits or 0)
    else:
        chip = coupling.graph.to_undirected(multigraph=False)
        for qubit in chip.node_indices():
            chip[qubit] = qubit  # A subgraph renumbers its nodes, but keeps what they hold.
        own_error = float(pattern.errors(own).sum())
        while placements := _packed(pattern, chip, chosen, own_error):
            chosen += placements
    gate_errors = np.nan_to_num(pattern.errors(np.array(chosen))[:, 0], posinf=1 / TINY)
    pairs = zip(chosen, gate_errors.tolist(), strict=True)
    first, *others = (Region(tuple(qubits.tolist()), error) for qubits, error in pairs)
    return [first, *sorted(others, key=lambda region: region.gate_error)]


def error_ratios(regions: Sequence[Region]) -> Floats:
    """The gate error of each region, over that of the first."""
    errors = np.array([region.gate_error for region in regions]) + _NEGLIGIBLE_ERROR
    return errors / errors[0]


class _Pattern:
    """What a circuit needs of a region.

    Attributes:
        qubits: Those that it uses or that are observed, in ascending order.
        graph: Has a node for each of `qubits`, and an edge for each pair that shares a gate.
    """

    def __init__(self, circuit: QuantumCircuit, observed: Collection[int], target: Target) -> None:
        steps = Counter((step.name, on) for step, on in walk(circuit) if step.name != "delay")
        self.qubits = sorted({*observed, *(qubit for _, on in steps for qubit in on)})
        place = {qubit: index for index, qubit in enumerate(self.qubits)}
        self._gates: _Steps = {
            (name, tuple(map(place.__getitem__, on))): count
            for (name, on), count in steps.items()
            if on
        }
        # The change of basis needs a working pulse on each qubit that is read.
        reading = [name for name in ("measure", "sx") if name in target]
        self._readouts: _Steps = {(name, (place[q],)): 1 for name in reading for q in observed}
        self._target = target
        self._tables: dict[tuple[str, int], Floats] = {}
        self.graph = rx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(self.qubits)
        self.graph.add_edges_from_no_data([(on[0], on[1]) for _, on in self._gates if len(on) > 1])

    def errors(self, placements: Indices) -> Floats:
        """Shape (placements, 2): the error of the gates and that of the readout, or inf if dead."""
        totals = np.zeros((len(placements), 2))
        for column, steps in enumerate((self._gates, self._readouts)):
            for (name, on), count in steps.items():
                totals[:, column] += count * self._errors_of(name, placements[:, on])
        return totals

    def _errors_of(self, name: str, places: Indices) -> Floats:
        """The error of one instruction at each row of `places`. Inf where it is lacking or dead."""
        entries = self._target[name]
        if None in entries:
            return np.zeros(len(places))
        if (key := (name, places.shape[1])) not in self._tables:
            table = self._tables[key] = np.full([self._target.num_qubits] * key[1], np.inf)
            for on, properties in entries.items():
                error = np.nan_to_num(getattr(properties, "error", None) or 0.0)
                table[on] = -np.log1p(-error) if error < DEAD_ERROR else np.inf
        return self._tables[key][tuple(places.T)]


def _on_spare_qubits(pattern: _Pattern, num_qubits: int) -> Iterator[Indices]:
    """Yield the placements on a device that couples every pair, which is any free qubits."""
    size = len(pattern.qubits)
    spare = np.setdiff1d(np.arange(num_qubits), pattern.qubits)
    placements = spare[: len(spare) // size * size].reshape(-1, size)
    yield from placements[np.isfinite(pattern.errors(placements).sum(axis=1))]


def _packed(
    pattern: _Pattern, chip: rx.PyGraph, taken: Sequence[Indices], own_error: float
) -> list[Indices]:
    """The best of a few packings of what the `taken` placements leave of the `chip`."""
    touching = rx.adjacency_matrix(chip).astype(bool) | np.eye(len(chip), dtype=bool)
    is_free = ~touching[np.concatenate(taken)].any(axis=0)
    placements = _placements(pattern, chip, np.flatnonzero(is_free))
    errors = pattern.errors(placements).sum(axis=1)
    # Of the placements on one set of qubits, only the best that works is kept.
    order = np.argsort(errors)[: np.isfinite(errors).sum()]
    _, firsts = np.unique(np.sort(placements[order], axis=1), axis=0, return_index=True)
    placements = placements[order[firsts]]
    reference_error = own_error if np.isfinite(own_error) else errors.min(initial=np.inf)
    ratios = (errors[order[firsts]] + _LEAST_ERROR) / (reference_error + _LEAST_ERROR)
    worths = 1 / (1 + (ratios / _HALF_WORTH) ** 4)
    blocked = touching[placements].any(axis=1)
    rng = np.random.default_rng(0)  # Fixed, so that a loop stays on the same qubits.
    packings = [_greedy(placements, blocked, is_free, worths, rng) for _ in range(_PACKINGS)]
    return list(placements[max(packings, key=lambda packing: worths[packing].sum())])


def _placements(pattern: _Pattern, chip: rx.PyGraph, free_qubits: Indices) -> Indices:
    """Shape (placements, the pattern's qubits): ways to put its graph on the free qubits."""
    size = len(pattern.qubits)
    free_chip = chip.subgraph(free_qubits.tolist())
    physical = np.array(free_chip.nodes(), dtype=np.intp)
    mappings = rx.vf2_mapping(
        free_chip,
        pattern.graph,
        subgraph=True,
        induced=False,
        id_order=False,
        call_limit=_MOST_SEARCH_STEPS,
    )
    found = [
        (list(each.keys()), list(each.values())) for each in islice(mappings, _MOST_PLACEMENTS)
    ]
    nodes, places = np.array(found, dtype=np.intp).reshape(-1, 2, size).swapaxes(0, 1)
    return physical[np.take_along_axis(nodes, places.argsort(axis=1), axis=1)]


def _greedy(
    placements: Indices,
    blocked: np.ndarray,
    is_free: np.ndarray,
    worths: Floats,
    rng: np.random.Generator,
) -> list[int]:
    """The indices of separate placements. Each is worth most for the free qubits that it blocks.

    Args:
        placements: The qubits of each.
        blocked: Shape (placements, the chip's qubits): its qubits and their neighbours.
        is_free: Which of the chip's qubits may be used.
        worths: What each placement counts for.
        rng: Shuffles the preferences.
    """
    preferences = worths * rng.lognormal(0, _SHUFFLING, len(worths))
    remaining = np.arange(len(placements))
    packing = []
    while len(remaining):
        costs = (blocked[remaining] & is_free).sum(axis=1)
        packing.append(int(remaining[(preferences[remaining] / costs**_CROWDING_POWER).argmax()]))
        is_free = is_free & ~blocked[packing[-1]]
        remaining = remaining[is_free[placements[remaining]].all(axis=1)]
    return packing
