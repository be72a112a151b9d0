"""Learns from earlier runs of the same observables, and allots shots by what it has learned.

A run shows the variance of each term, the correlations within each setting, and how much noise its
calibrations add. Older runs fade, and faster when the terms' values have moved. The next run's
shots and split come from that history alone, so they cannot bias it.

The state may change at any time. So the learned variances are blended with those of an unknown
state, by just so much that an unknown state would cost little more than in a first run.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ...common.arrays import Floats
from ...compression.forest import Forest
from .allocation import ShotShares, UnroundedAllocation, calibration_shares, levelled, prior
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting
from .variance import CorrelatedTerms, UncorrelatedTerms, VarianceModel

SAFETY = 1.2
"""The most that an unknown state may cost, over its cost in a first run."""

_FADING = 0.6
"""The weight of the history beside a new run, if the state has not changed."""

_DRIFT = 1e-3
"""The mean squared change in the terms' values that halves that weight."""

_LEAST_CALIBRATION = 0.4
"""Of a first run's share. Values that were small may be large next time."""

_LEAST_SURPRISES = 25
"""An outcome that seldom varies gets shots enough to vary this often, for a true error bar."""

_FEW_OBSERVABLES = 4
_MOST_CORRELATIONS = 3_000_000
"""Past either of these, only variances are learned."""


