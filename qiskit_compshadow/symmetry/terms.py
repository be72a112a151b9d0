"""A Hamiltonian's terms, arranged to multiply them all by sums of Z strings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

from ..common.arrays import Floats, Indices

_Keys = NDArray[np.uint64]


class Products(NamedTuple):
    """Each term times each of some Z strings. All have the shape (terms, strings).

    Attributes:
        keys: Equal where the products are the same Pauli.
        signs: What that Pauli is multiplied by. Where they anticommute, i is left out.
        commute: Whether the term and the string do.
    """

    keys: _Keys
    signs: Floats
    commute: np.ndarray


class Terms:
    """The terms of a Hamiltonian that has each Pauli once, the identity among them.

    Attributes:
        x: Shape (terms, qubits): where each has X or Y.
        z: Where each term has Z or Y.
        weights: Their coefficients.
        diagonal: Marks those of I and Z alone.
    """

    def __init__(self, hamiltonian: SparsePauliOp) -> None:
        self.x = hamiltonian.paulis.x
        self.z = hamiltonian.paulis.z
        self.weights: Floats = hamiltonian.coeffs.real
        self.diagonal = ~self.x.any(axis=1)
        # A Pauli's key is the XOR of a random number for each of its bits, so that of a product is
        # the XOR of theirs. Among the few million, no two are likely to share a key.
        bits = np.hstack([self.x, self.z])
        numbers = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
        self._keys: _Keys = np.bitwise_xor.reduce(bits * numbers, axis=1)
        self._order = np.argsort(self._keys)

    def times(self, strings: Indices, terms: Indices | slice = slice(None)) -> Products:
        """The products of `terms` with the diagonal terms `strings`."""
        x = self.x[terms]
        z = self.z[terms]
        string = self.z[strings].T.astype(np.float32)
        # Z X is iY, and Z Y is -iX.
        turns = ((x & ~z) @ string - (x & z) @ string).astype(int) % 4
        keys = self._keys[terms, None] ^ self._keys[strings]
        return Products(keys, np.where(turns < 2, 1.0, -1.0), turns % 2 == 0)

    def find(self, keys: _Keys) -> Indices:
        """The term that has each key, or -1."""
        places = np.searchsorted(self._keys, keys, sorter=self._order)
        found = self._order[places.clip(max=len(self._order) - 1)]
        return np.where(self._keys[found] == keys, found, -1)
