"""Asymmetric, correlated readout, as a classical channel on measured bits.

Aer drops a `ReadoutError` on several qubits without a word, so correlations are applied here.
Every matrix is indexed [read, true], with its first qubit as the lowest bit.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Channel = tuple[tuple[int, ...], Matrix]


def flip_matrix(zero_error: float, one_error: float) -> Matrix:
    """The matrix of one qubit that misreads 0 and 1 with these probabilities."""
    return np.array([[1 - zero_error, one_error], [zero_error, 1 - one_error]])


def check_matrices(matrices: Mapping[Any, Any], num_qubits: int) -> dict[tuple[int, ...], Matrix]:
    """Copy the user's joint matrices, and raise ValueError for any that is not one."""
    checked = {}
    for key, value in matrices.items():
        qubits = tuple(np.atleast_1d(key).tolist())
        if not qubits or len(set(qubits).intersection(range(num_qubits))) < len(qubits):
            raise ValueError(
                f"The key {key!r} must list distinct qubits from 0 to {num_qubits - 1}."
            )
        matrix = np.array(value, dtype=float)
        size = 2 ** len(qubits)
        if matrix.shape != (size, size):
            raise ValueError(
                f"The readout matrix of {qubits} has shape {matrix.shape}; give {(size, size)}."
            )
        if not (matrix >= 0).all() or not np.allclose(matrix.sum(axis=0), 1, atol=1e-5):
            raise ValueError(
                f"Each column of the readout matrix of {qubits} must be probabilities that sum to "
                "1. Columns are the prepared states, so transpose a matrix in Aer's convention."
            )
        checked[qubits] = matrix / matrix.sum(axis=0)
    return checked


@dataclass(frozen=True)
class Readout:
    """The readout of a device.

    Attributes:
        flips: The matrix of each qubit.
        couplers: The pairs that disturb each other when both are measured.
        crosstalk: The chance of that. Half the time both bits then flip, and half the time a 1
            on either makes both read 1.
        joint: Matrices that replace all the above on their qubits.
    """

    flips: Sequence[Matrix]
    couplers: Sequence[tuple[int, int]] = ()
    crosstalk: float = 0.0
    joint: Mapping[tuple[int, ...], Matrix] = field(default_factory=dict)

    def alone(self, qubit: int) -> Matrix | None:
        """The matrix that acts on `qubit` first, unless a joint one replaces it."""
        return None if any(qubit in key for key in self.joint) else self.flips[qubit]

    def shared(self, measured: Collection[int]) -> list[Channel]:
        """What follows the qubits' own matrices, in order, when these are measured together."""
        channels = []
        left = {q for q in measured if self.alone(q) is None}
        plain = set(measured) - left
        while left:
            key = min(self.joint, key=lambda key: (-len(left.intersection(key)), len(key)))
            channels.append(_marginal(key, self.joint[key], left))
            left.difference_update(key)
        if self.crosstalk:
            pair = (1 - self.crosstalk) * np.eye(4)
            pair += self.crosstalk / 2 * (np.eye(4)[:, [3, 2, 1, 0]] + np.eye(4)[:, [0, 3, 3, 3]])
            channels += [(edge, pair) for edge in self.couplers if plain.issuperset(edge)]
        return channels

    def channels(self, measured: Collection[int]) -> list[Channel]:
        """Every step of measuring these qubits together."""
        alone: list[Channel] = [((q,), m) for q in measured if (m := self.alone(q)) is not None]
        return alone + self.shared(measured)

    def of_bits(
        self, readings: Mapping[int, int], final: Iterable[tuple[int, int]]
    ) -> list[Channel]:
        """Every step of a circuit's readout, on its classical bits.

        Args:
            readings: The qubit that each bit is read from.
            final: The qubit and the bit of each measurement that ends the circuit.
        """
        matrices = {bit: self.alone(readings[bit]) for bit in sorted(readings)}
        alone: list[Channel] = [((bit,), m) for bit, m in matrices.items() if m is not None]
        bits = dict(final)
        return alone + [(tuple(bits[q] for q in key), m) for key, m in self.shared(bits)]

    def matrix(self, qubits: Sequence[int]) -> Matrix:
        """The joint matrix of measuring just these qubits."""
        size = len(qubits)
        tensor = np.eye(2**size).reshape(*[2] * size, -1)
        for key, matrix in self.channels(qubits):
            axes = [size - 1 - qubits.index(qubit) for qubit in reversed(key)]
            front = np.moveaxis(tensor, axes, range(len(key)))
            front = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
            tensor = np.moveaxis(front, range(len(key)), axes)
        return tensor.reshape(2**size, -1)


def _marginal(key: tuple[int, ...], matrix: Matrix, kept: Collection[int]) -> Channel:
    """The matrix of the kept qubits, with the others prepared in 0 and not looked at."""
    order = key[::-1]
    prepared = tuple(slice(None) if qubit in kept else 0 for qubit in order)
    tensor = matrix.reshape([2] * 2 * len(key))[(..., *prepared)]
    tensor = tensor.sum(axis=tuple(axis for axis, qubit in enumerate(order) if qubit not in kept))
    qubits = tuple(qubit for qubit in key if qubit in kept)
    return qubits, tensor.reshape(2 ** len(qubits), -1)


def misread(
    bits: NDArray[np.uint8],
    rows: Mapping[int, int] | Sequence[int],
    channels: Sequence[Channel],
    rng: np.random.Generator,
) -> None:
    """Pass `bits`, of shape (bits, shots), through the channels in place.

    Args:
        bits: Zeros and ones.
        rows: The row that holds each qubit.
        channels: From `Readout`.
        rng: The source of randomness.
    """
    for qubits, matrix in channels:
        # Errors are rare, so only shots that could have one are looked at.
        risk = 1 - matrix.diagonal().min()
        if risk <= 0:
            continue
        shots = np.flatnonzero(rng.random(bits.shape[1], dtype=np.float32) < risk)
        given = np.cumsum((matrix - (1 - risk) * np.eye(len(matrix))) / risk, axis=0)[:-1]
        true = sum(bits[rows[q], shots].astype(int) << i for i, q in enumerate(qubits))
        read = (rng.random(len(shots)) >= given[:, true]).sum(axis=0)
        for i, qubit in enumerate(qubits):
            bits[rows[qubit], shots] = read >> i & 1
