"""Finds the sums of Z strings that commute with a Hamiltonian, such as its electrons of each spin.

They are the null space of a linear system over the Hamiltonian's own diagonal terms. So the
encoding does not matter. A Z string is a Pauli of only I and Z, and a *symmetry* here is such a
commuting sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse import csr_array

from ..common.arrays import Floats, Indices
from .terms import Terms

_NEGLIGIBLE = 1e-5
"""A commutator of this share of the largest counts as 0. Coefficients that were rounded to six
decimals leave less."""

_FRACTION = 12
_NEARLY = 1e-3
"""A symmetry's coefficient within `_NEARLY` of a multiple of 1 / `_FRACTION` is rounded to it."""


class Symmetries(NamedTuple):
    """Some sums of Z strings.

    Attributes:
        strings: Indices of the Hamiltonian's diagonal terms.
        weights: Shape (symmetries, strings): the coefficient of each string in each sum.
    """

    strings: Indices
    weights: Floats

    def combined(self, combinations: Floats) -> "Symmetries":
        """A sparse basis for the span of some linear combinations of these symmetries.

        Coefficients that are nearly simple fractions are rounded, and strings that no sum uses any
        more are dropped.

        Args:
            combinations: Shape (symmetries, combinations), with independent columns.
        """
        weights = combinations.T @ self.weights
        if not len(weights):
            return Symmetries(self.strings[:0], weights[:, :0])
        # QR with column pivoting picks one independent string for each sum. The solve then gives
        # each sum a weight of 1 on its own such string, and of 0 on the others.
        pivots = qr(weights, mode="r", pivoting=True)[1][: len(weights)]
        reduced_weights = np.linalg.solve(weights[:, np.sort(pivots)], weights)
        rounded_weights = np.round(_FRACTION * reduced_weights) / _FRACTION
        weights = np.where(
            np.abs(reduced_weights - rounded_weights) < _NEARLY, rounded_weights, reduced_weights
        )
        is_used = weights.any(axis=0)
        return Symmetries(self.strings[is_used], weights[:, is_used])


def find_symmetries(terms: Terms) -> Symmetries:
    """The sums of Z strings that commute with the Hamiltonian, as a number of electrons does.

    A string that commutes on its own is left out. It is a parity, such as a point group's, which
    an ansatz that conserves the electrons may well break.
    """
    strings = np.flatnonzero(terms.diagonal)
    overlaps = _commutator_overlaps(terms, strings)
    threshold = _NEGLIGIBLE**2 * overlaps.diagonal().max()
    does_not_commute = overlaps.diagonal() > threshold
    # A sum with the weights w has a commutator whose squared norm is w^T overlaps w.
    squared_norms, sums = np.linalg.eigh(overlaps[does_not_commute][:, does_not_commute])
    single_strings = Symmetries(strings[does_not_commute], np.eye(does_not_commute.sum()))
    symmetries = single_strings.combined(sums[:, squared_norms < threshold])
    return _without_products(terms, symmetries)


def _commutator_overlaps(terms: Terms, strings: Indices) -> Floats:
    """Shape (strings, strings): the Gram matrix of the commutators [Z string, Hamiltonian].

    Each commutator is taken as a vector of Pauli coefficients, without the factor 2i that all
    share. Only a term that anticommutes with the string adds to it.
    """
    products = terms.times(strings)
    term, string = np.nonzero(~products.commute)
    paulis, pauli = np.unique(products.keys[term, string], return_inverse=True)
    entries = terms.weights[term] * products.signs[term, string]
    commutators = csr_array((entries, (pauli, string)), shape=(len(paulis), len(strings)))
    return (commutators.T @ commutators).toarray()


def _without_products(terms: Terms, symmetries: Symmetries) -> Symmetries:
    """Keep the symmetries such as N, the number of electrons, and drop products such as N^2.

    The shift multiplies symmetries together anyway. They are told apart by their degree: N times
    some Z string has only terms that the Hamiltonian has, while N^2 times any has others too.
    """
    if not len(symmetries.weights):
        return symmetries
    multipliers = np.flatnonzero(terms.diagonal & terms.z.any(axis=1))
    # Shape (multipliers, strings): whether their product is no term of the Hamiltonian.
    is_absent = terms.find(terms.times(symmetries.strings, multipliers).keys) < 0
    weights = symmetries.weights.T
    # For each multiplier, the combinations of symmetries that have no weight on such strings.
    combinations = np.hstack([_null_space(weights[absent_strings]) for absent_strings in is_absent])
    if not combinations.size:
        return symmetries
    # The null space of the null space is an orthonormal basis of the span.
    complement = _null_space(combinations.T)
    basis_of_their_span = _null_space(complement.T)
    return symmetries.combined(basis_of_their_span)


def _null_space(matrix: Floats) -> Floats:
    """A basis of the null space, as columns. The matrix may have no rows, or very many."""
    return null_space(matrix.T @ matrix, rcond=_NEARLY**2)
