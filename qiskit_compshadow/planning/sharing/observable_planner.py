"""Keeps, for each set of observables, its settings and its latest allocations."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...common.arrays import Indices
from ...common.caching import memoized
from ...common.hashing import digest
from ...inputs.tasks import EstimationTask
from ...options import CompShadowOptions
from ..device import Device
from ..forests.search import ForestConstraints
from .allocation import ShotShares, UnroundedAllocation, allocate, levelled, prior
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .history import HistorySubject, ObservableHistory
from .learned_allocation import LearnedAllocation, adapt
from .pool import SettingPool
from .portable_history import PortableHistory, carried_over
from .setting_search import SettingChooser
from .settings import MeasurementSetting

KEPT_OBSERVABLES = 256
"""The sets of observables whose settings and history are kept. A loop seldom has more."""

_SETTLING_ROUNDS = 30
"""The rounds of Neyman's rule, once settings have been left out. It starts near its end."""


class ObservablePlanner:
    """Allots shots to one set of observables. It only caches, and never learns.

    Attributes:
        pool: The settings that it chooses among.
        key: Names the observables, and so their history.
        direct: The planner of `pool.direct`, or else this one.
    """

    def __init__(
        self, pool: SettingPool, key: str, mitigated: bool, parent: ObservablePlanner | None = None
    ) -> None:
        self.pool = pool
        self.key = key
        self._mitigated = mitigated
        self._parent = parent or self
        self.direct = ObservablePlanner(pool.direct, key, mitigated, self) if pool.direct else self
        self._goal = pool.allocation.goal
        self._coverage = pool.allocation.coverage
        self._essential = np.arange(len(self._coverage.settings)) < pool.essential
        self._first = memoized(self._allocate_first, 8)
        self._later = memoized(self._allocate_later, 4)
        self._carried = memoized(self._carry, 1, key=lambda history, subject: id(history))

    def subject(self, task: EstimationTask) -> HistorySubject:
        """What identifies the history of a task that this planner plans."""
        whole = self._goal.whole
        owner = self._parent
        return HistorySubject(self.key, task.labels, task.weights, whole, self._mitigated, owner)

    def own(
        self, history: ObservableHistory | PortableHistory, subject: HistorySubject
    ) -> ObservableHistory:
        """A history of the same terms, in its own settings."""
        if isinstance(history, ObservableHistory) and history.subject.fits(subject):
            return history
        return self._parent._carried(history, subject)[1]

    def allocation(
        self,
        options: CompShadowOptions,
        bindings: int,
        history: ObservableHistory | None,
        least_share: float,
    ) -> UnroundedAllocation:
        """The best shots, with few settings that get less than `least_share` of them."""
        if least_share:  # The nearest power of root 2, so that a loop meets its cache.
            least_share = 2.0 ** (round(2 * math.log2(least_share)) / 2)
        if history is None:
            return self._first(_cap(options), bindings, least_share)
        return self._later(history, _cap(options), bindings, least_share)

    def evenly(self, options: CompShadowOptions) -> UnroundedAllocation:
        """The allocation with equal shots for each of the fewest settings that read every term."""
        goal = self._goal
        coverage = self._coverage.subset(self._essential)
        even = allocate(goal, coverage, ShotShares.even(goal, coverage), _cap(options))
        settings_served = np.bincount(coverage.calibration)
        return replace(even, calibration=even.data[0] * np.sqrt(settings_served))

    def _carry(
        self, history: ObservableHistory | PortableHistory, subject: HistorySubject
    ) -> tuple[object, ObservableHistory]:
        """The old one is kept too, so that no other takes its id."""
        settings = [*self.direct._coverage.settings, *self.pool.reserve, *self._coverage.settings]
        known = {setting.terms.tobytes(): setting for setting in settings}

        def reading(terms: Indices) -> MeasurementSetting | None:
            return known.get(terms.tobytes()) or self.pool.reading(terms)

        return history, carried_over(PortableHistory.of(history), subject, reading)

    def _kept(self, coverage: TermCoverage, shares: ShotShares, least_share: float) -> np.ndarray:
        keep = coverage.needed(shares.settings, least_share)
        if least_share * keep.sum() > 1 and keep.sum() > self.pool.essential:
            # With less than one set for each, the fewest settings are best.
            return np.arange(len(keep)) < self.pool.essential
        return keep

    def _candidates(self, history: ObservableHistory) -> tuple[TermCoverage, ShotShares]:
        """The pool, its reserve and the settings that have run, with shares to start from."""
        own = self.pool.allocation.shares.settings.tolist()
        shares = defaultdict(float, zip(self._coverage.settings, own, strict=True))
        for setting, share in self.pool.reserve.items():
            shares[setting] += share
        total = sum(seen.shots for seen in history.moments.values())
        for setting, seen in history.moments.items():
            if self is self._parent or not setting.tail.gates:
                shares[setting] += seen.shots / total
        coverage = self._coverage
        start = np.array(list(shares.values()))
        if len(shares) > len(own):
            coverage = TermCoverage(list(shares), coverage.num_terms)
        even = ShotShares.even(self._goal, coverage)
        return coverage, ShotShares(start / start.sum(), even.priority)

    def _allocate_first(self, cap: float, bindings: int, least_share: float) -> UnroundedAllocation:
        goal = self._goal
        shares = self.pool.allocation.shares
        keep = self._kept(self._coverage, shares, least_share)
        coverage = self._coverage.subset(keep)
        if not keep.all() or coverage.overhead.max() > cap:
            model = prior(goal, coverage, cap)
            shares = levelled(model, coverage, shares.only(keep).improved(model, _SETTLING_ROUNDS))
        return allocate(goal, coverage, shares, cap, bindings)

    def _allocate_later(
        self, history: ObservableHistory, cap: float, bindings: int, least_share: float
    ) -> UnroundedAllocation:
        """The allocation that `history` suggests, less any setting below `least_share`.

        Args:
            history: What earlier runs showed of the observables.
            cap: The option `max_overhead`.
            bindings: How many bindings share each calibration.
            least_share: A setting with less of the shots is left out, if others read its terms.
        """
        first = self._first(cap, bindings, least_share)
        if not least_share:
            return adapt(first, history, *self._candidates(history), bindings)
        unthinned = self._later(history, cap, bindings, 0.0)
        if not isinstance(unthinned, LearnedAllocation):
            return first
        keep = self._kept(unthinned.coverage, unthinned.shares, least_share)
        if keep.all():
            return unthinned
        coverage = unthinned.coverage.subset(keep)
        start = unthinned.shares.only(keep)
        return adapt(first, history, coverage, start, bindings, unthinned.caution)


