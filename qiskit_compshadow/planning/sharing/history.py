"""What earlier runs have shown of some observables, as plain records.

Estimation returns a `TaskFeedback` for each task of a run. The driver merges those into the
`ObservableHistory` of their observables, with `updated_history`. Older runs fade, and faster when
the terms' values have moved. `learned_allocation.py` then plans the next run by that history.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import TINY, Floats, by_entry, with_entries
from ...compression.tail import Tail
from ...inputs.observables import PauliString
from .allocation import LEAST_NOISE
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting
from .variance import CorrelatedTerms, UncorrelatedTerms, VarianceModel

_FADING = 0.6
"""The weight of the history beside a new run, if the state is the same. A few runs then count."""

_DRIFT = 1e-3
"""The mean squared change in the terms' values that halves that weight. That is a change of 0.03,
which can double the variance of a term that was nearly certain."""

_LEAST_SQUARE = 1e-4
"""The least square of a term's value, so that no calibration is predicted to add nothing."""


class HistorySubject(NamedTuple):
    """The observables that a history is of.

    Attributes:
        key: Names them, on their physical qubits and under their options.
        labels: Their terms, as the user wrote them.
        weights: Shape (observables, terms).
        whole: Whether the precision is that of whole observables, and not of each term.
        mitigated: Whether their readout was.
        planner: Stands for the planner whose settings the history has.
    """

    key: str
    labels: tuple[PauliString, ...]
    weights: csr_array
    whole: bool
    mitigated: bool
    planner: object = None

    def fits(self, other: HistorySubject) -> bool:
        """Whether a history of this serves `other` as it is."""
        return self.planner is other.planner

    def has_terms_of(self, other: HistorySubject) -> bool:
        """Whether it can be carried over to `other`."""
        if self.fits(other):
            return True
        alike = (self.mitigated, len(self.labels)) == (other.mitigated, len(other.labels))
        return alike and set(self.labels) == set(other.labels)


class SettingMoments(NamedTuple):
    """What some shots of one setting showed of its terms, before any mitigation.

    Attributes:
        shots: How many there were.
        means: Averaged over bindings.
        variances: Within a binding, averaged over bindings.
        covariance: The terms' covariance matrix, if it was asked for.
    """

    shots: float
    means: Floats
    variances: Floats
    covariance: Floats | None

    def times(self, signs: Floats | float) -> SettingMoments:
        """The moments of the terms, if those are these signs times the parities that were seen."""
        covariance = None if self.covariance is None else self.covariance * np.outer(signs, signs)
        return SettingMoments(self.shots, self.means * signs, self.variances, covariance)

    def merged(self, other: SettingMoments) -> SettingMoments:
        """The average of both, by their shots."""
        shots = self.shots + other.shots

        def average(first: Floats, second: Floats) -> Floats:
            return self.shots / shots * first + other.shots / shots * second

        covariance = other.covariance if self.covariance is None else self.covariance
        if self.covariance is not None and other.covariance is not None:
            covariance = average(self.covariance, other.covariance)
        variances = average(self.variances, other.variances)
        return SettingMoments(shots, average(self.means, other.means), variances, covariance)


