"""Adds settings that overlap the others, where a shot would do more good.

One more shot of a term lowers the variance by a^2 / h^2, for its coefficient a and the information
h that it already has. That is its urgency. A new setting starts from a term that holds much of the
variance, and then takes the most urgent terms that still fit. It is kept if its terms' urgencies
add up to more than a shot gains elsewhere. Shots are then divided afresh, and all is repeated.
This is column generation, with a greedy search for the columns.
"""

import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Protocol

import numpy as np

from ...common.arrays import Floats
from ...compression.forest import Forest
from .allocation import ShotShares
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting, TermBasisTable, overhead, term_sets
from .variance import UncorrelatedTerms

_ROUNDS = 5
_SETTLING_ROUNDS = 25
"""The rounds of adding settings, and of Neyman's rule after each. They keep H2O's plan near a
second."""

_MOST_NEW = 600
_BATCHES = 24
"""To bound a round's time: the settings that it may add, and how often it updates urgencies."""

_SMALL_SHARE = 0.2
"""A new setting starts with this much of the shots that its first term has, so as not to upset the
others. It is dropped if it ends with less than this much of the median share."""

_MOST_READINGS = 2_000_000
"""No setting is added past this, which bounds the time and memory of a very large observable."""


class Filler(Protocol):
    """Makes settings for the terms of some urgencies."""

    def fill(self, term: int) -> MeasurementSetting:
        """A setting that starts from `term`."""


def add_overlapping(
    make_filler: Callable[[Floats], Filler],
    neg_log_fidelities: Floats,
    goal: PrecisionGoal,
    coverage: TermCoverage,
    most_new: int = _MOST_NEW,
) -> dict[MeasurementSetting, float]:
    """The settings of `coverage` and then more, each with its share of the shots.

    Args:
        make_filler: Gives what builds new settings, for an urgency of each term.
        neg_log_fidelities: The signal that each term is expected to lose in a new setting.
        goal: The observables, with the squared coefficient of each of their terms.
        coverage: The settings that read every term at least once. All of them are kept.
        most_new: The most settings that one round may add.
    """
    tried = set(coverage.settings)
    shares = ShotShares.even(goal, coverage)
    essential = len(coverage.settings)
    for done in range(_ROUNDS + 1):
        model = UncorrelatedTerms(goal, coverage, coverage.overhead)
        shares = shares.improved(model, _SETTLING_ROUNDS)
        keep = shares.settings > _SMALL_SHARE * np.median(shares.settings[:essential])
        keep[:essential] = True
        kept = list(compress(coverage.settings, keep))
        readings = len(coverage.term)  # One for each term that each setting reads.
        if done == _ROUNDS or readings > _MOST_READINGS:
            break
        # Each term's squared coefficients, over the observables by how hard each is to measure.
        weights = goal.squares.T @ shares.priority
        information = model.information(shares.settings)
        count = min(essential, most_new)
        proposed = _new_settings(make_filler, neg_log_fidelities, weights, information, count)
        new = {setting: share for setting, share in proposed if setting not in tried}
        if not new:
            break
        tried.update(new)
        coverage = TermCoverage([*kept, *new], coverage.num_terms)
        data = np.concatenate([shares.settings[keep], [*new.values()]])
        shares = ShotShares(data / data.sum(), shares.priority)
    return dict(zip(kept, shares.settings[keep].tolist(), strict=True))


def _new_settings(
    make_filler: Callable[[Floats], Filler],
    neg_log_fidelities: Floats,
    weights: Floats,
    information: Floats,
    count: int,
) -> Iterator[tuple[MeasurementSetting, float]]:
    """Up to `count` settings, each with a first share of the shots.

    Args:
        make_filler: Gives what builds settings, for an urgency of each term.
        neg_log_fidelities: For each term, the signal that it is expected to lose in a new setting.
        weights: For each term, its squared coefficient.
        information: For each term, its shots over its sampling overhead. Each new setting is added
            to this array, in place.
        count: About how many settings to try.
    """
    cost = np.where(np.isinf(neg_log_fidelities), math.inf, overhead(neg_log_fidelities))
    improvement_elsewhere = float((weights / information).sum())
    may_start = np.isfinite(cost) & (weights > 0)
    for _ in range(_BATCHES):
        filler = make_filler(weights / information**2 / cost)
        variances = weights / information * may_start
        starts = np.argsort(-variances)[: math.ceil(count / _BATCHES)]
        for start in starts[may_start[starts]].tolist():
            may_start[start] = False
            setting = filler.fill(start)
            terms = setting.terms
            costs = overhead(setting.neg_log_fidelities)
            if (weights[terms] / information[terms] ** 2 / costs).sum() > improvement_elsewhere:
                share = _SMALL_SHARE * information[start] * cost[start]
                information[terms] += share / costs
                yield setting, share


class BasisFiller:
    """Completes settings greedily. Sets of terms are bits of integers, the most urgent lowest."""

    def __init__(self, table: TermBasisTable, forest: Forest, urgency: Floats) -> None:
        """`forest` reads each qubit on its own."""
        self._table = table
        self._forest = forest
        self._order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        having = term_sets(table.letters[self._order])
        self._all = (1 << len(self._order)) - 1
        # By column: the terms that act on it, and for each basis the terms that allow it.
        self._acting = [column[0] for column in having]
        self._fits = [[self._all ^ column[0] | terms for terms in column] for column in having]

    def fill(self, term: int) -> MeasurementSetting:
        """A setting that starts from `term`."""
        bases = {}
        free = set(range(len(self._acting)))
        fitting = self._all
        while True:
            for column, basis in enumerate(self._table.letters[term].tolist()):
                if basis and column in free:
                    free.remove(column)
                    bases[self._table.qubits[column]] = basis
                    fitting &= self._fits[column][basis]
            on_free_qubits = 0
            for column in free:
                on_free_qubits |= self._acting[column]
            fitting &= on_free_qubits
            if not fitting:
                return self._table.setting(self._forest, bases)
            lowest_bit = fitting & -fitting
            term = self._order[lowest_bit.bit_length() - 1]