class SettingMoments(NamedTuple):
    """What some shots of one setting showed of its terms, before any mitigation.

    Attributes:
        shots: How many there were.
        means: Averaged over bindings.
        variances: Within a binding, averaged over bindings.
        covariance: The same as a matrix, if it was asked for.
    """

    shots: float
    means: Floats
    variances: Floats
    covariance: Floats | None

    def merged(self, other: SettingMoments) -> SettingMoments:
        """The average of both, by their shots."""
        shots = self.shots + other.shots
        own, theirs = self.shots / shots, other.shots / shots
        covariance = other.covariance if self.covariance is None else self.covariance
        if self.covariance is not None and other.covariance is not None:
            covariance = own * self.covariance + theirs * other.covariance
        means = own * self.means + theirs * other.means
        variances = own * self.variances + theirs * other.variances
        return SettingMoments(shots, means, variances, covariance)


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepFeedback:
    """What one run showed of one sweep. Variances are of each observable, in its goal's unit.

    Attributes:
        coverage: The settings that ran.
        shots: Of each, for each binding.
        split: Of the coefficients among their readings.
        moments: For each setting.
        data_variance: From the data shots, at the worst binding.
        calibration_variance: For each forest, what a calibration of one shot would add.
    """

    coverage: TermCoverage
    shots: Floats
    split: csr_array
    moments: Sequence[SettingMoments]
    data_variance: Floats
    calibration_variance: Mapping[Forest, csr_array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservableHistory:
    """What earlier runs of some observables have shown.

    Attributes:
        moments: Of each setting that has run.
        shots: For each term, those that have read it.
        means: Each term's value.
        squares: Each term's squared value, averaged over bindings.
        correction: For each observable, its last variance over what this history would predict.
        calibration_variance: As in `SweepFeedback`, from the last run.
    """

    moments: Mapping[MeasurementSetting, SettingMoments]
    shots: Floats
    means: Floats
    squares: Floats
    correction: Floats
    calibration_variance: Mapping[Forest, csr_array]


def wants_covariance(goal: PrecisionGoal, coverage: TermCoverage, shots: Floats) -> np.ndarray:
    """Mark the settings whose covariance is worth keeping, those of most shots first."""
    sizes, order = np.diff(coverage.starts), np.argsort(-shots, kind="stable")
    wanted = np.zeros(len(sizes), dtype=bool)
    if len(goal.unit) <= _FEW_OBSERVABLES and len(coverage.term) > coverage.num_terms:
        wanted[order] = np.cumsum(sizes[order] ** 2) * len(goal.unit) <= _MOST_CORRELATIONS
    return wanted & (sizes > 1)


def learn(
    goal: PrecisionGoal, history: ObservableHistory | None, run: Sequence[SweepFeedback]
) -> ObservableHistory:
    """Add the sweeps of one run to the history of their observables."""
    moments: dict[MeasurementSetting, SettingMoments] = {}
    for seen in run:
        _merge(moments, dict(zip(seen.coverage.settings, seen.moments, strict=True)))
    calibration_variance: dict[Forest, csr_array] = {}
    for seen in run:
        for forest, variance in seen.calibration_variance.items():
            calibration_variance[forest] = calibration_variance.get(forest, 0) + variance / len(run)
    learned = _summary(goal, moments, calibration_variance)
    if history is not None:
        weights = goal.squares.sum(axis=0)
        noise = (1 - learned.squares) / learned.shots + (1 - history.squares) / history.shots
        drift = weights @ ((learned.means - history.means) ** 2 - noise) / (weights.sum() + 1e-300)
        kept = _FADING / (1 + max(drift, 0) / _DRIFT)
        older = {s: m._replace(shots=m.shots * kept) for s, m in history.moments.items()}
        _merge(moments, {setting: m for setting, m in older.items() if m.shots >= 1})
        learned = _summary(goal, moments, calibration_variance)
    worst = max(run, key=lambda seen: seen.data_variance.max() * seen.shots.sum())
    model = _LearnedTerms(goal, worst.coverage, learned).blended(0)
    predicted = model.variances(worst.split, worst.shots)
    return replace(learned, correction=worst.data_variance / np.maximum(predicted, 1e-300))


def _merge(
    moments: dict[MeasurementSetting, SettingMoments],
    more: Mapping[MeasurementSetting, SettingMoments],
) -> None:
    for setting, own in more.items():
        moments[setting] = moments[setting].merged(own) if setting in moments else own


def _summary(
    goal: PrecisionGoal,
    moments: Mapping[MeasurementSetting, SettingMoments],
    calibration_variance: Mapping[Forest, csr_array],
) -> ObservableHistory:
    # Predicted attenuations stand in for measured ones, so that a calibration that is used again
    # has no say in the weights that it is used with.
    coverage = TermCoverage(list(moments), goal.weights.shape[1])
    shots = np.array([own.shots for own in moments.values()])[coverage.setting]
    means = np.concatenate([own.means for own in moments.values()])
    variances = np.concatenate([own.variances for own in moments.values()])
    information = coverage.term_sums(shots / coverage.overhead)
    return ObservableHistory(
        moments=moments,
        shots=information,
        means=coverage.term_sums(shots * means / np.sqrt(coverage.overhead)) / information,
        squares=np.clip(coverage.term_sums(shots * (1 - variances)) / information, 0, 1),
        correction=np.ones(len(goal.unit)),
        calibration_variance=calibration_variance,
    )


class _LearnedTerms:
    """Makes models of the learned variances, each blended with those of an unknown state."""

    def __init__(
        self, goal: PrecisionGoal, coverage: TermCoverage, history: ObservableHistory
    ) -> None:
        self._goal, self._coverage = goal, coverage
        squares = history.squares * history.shots / (history.shots + 2)
        self._variances = coverage.overhead - squares[coverage.term]
        self._covariances = self._from_correlations(history)
        self._latest: CorrelatedTerms | None = None

    def blended(self, unknown: float) -> VarianceModel:
        variances = self._variances + unknown * self._coverage.overhead
        if self._covariances is None:
            return UncorrelatedTerms(self._goal, self._coverage, variances)
        self._latest = CorrelatedTerms(
            self._goal, self._coverage, variances, self._covariances, self._latest
        )
        return self._latest

    def _from_correlations(self, history: ObservableHistory) -> csr_array | None:
        coverage, stds = self._coverage, np.sqrt(self._variances)
        entries, columns, lengths = [], [], np.zeros(len(stds), dtype=np.int32)
        for setting, start in zip(coverage.settings, coverage.starts.tolist(), strict=False):
            seen = history.moments.get(setting)
            if seen is not None and seen.covariance is not None:
                size = len(seen.covariance)
                scale = stds[start : start + size] / np.sqrt(seen.covariance.diagonal() + 1e-9)
                block = seen.covariance * scale * scale[:, None]
                np.fill_diagonal(block, 0)
                entries.append(block.ravel())
                columns.append(np.tile(np.arange(start, start + size, dtype=np.int32), size))
                lengths[start : start + size] = size
        if not entries:
            return None
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        return csr_array((np.concatenate(entries), np.concatenate(columns), starts), 2 * stds.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedAllocation(UnroundedAllocation):
    """Shots that were allotted by a history.

    Attributes:
        caution: How much of an unknown state's variance was blended in.
        expected: The learned variances without that.
        correction: As in `ObservableHistory`.
        calibration_variance: Shape (observables, forests), for calibrations of one shot.
        first_shots: The data shots of a first run.
    """

    caution: float
    expected: VarianceModel
    correction: Floats
    calibration_variance: csr_array
    first_shots: float

    def scale_for(self, precision: float) -> float:
        """The factor on the shots for this precision. It is larger if the outcome seldom varies."""
        shots, split = self.data.sum(), self.model.split(self.data)
        unknown = prior(self.goal, self.coverage, self.cap).variances(split, self.data).max()
        surprising = self.variances(self.data, self.calibration).max() / (4 * unknown + 1e-300)
        least = min(_LEAST_SURPRISES / (surprising + 1e-300), self.first_shots / precision**2)
        return float(max(precision**-2, least / shots)) if self.goal.whole else precision**-2

    def variances(self, data: Floats, calibration: Floats, capped: bool = True) -> Floats:
        """That of each observable under these shots, if the state is like the last."""
        split = self.model.split(data)
        learned = self.expected.variances(split, data) * self.correction
        total = learned + self.calibration_variance @ (1 / calibration)
        if not capped or self.cap == 1:  # Unmitigated values have no attenuation to limit.
            return total
        noiseless = prior(self.goal, self.coverage, 1).variances(split, data)
        return np.minimum(total, self.cap * noiseless)


def adapt(
    first: UnroundedAllocation,
    history: ObservableHistory,
    coverage: TermCoverage,
    start: ShotShares,
    bindings: int,
    caution: float | None = None,
) -> UnroundedAllocation:
    """Allot shots among the settings of `coverage` by their history.

    Args:
        first: What a first run would do.
        history: What earlier runs showed.
        coverage: The settings to choose among.
        start: Where the search starts.
        bindings: How many there are.
        caution: That of a search whose result is `start`. This one is then shorter.
    """
    goal, root = first.goal, math.sqrt(bindings)
    learned, unknown = _LearnedTerms(goal, coverage, history), prior(goal, coverage, first.cap)
    usual = calibration_shares(goal, coverage, start)
    seen = np.array([forest in history.calibration_variance for forest in coverage.forests])
    noise = _calibration_variance(goal, coverage, history)
    first_cost = prior(goal, first.coverage, first.cap).breakdown(first.data, first.priority)
    limit = SAFETY * first.total(bindings) * first_cost.observables.max()
    shares, rounds, caution = start, 1 if caution else 7, caution or 0.1
    for turn in range(rounds + 12):
        model = learned.blended(caution)
        shares = levelled(model, coverage, shares.improved(model, 2))
        split = model.split(shares.settings)
        data = shares.priority @ model.variances(split, shares.settings)
        best = np.sqrt(shares.priority @ noise / max(data, 1e-300))
        calibration = np.where(seen, np.maximum(best, _LEAST_CALIBRATION * usual), usual)
        shots = bindings + root * calibration.sum()
        excess = math.log(shots * unknown.variances(split, shares.settings).max() / limit + 1e-300)
        if turn >= rounds and excess < 0.01:
            break
        caution = max(caution * math.exp(np.clip(5 * excess, -0.7, 1.5)), 0.005)
    else:
        return first
    found = LearnedAllocation(
        goal=goal,
        coverage=coverage,
        data=shares.settings,
        calibration=calibration,
        priority=shares.priority,
        model=model,
        cap=first.cap,
        caution=caution,
        expected=learned.blended(0),
        correction=history.correction,
        calibration_variance=noise,
        first_shots=float(first.data.sum()),
    )
    if goal.whole:
        scale = float(found.variances(found.data, root * calibration).max())
        scale = max(scale, 1e-6 * found.first_shots)
    else:  # The precision is that of a term, so a run spends no more than a first run would.
        scale = min(float(first.data.sum()), first.total(bindings) / shots)
    # What served a first run meets a term's precision, so the history should not outdate it.
    wanted = scale * calibration.sum()
    leniency = 1.0 if goal.whole else min(1.0, float(first.calibration.sum() / wanted))
    return replace(
        found, data=scale * found.data, calibration=scale * calibration, leniency=leniency
    )


def _calibration_variance(
    goal: PrecisionGoal, coverage: TermCoverage, history: ObservableHistory
) -> csr_array:
    none = csr_array((1, len(goal.unit)))
    rows = [history.calibration_variance.get(forest, none) for forest in coverage.forests]
    return csr_array(vstack(rows).T)