@dataclass(frozen=True, eq=False, kw_only=True)
class TaskFeedback:
    """What one run showed of one task. Variances are of each observable, in its goal's unit.

    Attributes:
        subject: The observables.
        earlier: The history by which the run was planned.
        goal: Their precision.
        coverage: The settings that ran.
        shots: Of each, for each binding.
        split: Of the coefficients among their readings.
        moments: For each setting.
        data_variance: From the data shots, at the worst binding.
        calibration_variance: What each calibration would add, if it had one shot.
    """

    subject: HistorySubject
    earlier: ObservableHistory | None
    goal: PrecisionGoal
    coverage: TermCoverage
    shots: Floats
    split: csr_array
    moments: Mapping[MeasurementSetting, SettingMoments]
    data_variance: Floats
    calibration_variance: Mapping[Tail, Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservableHistory:
    """What earlier runs of some observables have shown.

    Attributes:
        subject: The observables.
        moments: Of each setting that has run.
        information: For each term, the noiseless shots that its readings are worth.
        means: Each term's value.
        squares: Each term's squared value, averaged over bindings.
        correction: For each observable, its last variance over what this history predicts. That
            covers what the moments lack, such as covariances that were not kept.
        calibration_ratios: For each tail and observable, what its calibration added in the last run
            over what the terms' values predict. Terms that share a qubit add up, or cancel.
    """

    subject: HistorySubject
    moments: Mapping[MeasurementSetting, SettingMoments]
    information: Floats
    means: Floats
    squares: Floats
    correction: Floats
    calibration_ratios: Mapping[Tail, Floats]

    def model(self, goal: PrecisionGoal, coverage: TermCoverage) -> VarianceModel:
        """The variances that it predicts for the readings of these settings."""
        # As if two more shots had disagreed, so that no term is taken to be certain.
        squares = self.squares * self.information / (self.information + 2)
        variances = coverage.overhead - squares[coverage.term]
        covariances = self._covariances(coverage, np.sqrt(variances))
        if covariances is None:
            return UncorrelatedTerms(goal, coverage, variances)
        return CorrelatedTerms(goal, coverage, variances, covariances)

    def calibration_variance(
        self, goal: PrecisionGoal, coverage: TermCoverage, split: csr_array
    ) -> csr_array:
        """Shape (observables, calibrations): what each would add under `split`, with one shot."""
        parities = coverage.calibrated_parities
        readings = np.arange(len(coverage.term))
        by_parity = split @ csr_array((np.ones(len(readings)), (readings, parities.of_reading)))
        noise = np.maximum(coverage.overhead - 1, LEAST_NOISE)
        noise *= np.maximum(self.squares, _LEAST_SQUARE)[coverage.term]
        places = np.arange(len(parities.reading)), parities.calibration
        variance = goal.squared(by_parity) @ csr_array((noise[parities.reading], places))
        ones = np.ones(len(goal.unit))
        ratios = np.array([self.calibration_ratios.get(t, ones) for t in coverage.calibrations])
        return with_entries(variance, variance.data * ratios[variance.indices, by_entry(variance)])

    def _covariances(self, coverage: TermCoverage, stds: Floats) -> csr_array | None:
        """The measured correlations within each setting, scaled to readings of these stds."""
        entries = []
        columns = []
        row_lengths = np.zeros(len(stds), dtype=np.int32)
        for setting, start in zip(coverage.settings, coverage.starts.tolist(), strict=False):
            seen = self.moments.get(setting)
            if seen is None or seen.covariance is None:
                continue
            size = len(seen.covariance)
            readings = np.arange(start, start + size, dtype=np.int32)
            scale = stds[readings] / np.sqrt(seen.covariance.diagonal() + 1e-9)
            block = seen.covariance * scale * scale[:, None]
            np.fill_diagonal(block, 0)
            entries.append(block.ravel())
            columns.append(np.tile(readings, size))
            row_lengths[readings] = size
        if not entries:
            return None
        starts = np.concatenate([[0], np.cumsum(row_lengths)]).astype(np.int32)
        return csr_array((np.concatenate(entries), np.concatenate(columns), starts), 2 * stds.shape)


def updated_history(
    earlier: ObservableHistory | None, run: Sequence[TaskFeedback]
) -> ObservableHistory:
    """The history of some observables, once these tasks of one run are added to it."""
    subject = run[0].subject
    goal = run[0].goal
    moments: dict[MeasurementSetting, SettingMoments] = {}
    for task in run:
        _merge(moments, task.moments)
    history = _summary(subject, moments)
    if earlier is not None:
        weight = _FADING / (1 + _drift(goal, earlier, history) / _DRIFT)
        faded = {s: seen._replace(shots=seen.shots * weight) for s, seen in earlier.moments.items()}
        _merge(moments, {setting: seen for setting, seen in faded.items() if seen.shots >= 1})
        history = _summary(subject, moments)
    noisiest = max(run, key=lambda task: task.data_variance.max() * task.shots.sum())
    predicted = history.model(goal, noisiest.coverage).variances(noisiest.split, noisiest.shots)
    correction = noisiest.data_variance / np.maximum(predicted, TINY)
    return replace(history, correction=correction, calibration_ratios=_ratios(history, run))


def _ratios(history: ObservableHistory, run: Sequence[TaskFeedback]) -> dict[Tail, Floats]:
    """The `calibration_ratios` of a history that has none yet."""
    totals: defaultdict[Tail, Floats] = defaultdict(lambda: np.zeros((2, len(history.correction))))
    for task in run:
        predicted = history.calibration_variance(task.goal, task.coverage, task.split)
        for tail, expected in zip(task.coverage.calibrations, predicted.T.toarray(), strict=True):
            totals[tail] += task.calibration_variance.get(tail, 0 * expected), expected
    return {tail: seen / np.maximum(expected, TINY) for tail, (seen, expected) in totals.items()}


def _drift(goal: PrecisionGoal, before: ObservableHistory, after: ObservableHistory) -> float:
    """The mean squared change in the terms' values, by their weights, less shot noise."""
    weights = goal.squares.sum(axis=0)
    noise = (1 - after.squares) / after.information + (1 - before.squares) / before.information
    change = (after.means - before.means) ** 2 - noise
    return max(weights @ change / (weights.sum() + TINY), 0)


def _merge(
    moments: dict[MeasurementSetting, SettingMoments],
    more: Mapping[MeasurementSetting, SettingMoments],
) -> None:
    for setting, seen in more.items():
        moments[setting] = moments[setting].merged(seen) if setting in moments else seen


def _summary(
    subject: HistorySubject,
    moments: Mapping[MeasurementSetting, SettingMoments],
) -> ObservableHistory:
    """Pool what each setting has shown into a mean and a mean square for each term.

    A reading counts by its shots over its sampling overhead, which is its information.
    """
    # Predicted attenuations stand in for measured ones, so that a calibration that is used again
    # has no say in the weights that it is used with.
    coverage = TermCoverage(list(moments), len(subject.labels))
    shots = np.array([seen.shots for seen in moments.values()])[coverage.setting]
    means = np.concatenate([seen.means for seen in moments.values()])
    variances = np.concatenate([seen.variances for seen in moments.values()])
    information = coverage.term_sums(shots / coverage.overhead)
    return ObservableHistory(
        subject=subject,
        moments=moments,
        information=information,
        means=coverage.term_sums(shots * means / np.sqrt(coverage.overhead)) / information,
        squares=np.clip(coverage.term_sums(shots * (1 - variances)) / information, 0, 1),
        correction=np.ones(subject.weights.shape[0]),
        calibration_ratios={},
    )
