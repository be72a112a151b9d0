"""Finds the Clifford that a circuit amounts to, even if its gates are not Clifford one by one.

A transpiler often rewrites a Clifford with arbitrary angles, which cancel a few gates later. So the
circuit so far is kept as a Clifford followed by small unitaries that are not yet accounted for.
Whenever one of those turns out to be a Clifford followed by one-qubit gates, the Clifford is taken
out of it. The circuit is Clifford if nothing is left at its end.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, Pauli
from scipy.spatial.transform import Rotation

_WIDEST = 4
"""The most qubits of a unitary that is not accounted for."""

_SIGMAS = np.array([Pauli(letter).to_matrix() for letter in "XYZ"])


class _Remainder(NamedTuple):
    qubits: list[int]
    unitary: Operator
    cause: Instruction


def multiply_gates(gates: Iterable[tuple[Any, list[int]]], width: int) -> Clifford:
    """The product of gates on these qubits. Raise ValueError if it is not Clifford."""
    whole = Clifford(np.eye(2 * width, dtype=bool), validate=False)
    left: list[_Remainder] = []
    for gate, qubits in _unrolled(gates):
        touched = [rest for rest in left if not set(qubits).isdisjoint(rest.qubits)]
        if not touched:
            try:
                whole = whole.compose(gate, qubits)
                continue
            except QiskitError:
                pass
        cause = touched[0].cause if touched else gate
        joined = sorted({*qubits, *(qubit for rest in touched for qubit in rest.qubits)})
        if len(joined) > _WIDEST:
            raise _refusal(cause)
        product = Operator(np.eye(2 ** len(joined)))
        for rest in [*touched, _Remainder(qubits, Operator(gate), cause)]:
            product = product.compose(rest.unitary, [joined.index(qubit) for qubit in rest.qubits])
        left = [rest for rest in left if set(joined).isdisjoint(rest.qubits)]
        turns = [_turn(product, place) for place in range(len(joined))] if joined[1:] else [product]
        straight = product
        for place, turn in enumerate(turns):
            straight = straight.compose(turn.adjoint(), [place])
        if (clifford := _as_clifford(straight)) is None:
            left.append(_Remainder(joined, product, cause))
            continue
        whole = whole.compose(clifford.to_circuit(), joined)
        for qubit, turn in zip(joined, turns, strict=True):
            if (clifford := _as_clifford(turn)) is None:
                left.append(_Remainder([qubit], turn, cause))
            else:
                whole = whole.compose(clifford.to_circuit(), [qubit])
    if left:
        raise _refusal(left[0].cause)
    return whole


def _unrolled(gates: Iterable[tuple[Any, list[int]]]) -> Iterator[tuple[Gate, list[int]]]:
    """Open sub-circuits and wide gates, and refuse what is not unitary."""
    for gate, qubits in gates:
        if not isinstance(gate, Instruction):  # A `Clifford`, or an annotated gate.
            holder = QuantumCircuit(len(qubits))
            holder.append(gate, holder.qubits)
            inner = transpile(holder, basis_gates=["u", "cx"], optimization_level=0)
        elif gate.name in ("barrier", "delay") or not qubits:
            continue
        elif isinstance(gate, Gate) and (len(qubits) <= _WIDEST or gate.definition is None):
            yield gate, qubits
            continue
        elif (inner := gate.definition) is None:
            raise _refusal(gate)
        yield from _unrolled(
            (step.operation, [qubits[inner.find_bit(qubit).index] for qubit in step.qubits])
            for step in inner.data
        )


def _as_clifford(unitary: Operator) -> Clifford | None:
    try:
        return Clifford.from_operator(unitary)
    except QiskitError:
        return None


def _turn(unitary: Operator, place: int) -> Operator:
    """The gate on one qubit that takes Z and X to the axes that `unitary` takes Paulis to."""
    size = unitary.num_qubits
    axes = []
    for qubit in range(size):
        for letter in "ZX":
            pauli = Operator(np.eye(2**size)).compose(Pauli(letter), [qubit])
            image = (unitary @ pauli @ unitary.adjoint()).data.reshape([2] * 2 * size)
            on_place = np.moveaxis(image, (size - 1 - place, 2 * size - 1 - place), (0, 1))
            parts = np.einsum("sba,abr->sr", _SIGMAS, on_place.reshape(2, 2, -1))
            axes += [*parts.real.T, *parts.imag.T]
    first = max(axes, key=np.linalg.norm)
    first = first / np.linalg.norm(first)
    second = max((axis - axis @ first * first for axis in axes), key=np.linalg.norm)
    second = second / np.linalg.norm(second)
    *vector, scalar = Rotation.from_matrix(np.c_[second, np.cross(first, second), first]).as_quat()
    return Operator(scalar * np.eye(2) - 1j * np.tensordot(vector, _SIGMAS, 1))


def _refusal(gate: Instruction) -> ValueError:
    angles = ", ".join(f"{angle:.4g}" for angle in gate.params if isinstance(angle, float))
    name = f"{gate.name}({angles})" if angles else gate.name
    return ValueError(
        f"The circuit is not Clifford, because of its {name}. Use only gates such as h, s, sx, cx "
        "and cz, and rotations by multiples of pi/2. If the transpiler brought it in, give the "
        "circuit as it was, or transpile with optimization_level=1."
    )
