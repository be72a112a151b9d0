"""Keeps, for each set of observables, its settings and its latest allocations."""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...common.caching import memoized
from ...common.hashing import digest
from ...inputs.sweeps import ObservableSweep
from ...options import CompShadowOptions
from ..device import Device
from ..forests.search import ForestConstraints
from .allocation import ShotShares, UnroundedAllocation, allocate, levelled, prior
from .goal import PrecisionGoal
from .grouping import SettingChooser, SettingPool
from .history import ObservableHistory
from .learning import LearnedAllocation, adapt

KEPT_OBSERVABLES = 256
"""The sets of observables whose settings and history are kept. A loop seldom has more."""

_SETTLING_ROUNDS = 30
"""Of Neyman's rule, once settings have been left out. It starts near its end."""


class ObservablePlanner:
    """Allots shots to one set of observables. It only caches, and never learns.

    Attributes:
        pool: The settings that it chooses among.
        key: Names the observables and the pool, and so their history.
        direct: The planner of `pool.direct`, or else this one.
    """

    def __init__(self, pool: SettingPool, key: str) -> None:
        self.pool, self.key = pool, key
        self.direct: ObservablePlanner = self
        if pool.direct:
            self.direct = ObservablePlanner(pool.direct, f"{key} direct")
        self._goal, self._coverage = pool.allocation.goal, pool.allocation.coverage
        self._essential = np.arange(len(self._coverage.settings)) < pool.essential
        self._first = memoized(self._allocate_first, 8)
        self._later = memoized(self._allocate_later, 4)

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
        """The same shots for each of the fewest settings."""
        goal, coverage = self._goal, self._coverage.subset(self._essential)
        even = allocate(goal, coverage, ShotShares.even(goal, coverage), _cap(options))
        settings_served = np.bincount(coverage.calibration)
        return replace(even, calibration=even.data[0] * np.sqrt(settings_served))

    def _kept(self, shares: ShotShares, least_share: float) -> np.ndarray:
        keep = self._coverage.needed(shares.settings, least_share)
        if least_share * keep.sum() > 1 and keep.sum() > self.pool.essential:
            return self._essential  # With less than one set for each, the fewest settings are best.
        return keep

    def _allocate_first(self, cap: float, bindings: int, least_share: float) -> UnroundedAllocation:
        goal, shares = self._goal, self.pool.allocation.shares
        keep = self._kept(shares, least_share)
        coverage = self._coverage.subset(keep)
        if not keep.all() or coverage.overhead.max() > cap:
            model = prior(goal, coverage, cap)
            shares = levelled(model, coverage, shares.only(keep).improved(model, _SETTLING_ROUNDS))
        return allocate(goal, coverage, shares, cap, bindings)

    def _allocate_later(
        self, history: ObservableHistory, cap: float, bindings: int, least_share: float
    ) -> UnroundedAllocation:
        first = self._first(cap, bindings, least_share)
        if not least_share:
            priority = ShotShares.even(self._goal, self._coverage).priority
            start = ShotShares(self.pool.allocation.shares.settings, priority)
            return adapt(first, history, self._coverage, start, bindings)
        unthinned = self._later(history, cap, bindings, 0.0)
        if not isinstance(unthinned, LearnedAllocation):
            return first
        keep = self._kept(unthinned.shares, least_share)
        if keep.all():
            return unthinned
        coverage, start = self._coverage.subset(keep), unthinned.shares.only(keep)
        return adapt(first, history, coverage, start, bindings, unthinned.caution)


def _cap(options: CompShadowOptions) -> float:
    # Under a budget, the cap only stops hopeless terms from taking all of it.
    return options.max_overhead if options.mitigates else 1.0


def _contents(
    sweep: ObservableSweep, constraints: ForestConstraints, options: CompShadowOptions
) -> Hashable:
    arrays = sweep.weights.data, sweep.weights.indices, sweep.weights.indptr
    kind = options.precision_scope, options.mitigates
    return (sweep.terms, constraints, *kind, *(array.tobytes() for array in arrays))


class ObservablePlanners:
    """Those of the latest observables on one device.

    Attributes:
        device: That device.
        find: Gives the planner for a sweep, its constraints and the options.
    """

    def __init__(self, device: Device) -> None:
        self.device, self._chooser = device, SettingChooser(device)
        self.find = memoized(self._make, KEPT_OBSERVABLES, key=_contents)

    def _make(
        self, sweep: ObservableSweep, constraints: ForestConstraints, options: CompShadowOptions
    ) -> ObservablePlanner:
        goal = PrecisionGoal(sweep.weights, options.precision_scope == "observable")
        pool = self._chooser.choose(sweep.terms, goal, constraints, options.progress)
        return ObservablePlanner(pool, digest(repr(_contents(sweep, constraints, options))))
