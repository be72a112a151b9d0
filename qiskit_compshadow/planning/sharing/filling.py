"""Adds settings that overlap the others, where a shot would do more good.

One more shot of a term lowers the variance by a^2 / h^2, for its coefficient a and the information
h that it already has. That is its urgency. A new setting starts from a term that holds much of the
variance, and then takes the most urgent terms that still fit. It is kept if its terms' urgencies
add up to more than a shot gains elsewhere. Shots are then divided afresh, and all is repeated.
This is column generation, with a greedy search for the columns.
"""

from __future__ import annotations

import math

import numpy as np

from ...common.arrays import Floats
from ...compression.forest import Forest
from .allocation import ShotShares
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting, TermBasisTable, overhead, term_sets
from .variance import UncorrelatedTerms

_ROUNDS = 5
_MOST_NEW = 600
"""In one round."""

_BATCHES = 24
"""How often in a round the urgencies are brought up to date."""

_MOST_READINGS = 2_000_000
"""No setting is added past this, which bounds the time and memory of a very large observable."""


def add_overlapping(
    table: TermBasisTable, forest: Forest, goal: PrecisionGoal, coverage: TermCoverage
) -> list[MeasurementSetting]:
    """More settings on `forest`, which reads each qubit on its own.

    Args:
        table: The terms.
        forest: The one that most of the settings have.
        goal: The observables.
        coverage: The settings so far.
    """
    known = {setting.bases for setting in coverage.settings if setting.tail == forest}
    penalties = table.penalties(forest)
    cost = np.where(np.isinf(penalties), math.inf, overhead(penalties))
    shares, fixed = ShotShares.even(goal, coverage), len(coverage.settings)
    for last in (turn == _ROUNDS for turn in range(_ROUNDS + 1)):
        model = UncorrelatedTerms(goal, coverage, coverage.overhead)
        shares = shares.improved(model, 25)
        keep = shares.settings > 0.2 * np.median(shares.settings[:fixed])
        keep[:fixed] = True
        if last or len(coverage.term) > _MOST_READINGS:
            break
        weights = goal.squares.T @ shares.priority
        found = _new_settings(
            table, forest, weights, model.information(shares.settings), cost, min(fixed, _MOST_NEW)
        )
        fresh = list({s.bases: (s, share) for s, share in found if s.bases not in known}.values())
        known.update(setting.bases for setting, _ in fresh)
        if not fresh:
            break
        settings = [s for s, kept in zip(coverage.settings, keep, strict=True) if kept]
        coverage = TermCoverage(settings + [setting for setting, _ in fresh], coverage.num_terms)
        data = np.concatenate([shares.settings[keep], [share for _, share in fresh]])
        shares = ShotShares(data / data.sum(), shares.priority)
    return [coverage.settings[index] for index in np.flatnonzero(keep)[fixed:]]


def _new_settings(
    table: TermBasisTable,
    forest: Forest,
    weights: Floats,
    information: Floats,
    cost: Floats,
    count: int,
) -> list[tuple[MeasurementSetting, float]]:
    """Up to `count` settings, each with a first share of the shots."""
    elsewhere = float((weights / information).sum())
    unread = np.isfinite(cost) & (weights > 0)
    information, found = information.copy(), []
    for _ in range(_BATCHES):
        urgency = weights / information**2 / cost
        seeds = np.argsort(-weights / information * unread)[: -(-count // _BATCHES)]
        filler = _Filler(table, urgency)
        for seed in seeds[unread[seeds]].tolist():
            setting = table.setting(forest, filler.fill(seed))
            terms = setting.terms
            unread[seed] = False
            if (weights[terms] / information[terms] ** 2 / cost[terms]).sum() > elsewhere:
                share = 0.2 * information[seed] * cost[seed]
                information[terms] += share / cost[terms]
                found.append((setting, share))
    return found


class _Filler:
    """Completes settings greedily. Sets of terms are bits of integers, the most urgent lowest."""

    def __init__(self, table: TermBasisTable, urgency: Floats) -> None:
        self._table = table
        self._order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        having = term_sets(table.letters[self._order])
        self._all = (1 << len(self._order)) - 1
        self._any = [column[0] for column in having]
        self._fits = [[self._all ^ column[0] | terms for terms in column] for column in having]

    def fill(self, term: int) -> dict[int, int]:
        """The basis of each qubit, in a setting that starts from `term`."""
        bases, free, fitting = {}, set(range(len(self._any))), self._all
        while True:
            for column, basis in enumerate(self._table.letters[term].tolist()):
                if basis and column in free:
                    free.remove(column)
                    bases[self._table.qubits[column]] = basis
                    fitting &= self._fits[column][basis]
            unsettled = 0
            for column in free:
                unsettled |= self._any[column]
            if not (fitting := fitting & unsettled):
                return bases
            term = self._order[(fitting & -fitting).bit_length() - 1]
