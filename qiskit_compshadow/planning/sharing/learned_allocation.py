"""Allots the shots of a later run by what earlier runs of the same observables have shown.

The shots, and the split of each coefficient among the settings that read its term, come from the
history alone. So they cannot bias the run that they weigh.

But the state may change at any time. So shots are allotted for the learned variances plus some
multiple, the caution, of an unknown state's. The search steers the caution down or up, until an
unknown state would cost little more than in a first run. Cost is shots times variance.

A setting is one way to measure, a reading is one Pauli term in one setting, and a coverage lists
the settings and their readings. The history is what earlier runs showed. A first run has none, and
plans for an unknown state, in which every term has the value 0. An observable's priority is its
weight in the sum of variances that is minimised. Neyman's rule gives each circuit shots in
proportion to the std that one shot of it leaves.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import TINY, Floats
from .allocation import ShotShares, UnroundedAllocation, calibration_shares, levelled, prior
from .coverage import TermCoverage
from .history import ObservableHistory
from .variance import VarianceModel

_SAFETY = 1.2
"""The most that an unknown state may cost, over its cost in a first run."""

_FIRST_CAUTION = 0.1
_LEAST_CAUTION = 0.005
"""Where the search starts, and a floor that keeps some shots for a term that has seemed certain."""

_STEERING = 5
_LARGEST_FALL = 0.7
_LARGEST_RISE = 1.5
"""The cost follows the caution only weakly, so ln(caution) moves by this many times the excess in
ln(cost). A round may halve the caution, and may raise it faster, since too little is the danger."""

_ROUNDS = 7
_EXTRA_ROUNDS = 12
_TOLERANCE = 0.01
"""The shares settle in the first rounds. If no extra one then brings the excess below the
tolerance, the history is of no use."""

_LEAST_CALIBRATION = 0.4
"""A calibration's least fraction of a first run's share. Values that were small may be large next
time."""

_LEAST_RARE_OUTCOMES = 25
"""An outcome that seldom varies gets shots enough to vary this often, for a true error bar."""

_LEAST_FRACTION = 1e-6
"""The least fraction of a first run's shots. A learned variance may be zero, and shots cannot
be."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedAllocation(UnroundedAllocation):
    """Shots that were allotted by a history.

    Attributes:
        caution: How much of an unknown state's variance `model` has in it.
        expected: The learned variances, with no caution added.
        correction: For each observable, its last measured variance over the predicted one.
        calibration_variance: Shape (observables, calibrations), for calibrations of one shot.
        first_shots: The data shots of a first run.
    """

    caution: float
    expected: VarianceModel
    correction: Floats
    calibration_variance: csr_array
    first_shots: float

    def scale_for(self, precision: float) -> float:
        """The factor on this allocation's shots that meets `precision`.

        That is 1 / precision^2 as a rule. Where the precision is that of whole observables, a
        nearly certain outcome would get too few shots to show its variance. The factor is then
        raised until `_LEAST_RARE_OUTCOMES` rare outcomes are expected, but for that purpose no
        further than a first run's data shots.
        """
        if not self.goal.whole:
            return precision**-2
        split = self.model.split(self.data)
        unknown_state_variance = (
            prior(self.goal, self.coverage, self.cap).variances(split, self.data).max()
        )
        # An outcome that flips with a small chance p has 4p times the variance of a fair coin.
        chance = self.variances(self.data, self.calibration).max() / (
            4 * unknown_state_variance + TINY
        )
        least_shots = min(_LEAST_RARE_OUTCOMES / (chance + TINY), self.first_shots / precision**2)
        return float(max(precision**-2, least_shots / self.data.sum()))

    def variances(self, data: Floats, calibration: Floats, capped: bool = True) -> Floats:
        """Each observable's variance under these shots, if the state is like the last.

        Args:
            data: The shots of each setting.
            calibration: The shots of each calibration.
            capped: Whether to limit each variance to `cap` times that of an unknown state without
                noise.
        """
        split = self.model.split(data)
        data_variances = self.expected.variances(split, data) * self.correction
        total_variances = data_variances + self.calibration_variance @ (1 / calibration)
        if not capped or self.cap == 1:  # Unmitigated values have no attenuation to limit.
            return total_variances
        noiseless_variances = prior(self.goal, self.coverage, 1).variances(split, data)
        return np.minimum(total_variances, self.cap * noiseless_variances)


