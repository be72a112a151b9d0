"""Array types, helpers for sparse rows, and bits that are packed as in a Qiskit `BitArray`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Bytes = NDArray[np.uint8]

TINY = 1e-300
"""Stands in for a zero that is divided by."""


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient of two whole numbers, rounded up."""
    return (numerator + denominator - 1) // denominator


def pack_bits(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> Bytes:
    """Pack the last axis, with bit 0 first, into the bytes of a Qiskit `BitArray`."""
    return np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]


def unpack_bits(packed: Bytes, count: int) -> Bytes:
    """Undo `pack_bits`, for the first `count` bits."""
    return np.unpackbits(packed[..., ::-1], axis=-1, count=count, bitorder="little")


def pack_numbers(numbers: Sequence[int], num_bits: int) -> Bytes:
    """The packed bits of each whole number."""
    size = ceil_div(num_bits, 8)
    packed = b"".join([number.to_bytes(size, "big") for number in numbers])
    return np.frombuffer(packed, dtype=np.uint8).reshape(-1, size)


def make_masks(positions: Sequence[Sequence[int]], num_bits: int) -> Bytes:
    """A packed mask for each list of bit positions."""
    return pack_numbers([sum(1 << bit for bit in bits) for bits in positions], num_bits)


def by_entry(matrix: csr_array, by_row: NDArray[Any] | None = None) -> NDArray[Any]:
    """The row index of each stored entry of a sparse matrix, or that row's value in `by_row`.

    The last axis of `by_row` runs over the rows, and that of the result over the stored entries.
    """
    rows = np.arange(matrix.shape[0]) if by_row is None else by_row
    return np.repeat(rows, np.diff(matrix.indptr), axis=-1)


def row_maxima(matrix: csr_array, entries: Floats | None = None) -> Floats:
    """The largest absolute value in each row of a sparse matrix, or 0 for an empty row.

    If `entries` is given, it stands in for the absolute values of the stored entries.
    """
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, by_entry(matrix), np.abs(matrix.data) if entries is None else entries)
    return largest


def with_entries(matrix: csr_array, entries: Floats) -> csr_array:
    """A sparse matrix that has `entries` in the places where `matrix` stores its own."""
    return csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def matrix_root(covariance: Floats) -> Floats:
    """A matrix R with R R^T equal to `covariance`, which may be singular."""
    if len(covariance) == 1:
        return np.sqrt(covariance.clip(0))
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))
