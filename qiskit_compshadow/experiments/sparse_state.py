"""Draws the joint outcomes of commuting Paulis in a state whose amplitudes are mostly zero.

The Paulis are given as two arrays of bit masks, with an entry for each qubit. Bit b of `x[q]` is 1
if Pauli b has X or Y on qubit q, and bit b of `z[q]` is 1 if it has Z or Y there. An outcome is an
integer whose bit b is 1 if Pauli b gave -1. A block is a run of consecutive qubits on which the
Paulis' parts commute, so that it can be rotated to their common eigenbasis by itself.
"""

from collections.abc import Iterator
from functools import cache, lru_cache, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Indices
from ..gate_noise.paulis import MATRICES

_NEGLIGIBLE = 1e-8
"""An amplitude that a solver leaves where a symmetry makes it zero."""


class _Block(NamedTuple):
    """Consecutive qubits, and the common eigenbasis of the Paulis' parts on them.

    Attributes:
        size: The number of qubits.
        rotation: The unitary that takes amplitudes to the eigenbasis, or None if the Paulis are
            diagonal already.
        bits: Shape (2**size,): the outcome of each state of the eigenbasis.
    """

    size: int
    rotation: NDArray[Any] | None
    bits: Indices


class SparseState:
    """A state as a matrix, whose rows are its higher qubits and whose columns are its lower ones.

    In a molecule's state, few rows and few columns are not zero. So the higher qubits are measured
    first, and only the rows that were drawn are then rotated to the basis of the lower qubits.
    """

    def __init__(self, amplitudes: NDArray[Any]) -> None:
        self.num_qubits = len(amplitudes).bit_length() - 1
        self._amplitudes = amplitudes
        self._columns = cache(self._used_columns)

    def sample(self, x: Indices, z: Indices, shots: int, rng: np.random.Generator) -> Indices:
        """Measure commuting Paulis on the state, `shots` times.

        The higher qubits are drawn from their marginal distribution, and then the lower qubits from
        their distribution given that result.

        Args:
            x: Shape (qubits,). Bit b of `x[q]` is 1 if Pauli b has X or Y on qubit q.
            z: Shape (qubits,). Bit b of `z[q]` is 1 if Pauli b has Z or Y on qubit q.
            shots: The number of outcomes to draw.
            rng: The source of randomness.

        Returns:
            Shape (shots,): integers whose bit b is 1 if Pauli b gave -1.
        """
        blocks = list(_blocks(x.tolist(), z.tolist()))
        # Split the qubits into lower and higher at the boundary of blocks nearest the middle.
        edges = np.cumsum([0, *(block.size for block in blocks)])
        cut = int(np.abs(edges - self.num_qubits / 2).argmin())
        columns, matrix = self._columns(int(edges[cut]))
        matrix, high_bits = _rotated(matrix, blocks[cut:])
        chances = (np.abs(matrix) ** 2).sum(axis=1, dtype=float)
        counts = rng.multinomial(shots, chances / chances.sum())
        drawn_rows = np.flatnonzero(counts)
        # Each drawn row leaves the lower qubits in a state, which becomes a column here.
        lower_states = np.zeros((2 ** edges[cut], len(drawn_rows)), dtype=matrix.dtype)
        lower_states[columns] = matrix[drawn_rows].T
        lower_states, low_bits = _rotated(lower_states, blocks[:cut])
        cumulative_chances = np.cumsum(np.abs(lower_states.T) ** 2, axis=1, dtype=float)
        # Inverse transform sampling for all rows at once. The cumulative distribution of drawn
        # row k is shifted to run from k to k + 1, so one search for k + uniform(0, 1) serves all.
        ladder = (
            cumulative_chances / cumulative_chances[:, -1:] + np.arange(len(drawn_rows))[:, None]
        ).ravel()
        row_of_shot = rng.permutation(np.repeat(np.arange(len(drawn_rows)), counts[drawn_rows]))
        lower_index = np.searchsorted(ladder, row_of_shot + rng.random(shots), side="right") % len(
            low_bits
        )
        # A Pauli's sign is the product of its signs on the higher and the lower qubits.
        return high_bits[drawn_rows[row_of_shot]] ^ low_bits[lower_index]

    def _used_columns(self, lower_qubits: int) -> tuple[Indices, NDArray[Any]]:
        """The indices of the columns that are not negligible, and the matrix of just those."""
        matrix = self._amplitudes.reshape(-1, 2**lower_qubits)
        columns = np.flatnonzero(np.abs(matrix).max(axis=0) > _NEGLIGIBLE)
        return columns, matrix[:, columns].astype(np.complex64)


def _blocks(x: list[int], z: list[int]) -> Iterator[_Block]:
    """Split the qubits, from 0 up, into the shortest runs on which the Paulis commute."""
    start = 0
    for stop in range(1, len(x) + 1):
        if (block := _block(tuple(x[start:stop]), tuple(z[start:stop]))) is not None:
            yield block
            start = stop


@lru_cache(2**14)
def _block(x: tuple[int, ...], z: tuple[int, ...]) -> _Block | None:
    """The common eigenbasis of the Paulis' parts on some qubits, or None if they do not commute.

    Args:
        x: For each of these qubits, lowest first, a mask of the Paulis that have X or Y on it.
        z: For each of these qubits, a mask of the Paulis that have Z or Y on it.
    """
    # The Paulis that act on any of these qubits, and then the matrix of each. MATRICES is in the
    # order I, X, Z, Y, and the highest qubit comes first in a Kronecker product.
    bits = [bit for bit in range(max(x + z).bit_length()) if any(m >> bit & 1 for m in x + z)]
    paulis = [
        reduce(
            np.kron,
            [
                MATRICES[(a >> bit & 1) + 2 * (b >> bit & 1)]
                for a, b in zip(x[::-1], z[::-1], strict=True)
            ],
        )
        for bit in bits
    ]
    if any(not np.allclose(a @ b, b @ a) for a, b in combinations(paulis, 2)):
        return None
    rotation = np.eye(2 ** len(x))
    if any(x):
        # Each pattern of signs gives sum_k 2**k P_k a different eigenvalue. So an eigenvector of
        # the sum is an eigenvector of every P_k.
        weighted_sum = sum(2**k * pauli for k, pauli in enumerate(paulis))
        eigenvectors = np.linalg.eigh(weighted_sum)[1]
        rotation = eigenvectors.conj().T
    outcomes = np.zeros(len(rotation), dtype=np.int64)
    for bit, pauli in zip(bits, paulis, strict=True):
        eigenvalues = np.diag(rotation @ pauli @ rotation.conj().T).real
        outcomes |= (eigenvalues < 0) << bit
    return _Block(
        size=len(x), rotation=rotation.astype(np.complex64) if any(x) else None, bits=outcomes
    )


def _rotated(matrix: NDArray[Any], blocks: list[_Block]) -> tuple[NDArray[Any], Indices]:
    """Rotate each column of `matrix`, a state of the blocks' qubits, to the blocks' eigenbasis.

    Args:
        matrix: Shape (2**qubits, columns).
        blocks: They cover those qubits, lowest first.

    Returns:
        The rotated matrix, of the same shape, and the outcome that each of its rows stands for.
    """
    columns = matrix.shape[1]
    bits = np.zeros(1, dtype=np.int64)
    for block in blocks:
        if block.rotation is not None:
            # The axes are the higher blocks, this block, and the lower blocks with the columns.
            matrix = block.rotation @ matrix.reshape(-1, 2**block.size, len(bits) * columns)
        bits = (block.bits[:, None] ^ bits).ravel()
    return matrix.reshape(-1, columns), bits
