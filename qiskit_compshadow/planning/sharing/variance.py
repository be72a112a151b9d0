"""Splits each coefficient among the readings of its term, for the least variance.

Any split is unbiased, so long as the parts of a coefficient add up to it and do not depend on the
data that they weigh. For uncorrelated terms the best part is in proportion to a reading's shots
over its variance. For correlated terms it solves a least-squares problem, here by conjugate
gradients that never leave the splits that add up.

A split is a matrix of shape (observables, readings). Variances are in the goal's units.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats
from .coverage import TermCoverage
from .goal import PrecisionGoal

_TINY = 1e-200


class VarianceBreakdown(NamedTuple):
    """Where the variance lies under some shots.

    Attributes:
        observables: The variance of each.
        settings: The variance that one shot of each would leave, over all observables by priority.
    """

    observables: Floats
    settings: Floats


class VarianceModel(Protocol):
    """What is believed of the readings' variances."""

    def breakdown(self, shots: Floats, priority: Floats) -> VarianceBreakdown:
        """The variances under the best split for these shots."""

    def split(self, shots: Floats) -> csr_array:
        """That split."""

    def variances(self, split: csr_array, shots: Floats) -> Floats:
        """That of each observable under any split."""


class UncorrelatedTerms:
    """Readings that each have a variance, and no covariance."""

    def __init__(self, goal: PrecisionGoal, coverage: TermCoverage, variances: Floats) -> None:
        self._goal, self._coverage, self._variances = goal, coverage, variances
        self._information = coverage.by_setting(1 / variances)
        self._by_term, self._squares_by_term = self._information.T, goal.squares.T

    def information(self, shots: Floats) -> Floats:
        """The inverse of the variance of each term."""
        return self._by_term @ shots

    def breakdown(self, shots: Floats, priority: Floats) -> VarianceBreakdown:
        """The variances under the best split for these shots."""
        variance = 1 / self.information(shots)
        gain = self._information @ (self._squares_by_term @ priority * variance**2)
        return VarianceBreakdown(self._goal.squares @ variance, gain * shots**2)

    def fractions(self, shots: Floats) -> Floats:
        """The part of its term's coefficient that each reading takes."""
        information = shots[self._coverage.setting] / self._variances
        return information / self._coverage.term_sums(information)[self._coverage.term]

    def split(self, shots: Floats) -> csr_array:
        """The best split for these shots."""
        return self._goal.weights @ self._coverage.by_term(self.fractions(shots))

    def variances(self, split: csr_array, shots: Floats) -> Floats:
        """That of each observable under any split."""
        return self._goal.squared(split) @ (self._variances / shots[self._coverage.setting])


class CorrelatedTerms:
    """Readings with a covariance within each setting. Each `breakdown` improves the split."""

    def __init__(
        self,
        goal: PrecisionGoal,
        coverage: TermCoverage,
        variances: Floats,
        covariances: csr_array,
        start: CorrelatedTerms | None = None,
    ) -> None:
        """`covariances` has a row and a column for each reading, and a diagonal of zeros."""
        self._goal, self._coverage = goal, coverage
        self._variances, self._covariances = variances[:, None], covariances
        self._wanted = goal.scaled(goal.weights).toarray().T
        self._sum = coverage.by_term(np.ones(len(variances)))
        self._parts: Floats | None = None if start is None else start._parts

    def breakdown(self, shots: Floats, priority: Floats) -> VarianceBreakdown:
        """The variances under a split that is near the best for these shots."""
        parts, moved = self._improve(shots, 2)
        self._parts = parts
        by_setting = np.add.reduceat(parts * moved, self._coverage.starts[:-1])
        by_setting = np.maximum(by_setting, 0)
        return VarianceBreakdown((1 / shots) @ by_setting, by_setting @ priority)

    def split(self, shots: Floats) -> csr_array:
        """A split near the best for these shots. Asking for it changes no later answer."""
        parts, _ = self._improve(shots, 3)
        ease = shots[self._coverage.setting, None] / self._variances
        return csr_array((self._adding_up(parts, ease, self._wanted) * self._goal.unit).T)

    def variances(self, split: csr_array, shots: Floats) -> Floats:
        """That of each observable under any split."""
        parts = self._goal.scaled(split).toarray().T
        return (1 / shots[self._coverage.setting]) @ (parts * self._times_covariance(parts))

    def _times_covariance(self, parts: Floats) -> Floats:
        return self._variances * parts + self._covariances @ parts

    def _adding_up(self, parts: Floats, ease: Floats, totals: Floats | float) -> Floats:
        """Move the parts, each as far as its `ease`, until those of each term have its total."""
        missing = (totals - self._sum @ parts) / (self._sum @ ease)
        return parts + ease * missing[self._coverage.term]

    def _improve(self, shots: Floats, steps: int) -> tuple[Floats, Floats]:
        per_reading = shots[self._coverage.setting, None]
        ease = per_reading / self._variances
        parts = self._parts
        if parts is None:
            parts = self._adding_up(np.zeros((len(ease), 1)), ease, self._wanted)
        moved = self._times_covariance(parts)
        direction, previous = np.zeros_like(parts), np.inf
        for _ in range(steps):
            descent = self._adding_up(-moved / self._variances, ease, 0.0)
            size = (descent**2 / ease).sum(axis=0)
            direction = descent + size / (previous + _TINY) * direction
            bent, previous = self._times_covariance(direction), size
            step = size / ((direction * bent / per_reading).sum(axis=0) + _TINY)
            parts, moved = parts + step * direction, moved + step * bent
        return parts, moved
