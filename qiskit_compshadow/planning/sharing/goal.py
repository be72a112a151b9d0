"""The observables of a sweep, and the precision that is wanted of each."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats


class PrecisionGoal:
    """Observables, scaled so that a variance of 1 for each meets a precision of 1.

    Attributes:
        weights: Shape (observables, terms): the user's coefficients.
        unit: For each observable, the std that a precision of 1 allows.
        squares: The squares of the weights, in that unit.
        whole: Whether a precision is the std of a whole observable, rather than of a unit term.
    """

    def __init__(self, weights: csr_array, whole: bool) -> None:
        self.weights, self.whole = weights, whole
        rows = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
        # Coefficients are scaled before they are squared, so that 1e-200 and 1e200 both work.
        largest = np.zeros(weights.shape[0])
        np.maximum.at(largest, rows, np.abs(weights.data))
        largest[largest == 0] = 1
        if whole:
            self.unit: Floats = largest / np.clip(largest, 1e-50, 1e50)
        else:
            relative = np.bincount(rows, (weights.data / largest[rows]) ** 2, len(largest))
            self.unit = largest * np.sqrt(np.maximum(relative, 1))
        self.squares = self.squared(weights)

    def scaled(self, coefficients: csr_array) -> csr_array:
        """Any coefficients with a row for each observable, in that observable's unit."""
        data = coefficients.data / np.repeat(self.unit, np.diff(coefficients.indptr))
        return csr_array((data, coefficients.indices, coefficients.indptr), coefficients.shape)

    def squared(self, coefficients: csr_array) -> csr_array:
        """The squares of those."""
        squares = self.scaled(coefficients)
        squares.data **= 2
        return squares