def adapt(
    first: UnroundedAllocation,
    history: ObservableHistory,
    coverage: TermCoverage,
    start: ShotShares,
    bindings: int,
    known_caution: float | None = None,
) -> UnroundedAllocation:
    """Allot shots among the settings of `coverage` by their history.

    Each round improves the shares for the learned variances plus the caution, sizes the
    calibrations, and works out what an unknown state would then cost. Once the shares have settled,
    the first round in which that is within about `_SAFETY` times its cost in a first run is taken.
    Until then, the caution rises if the cost is above that limit, and falls if it is below.

    Args:
        first: What a first run would do.
        history: What earlier runs showed.
        coverage: The settings to choose among.
        start: The shares of those settings from which the search starts.
        bindings: How many bindings share each calibration.
        known_caution: The caution of a search whose result is `start`. It then needs fewer rounds.

    Returns:
        A `LearnedAllocation` for a precision of 1, or `first` if no round is safe enough.
    """
    goal = first.goal
    learned_model = history.model(goal, coverage)
    unknown_state_model = prior(goal, coverage, first.cap)
    first_variances = prior(goal, first.coverage, first.cap).breakdown(first.data, first.priority)
    allowed_cost = _SAFETY * first.total(bindings) * first_variances.observables.max()
    usual_calibration = calibration_shares(goal, coverage, start)
    shares = start
    model = learned_model
    caution = known_caution or _FIRST_CAUTION
    least_rounds = 1 if known_caution else _ROUNDS
    for rounds_done in range(least_rounds + _EXTRA_ROUNDS):
        model = model.with_variances(learned_model.reading_variances + caution * coverage.overhead)
        shares = levelled(model, coverage, shares.improved(model, rounds=2))
        split = model.split(shares.settings)
        calibration_variance = history.calibration_variance(goal, coverage, split)
        # Neyman's rule again: a calibration's shots go as the std that one shot of it adds.
        data_variance = max(shares.priority @ model.variances(split, shares.settings), TINY)
        calibration = np.sqrt(shares.priority @ calibration_variance / data_variance)
        calibration = np.maximum(calibration, _LEAST_CALIBRATION * usual_calibration)
        shots = bindings + math.sqrt(bindings) * calibration.sum()  # The data shares add up to 1.
        cost_if_unknown = shots * unknown_state_model.variances(split, shares.settings).max()
        log_excess_cost = math.log(cost_if_unknown / allowed_cost + TINY)
        if rounds_done >= least_rounds and log_excess_cost < _TOLERANCE:
            allocation = LearnedAllocation(
                goal=goal,
                coverage=coverage,
                data=shares.settings,
                calibration=calibration,
                priority=shares.priority,
                model=model,
                cap=first.cap,
                caution=caution,
                expected=learned_model,
                correction=history.correction,
                calibration_variance=calibration_variance,
                first_shots=float(first.data.sum()),
            )
            return _at_unit_precision(allocation, first, bindings)
        step = np.clip(_STEERING * log_excess_cost, -_LARGEST_FALL, _LARGEST_RISE)
        caution = max(caution * math.exp(step), _LEAST_CAUTION)
    return first


def _at_unit_precision(
    learned: LearnedAllocation, first: UnroundedAllocation, bindings: int
) -> LearnedAllocation:
    """Scale `learned`, whose data shots add up to 1, to the shots for a precision of 1.

    If the precision is that of whole observables, the scale brings the worst learned variance to 1.
    If it is that of each term, the run spends no more than `first`, the allocation of a first run.
    The result's `leniency` then lets a calibration of the first run's size be used again.
    """
    leniency = 1.0
    if learned.goal.whole:
        variances = learned.variances(learned.data, math.sqrt(bindings) * learned.calibration)
        scale = max(float(variances.max()), _LEAST_FRACTION * learned.first_shots)
    else:
        # The precision is that of a term, so a run spends no more than a first run would.
        scale = min(learned.first_shots, first.total(bindings) / learned.total(bindings))
        # A calibration that served a first run meets that precision, and may be used again.
        leniency = min(1.0, float(first.calibration.sum() / (scale * learned.calibration.sum())))
    data = scale * learned.data
    calibration = scale * learned.calibration
    return replace(learned, data=data, calibration=calibration, leniency=leniency)
