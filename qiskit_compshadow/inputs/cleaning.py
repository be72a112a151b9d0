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
    """Copy the user's circuit, and put the copy into a standard form.

    The copy has one quantum register, "q", and classical registers whose names cannot clash with
    the estimator's. It has no final measurements and no global phase, and no classical bits if it
    uses none. Its delays are on the target's time grid, and each Aer `PauliLindbladError` is split
    into its generators.

    Returns:
        The copy, and a warning if final measurements were dropped.
    """
    plain = QuantumCircuit(QuantumRegister(circuit.num_qubits, "q"))
    plain.add_bits(circuit.clbits)
    for index, register in enumerate(circuit.cregs):
        plain.add_register(ClassicalRegister(name=f"user{index}", bits=list(register)))
    plain.compose(with_true_names(circuit, target), inplace=True)
    # Qiskit's remove_final_measurements also drops measurements that a later condition reads.
    dropped_measurements = False
    while plain.num_clbits and (final_positions := final_measurements(plain)):
        dropped_measurements = True
        for position in sorted(final_positions, reverse=True):
            del plain.data[position]
    if plain.num_clbits and not plain.num_vars and not any(step.clbits for step in plain.data):
        # Registers that are never written would only add to the size of every result.
        without_clbits = QuantumCircuit(*plain.qregs)
        for instruction in plain.data:
            without_clbits.append(instruction, copy=False)
        plain = without_clbits
    if "delay" in plain.count_ops():
        for position, step in enumerate(plain.data):
            if step.name == "delay":
                plain.data[position] = step.replace(on_grid(step.operation, target))
    if _holds_errors(plain):
        plain = replace_steps(plain, _lindblad_factors)
    plain.global_phase = 0
    return plain, (_DROPPED,) if dropped_measurements else ()


def _holds_errors(circuit: QuantumCircuit) -> bool:
    """Whether one of Aer's errors is placed in the circuit, or in any circuit within it."""
    nonstandard_steps = (
        step for step in circuit.data if not (step.is_standard_gate() or step.is_directive())
    )
    for step in nonstandard_steps:
        operation = step.operation
        inner_circuits = [operation.definition] if _is_sub_circuit(operation) else []
        inner_circuits += getattr(operation, "blocks", ())
        if step.name == "quantum_channel" or any(map(_holds_errors, inner_circuits)):
            return True
    return False


def _is_sub_circuit(operation: Any) -> bool:
    return type(operation) is Instruction and operation.definition is not None


def _lindblad_factors(step: CircuitInstruction) -> QuantumCircuit | None:
    """Split a step that is an Aer `PauliLindbladError` into one small error for each generator.

    Written out whole, an error on n qubits has up to 4^n Paulis.

    Returns:
        A circuit to put in the step's place, or None to keep the step. A sub-circuit that holds
        errors is replaced by its definition, with such errors split.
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
    """The circuit without its resets of qubits that nothing has touched yet, and so are in |0>.

    Such a reset inside an `initialize` always goes, in a sub-circuit too. With `keep_plain_resets`,
    a `reset` that the user wrote stays. If no reset goes, `circuit` itself is returned.
    """
    return _without_resets(circuit, set(range(circuit.num_qubits)), keep_plain_resets) or circuit


def _without_resets(
    circuit: QuantumCircuit, untouched: set[int], keep_plain_resets: bool
) -> QuantumCircuit | None:
    """A copy of `circuit` without its resets of `untouched` qubits, or None if none is removed.

    Args:
        circuit: The user's circuit, or the definition of a step in it. An `initialize` or a
            sub-circuit that loses a reset is replaced by what is left of its definition.
        untouched: The indices of the qubits that are still in |0>. Each qubit that the circuit acts
            on is removed from this set, in place.
        keep_plain_resets: Whether to remove only the resets inside an `initialize`.
    """
    rewritten = circuit.copy_empty_like()
    changed = False
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        untouched_places = {place for place, qubit in enumerate(qubits) if qubit in untouched}
        new_definition = None
        if untouched_places and step.name == "reset" and not keep_plain_resets:
            changed = True
            continue
        if untouched_places and not step.is_standard_gate():
            operation = step.operation
            is_sub_circuit = _is_sub_circuit(operation)
            if isinstance(operation, Initialize) or is_sub_circuit:
                keep_inner_resets = keep_plain_resets and is_sub_circuit
                new_definition = _without_resets(
                    operation.definition, untouched_places, keep_inner_resets
                )
        if new_definition is None:
            rewritten.append(step, copy=False)
        else:
            rewritten.compose(new_definition, step.qubits, step.clbits, inplace=True)
            changed = True
        if step.name != "barrier":
            untouched.difference_update(qubits)
    return rewritten if changed else None
