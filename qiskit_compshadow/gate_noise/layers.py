"""Cuts a circuit into layers of two-qubit gates, each as early as it can be."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, QuantumCircuit

CLIFFORD_ENTANGLERS = ("cx", "cz", "ecr")
"""Each is its own inverse, and can be twirled over all Paulis."""

ENTANGLERS = (*CLIFFORD_ENTANGLERS, "rzz")


class PlacedStep(NamedTuple):
    """An instruction, with the indices of its qubits."""

    step: CircuitInstruction
    qubits: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Layer:
    """Three parts, in this order. The last layer of a circuit has no entanglers.

    Attributes:
        others: Whatever cannot be twirled, such as delays and resets, with the one-qubit gates
            that come before it.
        rotations: For each qubit that has any, its one-qubit gates.
        entanglers: On different qubits.
    """

    others: list[PlacedStep] = field(default_factory=list)
    rotations: dict[int, list[CircuitInstruction]] = field(default_factory=dict)
    entanglers: list[PlacedStep] = field(default_factory=list)

    @property
    def entangled(self) -> set[int]:
        """The qubits of its entanglers."""
        return {qubit for gate in self.entanglers for qubit in gate.qubits}


def cut_into_layers(circuit: QuantumCircuit) -> list[Layer]:
    """A barrier holds entanglers back, and lets one-qubit gates through to the next entangler."""
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    layers: defaultdict[int, Layer] = defaultdict(Layer)
    depth: defaultdict[object, int] = defaultdict(int)
    waiting: dict[int, list[CircuitInstruction]] = {}
    for step in circuit.data:
        qubits = tuple(map(index.__getitem__, step.qubits))
        if len(qubits) == 1 and has_matrix(step):
            waiting.setdefault(qubits[0], []).append(step)
            continue
        wires = (*qubits, *step.clbits)
        level = max(map(depth.__getitem__, wires), default=0)
        entangles = step.name in ENTANGLERS
        depth.update(dict.fromkeys(wires, level + entangles))
        if step.name == "barrier" or (not qubits and has_matrix(step)):
            continue
        layer = layers[level]
        before = {q: waiting.pop(q) for q in qubits if q in waiting}
        if entangles:
            layer.rotations.update(before)
            layer.entanglers.append(PlacedStep(step, qubits))
        else:
            layer.others.extend(PlacedStep(gate, (q,)) for q in before for gate in before[q])
            layer.others.append(PlacedStep(step, qubits))
    last = max(depth.values(), default=0)
    layers[last].rotations.update(waiting)
    return [layers[level] for level in range(last + 1)]


def has_matrix(step: CircuitInstruction) -> bool:
    """Whether it is a gate whose matrix is known once its parameters are."""
    return step.is_standard_gate() or step.name == "unitary"


def twirled_qubits(
    layers: list[Layer], strategy: str, width: int, spectators: frozenset[int] = frozenset()
) -> list[tuple[int, ...]]:
    """For each layer but the last, the qubits that one of Runtime's strategies twirls.

    The `spectators` count as qubits of the circuit, though no entangler may act on them.
    """
    chosen = [layer.entangled for layer in layers[:-1]]
    if strategy == "active-accum":
        chosen = list(accumulate(chosen, lambda before, now: before | now))
    elif strategy == "active-circuit":
        chosen = [set(spectators).union(*chosen)] * len(chosen)
    elif strategy == "all":
        chosen = [set(range(width))] * len(chosen)
    return [tuple(sorted(qubits)) for qubits in chosen]
