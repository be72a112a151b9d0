"""Finds the Clifford that a circuit amounts to, even if its gates are not Clifford one by one.

A transpiler often rewrites a Clifford with arbitrary angles, which cancel a few gates later. So the
circuit so far is kept as a Clifford followed by small unitaries that are not yet accounted for.
Whenever one of those turns out to be a Clifford followed by one-qubit gates, the Clifford is taken
out of it. The circuit is Clifford if nothing is left at its end.

Such a small unitary is called a *remainder*, and one of those one-qubit gates a *turn*.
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
    """A unitary on a few qubits that is not yet known to be Clifford.

    Attributes:
        qubits: The qubits that it acts on. No two remainders share one.
        unitary: Its matrix.
        cause: The non-Clifford gate that began it, which an error message names.
    """

    qubits: list[int]
    unitary: Operator
    cause: Instruction


def multiply_gates(gates: Iterable[tuple[Any, list[int]]], width: int) -> Clifford:
    """Multiply gates into one Clifford, even if they are not Clifford one by one.

    Args:
        gates: Each operation with the indices of its qubits, in the order in which they run.
        width: The number of qubits.

    Raises:
        ValueError: If an operation is not unitary, if the product is not Clifford, or if a part
            that is not Clifford spreads over more than `_WIDEST` qubits on the way.
    """
    clifford_so_far = Clifford(np.eye(2 * width, dtype=bool), validate=False)
    remainders: list[_Remainder] = []
    for gate, qubits in _unrolled(gates):
        touched_remainders = [
            remainder for remainder in remainders if not set(qubits).isdisjoint(remainder.qubits)
        ]
        if not touched_remainders:
            try:
                clifford_so_far = clifford_so_far.compose(gate, qubits)
                continue
            except QiskitError:
                pass  # The gate is not Clifford, so it begins a remainder.
        # Multiply the gate and the remainders that it touches into one unitary.
        cause = touched_remainders[0].cause if touched_remainders else gate
        joined_qubits = sorted(
            {*qubits, *(qubit for remainder in touched_remainders for qubit in remainder.qubits)}
        )
        if len(joined_qubits) > _WIDEST:
            raise _refusal(cause)
        product = Operator(np.eye(2 ** len(joined_qubits)))
        gate_as_remainder = _Remainder(qubits, Operator(gate), cause)
        for remainder in [*touched_remainders, gate_as_remainder]:
            product = product.compose(
                remainder.unitary, [joined_qubits.index(qubit) for qubit in remainder.qubits]
            )
        remainders = [
            remainder for remainder in remainders if set(joined_qubits).isdisjoint(remainder.qubits)
        ]
        # Try to write that unitary as a Clifford followed by a turn on each qubit.
        turns = (
            [_turn(product, place) for place in range(len(joined_qubits))]
            if len(joined_qubits) > 1
            else [product]
        )
        without_turns = product
        for place, turn in enumerate(turns):
            without_turns = without_turns.compose(turn.adjoint(), [place])
        if (clifford := _as_clifford(without_turns)) is None:
            remainders.append(_Remainder(joined_qubits, product, cause))
            continue
        clifford_so_far = clifford_so_far.compose(clifford.to_circuit(), joined_qubits)
        # A turn that is Clifford too is taken in. Any other stays as a remainder on its qubit.
        for qubit, turn in zip(joined_qubits, turns, strict=True):
            if (clifford := _as_clifford(turn)) is None:
                remainders.append(_Remainder([qubit], turn, cause))
            else:
                clifford_so_far = clifford_so_far.compose(clifford.to_circuit(), [qubit])
    if remainders:
        raise _refusal(remainders[0].cause)
    return clifford_so_far


def _unrolled(gates: Iterable[tuple[Any, list[int]]]) -> Iterator[tuple[Gate, list[int]]]:
    """Yield the gates with their qubits, after opening sub-circuits and gates that are too wide.

    A gate on more than `_WIDEST` qubits is replaced by its definition, if it has one. Barriers,
    delays and instructions on no qubits are skipped.

    Raises:
        ValueError: If an instruction is no gate and has no definition, such as a reset.
    """
    for gate, qubits in gates:
        if not isinstance(gate, Instruction):  # A `Clifford`, or an annotated gate.
            holder = QuantumCircuit(len(qubits))
            holder.append(gate, holder.qubits)
            definition = transpile(holder, basis_gates=["u", "cx"], optimization_level=0)
        elif gate.name in ("barrier", "delay") or not qubits:
            continue
        elif isinstance(gate, Gate) and (len(qubits) <= _WIDEST or gate.definition is None):
            yield gate, qubits
            continue
        elif (definition := gate.definition) is None:
            raise _refusal(gate)
        yield from _unrolled(
            (step.operation, [qubits[definition.find_bit(qubit).index] for qubit in step.qubits])
            for step in definition.data
        )


def _as_clifford(unitary: Operator) -> Clifford | None:
    try:
        return Clifford.from_operator(unitary)
    except QiskitError:
        return None


def _turn(unitary: Operator, place: int) -> Operator:
    """Find the one-qubit gate on qubit `place` that follows a Clifford in `unitary`.

    Suppose that U is a Clifford followed by a gate on each qubit. For any Pauli P, the factor of U
    P U† on this qubit is then the identity, or lies along one of three perpendicular axes of the
    Bloch sphere. Two of those axes are found, and the result is the rotation that takes Z and X to
    them. It equals the true gate up to a one-qubit Clifford. If U has no such form the result means
    nothing, so the caller must test it.
    """
    size = unitary.num_qubits
    axes = []
    for qubit in range(size):
        for letter in "ZX":
            pauli = Operator(np.eye(2**size)).compose(Pauli(letter), [qubit])
            image = (unitary @ pauli @ unitary.adjoint()).data.reshape([2] * 2 * size)
            # Write the image as the sum of X, Y and Z on `place`, each times a matrix on the other
            # qubits, and leave out the part with I. Each entry of those three matrices, real or
            # imaginary, gives a vector along the image's axis.
            on_place = np.moveaxis(image, (size - 1 - place, 2 * size - 1 - place), (0, 1))
            parts = np.einsum("sba,abr->sr", _SIGMAS, on_place.reshape(2, 2, -1))
            axes += [*parts.real.T, *parts.imag.T]
    # Take the longest vector, and then the longest part of any that is perpendicular to it.
    z_axis = max(axes, key=np.linalg.norm)
    z_axis = z_axis / np.linalg.norm(z_axis)
    x_axis = max((axis - axis @ z_axis * z_axis for axis in axes), key=np.linalg.norm)
    x_axis = x_axis / np.linalg.norm(x_axis)
    rotation = Rotation.from_matrix(np.c_[x_axis, np.cross(z_axis, x_axis), z_axis])
    # The rotation with the quaternion (v, s) is the unitary s I - i (v . sigma).
    *vector, scalar = rotation.as_quat()
    return Operator(scalar * np.eye(2) - 1j * np.tensordot(vector, _SIGMAS, 1))


def _refusal(gate: Instruction) -> ValueError:
    """The error to raise for a circuit that `gate` keeps from being Clifford."""
    angles = ", ".join(f"{angle:.4g}" for angle in gate.params if isinstance(angle, float))
    name = f"{gate.name}({angles})" if angles else gate.name
    return ValueError(
        f"The circuit is not Clifford, because of its {name}. Use only gates such as h, s, sx, cx "
        "and cz, and rotations by multiples of pi/2. If the transpiler brought it in, give the "
        "circuit as it was, or transpile with optimization_level=1."
    )
