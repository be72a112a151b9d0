"""Finds the sums of Z strings that commute with a Hamiltonian, such as its electrons of each spin.

They are the null space of a linear system over the Hamiltonian's own diagonal terms. So the
encoding does not matter.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse import csr_array

from ..common.arrays import Floats, Indices
from .terms import Terms

_NEGLIGIBLE = 1e-5
"""Beside the largest commutator. Coefficients that were rounded to six decimals leave less."""

_FRACTION = 12
_NEARLY = 1e-3
"""A symmetry's coefficient that is nearly a whole number of such parts is taken to be one."""


class Symmetries(NamedTuple):
    """Some sums of Z strings.

    Attributes:
        strings: Indices of the Hamiltonian's diagonal terms.
        weights: Shape (symmetries, strings).
    """

    strings: Indices
    weights: Floats

    def combined(self, combinations: Floats) -> "Symmetries":
        """A sparse basis for the span of these combinations, which are columns."""
        weights = combinations.T @ self.weights
        if not len(weights):
            return Symmetries(self.strings[:0], weights[:, :0])
        pivots = qr(weights, mode="r", pivoting=True)[1][: len(weights)]
        sparse = np.linalg.solve(weights[:, np.sort(pivots)], weights)
        simple = np.round(_FRACTION * sparse) / _FRACTION
        weights = np.where(np.abs(sparse - simple) < _NEARLY, simple, sparse)
        used = weights.any(axis=0)
        return Symmetries(self.strings[used], weights[:, used])


def find_symmetries(terms: Terms) -> Symmetries:
    """The sums of Z strings that commute with the terms, and count something, as of electrons.

    A string that commutes on its own is left out. It is a parity, such as a point group's, which
    an ansatz that conserves the electrons may well break.
    """
    strings = np.flatnonzero(terms.diagonal)
    overlaps = _commutator_overlaps(terms, strings)
    least = _NEGLIGIBLE**2 * overlaps.diagonal().max()
    counted = overlaps.diagonal() > least
    squares, directions = np.linalg.eigh(overlaps[counted][:, counted])
    every = Symmetries(strings[counted], np.eye(counted.sum()))
    return _without_products(terms, every.combined(directions[:, squares < least]))


def _commutator_overlaps(terms: Terms, strings: Indices) -> Floats:
    """The inner products of each string's commutator with the Hamiltonian, and each other's."""
    products = terms.times(strings)
    term, string = np.nonzero(~products.commute)
    paulis, pauli = np.unique(products.keys[term, string], return_inverse=True)
    entries = terms.weights[term] * products.signs[term, string]
    commutators = csr_array((entries, (pauli, string)), shape=(len(paulis), len(strings)))
    return (commutators.T @ commutators).toarray()


def _without_products(terms: Terms, symmetries: Symmetries) -> Symmetries:
    """Leave out such as the square of the electrons, which its factors already allow for.

    A factor can be multiplied by some further string, and still has only the Hamiltonian's terms.
    """
    if not len(symmetries.weights):
        return symmetries
    further = np.flatnonzero(terms.diagonal & terms.z.any(axis=1))
    absent = terms.find(terms.times(symmetries.strings, further).keys) < 0
    weights = symmetries.weights.T
    factors = np.hstack([_null_space(weights[lacking]) for lacking in absent])
    if not factors.size:
        return symmetries
    return symmetries.combined(_null_space(_null_space(factors.T).T))


def _null_space(matrix: Floats) -> Floats:
    """A basis of the null space, as columns. The matrix may have no rows, or very many."""
    return null_space(matrix.T @ matrix, rcond=_NEARLY**2)
