"""The steps that add twice its own noise to one step of a circuit.

A gate G is followed by its inverse and by G again. That is all that hardware can do. Under an Aer
model it may add other noise than G's: the inverse can have another error, or none, and an error
that does not commute with G acts differently between the two. There the error itself is repeated.

A step is one instruction, and its fold is the list of steps that are added to it. Under a twirl,
one-qubit gates merge into one gate before each layer of two-qubit gates, called a dressing.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import IGate, RZGate, UnitaryGate, XGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import Target

from ...common.caching import memoized
from ...common.circuits import translated
from ...gate_noise.layers import ENTANGLERS, has_matrix
from ...noise_models.aer_errors import error_label, quantum_error_of, superoperator

_CHANNELS = ("quantum_channel", "kraus", "superop")
"""Aer's names for an error that is placed in a circuit."""

_ANY_ANGLE = 0.7
"""Stands in for a parameter. It is no special angle, at which more errors would commute."""


class Folder:
    """Folds the steps of one circuit.

    Attributes:
        unamplified: The names of the steps whose noise it has had to leave, or to change.
        repeated: The labels of the steps whose error it has repeated, as no device could.
    """

    def __init__(
        self, circuit: QuantumCircuit, target: Target, model: Any, gate_twirling: bool
    ) -> None:
        """Make ready to fold the steps of `circuit`.

        Args:
            circuit: The native circuit whose steps will be given.
            target: Has the native gates, and their reported errors.
            model: The user's Aer noise model, or None.
            gate_twirling: Whether the folded circuit will have its gates twirled.
        """
        self._circuit = circuit
        self._target = target
        self._model = model
        self._gate_twirling = gate_twirling
        self._standard_fold = memoized(self._fold, 2**12, key=_contents)
        self.unamplified: set[str] = set()
        self.repeated: set[str] = set()

    def fold(self, step: CircuitInstruction) -> list[CircuitInstruction]:
        """The steps to put beside `step`. Between them they do nothing but add noise."""
        return self._standard_fold(step) if step.is_standard_gate() else self._fold(step)

    def places(self, step: CircuitInstruction) -> tuple[int, ...]:
        """The indices of the step's qubits."""
        return tuple(self._circuit.find_bit(qubit).index for qubit in step.qubits)

    def reported(self, step: CircuitInstruction, field: str = "error") -> float:
        """What the target says of a step, or 0."""
        entries = self._target.get(step.name) or {}
        return getattr(entries.get(self.places(step)), field, None) or 0.0

    def _fold(self, step: CircuitInstruction) -> list[CircuitInstruction]:
        """The steps that add twice the noise of `step`, and otherwise do nothing.

        For a gate, they are usually its inverse and then the gate again. Where those would not
        double the error of an Aer model, two identities that carry just the error take their place,
        and the step's label is added to `repeated`. With no model, a noisy measurement or reset
        cannot be folded, and its name is added to `unamplified`. The list is empty if there is
        nothing to add.
        """
        if step.name in _CHANNELS:
            return [step, step]
        if self._gate_twirling and len(step.qubits) == 1 and has_matrix(step):
            return []  # It joins a dressing, and each copy of a layer has one of those.
        is_pulse = isinstance(step.operation, Gate) and step.qubits and step.name != "rz"
        fold = [*self._inverse(step), step] if is_pulse else []
        if self._gate_twirling and step.name in ENTANGLERS:
            return fold  # Each of the three gets a twirl of its own, whatever its error is.
        if self._model is None:
            collapses = step.name.startswith(("measure", "reset"))
            if collapses and (self.reported(step) or self.reported(step, "duration")):
                self.unamplified.add(step.name)
            return fold
        if self._doubles_noise(step, fold):
            return fold
        if self._error(step) is None:
            return []
        self.repeated.add(error_label(step))
        return [_carrying_error_of(step)] * 2

    def _inverse(self, step: CircuitInstruction) -> list[CircuitInstruction]:
        """Native steps that undo the gate `step`.

        Hardware has no inverse of sx or of rzz. So sx is put between two rz(pi), and rzz between
        two x on its first qubit, which reverses the rotation.

        Raises:
            ValueError: If the inverse cannot be written in the backend's gates.
        """
        reversing_gate = {"sx": RZGate(math.pi), "rzz": XGate()}.get(step.name)
        try:
            if reversing_gate is not None:
                reversing_step = CircuitInstruction(reversing_gate, step.qubits[:1])
                steps = [reversing_step, step, reversing_step]
            elif (inverse := step.operation.inverse()) == step.operation:
                steps = [step]
            else:
                steps = [step.replace(operation=inverse)]
            return [native for part in steps for native in self._native(part, step)]
        except QiskitError as error:
            raise ValueError(
                f"{step.name} cannot be folded, as the backend cannot run its inverse ({error}). "
                "Write the circuit in other gates, or use resilience_level=1."
            ) from error

    def _native(
        self, part: CircuitInstruction, given: CircuitInstruction
    ) -> Sequence[CircuitInstruction]:
        """One `part` of the inverse of the gate `given`, translated if the target cannot run it."""
        is_supported = self._target.instruction_supported(part.name, self.places(part))
        if is_supported or part.name == given.name:
            return [part]
        lone_circuit = QuantumCircuit(*self._circuit.qregs)
        lone_circuit.append(part)
        return list(translated(lone_circuit, self._target).data)

    def _error(self, step: CircuitInstruction) -> Any:
        return quantum_error_of(self._model, error_label(step), self.places(step))

    def _doubles_noise(self, step: CircuitInstruction, fold: list[CircuitInstruction]) -> bool:
        """Whether, under the Aer model, `fold` is the same channel as the step's error run twice.

        For a step with no error, that means that the fold has none either. A noisy step on more
        than two qubits always gives False.
        """
        error = self._error(step)
        fold_errors = [self._error(part) for part in fold]
        if error is None or not fold:
            return error is None and all(part_error is None for part_error in fold_errors)
        if len(step.qubits) > 2:  # Its channels are slow to compare, and repeating is never wrong.
            return False
        fold_channel = SuperOp(np.eye(4 ** len(step.qubits)))
        for part, part_error in zip(fold, fold_errors, strict=True):
            wires = [step.qubits.index(qubit) for qubit in part.qubits]
            fold_channel = fold_channel.compose(_bound(part), wires)
            if part_error is not None:
                fold_channel = fold_channel.compose(superoperator(part_error), wires)
        return fold_channel == superoperator(error).power(2)


def _contents(step: CircuitInstruction) -> tuple[object, ...]:
    return step.name, step.label, step.qubits, *step.params


def _bound(step: CircuitInstruction) -> SuperOp:
    """The step's ideal channel, with an arbitrary angle for each unbound parameter."""
    gate = step.operation
    if step.is_parameterized():
        gate = gate.copy()
        gate.params = [
            float(angle.bind(dict.fromkeys(angle.parameters, _ANY_ANGLE)))
            if isinstance(angle, ParameterExpression)
            else angle
            for angle in gate.params
        ]
    return SuperOp(gate)


def _carrying_error_of(step: CircuitInstruction) -> CircuitInstruction:
    """An identity that Aer gives the same error as `step`."""
    label = error_label(step)
    size = len(step.qubits)
    identity = IGate(label=label) if size == 1 else UnitaryGate(np.eye(2**size), label=label)
    return CircuitInstruction(identity, step.qubits)
