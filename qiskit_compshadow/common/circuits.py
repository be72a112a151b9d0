"""Questions about circuits that several stages ask."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CircuitInstruction,
    ClassicalRegister,
    Delay,
    Instruction,
    Parameter,
    ParameterExpression,
)
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager
from qiskit.utils import apply_prefix

from .arrays import Floats

REGISTER = "compshadow"
"""The classical register that the estimator reads. Its bit i is root i of the tail."""


def walk(
    circuit: QuantumCircuit, places: Sequence[int] | None = None
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...]]]:
    """Yield each instruction but barriers with its qubit indices, inside control flow too."""
    index = dict(zip(circuit.qubits, places or range(circuit.num_qubits), strict=True))
    for instruction in circuit.data:
        if instruction.name == "barrier":
            continue
        qubits = tuple(map(index.__getitem__, instruction.qubits))
        yield instruction, qubits
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from walk(block, qubits)


def replace_steps(
    circuit: QuantumCircuit,
    change: Callable[[CircuitInstruction], Instruction | QuantumCircuit | None],
) -> QuantumCircuit:
    """Replace each step for which `change` gives something, inside control flow too."""
    rewritten = circuit.copy_empty_like()
    for step in circuit.data:
        if step.is_control_flow():
            blocks = [replace_steps(block, change) for block in step.operation.blocks]
            rewritten.append(step.replace(operation=step.operation.replace_blocks(blocks)))
        elif (replacement := change(step)) is None:
            rewritten.append(step, copy=False)
        else:
            rewritten.compose(replacement, step.qubits, step.clbits, inplace=True)
    return rewritten


def first_foreign(circuit: QuantumCircuit, target: Target) -> str | None:
    """Describe the first instruction that `target` cannot run, if there is one."""
    checked = set()
    for instruction, qubits in walk(circuit):
        name = instruction.name
        if name == "store" or (name, qubits) in checked:
            continue
        if not target.instruction_supported(name, qubits):
            return f"{name} on qubits {qubits}"
        checked.add((name, qubits))
    return None


def translated(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit in the gates of `target`, on the same qubits and with nothing optimized."""
    if first_foreign(circuit, target) is None:
        return circuit
    native = generate_translation_passmanager(target).run(circuit)
    native.global_phase = 0
    return native


def final_measurements(circuit: QuantumCircuit) -> dict[int, tuple[int, int]]:
    """The qubit and the bit of each measurement that nothing comes after, by its position."""
    final = {}
    used = set[object]()
    for position, step in reversed(list(enumerate(circuit.data))):
        if step.name not in ("barrier", "delay"):
            wires = (*step.qubits, *step.clbits)
            if step.name == "measure" and used.isdisjoint(wires):
                final[position] = circuit.find_bit(wires[0]).index, circuit.find_bit(wires[1]).index
            elif step.name == "store":  # It may read any bit, and does not list which.
                used.update(circuit.clbits)
            used.update(wires)
    return final


def tested_bits(operation: Instruction) -> list[object]:
    """The bits and the variables that decide a branch of control flow."""
    test = getattr(operation, "condition", None) or getattr(operation, "target", None)
    if isinstance(test, expr.Expr):
        sources = [variable.var for variable in expr.iter_vars(test)]
    else:
        sources = [] if test is None else [test[0] if isinstance(test, tuple) else test]
    registers = (item if isinstance(item, ClassicalRegister) else [item] for item in sources)
    return [bit for register in registers for bit in register]


def measured_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubit that is finally measured into each classical bit."""
    source = {bit: qubit for qubit, bit in final_measurements(circuit).values()}
    return [source[bit] for bit in range(circuit.num_clbits)]


def delay_seconds(delay: Delay, dt: float | None) -> float | None:
    """The length of a delay, or None if it is a parameter or a stretch."""
    if not isinstance(delay.duration, int | float):
        return None
    if delay.unit == "dt":
        return delay.duration * (dt or 0.0)
    return apply_prefix(delay.duration, delay.unit)


def on_grid(delay: Delay, target: Target) -> Delay:
    """A fixed delay in dt, rounded so that the next gate starts where the device can start one."""
    if not target.dt or (seconds := delay_seconds(delay, target.dt)) is None:
        return delay
    grid = math.lcm(target.pulse_alignment, target.acquire_alignment)
    return Delay(grid * round(seconds / target.dt / grid), "dt")


def unused_name(name: str, parameters: Iterable[Parameter]) -> str:
    """`name`, lengthened until that of no parameter starts with it."""
    taken = [parameter.name for parameter in parameters]
    while any(other.startswith(name) for other in taken):
        name += "_"
    return name


def evaluate(angle: ParameterExpression | float, columns: Mapping[Parameter, Floats]) -> Floats:
    """An expression at each row of its parameters' values. A constant comes back once."""
    if isinstance(angle, Parameter):
        return columns[angle]
    if not isinstance(angle, ParameterExpression) or not angle.parameters:
        return np.array([float(angle)])
    parameters = list(angle.parameters)
    rows = list(zip(*(columns[parameter].tolist() for parameter in parameters), strict=True))
    values = {row: float(angle.bind(dict(zip(parameters, row, strict=True)))) for row in set(rows)}
    return np.array([values[row] for row in rows])


def by_parameter(circuit: QuantumCircuit, values: Floats) -> dict[Parameter, Floats]:
    """The column of `values` for each of the circuit's parameters."""
    return dict(zip(circuit.parameters, values.T, strict=True))
