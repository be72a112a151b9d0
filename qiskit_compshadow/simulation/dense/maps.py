"""Turns gates, errors and measurements into linear maps on the axes of a state.

A pure state has an axis of 2 amplitudes for each qubit. A mixed state has an axis of 4 real
numbers, the expectations of I, X, Y and Z. A measurement gives an axis of its 2 outcomes. Each axis
belongs to a wire: qubit q is wire q, and classical bit b is wire -1 - b.

On a mixed state, a gate or an error therefore acts by its Pauli transfer matrix. An event is one
instruction or one error of a circuit. A gate is swept if its angles depend on parameters.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM, pauli_basis

from ...common.arrays import Floats
from ...common.caching import memoized
from ...common.circuits import evaluate
from ..noise.model import PlacedInstruction
from .events import PlacedError

Tensor = NDArray[Any]
Values = Mapping[Parameter, Floats]
"""A column of values for each parameter."""

_GATES = get_standard_gate_name_mapping()
_ROTATIONS = ("rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx")
_STATES = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
"""|0> and |1>, as mixed states."""

_TRACE = np.array([[1.0, 0, 0, 0]])
_READ = _STATES / 2
"""Row b gives the probability of outcome b, which is (<I> + (-1)^b <Z>) / 2."""

_READ_AND_KEEP = np.einsum("bo,bi->boi", _STATES, _READ).reshape(8, 4)
"""Takes a qubit to an outcome b and the state |b>, weighted by the probability of b."""

_RESET = np.outer(_STATES[0], _TRACE)


class LinearMap(NamedTuple):
    """A matrix from some wires to others. The first wire is the most significant.

    Attributes:
        inputs: The wires that the map takes from a state.
        outputs: The wires that the map gives back.
        matrices: Given parameter values, returns a stack with one matrix for each parameter set, or
            with one matrix for all.
        parameters: The parameters that the matrix depends on.
        key: Maps with equal keys have equal matrices.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    matrices: Callable[[Values], Tensor]
    parameters: frozenset[Parameter] = frozenset()
    key: Hashable = None


def is_pure(events: Iterable[PlacedInstruction | PlacedError]) -> bool:
    """Whether a state vector can simulate these events.

    That needs no error, no reset, and nothing on a qubit after it has been measured.
    """
    measured_qubits: set[int] = set()
    for event in events:
        if isinstance(event, PlacedError) or not measured_qubits.isdisjoint(event.qubits):
            return False
        if event.instruction.name == "reset":
            return False
        if event.instruction.name == "measure":
            measured_qubits.update(event.qubits)
    return True


def start_map(qubit: int, pure: bool) -> LinearMap:
    """The map that adds a qubit in |0> to a state."""
    return _fixed((), (qubit,), np.eye(2, 1) if pure else _STATES[:1].T, "start")


def trace_map(qubit: int) -> LinearMap:
    """The map that traces a qubit out of a mixed state."""
    return _fixed((qubit,), (), _TRACE, "trace")


def to_map(
    event: PlacedInstruction | PlacedError, circuit: QuantumCircuit, pure: bool
) -> LinearMap:
    """The linear map of one instruction or error.

    The matrix of an error or a standard gate is worked out only when it is needed. A measurement
    replaces the qubit of a pure state by its outcome. On a mixed state it adds the outcome, and
    keeps the collapsed qubit.

    Args:
        event: The instruction or error, with its qubits.
        circuit: The circuit that `event` belongs to, which numbers the classical bits.
        pure: Whether the map is to act on a pure state. An error or a reset needs a mixed one.
    """
    wires = event.qubits[::-1]  # In Qiskit's matrices, the last qubit is the most significant.
    if isinstance(event, PlacedError):
        return LinearMap(wires, wires, lambda _: _error_matrix(event.error), key=event.error.id)
    step = event.instruction
    if step.name == "measure":
        bit = -1 - circuit.find_bit(step.clbits[0]).index
        if pure:
            return _fixed(wires, (bit,), np.eye(2), "measure")
        return _fixed(wires, (bit, *wires), _READ_AND_KEEP, "measure")
    if step.name == "reset":
        return _fixed(wires, wires, _RESET, "reset")
    if step.name == "unitary":
        matrix = step.operation.to_matrix()
        return _fixed(wires, wires, _represent(matrix[None], pure)[0], matrix.tobytes())
    key = step.name, *step.params
    if not (parameters := _parameters(step)):
        return LinearMap(wires, wires, lambda _: _gate_matrix(pure, *key), key=key)
    matrices = partial(_swept_matrices, key[0], key[1:], pure)
    return LinearMap(wires, wires, matrices, parameters=parameters, key=key)


