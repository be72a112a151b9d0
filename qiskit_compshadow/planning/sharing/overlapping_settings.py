"""Adds settings that overlap the others, where a shot would do more good.

One more shot of a term lowers the variance by a^2 / h^2, for its coefficient a and the information
h that it already has. That is its urgency. A new setting starts from a term that holds much of the
variance, and then takes the most urgent terms that still fit. It is kept if its terms' urgencies
add up to more than a shot gains elsewhere. Shots are then divided afresh, and all is repeated.
This is column generation, with a greedy search for the columns.

A setting is one way to measure, and it reads each Pauli term whose value is a parity of its bits.
Settings overlap if they read the same term. Noise multiplies a term's mean by c, so its negative
log fidelity is -ln c and its sampling overhead is 1/c^2. Its information is its shots over that
overhead, summed over the settings. Neyman's rule gives each setting shots in proportion to the std
that one shot of it leaves. A forest is the CNOTs and measured qubits that a setting ends in.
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
    """Builds settings greedily, by an urgency for each term that it was given when it was made."""

    def fill(self, term: int) -> MeasurementSetting:
        """A setting that starts from term number `term`, and adds the most urgent that fit."""


def add_overlapping(
    make_filler: Callable[[Floats], Filler],
    neg_log_fidelities: Floats,
    goal: PrecisionGoal,
    coverage: TermCoverage,
    most_new: int = _MOST_NEW,
) -> dict[MeasurementSetting, float]:
    """Add settings to those of `coverage`, in rounds, where they lower the predicted variance.

    Each round divides the shots by Neyman's rule, drops the added settings that get very few, and
    proposes new ones.

    Args:
        make_filler: Gives what builds new settings, for an urgency of each term.
        neg_log_fidelities: The signal that each term is expected to lose in a new setting.
        goal: The observables, with the squared coefficient of each of their terms.
        coverage: The settings that read every term at least once. All of them are kept.
        most_new: About the most settings that one round may add.

    Returns:
        The settings of `coverage` and then the added ones, each with its share of the shots.
    """
    tried_settings = set(coverage.settings)
    shares = ShotShares.even(goal, coverage)
    num_essential = len(coverage.settings)
    for rounds_done in range(_ROUNDS + 1):
        model = UncorrelatedTerms(goal, coverage, coverage.overhead)
        shares = shares.improved(model, _SETTLING_ROUNDS)
        keep = shares.settings > _SMALL_SHARE * np.median(shares.settings[:num_essential])
        keep[:num_essential] = True
        kept_settings = list(compress(coverage.settings, keep))
        num_readings = len(coverage.term)  # One for each term that each setting reads.
        if rounds_done == _ROUNDS or num_readings > _MOST_READINGS:
            break
        # Each term's squared coefficients, over the observables by how hard each is to measure.
        weights = goal.squares.T @ shares.priority
        information = model.information(shares.settings)
        count = min(num_essential, most_new)
        proposals = _new_settings(make_filler, neg_log_fidelities, weights, information, count)
        new_shares = {
            setting: share for setting, share in proposals if setting not in tried_settings
        }
        if not new_shares:
            break
        tried_settings.update(new_shares)
        coverage = TermCoverage([*kept_settings, *new_shares], coverage.num_terms)
        next_shares = np.concatenate([shares.settings[keep], [*new_shares.values()]])
        shares = ShotShares(next_shares / next_shares.sum(), shares.priority)
    return dict(zip(kept_settings, shares.settings[keep].tolist(), strict=True))


def _new_settings(
    make_filler: Callable[[Floats], Filler],
    neg_log_fidelities: Floats,
    weights: Floats,
    information: Floats,
    count: int,
) -> Iterator[tuple[MeasurementSetting, float]]:
    """Yield new settings in which a shot gains more than it does now, each with a first share.

    Each batch starts settings from the terms that hold most variance. No term starts two.

    Args:
        make_filler: Gives what builds settings, for an urgency of each term.
        neg_log_fidelities: For each term, the signal that it is expected to lose in a new setting.
            A term with inf starts no setting.
        weights: For each term, its squared coefficient.
        information: For each term, its share of the shots over its sampling overhead. Each new
            setting is added to this array, in place.
        count: About how many settings to try.
    """
    expected_overheads = np.where(
        np.isinf(neg_log_fidelities), math.inf, overhead(neg_log_fidelities)
    )
    # The variance goes as 1 / shots and the shares add up to 1. So the gain from spreading more
    # shots over the present settings is the variance itself.
    improvement_elsewhere = float((weights / information).sum())
    may_start = np.isfinite(expected_overheads) & (weights > 0)
    for _ in range(_BATCHES):
        filler = make_filler(weights / information**2 / expected_overheads)
        variances = weights / information * may_start
        starts = np.argsort(-variances)[: math.ceil(count / _BATCHES)]
        for start in starts[may_start[starts]].tolist():
            may_start[start] = False
            setting = filler.fill(start)
            terms = setting.terms
            setting_overheads = overhead(setting.neg_log_fidelities)
            if (
                weights[terms] / information[terms] ** 2 / setting_overheads
            ).sum() > improvement_elsewhere:
                share = _SMALL_SHARE * information[start] * expected_overheads[start]
                information[terms] += share / setting_overheads
                yield setting, share


class BasisFiller:
    """Completes settings greedily. Sets of terms are bits of integers, the most urgent lowest."""

    def __init__(self, table: TermBasisTable, forest: Forest, urgency: Floats) -> None:
        """Index the terms of `table` in descending `urgency`, leaving out those that have none.

        `forest` is shared by all the new settings, and must have one tree for each qubit.
        """
        self._table = table
        self._forest = forest
        self._order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        having = term_sets(table.letters[self._order])
        self._all = (1 << len(self._order)) - 1
        # By column: the terms that act on it, and for each basis the terms that allow it.
        self._acting = [column[0] for column in having]
        self._fits = [[self._all ^ column[0] | terms for terms in column] for column in having]

    def fill(self, term: int) -> MeasurementSetting:
        """Build a setting greedily, starting from term number `term`.

        The term fixes the bases of its qubits. The next term is the most urgent that agrees with
        all the bases so far and acts on a qubit that has none yet. When no such term is left, the
        remaining qubits are measured in Z.
        """
        bases = {}
        free_columns = set(range(len(self._acting)))
        fitting_terms = self._all
        while True:
            for column, basis in enumerate(self._table.letters[term].tolist()):
                if basis and column in free_columns:
                    free_columns.remove(column)
                    bases[self._table.qubits[column]] = basis
                    fitting_terms &= self._fits[column][basis]
            on_free_qubits = 0
            for column in free_columns:
                on_free_qubits |= self._acting[column]
            fitting_terms &= on_free_qubits
            if not fitting_terms:
                return self._table.setting(self._forest, bases)
            lowest_bit = fitting_terms & -fitting_terms
            term = self._order[lowest_bit.bit_length() - 1]
