"""Splits each coefficient among the readings of its term, for the least variance.

Any split is unbiased, so long as the parts of a coefficient add up to it and do not depend on the
data that they weigh. For uncorrelated terms the best part is in proportion to a reading's shots
over its variance. For correlated terms it solves a least-squares problem, here by conjugate
gradients that never leave the splits that add up.

A setting is one way to measure, and a reading is one Pauli term in one setting. The coverage lists
the readings, and the goal has the observables' coefficients. A split is a matrix of shape
(observables, readings). The information of a reading is its shots over the variance of one shot.
`shots` always has an entry for each setting. `priority` has one for each observable, and is its
weight in the sum of variances that is minimised. Variances are in the goal's units.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats
from .coverage import TermCoverage
from .goal import PrecisionGoal

_TINY = 1e-200
"""Stands in for a zero that is divided by, and leaves room to multiply the quotient."""


class VarianceBreakdown(NamedTuple):
    """Where the variance lies under some shots.

    Attributes:
        observables: The variance of each observable.
        settings: For each setting, the variance that it would add if it had one shot, summed over
            the observables with their priorities as weights.
    """

    observables: Floats
    settings: Floats


class UncorrelatedTerms:
    """Readings that each have a variance, and no covariance."""

    def __init__(self, goal: PrecisionGoal, coverage: TermCoverage, variances: Floats) -> None:
        self._goal = goal
        self._coverage = coverage
        self.reading_variances = variances
        self._information = coverage.by_setting(1 / variances)
        self._by_term = self._information.T
        self._squares_by_term = goal.squares.T

    def with_variances(self, variances: Floats) -> VarianceModel:
        """A copy of the model, with other variances for one shot of each reading."""
        return UncorrelatedTerms(self._goal, self._coverage, variances)

    def information(self, shots: Floats) -> Floats:
        """The inverse of the variance of each term."""
        return self._by_term @ shots

    def breakdown(self, shots: Floats, priority: Floats) -> VarianceBreakdown:
        """The variances under the best split for these shots."""
        variance = 1 / self.information(shots)
        # For each setting, minus the derivative of the weighted variance by the setting's shots N.
        # A setting that adds V / N has V / N^2 here, so V is this times N^2.
        improvement = self._information @ (self._squares_by_term @ priority * variance**2)
        return VarianceBreakdown(self._goal.squares @ variance, improvement * shots**2)

    def fractions(self, shots: Floats) -> Floats:
        """The part of its term's coefficient that each reading takes."""
        information = shots[self._coverage.setting] / self.reading_variances
        return information / self._coverage.term_sums(information)[self._coverage.term]

    def split(self, shots: Floats) -> csr_array:
        """The best split for these shots."""
        return self._goal.weights @ self._coverage.by_term(self.fractions(shots))

    def variances(self, split: csr_array, shots: Floats) -> Floats:
        """Each observable's variance, under any split of its coefficients among the readings."""
        return self._goal.squared(split) @ (self.reading_variances / shots[self._coverage.setting])


class CorrelatedTerms:
    """Readings with a covariance within each setting. Each `breakdown` improves the split."""

    def __init__(
        self, goal: PrecisionGoal, coverage: TermCoverage, variances: Floats, covariances: csr_array
    ) -> None:
        """Hold the covariance matrix of one shot of each reading.

        Args:
            goal: The observables.
            coverage: The readings.
            variances: For each reading, the variance of one shot.
            covariances: Shape (readings, readings), with a diagonal of zeros.
        """
        self._goal = goal
        self._coverage = coverage
        self.reading_variances = variances
        self._covariances = covariances
        # Shape (terms, observables): what the parts of each term must add up to.
        self._wanted = goal.scaled(goal.weights).toarray().T
        # Shape (terms, readings): a product with this adds up the readings of each term.
        self._sum = coverage.by_term(np.ones(len(variances)))
        # The latest split, transposed and in the goal's units. The next search starts from it.
        self._parts: Floats | None = None

    def with_variances(self, variances: Floats) -> VarianceModel:
        """A copy with other variances. Its search for a split goes on from this one's."""
        model = copy(self)
        model.reading_variances = variances
        return model

    def breakdown(self, shots: Floats, priority: Floats) -> VarianceBreakdown:
        """The variances under a split that is near the best for these shots.

        The split is stored in the model, and the next call goes on from it.
        """
        # A caller comes back with new shots many times, so few steps are needed at each.
        self._parts, gradient = self._improved(shots, steps=2)
        by_setting = np.add.reduceat(self._parts * gradient, self._coverage.starts[:-1])
        by_setting = np.maximum(by_setting, 0)
        return VarianceBreakdown((1 / shots) @ by_setting, by_setting @ priority)

    def split(self, shots: Floats) -> csr_array:
        """A split near the best for these shots. Asking for it changes no later answer."""
        parts, _ = self._improved(shots, steps=3)
        information = (shots[self._coverage.setting] / self.reading_variances)[:, None]
        return csr_array((self._adding_up(parts, information, self._wanted) * self._goal.unit).T)

    def variances(self, split: csr_array, shots: Floats) -> Floats:
        """Each observable's variance, under any split of its coefficients among the readings."""
        parts = self._goal.scaled(split).toarray().T
        return (1 / shots[self._coverage.setting]) @ (parts * self._times_covariance(parts))

    def _times_covariance(self, parts: Floats) -> Floats:
        return self.reading_variances[:, None] * parts + self._covariances @ parts

    def _adding_up(self, parts: Floats, information: Floats, totals: Floats | float) -> Floats:
        """Move the parts, each by its `information`, until those of each term have its total."""
        missing = (totals - self._sum @ parts) / (self._sum @ information)
        return parts + information * missing[self._coverage.term]

    def _improved(self, shots: Floats, steps: int) -> tuple[Floats, Floats]:
        """Lower each observable's variance by some steps of projected conjugate gradients.

        For one observable with parts x, the variance is x^T C (x / N), where C is the covariance
        matrix of one shot and N has each reading's shots. It is minimised while the parts of each
        term add up to its coefficient. The preconditioner is the diagonal of C / N. The search
        starts from the stored parts, or else from the best split for uncorrelated terms, and
        changes nothing in the model.

        Args:
            shots: The shots of each setting.
            steps: How many steps to take.

        Returns:
            The parts x, and the product C x. Both have shape (readings, observables).
        """
        shots = shots[self._coverage.setting, None]
        variances = self.reading_variances[:, None]
        information = shots / variances
        parts = self._parts
        if parts is None:
            parts = self._adding_up(np.zeros_like(shots), information, self._wanted)
        gradient = self._times_covariance(parts)
        direction = np.zeros_like(parts)
        last_norm = np.inf
        for _ in range(steps):
            # The preconditioned gradient, projected so that it changes no term's total.
            descent = self._adding_up(-gradient / variances, information, 0.0)
            norm = (descent**2 / information).sum(axis=0)
            # The Fletcher-Reeves update, and then an exact line search along the new direction.
            direction = descent + norm / (last_norm + _TINY) * direction
            gradient_change = self._times_covariance(direction)
            length = norm / ((direction * gradient_change / shots).sum(axis=0) + _TINY)
            parts = parts + length * direction
            gradient = gradient + length * gradient_change
            last_norm = norm
        return parts, gradient


VarianceModel = UncorrelatedTerms | CorrelatedTerms
"""What is believed of the readings' variances."""
