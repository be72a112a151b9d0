"""Keeps the transpiler's hands off the gates that a hand-written noise model makes noisy.

The transpiler knows nothing of an Aer model. It would drop an `id`, merge two pulses or lose a
label, and the noise would go with them. So each gate that needs no translation is swapped for a
stand-in that the transpiler can place but cannot see into, and is swapped back afterwards. So is
an error that is placed in the circuit, which the transpiler would write out as a huge matrix.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import cache
from typing import Any, NamedTuple

from qiskit.circuit import CircuitInstruction, Gate, Instruction, QuantumCircuit
from qiskit.transpiler import Target

from ..common.circuits import replace_steps, walk
from ..noise_models.aer_errors import quantum_errors

_STAND_IN = "compshadow_kept_"
_PLACED_ERROR = "quantum_channel"


class HiddenGates(NamedTuple):
    """A circuit with stand-ins. The label of each is the index of its gate in `gates`."""

    circuit: QuantumCircuit
    gates: tuple[Instruction, ...]


def hide_noisy_gates(
    circuit: QuantumCircuit, model: Any, target: Target
) -> tuple[HiddenGates, list[str]]:
    """Swap each gate whose noise transpiling could change for an opaque stand-in.

    Where the target reports errors of its own, the gates that it reports them for are left to the
    transpiler, except `id`. Where it reports none and the model makes any gate noisy, the other
    native gates are hidden too. Only gates that Aer can run are hidden, and on a device with a
    coupling map only those on one or two qubits.

    Args:
        circuit: The circuit to transpile. It is not changed.
        model: The user's Aer noise model, or None.
        target: The gates that the circuit will be transpiled into.

    Returns:
        The circuit with its stand-ins and the gates that they replace, and a list of at most one
        warning. The warning names the noisy gates that could not be hidden, whose errors are lost.
    """
    noisy_labels = {label for label, _ in quantum_errors(model)}
    other_native_names = set[str]()
    if any(_reports_errors(target, name) for name in target.operation_names):
        # Its gates are transpiled as on that device. An `id` is written only for its noise.
        noisy_labels = {
            name for name in noisy_labels if name == "id" or not _reports_errors(target, name)
        }
    elif noisy_labels:
        # The other native gates are hidden too, or they might be rewritten as noisy ones.
        other_native_names = set(target.operation_names)
    if not noisy_labels and all(step.name != _PLACED_ERROR for step, _ in walk(circuit)):
        return HiddenGates(circuit, ()), []
    gates: list[Instruction] = []
    lost_labels: set[str] = set()
    has_coupling_map = target.build_coupling_map() is not None

    def hide(step: CircuitInstruction) -> Instruction | QuantumCircuit | None:
        """A stand-in for a step that is to be hidden, or a sub-circuit with its own steps hidden.

        A step that the transpiler may rewrite gives None. Each hidden gate is added to `gates`, and
        the label of each noisy gate that cannot be hidden to `lost_labels`.
        """
        gate = step.operation
        is_noisy = isinstance(gate, Gate) and not noisy_labels.isdisjoint((step.name, step.label))
        if step.name == _PLACED_ERROR:
            should_hide = "kraus" in target  # Only a simulator, which takes channels, can run it.
        else:
            stays_noiseless = isinstance(gate, Gate) and step.name in other_native_names
            should_hide = (is_noisy or stays_noiseless) and step.name in _aers_gates()
        can_be_placed = gate.num_qubits <= 2 or not has_coupling_map
        if should_hide and can_be_placed:
            gates.append(gate)
            return _stand_in(gate.num_qubits, str(len(gates) - 1))
        if is_noisy:
            lost_labels.add(step.label or step.name)
        if type(gate) in (Gate, Instruction) and gate.definition is not None:
            gates_before = len(gates)
            hidden_definition = replace_steps(gate.definition, hide)
            return hidden_definition if len(gates) > gates_before else None
        return None

    hidden_circuit = replace_steps(circuit, hide)
    warning = (
        f"The noise model has errors for {sorted(lost_labels)}, which the backend cannot run as "
        "they are. They are transpiled into other gates, and those errors do not apply. Put the "
        "errors on standard gates, or on a labelled UnitaryGate of up to two qubits."
    )
    return HiddenGates(hidden_circuit, tuple(gates)), [warning] if lost_labels else []


def with_stand_ins(target: Target, gates: Sequence[Instruction]) -> Target:
    """A target that takes the stand-ins of these gates on any qubit or coupler."""
    if not gates:
        return target
    coupling = target.build_coupling_map()
    extended_target = deepcopy(target)
    for size in sorted({gate.num_qubits for gate in gates}):
        places = None
        if coupling is not None and size == 1:
            places = dict.fromkeys(zip(range(target.num_qubits)))
        elif coupling is not None:
            places = dict.fromkeys(pair for edge in coupling for pair in (edge, edge[::-1]))
        extended_target.add_instruction(_stand_in(size, None), places)
    return extended_target


def reveal_gates(circuit: QuantumCircuit, gates: Sequence[Instruction]) -> QuantumCircuit:
    """Undo `hide_noisy_gates`."""
    if not gates:
        return circuit
    return replace_steps(
        circuit, lambda step: gates[int(step.label)] if step.name.startswith(_STAND_IN) else None
    )


def _stand_in(size: int, label: str | None) -> Instruction:
    return Instruction(f"{_STAND_IN}{size}", size, 0, [], label)


def _reports_errors(target: Target, name: str) -> bool:
    return any(getattr(entry, "error", None) for entry in (target.get(name) or {}).values())


@cache
def _aers_gates() -> frozenset[str]:
    from qiskit_aer import AerSimulator

    return frozenset(AerSimulator(method="statevector").configuration().basis_gates)
