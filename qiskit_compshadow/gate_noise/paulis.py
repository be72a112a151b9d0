"""Paulis as small numbers, and how gates move them.

A letter is coded as in `compression.twirl`, so 0 to 3 are I, X, Z, Y. On a gate's qubits, the code
of a Pauli has the letter of qubit number j as its digit j in base 4. An array of `letters` has a
row for each physical qubit and a column for each Pauli.
"""

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from ..common.arrays import Bytes, Floats, Indices
from ..common.circuits import evaluate

Unitaries = NDArray[Any]
Columns = Mapping[Parameter, Floats]
"""The values of each parameter, one for each binding."""

LETTERS = "IXZY"
X = 1
Z = 2
Y = 3
MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
ANTICOMMUTE = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]], dtype=np.uint8)

GATES = get_standard_gate_name_mapping()


@cache
def pauli_matrices(qubits: int) -> Unitaries:
    """Every Pauli on so many qubits, by its code."""
    return np.array([reduce(np.kron, factors) for factors in product(MATRICES, repeat=qubits)])


def transfer(unitaries: Unitaries) -> Floats:
    """The Pauli transfer matrix of each of some stacked gates, of shape (gates, codes, codes).

    Entry (a, b) is Tr(P_a U P_b U^-1) / 2^n: how much of Pauli a the gate U makes from Pauli b.
    """
    size = unitaries.shape[-1]
    paulis = pauli_matrices(size.bit_length() - 1)
    moved = unitaries[:, None] @ paulis @ unitaries.conj().swapaxes(1, 2)[:, None]
    return np.einsum("aij,nbji->nab", paulis, moved).real / size


@cache
def clifford_images(name: str) -> tuple[Bytes, Floats]:
    """For each code, the one that a standard Clifford gate turns it into, and its sign."""
    [matrix] = transfer(GATES[name].to_matrix()[None])
    return np.abs(matrix).argmax(axis=0).astype(np.uint8), matrix.sum(axis=0).round()


def unitaries_of(steps: Sequence[CircuitInstruction], columns: Columns) -> Unitaries:
    """The product of some gates on the same qubits: one for each binding, or one for all."""
    total = _unitaries(steps[0], columns)
    for step in steps[1:]:
        total = _unitaries(step, columns) @ total
    return total


def _unitaries(step: CircuitInstruction, columns: Columns) -> Unitaries:
    if not step.is_parameterized():
        return (step.matrix if step.is_standard_gate() else Operator(step.operation).data)[None]
    angles = np.broadcast_arrays(*(evaluate(angle, columns) for angle in step.params))
    gate = GATES[step.name].base_class
    return np.array([gate(*row).to_matrix() for row in np.transpose(angles).tolist()])


def anticommuting(letters: Bytes, qubits: Indices, factors: Bytes) -> Bytes:
    """Shape (sparse Paulis, columns of `letters`): 1 where the two anticommute.

    Sparse Pauli k has the letters `factors[k]` on `qubits[k]`, padded with identities.
    """
    # A letter has an X bit and a Z bit. Two Paulis anticommute if the X bits of each meet the Z
    # bits of the other an odd number of times. Bit operations are many times quicker than a table.
    swapped = (factors >> 1 | (factors & 1) << 1).astype(np.uint8)
    meetings = np.bitwise_xor.reduce(letters[qubits] & swapped[..., None], axis=1)
    return (meetings ^ meetings >> 1) & 1
