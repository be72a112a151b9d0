"""Keeps delays true in QPY, in which circuits travel to IBM and are saved.

QPY reads every fixed delay back as so many dt, whatever its unit was, and it cannot read back one
that is swept.
"""

from collections.abc import Callable

from qiskit.circuit import CircuitInstruction, Delay, Instruction, QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.transpiler import Target

from ..common.circuits import on_grid, replace_steps, walk

_LABEL = "compshadow delay in "


def in_dt(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit with its fixed delays in dt, on the device's grid."""
    return _changed(circuit, loses_unit, lambda delay: on_grid(delay, target))


def loses_unit(step: CircuitInstruction) -> bool:
    """Whether it is a delay in seconds, or in a fraction of them."""
    return step.name == "delay" and step.operation.unit not in ("dt", "expr")


def disguise_delays(circuit: QuantumCircuit) -> QuantumCircuit:
    """Write each delay that QPY would spoil as a rotation by its length, labelled with its unit."""
    return _changed(
        circuit,
        lambda step: loses_unit(step) or (step.name == "delay" and step.is_parameterized()),
        lambda delay: RZGate(delay.duration, label=_LABEL + delay.unit),
    )


def reveal_delays(circuit: QuantumCircuit) -> QuantumCircuit:
    """Undo `disguise_delays`."""
    return _changed(
        circuit,
        lambda step: (step.label or "").startswith(_LABEL),
        lambda gate: Delay(gate.params[0], gate.label.removeprefix(_LABEL)),
    )


def _changed(
    circuit: QuantumCircuit,
    chosen: Callable[[CircuitInstruction], bool],
    change: Callable[[Instruction], Instruction],
) -> QuantumCircuit:
    """Change the chosen steps, inside control flow too. With none, it is the same circuit."""
    if not any(chosen(step) for step, _ in walk(circuit)):
        return circuit
    return replace_steps(circuit, lambda step: change(step.operation) if chosen(step) else None)
