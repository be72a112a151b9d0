"""Adds settings that overlap the others, where a shot would do more good.

One more shot of a term lowers the variance by a^2 / h^2, for its coefficient a and the information
h that it already has. That is its urgency. A new setting starts from a term that holds much of the
variance, and then takes the most urgent terms that still fit. It is kept if its terms' urgencies
add up to more than a shot gains elsewhere. Shots are then divided afresh, and all is repeated.
This is column generation, with a greedy search for the columns.
"""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np

from ...common.arrays import Floats
from ...compression.forest import Forest
from .allocation import ShotShares
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting, TermBasisTable, overhead, term_sets
from .variance import UncorrelatedTerms

_ROUNDS, _SETTLING_ROUNDS = 5, 25
"""Of adding settings, and of Neyman's rule after each. They keep H2O's plan near a second."""

_MOST_NEW, _BATCHES = 600, 24
"""To bound a round's time: the settings that it may add, and how often it updates urgencies."""

_SMALL_SHARE = 0.2
"""A new setting starts with this much of the shots that its first term has, so as not to upset the
others. It is dropped if it ends with less than this much of the median share."""

_MOST_READINGS = 2_000_000
"""No setting is added past this, which bounds the time and memory of a very large observable."""


def add_overlapping(
    table: TermBasisTable, forest: Forest, goal: PrecisionGoal, coverage: TermCoverage
) -> list[MeasurementSetting]:
    """More settings than those of `coverage`, on a `forest` that reads each qubit on its own."""
    tried = {setting.bases for setting in coverage.settings if setting.tail == forest}
    shares, essential = ShotShares.even(goal, coverage), len(coverage.settings)
    for done in range(_ROUNDS + 1):
        model = UncorrelatedTerms(goal, coverage, coverage.overhead)
        shares = shares.improved(model, _SETTLING_ROUNDS)
        keep = shares.settings > _SMALL_SHARE * np.median(shares.settings[:essential])
        keep[:essential] = True
        kept = list(compress(coverage.settings, keep))
        if done == _ROUNDS or len(coverage.term) > _MOST_READINGS:
            break
        weights, information = goal.squares.T @ shares.priority, model.information(shares.settings)
        proposed = _new_settings(table, forest, weights, information, min(essential, _MOST_NEW))
        new = {setting: share for setting, share in proposed if setting.bases not in tried}
        if not new:
            break
        tried.update(setting.bases for setting in new)
        coverage = TermCoverage([*kept, *new], coverage.num_terms)
        data = np.concatenate([shares.settings[keep], [*new.values()]])
        shares = ShotShares(data / data.sum(), shares.priority)
    return kept[essential:]


def _new_settings(
    table: TermBasisTable, forest: Forest, weights: Floats, information: Floats, count: int
) -> Iterator[tuple[MeasurementSetting, float]]:
    """Up to `count` settings, each with a first share of the shots. `information` counts them."""
    penalties = table.penalties(forest)
    cost = np.where(np.isinf(penalties), math.inf, overhead(penalties))
    gain_elsewhere = float((weights / information).sum())
    may_start = np.isfinite(cost) & (weights > 0)
    for _ in range(_BATCHES):
        filler = _Filler(table, urgency=weights / information**2 / cost)
        variances = weights / information * may_start
        starts = np.argsort(-variances)[: math.ceil(count / _BATCHES)]
        for start in starts[may_start[starts]].tolist():
            may_start[start] = False
            setting = table.setting(forest, filler.fill(start))
            terms = setting.terms
            if (weights[terms] / information[terms] ** 2 / cost[terms]).sum() > gain_elsewhere:
                share = _SMALL_SHARE * information[start] * cost[start]
                information[terms] += share / cost[terms]
                yield setting, share


class _Filler:
    """Completes settings greedily. Sets of terms are bits of integers, the most urgent lowest."""

    def __init__(self, table: TermBasisTable, urgency: Floats) -> None:
        self._table = table
        self._order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        having = term_sets(table.letters[self._order])
        self._all = (1 << len(self._order)) - 1
        # By column: the terms that act on it, and for each basis the terms that allow it.
        self._acting = [column[0] for column in having]
        self._fits = [[self._all ^ column[0] | terms for terms in column] for column in having]

    def fill(self, term: int) -> dict[int, int]:
        """The basis of each qubit, in a setting that starts from `term`."""
        bases, free, fitting = {}, set(range(len(self._acting))), self._all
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
                return bases
            lowest_bit = fitting & -fitting
            term = self._order[lowest_bit.bit_length() - 1]
