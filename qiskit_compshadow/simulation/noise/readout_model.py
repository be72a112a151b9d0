"""Asymmetric, correlated readout, as a classical channel on measured bits.

Aer drops a `ReadoutError` on several qubits without a word, so correlations are applied here.
Every matrix is indexed [read, true], with its first qubit as the lowest bit.

A channel is some qubits and such a matrix. A joint matrix is one that the user has given for some
qubits, which replaces the model's own readout errors on them.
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
    """Check the user's joint readout matrices, and return normalised copies by tuple of qubits.

    Raises:
        ValueError: If a key is not distinct qubits below `num_qubits`, or a matrix has the wrong
            shape, or a column of it is not a probability distribution.
    """
    checked_matrices = {}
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
        checked_matrices[qubits] = matrix / matrix.sum(axis=0)
    return checked_matrices


@dataclass(frozen=True)
class Readout:
    """The readout of a device.

    Attributes:
        flips: The matrix of each qubit.
        couplers: The pairs that disturb each other when both are measured.
        crosstalk: The chance that such a pair is disturbed in a shot. Half the time both bits then
            flip, and half the time a 1 on either makes both read 1.
        joint: Matrices that replace all the above on their qubits.
    """

    flips: Sequence[Matrix]
    couplers: Sequence[tuple[int, int]] = ()
    crosstalk: float = 0.0
    joint: Mapping[tuple[int, ...], Matrix] = field(default_factory=dict)

    def alone(self, qubit: int) -> Matrix | None:
        """The 2 by 2 readout matrix of `qubit` alone, or None if a joint matrix replaces it."""
        return None if any(qubit in key for key in self.joint) else self.flips[qubit]

    def shared(self, measured: Collection[int]) -> list[Channel]:
        """The joint matrices and crosstalk that act when the `measured` qubits are read at once.

        These channels act in order, after each qubit's own matrix. Joint matrices are chosen
        greedily: first the one that covers most of the qubits that still need one, and among equals
        the smallest. Crosstalk acts on each coupler whose qubits are both measured and have no
        joint matrix.
        """
        channels = []
        uncovered_qubits = {q for q in measured if self.alone(q) is None}
        ordinary_qubits = set(measured) - uncovered_qubits
        while uncovered_qubits:
            key = min(
                self.joint, key=lambda key: (-len(uncovered_qubits.intersection(key)), len(key))
            )
            channels.append(_marginal(key, self.joint[key], uncovered_qubits))
            uncovered_qubits.difference_update(key)
        if self.crosstalk:
            pair_matrix = (1 - self.crosstalk) * np.eye(4)
            # The first matrix flips both bits. The second takes 01 and 10 to 11.
            pair_matrix += (
                self.crosstalk / 2 * (np.eye(4)[:, [3, 2, 1, 0]] + np.eye(4)[:, [0, 3, 3, 3]])
            )
            channels += [
                (edge, pair_matrix) for edge in self.couplers if ordinary_qubits.issuperset(edge)
            ]
        return channels

    def channels(self, measured: Collection[int]) -> list[Channel]:
        """All the readout channels of measuring these qubits together, in the order they act."""
        own_channels: list[Channel] = [
            ((q,), m) for q in measured if (m := self.alone(q)) is not None
        ]
        return own_channels + self.shared(measured)

    def of_bits(
        self, readings: Mapping[int, int], final: Iterable[tuple[int, int]]
    ) -> list[Channel]:
        """All the readout channels of a circuit, in order, on classical bits in place of qubits.

        Every measurement gets its qubit's own matrix, if there is one. Only the final measurements
        get joint matrices and crosstalk.

        Args:
            readings: The qubit that each bit is read from.
            final: The qubit and the bit of each measurement that ends the circuit.
        """
        matrices = {bit: self.alone(readings[bit]) for bit in sorted(readings)}
        own_channels: list[Channel] = [((bit,), m) for bit, m in matrices.items() if m is not None]
        bit_of_qubit = dict(final)
        return own_channels + [
            (tuple(bit_of_qubit[q] for q in key), m) for key, m in self.shared(bit_of_qubit)
        ]

    def matrix(self, qubits: Sequence[int]) -> Matrix:
        """The 2^n by 2^n readout matrix of measuring just these n qubits, indexed [read, true]."""
        size = len(qubits)
        # One axis for each bit that is read, the last qubit first, and then one for the true
        # outcome. Each channel multiplies the axes of its own qubits.
        tensor = np.eye(2**size).reshape(*[2] * size, -1)
        for key, matrix in self.channels(qubits):
            axes = [size - 1 - qubits.index(qubit) for qubit in reversed(key)]
            front = np.moveaxis(tensor, axes, range(len(key)))
            front = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
            tensor = np.moveaxis(front, range(len(key)), axes)
        return tensor.reshape(2**size, -1)


def _marginal(key: tuple[int, ...], matrix: Matrix, kept: Collection[int]) -> Channel:
    """Reduce the joint `matrix` of the qubits in `key` to a channel on those that are in `kept`.

    The other qubits are taken to be in 0, and their outcomes are summed over.
    """
    order = key[::-1]
    true_index = tuple(slice(None) if qubit in kept else 0 for qubit in order)
    tensor = matrix.reshape([2] * 2 * len(key))[(..., *true_index)]
    tensor = tensor.sum(axis=tuple(axis for axis, qubit in enumerate(order) if qubit not in kept))
    qubits = tuple(qubit for qubit in key if qubit in kept)
    return qubits, tensor.reshape(2 ** len(qubits), -1)


def misread(
    bits: NDArray[np.uint8],
    rows: Mapping[int, int] | Sequence[int],
    channels: Sequence[Channel],
    rng: np.random.Generator,
) -> None:
    """Pass sampled bits through classical channels, in place.

    Args:
        bits: Zeros and ones, of shape (bits, shots).
        rows: The row of `bits` for each qubit that a channel names.
        channels: The qubits and the matrix of each channel, in the order in which they act.
        rng: The source of randomness.
    """
    for qubits, matrix in channels:
        # Errors are rare, so write the matrix as (1 - risk) I + risk R, where R is stochastic too.
        # Only the fraction `risk` of the shots then needs a draw from R.
        risk = 1 - matrix.diagonal().min()
        if risk <= 0:
            continue
        risky_shots = np.flatnonzero(rng.random(bits.shape[1], dtype=np.float32) < risk)
        # The cumulative distribution of each column of R, for inverse transform sampling.
        thresholds = np.cumsum((matrix - (1 - risk) * np.eye(len(matrix))) / risk, axis=0)[:-1]
        true_outcomes = sum(
            bits[rows[q], risky_shots].astype(int) << i for i, q in enumerate(qubits)
        )
        read_outcomes = (rng.random(len(risky_shots)) >= thresholds[:, true_outcomes]).sum(axis=0)
        for i, qubit in enumerate(qubits):
            bits[rows[qubit], risky_shots] = read_outcomes >> i & 1