def _fixed(
    inputs: tuple[int, ...], outputs: tuple[int, ...], matrix: Tensor, key: Hashable
) -> LinearMap:
    return LinearMap(inputs, outputs, lambda _: matrix[None], key=key)


def _parameters(step: CircuitInstruction) -> frozenset[Parameter]:
    angles = [angle for angle in step.params if isinstance(angle, ParameterExpression)]
    return frozenset(parameter for angle in angles for parameter in angle.parameters)


def _unitary(name: str, angles: Iterable[Any]) -> Tensor:
    return _GATES[name].base_class(*map(float, angles)).to_matrix()


_gate_matrix = memoized(
    lambda pure, name, *angles: _represent(_unitary(name, angles)[None], pure), 2**12
)
_error_matrix = memoized(
    lambda error: PTM(error.to_quantumchannel()).data.real[None], 2**12, lambda error: error.id
)


def _swept_matrices(name: str, angles: Sequence[Any], pure: bool, values: Values) -> Tensor:
    """The stacked matrices of the standard gate `name`, one for each parameter set in `values`.

    They are unitaries if `pure`, and otherwise Pauli transfer matrices. `angles` has the gate's
    arguments, as numbers or expressions.

    For a Pauli rotation by the angle t, all of them follow from two or three fixed matrices. The
    unitary is U(t) = cos(t/2) U(0) + sin(t/2) U(pi). The transfer matrix is
    `R(t) = A + cos(t) (R(0) - A) + sin(t) (R(pi/2) - A)`, where A = (R(0) + R(pi)) / 2 projects
    onto the Paulis that the rotation leaves alone.
    """
    columns = np.broadcast_arrays(*(evaluate(angle, values) for angle in angles))
    if name not in _ROTATIONS:
        return _represent(np.array([_unitary(name, row) for row in np.transpose(columns)]), pure)
    angle = columns[0][:, None, None]
    no_turn = _gate_matrix(pure, name, 0.0)
    half_turn = _gate_matrix(pure, name, np.pi)
    if pure:
        return np.cos(angle / 2) * no_turn + np.sin(angle / 2) * half_turn
    fixed_part = (no_turn + half_turn) / 2
    quarter_turn = _gate_matrix(pure, name, np.pi / 2)
    return (
        fixed_part
        + np.cos(angle) * (no_turn - fixed_part)
        + np.sin(angle) * (quarter_turn - fixed_part)
    )


def _represent(unitaries: Tensor, pure: bool) -> Tensor:
    """Stacked unitaries unchanged if `pure`, and otherwise their Pauli transfer matrices.

    The transfer matrix of a unitary U of dimension d is R[i, j] = Tr(P_i U P_j U^dagger) / d.
    """
    if pure:
        return unitaries
    paulis = _paulis(size := unitaries.shape[-1])
    conjugated_paulis = unitaries[:, None] @ paulis @ unitaries.conj().swapaxes(1, 2)[:, None]
    return np.einsum("iab,njba->nij", paulis, conjugated_paulis).real / size


@cache
def _paulis(size: int) -> Tensor:
    return pauli_basis(size.bit_length() - 1).to_matrix(array=True)
