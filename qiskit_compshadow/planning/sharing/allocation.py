"""Divides shots among settings, and between data and calibration, when nothing is known yet.

A reading of true value z, attenuated to c, has the variance (1/c^2 - z^2) / N + z^2 (1/c^2 - 1) / C
with N data shots and C calibration shots.

- Data shots are divided as if every z were 0. Each setting gets shots in proportion to the std
  that it contributes, which is Neyman's rule. Shots change the split of the coefficients, and so
  those stds, and the rule is repeated until it settles. An observable that lags gains priority.
- Calibration matters only where |z| is large. It is sized as if the terms of each observable's
  heaviest setting were 1 or -1, as they nearly are in a molecule or a stabilizer state.
- All is then scaled so that the precision is met whether every z is 0 or every |z| is 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import TINY, Floats, by_entry
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .variance import UncorrelatedTerms, VarianceModel

LEAST_NOISE = 0.04
"""The least 1/c^2 - 1 that a calibration is sized for, as a target may not report every error."""

_OTHER_TERMS = 0.1
"""The z^2 that a calibration is sized for, outside the heaviest setting. Most are small there."""

_LEAST_SIZE = 0.27
"""The least calibration for a data shot of one observable. Terms that share a qubit share the noise
of its calibration, which adds up where their values agree, and too much costs less than too little.
"""


_LEAST_SHARE = 1e-15
_LEAST_PRIORITY = 1e-30
_LEAST_START = 1e-6
"""Floors, beside the largest. Each is multiplied round by round, and could not come back from 0. A
new search starts from a higher floor, so that a setting that has become useful recovers in time."""

_LEVELLING_ROUNDS = 3
"""One is exact where no two observables share a setting. The others mend what sharing upsets."""


class ShotShares(NamedTuple):
    """The share of the data shots for each setting, and the priority of each observable."""

    settings: Floats
    priority: Floats

    @classmethod
    def even(cls, goal: PrecisionGoal, coverage: TermCoverage) -> ShotShares:
        """The allocation that gives every setting the same shots."""
        settings = len(coverage.settings)
        observables = len(goal.unit)
        return cls(np.full(settings, 1 / settings), np.full(observables, 1 / observables))

    def improved(self, model: VarianceModel, rounds: int) -> ShotShares:
        """Apply Neyman's rule this many times."""
        shares, priority = self
        for _ in range(rounds if len(shares) > 1 else 1):
            variances = model.breakdown(shares, priority)
            shares = _normalised(np.sqrt(variances.settings), _LEAST_SHARE)
            priority = _normalised(priority * variances.observables, _LEAST_PRIORITY)
        return ShotShares(shares, priority)

    def only(self, keep: np.ndarray) -> ShotShares:
        """The shares of the settings that are marked in `keep`."""
        return ShotShares(_normalised(self.settings[keep], _LEAST_START), self.priority)


def _normalised(values: Floats, least: float) -> Floats:
    values = np.maximum(values / max(values.max(), TINY), least)
    return values / values.sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class UnroundedAllocation:
    """The shots that one task needs for a precision of 1.

    Attributes:
        goal: What they are for.
        coverage: The settings that get any.
        data: For each setting and binding.
        calibration: For each tail, if there is one binding. It grows as the root of their number.
        priority: Of each observable.
        model: Gives the split of the coefficients.
        cap: The most that attenuation may multiply shots by.
        leniency: A stored calibration need only have this share of `calibration`.
    """

    goal: PrecisionGoal
    coverage: TermCoverage
    data: Floats
    calibration: Floats
    priority: Floats
    model: VarianceModel
    cap: float
    leniency: float = 1.0

    @property
    def shares(self) -> ShotShares:
        """`data` and `priority`, to be improved on."""
        return ShotShares(self.data / self.data.sum(), self.priority)

    def scale_for(self, precision: float) -> float:
        """The factor on the shots for this precision."""
        return precision**-2

    def total(self, bindings: int = 1) -> float:
        """Every shot, calibration included."""
        return float(bindings * self.data.sum() + math.sqrt(bindings) * self.calibration.sum())

    def variances(self, data: Floats, calibration: Floats, capped: bool = True) -> Floats:
        """Each observable's variance under these shots, at the worse of z = 0 and |z| = 1."""
        cap = self.cap if capped else math.inf
        return _worst_variances(self.goal, self.coverage, data, calibration, cap)


def prior(goal: PrecisionGoal, coverage: TermCoverage, cap: float) -> UncorrelatedTerms:
    """The variances of a state of which nothing is known, where every z is 0."""
    return UncorrelatedTerms(goal, coverage, np.minimum(coverage.overhead, cap))