def _cap(options: CompShadowOptions) -> float:
    # Under a budget, the cap only stops hopeless terms from taking all of it.
    return options.max_overhead if options.mitigates else 1.0


def _contents(
    task: EstimationTask, constraints: ForestConstraints, options: CompShadowOptions
) -> Hashable:
    arrays = task.weights.data, task.weights.indices, task.weights.indptr
    kind = options.precision_scope, options.mitigates
    return (task.terms, constraints, *kind, *(array.tobytes() for array in arrays))


class ObservablePlanners:
    """The planners of the latest observables on one device.

    Attributes:
        device: The device that they plan for.
        find: Gives the planner for a task, its constraints and the options.
    """

    def __init__(self, device: Device) -> None:
        self.device = device
        self._chooser = SettingChooser(device)
        self.find = memoized(self._make, KEPT_OBSERVABLES, key=_contents)

    def _make(
        self, task: EstimationTask, constraints: ForestConstraints, options: CompShadowOptions
    ) -> ObservablePlanner:
        goal = PrecisionGoal(task.weights, options.precision_scope == "observable")
        pool = self._chooser.choose(task.terms, goal, constraints, options.progress)
        key = digest(repr(_contents(task, constraints, options)))
        return ObservablePlanner(pool, key, options.mitigates)
