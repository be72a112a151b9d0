"""Array types, and bits that are packed as in a Qiskit `BitArray`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Bytes = NDArray[np.uint8]


def pack_bits(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> Bytes:
    """Pack the last axis, with bit 0 first, into the bytes of a Qiskit `BitArray`."""
    return np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]


def unpack_bits(packed: Bytes, count: int) -> Bytes:
    """Undo `pack_bits`, for the first `count` bits."""
    return np.unpackbits(packed[..., ::-1], axis=-1, count=count, bitorder="little")


def make_masks(positions: Sequence[Sequence[int]], num_bits: int) -> Bytes:
    """A packed mask for each list of bit positions."""
    size = -(-num_bits // 8)
    packed = b"".join(sum(1 << bit for bit in bits).to_bytes(size, "big") for bits in positions)
    return np.frombuffer(packed, dtype=np.uint8).reshape(-1, size)
