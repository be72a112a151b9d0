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
    """Whether `step` is a delay in seconds or a fraction of them, which QPY reads back as dt."""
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
    is_chosen: Callable[[CircuitInstruction], bool],
    change: Callable[[Instruction], Instruction],
) -> QuantumCircuit:
    """The circuit with `change` applied to each chosen instruction, inside control flow too.

    The input is not modified. If no instruction is chosen, the input itself is returned.
    """
    if not any(is_chosen(step) for step, _ in walk(circuit)):
        return circuit
    return replace_steps(circuit, lambda step: change(step.operation) if is_chosen(step) else None)
