"""The gates that a target reports as dead, and targets with other gates than their own.

A gate is dead if its reported error is at least `DEAD_ERROR`.
"""

from collections.abc import Callable, Collection

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import CXGate
from qiskit.transpiler import Target

from .circuits import walk

DEAD_ERROR = 0.5
"""From this error on, a step leaves no signal. IBM reports 1 where it cannot calibrate."""

PlacedName = tuple[str, tuple[int, ...]]
"""The name of a gate, and its qubits."""


def dead_gates(target: Target) -> set[PlacedName]:
    """Each gate whose reported error leaves no signal."""
    return {
        (name, qubits)
        for name in target.operation_names
        if isinstance(target.operation_from_name(name), Gate)
        for qubits, entry in target[name].items()
        if qubits and (getattr(entry, "error", None) or 0) >= DEAD_ERROR
    }


def dead_gates_before(
    circuit: QuantumCircuit, observed: Collection[int], dead: Collection[PlacedName]
) -> list[PlacedName]:
    """The dead gates of a circuit that can affect the `observed` qubits at its end, sorted.

    `dead` has the name and the qubits of each dead gate, as `dead_gates` gives them. The light cone
    is followed backwards from `observed`, and from every instruction that has classical bits.
    """
    if not dead:
        return []
    light_cone = set(observed)
    dead_in_cone = set[PlacedName]()
    for step, qubits in reversed(list(walk(circuit))):
        # Any measurement may reach the observed qubits, through a condition.
        if step.clbits or not light_cone.isdisjoint(qubits):
            light_cone.update(qubits)
            if (step.name, qubits) in dead:
                dead_in_cone.add((step.name, qubits))
    return sorted(dead_in_cone)


def working_target(target: Target) -> Target:
    """A copy of `target` without the multi-qubit gates that are dead or touch a dead qubit.

    A qubit is dead if one of its one-qubit gates is. One-qubit instructions are all kept.
    """
    dead = dead_gates(target)
    dead_qubits = {qubits[0] for _, qubits in dead if len(qubits) == 1}

    def works(name: str, qubits: tuple[int, ...] | None) -> bool:
        if qubits is None or len(qubits) == 1:
            return True
        return (name, qubits) not in dead and dead_qubits.isdisjoint(qubits)

    return filtered_target(target, works)


def two_qubit_gates(target: Target) -> list[str]:
    """The names of the target's gates on two qubits, in alphabetical order."""
    operations = {name: target.operation_from_name(name) for name in target.operation_names}
    return sorted(n for n, op in operations.items() if isinstance(op, Gate) and op.num_qubits == 2)


def native_name(target: Target, name: str) -> str:
    """`name`, or the target's first two-qubit gate if `name` is "cx" and the target has no CX."""
    lacks_cx = name == "cx" and name not in target
    return next(iter(two_qubit_gates(target)), name) if lacks_cx else name


def with_composed_cx(target: Target) -> Target:
    """Copy a target that has no CX, with a CX in place of its own two-qubit gates.

    The CX has the couplers, errors and durations of the gate that `native_name` gives for it.
    """
    replaced_names = two_qubit_gates(target)
    new_target = filtered_target(target, lambda name, _: name not in replaced_names)
    if replaced_names:
        new_target.add_instruction(CXGate(), dict(target[native_name(target, "cx")]))
    return new_target


def filtered_target(target: Target, keep: Callable[[str, tuple[int, ...] | None], bool]) -> Target:
    """Copy a target, with only the instructions for whose name and qubits `keep` is true.

    The qubits are None for an instruction that is allowed everywhere. Instructions that the target
    holds as a class, such as control flow, are always kept.
    """
    new_target = Target(
        num_qubits=target.num_qubits,
        dt=target.dt,
        qubit_properties=target.qubit_properties,
        **vars(target.timing_constraints()),
    )
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type):
            new_target.add_instruction(operation, name=name)
        elif entries := {q: entry for q, entry in target[name].items() if keep(name, q)}:
            new_target.add_instruction(operation, entries, name=name)
    return new_target
