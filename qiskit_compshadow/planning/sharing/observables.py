"""Keeps, for each set of observables, its settings, its history and its latest allocations."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...common.caching import memoized
from ...inputs.sweeps import ObservableSweep
from ...options import CompShadowOptions
from ..device import Device
from ..forests.search import ForestConstraints
from .allocation import ShotShares, UnroundedAllocation, allocate, levelled, prior
from .goal import PrecisionGoal
from .grouping import SettingChooser, SettingPool
from .learning import LearnedAllocation, ObservableHistory, SweepFeedback, adapt, learn


class ObservablePlanner:
    """Allots shots to one set of observables, run after run.

    Attributes:
        pool: The settings that it chooses among.
        direct: The planner of `pool.direct`, which has a history of its own, or else this one.
    """

    def __init__(self, pool: SettingPool) -> None:
        self.pool = pool
        self.direct: ObservablePlanner = ObservablePlanner(pool.direct) if pool.direct else self
        self._history: ObservableHistory | None = None
        self._first = memoized(self._allocate_first, 8)
        self._later = memoized(self._allocate_later, 4)

    @property
    def has_learned(self) -> bool:
        """Whether any run has been added to its history."""
        return self._history is not None

    def learn(self, run: Sequence[SweepFeedback]) -> None:
        """Take in what one run showed of these observables."""
        self._history = learn(self.pool.goal, self._history, run)

    def allocation(
        self, options: CompShadowOptions, bindings: int, least: float = 0.0
    ) -> UnroundedAllocation:
        """The best shots, with few settings that get less than the share `least` of them."""
        least = least and 2.0 ** (
            round(2 * math.log2(least)) / 2
        )  # So that a loop meets its cache.
        if options.adaptive and (history := self._history) is not None:
            return self._later(history, _cap(options), bindings, least)
        return self._first(_cap(options), bindings, least)

    def evenly(self, options: CompShadowOptions) -> UnroundedAllocation:
        """The same shots for each of the fewest settings, whatever their history."""
        goal, coverage = self.pool.goal, self.pool.coverage.subset(self._essential())
        even = allocate(goal, coverage, ShotShares.even(goal, coverage), _cap(options))
        return replace(even, calibration=even.data[0] * np.sqrt(np.bincount(coverage.forest)))

    def _essential(self) -> np.ndarray:
        return np.arange(len(self.pool.coverage.settings)) < self.pool.essential

    def _kept(self, shares: ShotShares, least: float) -> np.ndarray:
        keep = self.pool.coverage.needed(shares.settings, least)
        # With shots for little more than one set each, the fewest settings are best.
        return (
            self._essential()
            if least * keep.sum() > 1 and keep.sum() > self.pool.essential
            else keep
        )

    def _allocate_first(self, cap: float, bindings: int, least: float) -> UnroundedAllocation:
        pool, keep = self.pool, self._kept(self.pool.shares, least)
        coverage, shares = pool.coverage.subset(keep), pool.shares
        if not keep.all() or coverage.overhead.max() > cap:
            model = prior(pool.goal, coverage, cap)
            shares = levelled(model, coverage, shares.only(keep).improved(model, 30))
        return allocate(pool.goal, coverage, shares, cap, bindings)

    def _allocate_later(
        self, history: ObservableHistory, cap: float, bindings: int, least: float
    ) -> UnroundedAllocation:
        pool, first = self.pool, self._first(cap, bindings, least)
        if not least:
            even = ShotShares.even(pool.goal, pool.coverage)
            start = ShotShares(pool.shares.settings, even.priority)
            return adapt(first, history, pool.coverage, start, bindings)
        full = self._later(history, cap, bindings, 0.0)
        if not isinstance(full, LearnedAllocation):
            return first
        if (keep := self._kept(full.shares, least)).all():
            return full
        coverage = pool.coverage.subset(keep)
        return adapt(first, history, coverage, full.shares.only(keep), bindings, full.caution)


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
        find: Gives the planner for a sweep, its constraints and the options.
    """

    def __init__(self, device: Device) -> None:
        self._chooser = SettingChooser(device)
        self.find = memoized(self._make, 256, key=_contents)

    def _make(
        self, sweep: ObservableSweep, constraints: ForestConstraints, options: CompShadowOptions
    ) -> ObservablePlanner:
        goal = PrecisionGoal(sweep.weights, options.precision_scope == "observable")
        pool = self._chooser.choose(sweep.terms, goal, constraints, options.progress)
        return ObservablePlanner(pool)
