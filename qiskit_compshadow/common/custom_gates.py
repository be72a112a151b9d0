"""Keeps a user's own gate from passing for a standard one of the same name.

Qiskit's transpiler, Aer and IBM's devices all know a gate by its name alone. So a sub-circuit that
is called "x" would be run as an X, whatever it holds.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from qiskit.circuit import CircuitInstruction, ControlledGate, Gate, Instruction, QuantumCircuit
from qiskit.circuit import library as gates
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from .circuits import replace_steps

_SUB_CIRCUITS = (Gate, Instruction, ControlledGate)
"""The classes that `to_gate`, `to_instruction` and `control` give. Only a definition says what
one of these does."""
_MULTI_QUBIT_NAMES = (
    "barrier", "clifford", "diagonal", "initialize", "kraus", "mcx", "multiplexer", "pauli",
    "permutation", "qft", "state_preparation", "store", "unitary",
)  # fmt: skip
"""Qiskit or Aer gives these a meaning, though they are in no table of standard gates."""


def with_true_names(circuit: QuantumCircuit, target: Target | None = None) -> QuantumCircuit:
    """An equal circuit in which no custom gate has a reserved name, at any depth of nesting.

    The reserved names are those of Qiskit's and Aer's own instructions, and those in `target`. A
    custom gate with such a name becomes the standard gate if it equals that gate, and otherwise is
    replaced by its definition. If nothing needs replacing, `circuit` itself is returned.
    """
    owners: dict[str, Any] = dict.fromkeys(_MULTI_QUBIT_NAMES)
    if target is not None:
        owners |= {name: target.operation_from_name(name) for name in target.operation_names}
    mended = _mended(circuit, owners | _standard_gates())
    return circuit if mended is None else mended


@cache
def _standard_gates() -> dict[str, Any]:
    return gates.get_standard_gate_name_mapping()


def _mended(circuit: QuantumCircuit, owners: Mapping[str, Any]) -> QuantumCircuit | None:
    """The circuit with each misnamed gate replaced, or None if it has none.

    `owners` maps each reserved name to the operation that rightly has it, or to None.
    """
    if all(step.is_standard_gate() or step.is_directive() for step in circuit.data):
        return None
    changed = False

    def mend(step: CircuitInstruction) -> Instruction | QuantumCircuit | None:
        nonlocal changed
        replacement = None if step.is_standard_gate() else _replacement(step.operation, owners)
        changed |= replacement is not None
        return replacement

    new_circuit = replace_steps(circuit, mend)
    return new_circuit if changed else None


def _replacement(operation: Any, owners: Mapping[str, Any]) -> Instruction | QuantumCircuit | None:
    """What to put in place of `operation` so that its name cannot mislead, or None to keep it.

    An operation is kept if it is of a library's own class, or is the rightful owner of its name, or
    has no definition. Otherwise, under a reserved name, it becomes the equal standard gate or else
    its own definition. Under any other name it is replaced only if its definition has a misnamed
    gate.

    Args:
        operation: The operation to check.
        owners: For each reserved name, the operation that rightly has it, or None if no single
            operation does.
    """
    module = getattr(operation, "base_class", type(operation)).__module__
    from_a_library = module.partition(".")[0] in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")
    if from_a_library and type(operation) not in _SUB_CIRCUITS:
        return None
    owner: Any = owners.get(operation.name)
    same_class = isinstance(owner, Instruction) and isinstance(operation, owner.base_class)
    if same_class and (
        type(owner) not in _SUB_CIRCUITS or operation.definition == owner.definition
    ):
        return None
    if (definition := getattr(operation, "definition", None)) is None:
        return None
    if operation.name not in owners:
        return _mended(definition, owners)
    if (twin := _standard_twin(operation, owner)) is not None:
        return twin
    mended = _mended(definition, owners)
    return definition if mended is None else mended


def _standard_twin(operation: Instruction, owner: Any) -> Gate | None:
    """The standard gate that `operation` is named after, if they are equal up to a phase.

    A gate that was read from OpenQASM can be such a twin. `owner` is the operation that rightly has
    the name. The result is None if the two differ, or cannot be compared.
    """
    if not isinstance(owner, Gate) or owner.name not in _standard_gates():
        return None
    if (operation.num_qubits, len(operation.params)) != (owner.num_qubits, len(owner.params)):
        return None
    try:
        twin = owner.base_class(*operation.params, label=operation.label)
        return twin if Operator(twin).equiv(Operator(operation.definition)) else None
    except (QiskitError, TypeError):  # It has parameters, or is not unitary.
        return None
