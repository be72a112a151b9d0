"""Copies the user's circuit into the plain form that the later stages expect."""

from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit.circuit.library import Initialize
from qiskit.transpiler import Target

from ..common.circuits import final_measurements, on_grid, replace_steps
from ..common.custom_gates import with_true_names
from ..common.optional import is_instance
from ..private_api.aer import placed_error

_DROPPED = (
    "The circuit's final measurements were dropped, since the estimator adds its own. Leave them "
    "out to avoid this warning."
)


def plain_copy(circuit: QuantumCircuit, target: Target) -> tuple[QuantumCircuit, tuple[str, ...]]:
    """A copy with no final measurements and no names that could clash, and any warning of that."""
    plain = QuantumCircuit(QuantumRegister(circuit.num_qubits, "q"))
    plain.add_bits(circuit.clbits)
    for index, register in enumerate(circuit.cregs):
        plain.add_register(ClassicalRegister(name=f"user{index}", bits=list(register)))
    plain.compose(with_true_names(circuit, target), inplace=True)
    # Qiskit's remove_final_measurements also drops measurements that a later condition reads.
    dropped = False
    while plain.num_clbits and (final := final_measurements(plain)):
        dropped = True
        for position in sorted(final, reverse=True):
            del plain.data[position]
    if plain.num_clbits and not plain.num_vars and not any(step.clbits for step in plain.data):
        # Registers that are never written would only add to the size of every result.
        quantum = QuantumCircuit(*plain.qregs)
        for instruction in plain.data:
            quantum.append(instruction, copy=False)
        plain = quantum
    if "delay" in plain.count_ops():
        for position, step in enumerate(plain.data):
            if step.name == "delay":
                plain.data[position] = step.replace(on_grid(step.operation, target))
    if _holds_errors(plain):
        plain = replace_steps(plain, _lindblad_factors)
    plain.global_phase = 0
    return plain, (_DROPPED,) if dropped else ()


def _holds_errors(circuit: QuantumCircuit) -> bool:
    """Whether one of Aer's errors is placed in the circuit, or in any circuit within it."""
    unusual = (
        step for step in circuit.data if not (step.is_standard_gate() or step.is_directive())
    )
    for step in unusual:
        operation = step.operation
        inner = [operation.definition] if _is_sub_circuit(operation) else []
        inner += getattr(operation, "blocks", ())
        if step.name == "quantum_channel" or any(map(_holds_errors, inner)):
            return True
    return False


def _is_sub_circuit(operation: Any) -> bool:
    return type(operation) is Instruction and operation.definition is not None


def _lindblad_factors(step: CircuitInstruction) -> QuantumCircuit | None:
    """One of Aer's `PauliLindbladError`s, as an error for each generator on just its own qubits.

    Written out whole, an error on n qubits has up to 4^n Paulis.
    """
    if _is_sub_circuit(step.operation) and _holds_errors(step.operation.definition):
        return replace_steps(step.operation.definition, _lindblad_factors)
    error: Any = step.name == "quantum_channel" and placed_error(step.operation)
    if not is_instance(error, "qiskit_aer.noise", "PauliLindbladError"):
        return None
    factors = QuantumCircuit(len(step.qubits))
    for factor, qubits in error.subsystem_errors():
        factors.append(factor, qubits)
    return factors


def without_leading_resets(circuit: QuantumCircuit, keep_plain_resets: bool) -> QuantumCircuit:
    """The circuit, with no reset of a qubit that nothing has touched yet.

    That of an `initialize` always goes, in a sub-circuit too. With `keep_plain_resets`, one that
    the user wrote stays.
    """
    return _without_resets(circuit, set(range(circuit.num_qubits)), keep_plain_resets) or circuit


def _without_resets(
    circuit: QuantumCircuit, untouched: set[int], keep_plain_resets: bool
) -> QuantumCircuit | None:
    """The circuit less its resets of `untouched` qubits, or None if it has none.

    Each qubit that the circuit acts on is taken out of `untouched`.
    """
    rewritten = circuit.copy_empty_like()
    changed = False
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        fresh = {place for place, qubit in enumerate(qubits) if qubit in untouched}
        inside = None
        if fresh and step.name == "reset" and not keep_plain_resets:
            changed = True
            continue
        if fresh and not step.is_standard_gate():
            operation = step.operation
            is_sub_circuit = _is_sub_circuit(operation)
            if isinstance(operation, Initialize) or is_sub_circuit:
                keep = keep_plain_resets and is_sub_circuit
                inside = _without_resets(operation.definition, fresh, keep)
        if inside is None:
            rewritten.append(step, copy=False)
        else:
            rewritten.compose(inside, step.qubits, step.clbits, inplace=True)
            changed = True
        if step.name != "barrier":
            untouched.difference_update(qubits)
    return rewritten if changed else None
