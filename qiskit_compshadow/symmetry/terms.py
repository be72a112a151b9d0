"""A Hamiltonian's terms, arranged to multiply them all by sums of Z strings.

A Z string is a Pauli of only I and Z. A Pauli's key is a 64-bit hash, by which the product of two
terms is looked up among the terms.
"""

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
        signs: The +1 or -1 before the product's Pauli. Where the term and the string anticommute,
            a further factor i is left out.
        commute: Whether the term and the string commute.
    """

    keys: _Keys
    signs: Floats
    commute: np.ndarray


class Terms:
    """The terms of a Hamiltonian that has each Pauli once, the identity among them.

    Attributes:
        x: Shape (terms, qubits): where each term has X or Y.
        z: Where each term has Z or Y.
        weights: The real coefficient of each term.
        diagonal: Marks the terms that have only I and Z.
    """

    def __init__(self, hamiltonian: SparsePauliOp) -> None:
        """Read the Hamiltonian's Paulis and coefficients, and give each Pauli its key."""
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
        """Multiply each of some Z strings by each of some terms, with the string on the left.

        Args:
            strings: The indices of diagonal terms.
            terms: The indices of the terms to multiply. By default, all.
        """
        x = self.x[terms]
        z = self.z[terms]
        string_bits = self.z[strings].T.astype(np.float32)
        # Z X is iY, and Z Y is -iX. So the product's phase is i to the power of the number of Xs
        # that the string meets, less the number of Ys.
        powers_of_i = ((x & ~z) @ string_bits - (x & z) @ string_bits).astype(int) % 4
        keys = self._keys[terms, None] ^ self._keys[strings]
        return Products(
            keys=keys, signs=np.where(powers_of_i < 2, 1.0, -1.0), commute=powers_of_i % 2 == 0
        )

    def find(self, keys: _Keys) -> Indices:
        """The index of the term that has each key, or -1 where no term has it."""
        places = np.searchsorted(self._keys, keys, sorter=self._order)
        candidates = self._order[places.clip(max=len(self._order) - 1)]
        return np.where(self._keys[candidates] == keys, candidates, -1)
