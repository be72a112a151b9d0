"""Turns gates, errors and measurements into linear maps on the axes of a state.

A pure state has an axis of 2 amplitudes for each qubit. A mixed state has an axis of 4 real
numbers, the expectations of I, X, Y and Z. A measurement gives an axis of its 2 outcomes. Each axis
belongs to a wire: qubit q is wire q, and classical bit b is wire -1 - b.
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
_READ_AND_KEEP = np.einsum("bo,bi->boi", _STATES, _READ).reshape(8, 4)
_RESET = np.outer(_STATES[0], _TRACE)


class LinearMap(NamedTuple):
    """A matrix from some wires to others. The first wire is the most significant.

    Attributes:
        matrices: Gives one for each row of the values, or one for all, stacked.
        parameters: The parameters that it depends on.
        key: Equal for maps whose matrices are.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    matrices: Callable[[Values], Tensor]
    parameters: frozenset[Parameter] = frozenset()
    key: Hashable = None


def is_pure(events: Iterable[PlacedInstruction | PlacedError]) -> bool:
    """Whether the state stays pure until each qubit's last instruction."""
    read: set[int] = set()
    for event in events:
        if isinstance(event, PlacedError) or not read.isdisjoint(event.qubits):
            return False
        if event.instruction.name == "reset":
            return False
        if event.instruction.name == "measure":
            read.update(event.qubits)
    return True


def start_map(qubit: int, pure: bool) -> LinearMap:
    """Brings a qubit in, in |0>."""
    return _fixed((), (qubit,), np.eye(2, 1) if pure else _STATES[:1].T, "start")


def trace_map(qubit: int) -> LinearMap:
    """Drops a qubit of a mixed state."""
    return _fixed((qubit,), (), _TRACE, "trace")


def to_map(
    event: PlacedInstruction | PlacedError, circuit: QuantumCircuit, pure: bool
) -> LinearMap:
    """The map of one event of `circuit`. Its matrix is worked out only when it is needed."""
    wires = event.qubits[::-1]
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
    return LinearMap(wires, wires, partial(_swept_matrices, key[0], key[1:], pure), parameters, key)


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
    """The map of one gate for each parameter set: on a state vector if `pure`, or on a mixed one.

    The map of a rotation is a sum of a few fixed maps, weighted by sines and cosines of its angle.
    So all the sets follow from two or three matrices.
    """
    columns = np.broadcast_arrays(*(evaluate(angle, values) for angle in angles))
    if name not in _ROTATIONS:
        return _represent(np.array([_unitary(name, row) for row in np.transpose(columns)]), pure)
    angle = columns[0][:, None, None]
    none = _gate_matrix(pure, name, 0.0)
    half = _gate_matrix(pure, name, np.pi)
    if pure:
        return np.cos(angle / 2) * none + np.sin(angle / 2) * half
    axis = (none + half) / 2
    quarter = _gate_matrix(pure, name, np.pi / 2)
    return axis + np.cos(angle) * (none - axis) + np.sin(angle) * (quarter - axis)


def _represent(unitaries: Tensor, pure: bool) -> Tensor:
    """Stacked unitaries as they act on a pure state, or on a mixed one."""
    if pure:
        return unitaries
    paulis = _paulis(size := unitaries.shape[-1])
    turned = unitaries[:, None] @ paulis @ unitaries.conj().swapaxes(1, 2)[:, None]
    return np.einsum("iab,njba->nij", paulis, turned).real / size


@cache
def _paulis(size: int) -> Tensor:
    return pauli_basis(size.bit_length() - 1).to_matrix(array=True)
