"""Reads the user's `layer_noise_model`, and fits circuits to its layers.

The noise that is cancelled must be that of the gates which are sent. So a circuit is cut into the
layers that the model has, and each CZ runs in the direction that the model gives it.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import Target

from ..common.arrays import Bytes
from ..private_api.qiskit import place_in_register
from .layers import CLIFFORD_ENTANGLERS, PlacedStep, cut_into_layers, has_matrix
from .learning_circuits import through_layer
from .models import LayerGate, LayerNoise, UniqueLayer, layer_gates
from .paulis import LETTERS

_MOST_DEAD_ENDS = 1000
"""In the search for a cut. The largest layer that fits is nearly always the right one."""

Gates = tuple[LayerGate, ...]


class GivenLayer(NamedTuple):
    """One entry of the model.

    Attributes:
        gates: Its entanglers, in ascending order.
        qubits: The physical qubits of `noise`, in ascending order.
        noise: As the user gave it.
        before_gates: Whether that noise acts before the gates, or else after them.
    """

    gates: Gates
    qubits: tuple[int, ...]
    noise: PauliLindbladMap
    before_gates: bool


def read_model(
    model: Iterable[tuple[CircuitInstruction, PauliLindbladMap]], circuits: Sequence[QuantumCircuit]
) -> list[GivenLayer]:
    """The layers of `model`. Its boxes may be on the qubits of any of the user's `circuits`."""
    layers = []
    for box, noise in model:
        qubits = _physical_qubits(box.qubits, circuits)
        place = dict(zip(box.operation.body.qubits, qubits, strict=True))
        entanglers = (
            PlacedStep(step, tuple(place[qubit] for qubit in step.qubits))
            for step in box.operation.body.data
            if len(step.qubits) == 2 and step.name != "barrier"
        )
        sites = (getattr(note, "site", None) for note in box.operation.annotations)
        before_gates = any(site == "before" for site in sites)
        layers.append(
            GivenLayer(layer_gates(entanglers), tuple(sorted(qubits)), noise, before_gates)
        )
    return layers


def _physical_qubits(qubits: Sequence[Qubit], circuits: Sequence[QuantumCircuit]) -> list[int]:
    """A box comes without its circuit. If that is not at hand, it must have had one register."""
    for circuit in circuits:
        if set(circuit.qubits).issuperset(qubits):
            return [circuit.find_bit(qubit).index for qubit in qubits]
    registers, indices = zip(*map(place_in_register, qubits), strict=True)
    if None in indices or len(set(registers)) > 1:
        raise ValueError(
            "A layer of resilience.layer_noise_model is on qubits of a circuit that is in none of "
            "these pubs. Take the layers from estimator.find_unique_layers(pubs)."
        )
    return list(indices)


def given_noise(layer: UniqueLayer, model: Sequence[GivenLayer]) -> LayerNoise:
    """The noise just after `layer`, by the entry of the model that has its gates.

    Runtime's first layers twirl fewer qubits than its later ones, so the same gates may have
    several entries. The one that has most of the layer's qubits is taken.
    """
    entries = [entry for entry in model if _undirected(entry.gates) == _undirected(layer.gates)]
    if not entries:
        gates = ", ".join(f"{gate.name} on {gate.qubits}" for gate in layer.gates)
        raise ValueError(
            f"resilience.layer_noise_model has no layer of just these gates: {gates}. Give a map "
            "for each of estimator.find_unique_layers(pubs), or leave the option out to have the "
            "noise learned."
        )

    def mismatch(entry: GivenLayer) -> tuple[bool, int]:
        return entry.gates != layer.gates, len(set(entry.qubits) ^ set(layer.qubits))

    entry = min(entries, key=mismatch)
    terms = [term for term in entry.noise.to_sparse_list() if term[0] and term[2]]
    terms = terms or [("Z", [0], 0.0)]
    generators = np.zeros((entry.qubits[-1] + 1, len(terms)), dtype=np.uint8)
    for column, (label, indices, _) in enumerate(terms):
        generators[np.take(entry.qubits, indices), column] = list(map(LETTERS.index, label))
    if entry.before_gates:
        generators, _ = through_layer(layer, generators)
    rates = np.array([rate for *_, rate in terms])
    return LayerNoise(layer, *_sparse(generators), rates, given=True)


