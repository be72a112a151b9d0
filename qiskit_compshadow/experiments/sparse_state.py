"""Draws the joint outcomes of commuting Paulis in a state whose amplitudes are mostly zero."""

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
    """Qubits in a row. `bits` has the classical bits of each row of `rotation`."""

    size: int
    rotation: NDArray[Any] | None
    bits: Indices


class SparseState:
    """A state as a matrix, whose rows are its higher qubits and whose columns are its lower ones.

    Few rows and few columns of a molecule's are in use. So the higher qubits are read first, and
    only the rows that were drawn are then turned to the basis of the lower ones.
    """

    def __init__(self, amplitudes: NDArray[Any]) -> None:
        self.num_qubits = len(amplitudes).bit_length() - 1
        self._amplitudes = amplitudes
        self._columns = cache(self._used_columns)

    def sample(self, x: Indices, z: Indices, shots: int, rng: np.random.Generator) -> Indices:
        """The classical bits of each shot. Bit b of `x[q]` is 1 if Pauli b has X or Y on q."""
        blocks = list(_blocks(x.tolist(), z.tolist()))
        edges = np.cumsum([0, *(block.size for block in blocks)])
        cut = int(np.abs(edges - self.num_qubits / 2).argmin())
        columns, matrix = self._columns(int(edges[cut]))
        matrix, high_bits = _rotated(matrix, blocks[cut:])
        chances = (np.abs(matrix) ** 2).sum(axis=1, dtype=float)
        counts = rng.multinomial(shots, chances / chances.sum())
        rows = np.flatnonzero(counts)
        given = np.zeros((2 ** edges[cut], len(rows)), dtype=matrix.dtype)
        given[columns] = matrix[rows].T
        given, low_bits = _rotated(given, blocks[:cut])
        sums = np.cumsum(np.abs(given.T) ** 2, axis=1, dtype=float)
        ladder = (sums / sums[:, -1:] + np.arange(len(rows))[:, None]).ravel()
        row = rng.permutation(np.repeat(np.arange(len(rows)), counts[rows]))
        low = np.searchsorted(ladder, row + rng.random(shots), side="right") % len(low_bits)
        return high_bits[rows[row]] ^ low_bits[low]

    def _used_columns(self, lower_qubits: int) -> tuple[Indices, NDArray[Any]]:
        matrix = self._amplitudes.reshape(-1, 2**lower_qubits)
        columns = np.flatnonzero(np.abs(matrix).max(axis=0) > _NEGLIGIBLE)
        return columns, matrix[:, columns].astype(np.complex64)


def _blocks(x: list[int], z: list[int]) -> Iterator[_Block]:
    """The shortest rows of qubits on which the Paulis commute."""
    start = 0
    for stop in range(1, len(x) + 1):
        if (block := _block(tuple(x[start:stop]), tuple(z[start:stop]))) is not None:
            yield block
            start = stop


@lru_cache(2**14)
def _block(x: tuple[int, ...], z: tuple[int, ...]) -> _Block | None:
    """The common eigenbasis of the Paulis' parts on some qubits, or None if they have none."""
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
        rotation = np.linalg.eigh(sum(2**k * pauli for k, pauli in enumerate(paulis)))[1].conj().T
    outcomes = np.zeros(len(rotation), dtype=np.int64)
    for bit, pauli in zip(bits, paulis, strict=True):
        outcomes |= (np.diag(rotation @ pauli @ rotation.conj().T).real < 0) << bit
    return _Block(len(x), rotation.astype(np.complex64) if any(x) else None, outcomes)


def _rotated(matrix: NDArray[Any], blocks: list[_Block]) -> tuple[NDArray[Any], Indices]:
    """`matrix` with its rows in the blocks' eigenbasis, and the classical bits of each row."""
    columns = matrix.shape[1]
    bits = np.zeros(1, dtype=np.int64)
    for block in blocks:
        if block.rotation is not None:
            matrix = block.rotation @ matrix.reshape(-1, 2**block.size, len(bits) * columns)
        bits = (block.bits[:, None] ^ bits).ravel()
    return matrix.reshape(-1, columns), bits
