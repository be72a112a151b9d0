"""Carries a history over to other coefficients, other qubits, or a device with other errors.

What was learned is of the state, so it holds wherever the terms are the same. But it was kept
setting by setting, and a new plan has other settings. Each old one is therefore known just by the
terms that it read, and is replaced by one that reads them now.

A history is what earlier runs showed of some observables, which are its subject. A setting is one
way to measure: bases, and a tail of Clifford gates and measured qubits. Its moments are the raw
means, variances and covariances of the terms that it read. Noise multiplies a term's mean by c, and
-ln c is its negative log fidelity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Indices
from ...compression.tail import Tail
from ...inputs.observables import PauliString
from .history import HistorySubject, ObservableHistory, SettingMoments
from .settings import MeasurementSetting

_NEARLY_THE_SAME = 0.2
"""The relative change in the coefficients up to which a calibration is taken to add what it did."""


class ReadTerms(NamedTuple):
    """What one setting showed.

    Attributes:
        terms: The indices of the terms that the setting read.
        neg_log_fidelities: For each of those terms, as predicted when the setting was made.
        moments: The moments of those terms.
        calibration: The row of its tail in `PortableHistory.calibration_ratios`, or -1.
    """

    terms: Indices
    neg_log_fidelities: Floats
    moments: SettingMoments
    calibration: int


class PortableHistory(NamedTuple):
    """An `ObservableHistory` that knows no device. Its tails are known only by their rows."""

    subject: HistorySubject
    settings: list[ReadTerms]
    information: Floats
    means: Floats
    squares: Floats
    correction: Floats
    calibration_ratios: list[Floats]

    @classmethod
    def of(cls, history: ObservableHistory | PortableHistory) -> PortableHistory:
        """The portable form of a history, which may be in that form already.

        The planner is dropped, and of each setting only its terms, their negative log fidelities
        and its moments are kept, with the row of its tail's calibration ratios.
        """
        if isinstance(history, PortableHistory):
            return history
        row = {tail: index for index, tail in enumerate(history.calibration_ratios)}
        return cls(
            subject=history.subject._replace(planner=None),
            settings=[
                ReadTerms(
                    terms=setting.terms,
                    neg_log_fidelities=setting.neg_log_fidelities,
                    moments=moments,
                    calibration=row.get(setting.tail, -1),
                )
                for setting, moments in history.moments.items()
            ],
            information=history.information,
            means=history.means,
            squares=history.squares,
            correction=history.correction,
            calibration_ratios=list(history.calibration_ratios.values()),
        )


def carried_over(
    old: PortableHistory,
    subject: HistorySubject,
    reading: Callable[[Indices], MeasurementSetting | None],
) -> ObservableHistory:
    """Rebuild a history for new observables of the same terms, in the settings of a new plan.

    An old setting's moments are kept only if a new setting reads exactly the same terms. Its means
    and variances are then rescaled to the new attenuation. Each term's own value is always kept.
    The correction and the calibration ratios are kept only if the coefficients are nearly the same.

    Args:
        old: The history to carry over.
        subject: The new observables. They have the terms of `old`, in any order.
        reading: Given ascending indices of the new terms, makes a setting that reads them, or gives
            None.
    """
    new_place = _places(old.subject.labels, subject.labels)
    old_place = np.argsort(new_place)
    moments: dict[MeasurementSetting, SettingMoments] = {}
    calibration_ratios: dict[Tail, Floats] = {}
    similar_observables = _alike(old.subject, subject, old_place)
    for terms, neg_log_fidelities, old_moments, calibration in old.settings:
        order = np.argsort(new_place[terms])
        setting = reading(new_place[terms][order])
        if setting is None or not np.array_equal(setting.terms, new_place[terms][order]):
            continue
        # The new c over the old, within a factor of e. A mean goes as c, and 1 - variance as c^2.
        attenuation_ratio = np.exp(
            np.clip(neg_log_fidelities[order] - setting.neg_log_fidelities, -1, 1)
        )
        moments[setting] = SettingMoments(
            shots=old_moments.shots,
            means=old_moments.means[order] * attenuation_ratio,
            variances=np.maximum(1 - (1 - old_moments.variances[order]) * attenuation_ratio**2, 0),
            covariance=None
            if old_moments.covariance is None
            else old_moments.covariance[np.ix_(order, order)],
        )
        if similar_observables and calibration >= 0:
            calibration_ratios[setting.tail] = old.calibration_ratios[calibration]
    history = ObservableHistory(
        subject=subject,
        moments=moments,
        information=old.information[old_place],
        means=old.means[old_place],
        squares=old.squares[old_place],
        correction=np.ones(subject.weights.shape[0]),
        calibration_ratios=calibration_ratios,
    )
    return replace(history, correction=old.correction) if similar_observables else history


def _places(terms: tuple[PauliString, ...], among: tuple[PauliString, ...]) -> Indices:
    """The index in `among` of each of `terms`."""
    place = {term: index for index, term in enumerate(among)}
    return np.array([place[term] for term in terms])


def _alike(old: HistorySubject, new: HistorySubject, old_place: Indices) -> bool:
    """Whether the observables are nearly the same, and their variances are in the same unit."""
    if (old.weights.shape, old.whole) != (new.weights.shape, new.whole):
        return False
    change = abs(old.weights[:, old_place] - new.weights).sum(axis=1)
    return bool((change <= _NEARLY_THE_SAME * abs(new.weights).sum(axis=1)).all())