def _sparse(generators: Bytes) -> tuple[np.ndarray, Bytes]:
    """The qubits and the letters of each column, padded with identities to one length."""
    largest_weight = (generators > 0).sum(axis=0).max()
    qubits = np.argsort(generators == 0, axis=0, kind="stable")[:largest_weight]
    return qubits.T, np.take_along_axis(generators, qubits, axis=0).T


def _undirected(gates: Iterable[LayerGate]) -> frozenset[LayerGate]:
    """A CZ is the same gate in both directions."""
    return frozenset(
        gate._replace(qubits=tuple(sorted(gate.qubits))) if gate.name == "cz" else gate
        for gate in gates
    )


def cut_as_given(circuit: QuantumCircuit, given: Sequence[Gates], target: Target) -> QuantumCircuit:
    """An equal circuit whose layers are all among `given`, or `circuit` if none is found."""
    layers = cut_into_layers(circuit)
    if all(layer_gates(layer.entanglers) in given for layer in layers[:-1]):
        return circuit
    queues: defaultdict[int, deque[Any]] = defaultdict(deque)
    gates_on: defaultdict[int, list[LayerGate]] = defaultdict(list)
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        if step.name in CLIFFORD_ENTANGLERS:
            for qubit in qubits:
                queues[qubit].append(step)
                gates_on[qubit].append(LayerGate(qubits, step.name, step.label or ""))
        elif len(qubits) == 1 and has_matrix(step):
            queues[qubits[0]].append(step)
        elif step.name != "barrier":
            return circuit
    sequence = _find_sequence(gates_on, given)
    if sequence is None:
        return circuit
    cut = circuit.copy_empty_like()
    for gates in sequence:
        for gate in gates:
            for qubit in gate.qubits:
                while len((step := queues[qubit].popleft()).qubits) == 1:
                    cut.append(step)
            runs = target.instruction_supported(gate.name, gate.qubits)
            cut.append(step.operation, gate.qubits if runs else step.qubits)
        cut.barrier()
    for steps in queues.values():
        for step in steps:
            cut.append(step)
    return cut


def _find_sequence(
    gates_on: dict[int, list[LayerGate]], given: Sequence[Gates]
) -> list[Gates] | None:
    """Layers of `given` that give each qubit its entanglers in order, by a depth-first search."""
    done: defaultdict[int, int] = defaultdict(int)

    def next_layers() -> Iterator[Gates]:
        upcoming = {q: gates[done[q]] for q, gates in gates_on.items() if done[q] < len(gates)}
        ready = {g for g in upcoming.values() if all(upcoming.get(q) == g for q in g.qubits)}
        either_way = _undirected(ready)
        fitting = [gates for gates in given if gates and _undirected(gates) <= either_way]
        return iter(sorted(fitting, key=lambda gates: (-len(gates), not ready.issuperset(gates))))

    def advance(gates: Gates, by: int) -> None:
        for qubit in (qubit for gate in gates for qubit in gate.qubits):
            done[qubit] += by

    sequence: list[Gates] = []
    choices = [next_layers()]
    dead_ends = 0
    while any(done[qubit] < len(gates) for qubit, gates in gates_on.items()):
        if (gates := next(choices[-1], None)) is not None:
            sequence.append(gates)
            advance(gates, 1)
            choices.append(next_layers())
            continue
        dead_ends += 1
        if not sequence or dead_ends > _MOST_DEAD_ENDS:
            return None
        advance(sequence.pop(), -1)
        choices.pop()
    return sequence