def allocate(
    goal: PrecisionGoal, coverage: TermCoverage, shares: ShotShares, cap: float, bindings: int = 1
) -> UnroundedAllocation:
    """Add calibrations to these shares, and scale all to a precision of 1.

    Args:
        goal: The observables, and the unit of each one's precision.
        coverage: Which settings read which terms.
        shares: Each setting's share of the data shots.
        cap: The option `max_overhead`.
        bindings: How many bindings share each calibration.
    """
    data = shares.settings
    calibration = calibration_shares(goal, coverage, shares)
    variances = _worst_variances(goal, coverage, data, calibration * math.sqrt(bindings), cap)
    scale = max(float(variances.max()), 1e-200)  # Far above TINY, as shares are multiplied by it.
    return UnroundedAllocation(
        goal=goal,
        coverage=coverage,
        data=data * scale,
        calibration=calibration * scale,
        priority=shares.priority,
        model=prior(goal, coverage, math.inf),
        cap=cap,
    )


def levelled(model: VarianceModel, coverage: TermCoverage, shares: ShotShares) -> ShotShares:
    """Take shots from the settings whose observables are all ahead of the worst one."""
    data = shares.settings
    if len(shares.priority) == 1 or len(data) == 1:
        return shares
    split = model.split(data)
    for _ in range(_LEVELLING_ROUNDS):
        variances = model.variances(split, data)
        worst_served = np.zeros(len(data))
        np.maximum.at(worst_served, coverage.setting[split.indices], by_entry(split, variances))
        data = _normalised(data * worst_served, _LEAST_SHARE)
    return ShotShares(data, shares.priority)


def calibration_shares(goal: PrecisionGoal, coverage: TermCoverage, shares: ShotShares) -> Floats:
    """The size of each calibration, as a share of one binding's data shots, by Neyman's rule."""
    fractions = prior(goal, coverage, math.inf).fractions(shares.settings)
    is_large = _in_heaviest_setting(goal, coverage, fractions)[coverage.term]
    weight = (goal.squares.T @ shares.priority)[coverage.term]
    noise = np.maximum(coverage.overhead - 1, LEAST_NOISE)
    shot_variance = np.where(is_large, noise, noise + 1)
    of_data = (weight * fractions**2 * shot_variance / shares.settings[coverage.setting]).sum()
    by_reading = weight * noise * np.where(is_large, 1, _OTHER_TERMS)
    parities = coverage.calibrated_parities
    by_parity = by_reading[parities.reading] * np.bincount(parities.of_reading, fractions) ** 2
    of_calibrations = np.bincount(parities.calibration, by_parity)
    sizes = np.maximum(np.sqrt(of_calibrations / max(of_data, TINY)), _LEAST_SHARE)
    return sizes * max(1, _LEAST_SIZE / math.sqrt(len(goal.unit)) / sizes.sum())


def _in_heaviest_setting(
    goal: PrecisionGoal, coverage: TermCoverage, fractions: Floats
) -> np.ndarray:
    """Mark the terms of each observable that its heaviest setting reads."""
    if len(coverage.settings) == 1:
        return np.ones(coverage.num_terms, dtype=bool)
    loads = csr_array(goal.squares @ coverage.by_setting(fractions).T)  # (observables, settings)
    heaviest = np.zeros(loads.shape[0], dtype=np.intp)
    lightest_first = np.argsort(loads.data, kind="stable")  # So the heaviest is written last.
    heaviest[by_entry(loads)[lightest_first]] = loads.indices[lightest_first]
    terms = goal.squares.indices
    is_read = coverage.reads(by_entry(goal.squares, heaviest), terms)
    return np.bincount(terms[is_read], minlength=coverage.num_terms) > 0


def term_variances(coverage: TermCoverage, data: Floats, calibration: Floats) -> Floats:
    """Each term's variance at z = 0 and at |z| = 1, and then without noise. Shape (3, terms).

    Args:
        coverage: Which settings read which terms. z is a term's true value.
        data: The shots of each setting.
        calibration: The shots of each calibration.
    """
    shots = data[coverage.setting]
    noise = coverage.overhead - 1
    information = shots / coverage.overhead
    fractions = information / coverage.term_sums(information)[coverage.term]
    noiseless = fractions**2 / shots
    parities = coverage.calibrated_parities
    by_parity = np.bincount(parities.of_reading, fractions) ** 2 * noise[parities.reading]
    by_parity /= calibration[parities.calibration]
    of_calibrations = np.bincount(coverage.term[parities.reading], by_parity, coverage.num_terms)
    at_zero = coverage.term_sums(noiseless * (1 + noise))
    at_one = coverage.term_sums(noiseless * noise) + of_calibrations
    return np.array([at_zero, at_one, coverage.term_sums(noiseless)])


def _worst_variances(
    goal: PrecisionGoal, coverage: TermCoverage, data: Floats, calibration: Floats, cap: float
) -> Floats:
    *cases, noiseless = term_variances(coverage, data, calibration)
    return np.maximum(*(goal.squares @ np.minimum(case, cap * noiseless) for case in cases))
