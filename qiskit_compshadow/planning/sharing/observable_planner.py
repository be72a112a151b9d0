"""Keeps, for each set of observables, its measurement settings and its latest allocations.

A setting is one way to measure: bases, and a tail of Clifford gates before the measurements. A pool
is the settings that some observables may use. Its first few, the essential ones, read every term
between them, and its reserve has settings that may pay once the state is known. A coverage is a
list of settings with the terms that each reads. An allocation gives shots to settings and to their
calibrations. A history is what earlier runs showed of the observables. The cap is the most that
attenuation may multiply the shots by.
"""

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
        """Set up the caches for one pool, and a second planner for its pool of direct readout.

        Args:
            pool: The settings to choose among.
            key: Names the observables.
            mitigated: Whether their readout is mitigated.
            parent: For a planner of direct readout, the planner that made it. The two share one
                history, which is in the parent's name.
        """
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
        return HistorySubject(
            key=self.key,
            labels=task.labels,
            weights=task.weights,
            whole=whole,
            mitigated=self._mitigated,
            planner=owner,
        )

    def own(
        self, history: ObservableHistory | PortableHistory, subject: HistorySubject
    ) -> ObservableHistory:
        """Express `history` in this planner's settings, carrying it over if it has others."""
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
        """The shots of each setting and calibration for a precision of 1. Results are cached.

        Args:
            options: Give the cap.
            bindings: How many bindings share each calibration.
            history: What earlier runs showed, or None to plan for an unknown state.
            least_share: A setting with about this share of the shots or less is left out, if others
                read its terms. With 0, none is left out.
        """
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
        """Carry a history that was learned with other settings over to this planner's settings.

        Returns:
            The old history and the new one. The cache is keyed by the old one's id, so it must keep
            that object alive, or another could take its id.
        """
        settings = [*self.direct._coverage.settings, *self.pool.reserve, *self._coverage.settings]
        setting_by_terms = {setting.terms.tobytes(): setting for setting in settings}

        def reading(terms: Indices) -> MeasurementSetting | None:
            return setting_by_terms.get(terms.tobytes()) or self.pool.reading(terms)

        return history, carried_over(PortableHistory.of(history), subject, reading)

    def _kept(self, coverage: TermCoverage, shares: ShotShares, least_share: float) -> np.ndarray:
        """Mark the settings that stay, once spare ones below `least_share` are dropped."""
        keep = coverage.needed(shares.settings, least_share)
        if least_share * keep.sum() > 1 and keep.sum() > self.pool.essential:
            # The shots cannot give `least_share` to each, so the fewest settings are best.
            return np.arange(len(keep)) < self.pool.essential
        return keep

    def _candidates(self, history: ObservableHistory) -> tuple[TermCoverage, ShotShares]:
        """The settings that a later run may use, and the shares from which its search starts.

        The candidates are the pool, its reserve and the settings that have run. A setting's first
        share is the sum of its shares in those three, normalised. A planner of direct readout takes
        from `history` only the settings that have no gates.
        """
        pool_shares = self.pool.allocation.shares.settings.tolist()
        shares = defaultdict(float, zip(self._coverage.settings, pool_shares, strict=True))
        for setting, share in self.pool.reserve.items():
            shares[setting] += share
        shots_so_far = sum(moments.shots for moments in history.moments.values())
        for setting, moments in history.moments.items():
            if self is self._parent or not setting.tail.gates:
                shares[setting] += moments.shots / shots_so_far
        coverage = self._coverage
        start_shares = np.array(list(shares.values()))
        if len(shares) > len(pool_shares):
            coverage = TermCoverage(list(shares), coverage.num_terms)
        even_shares = ShotShares.even(self._goal, coverage)
        return coverage, ShotShares(start_shares / start_shares.sum(), even_shares.priority)

    def _allocate_first(self, cap: float, bindings: int, least_share: float) -> UnroundedAllocation:
        """The allocation for an unknown state, less any spare setting below `least_share`.

        The pool's shares were found for all its settings and with no cap. So they are settled again
        if a setting is left out or `cap` applies.
        """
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
        first_allocation = self._first(cap, bindings, least_share)
        if not least_share:
            return adapt(first_allocation, history, *self._candidates(history), bindings)
        full_allocation = self._later(history, cap, bindings, 0.0)
        if not isinstance(full_allocation, LearnedAllocation):
            return first_allocation
        keep = self._kept(full_allocation.coverage, full_allocation.shares, least_share)
        if keep.all():
            return full_allocation
        coverage = full_allocation.coverage.subset(keep)
        start_shares = full_allocation.shares.only(keep)
        return adapt(
            first_allocation, history, coverage, start_shares, bindings, full_allocation.caution
        )


def _cap(options: CompShadowOptions) -> float:
    # Under a budget, the cap only stops hopeless terms from taking all of it.
    return options.max_overhead if options.mitigates else 1.0


def _contents(
    task: EstimationTask, constraints: ForestConstraints, options: CompShadowOptions
) -> Hashable:
    """The cache key of a planner: all that its choice of settings depends on, but the device."""
    arrays = task.weights.data, task.weights.indices, task.weights.indptr
    kind = options.precision_scope, options.mitigates
    regions = task.state.regions
    return (task.terms, constraints, *kind, *(array.tobytes() for array in arrays), *regions)


def _equal_copies(task: EstimationTask) -> int:
    """How many copies the task has, or 1 unless all have the same terms, as references may not."""
    regions = task.state.regions
    if not regions or task.weights.shape[0] % len(regions):
        return 1
    first_terms = [term for term in task.terms if term.qubits[0] in regions[0]]
    moves = (dict(zip(regions[0], region, strict=True)) for region in regions)
    copied_terms = tuple(term.moved(move) for move in moves for term in first_terms)
    return len(regions) if copied_terms == task.terms else 1


class ObservablePlanners:
    """The planners of the latest observables on one device.

    Attributes:
        device: The device that they plan for.
        find: Gives the planner for a task, its constraints and the options.
    """

    def __init__(self, device: Device) -> None:
        self.device = device
        self._chooser = SettingChooser(device)
        self._confined_chooser = memoized(self._confine, 8)
        self.find = memoized(self._make, KEPT_OBSERVABLES, key=_contents)

    def _confine(self, regions: tuple[tuple[int, ...], ...]) -> SettingChooser:
        """A chooser whose tails keep to these regions, and leave the qubits between them free."""
        if self.device.all_to_all:
            return self._chooser
        outside = set(range(self.device.num_qubits)).difference(*regions)
        return SettingChooser(self.device.without(outside))

    def _make(
        self, task: EstimationTask, constraints: ForestConstraints, options: CompShadowOptions
    ) -> ObservablePlanner:
        goal = PrecisionGoal(task.weights, options.precision_scope == "observable")
        regions = task.state.regions
        chooser = self._confined_chooser(regions) if regions else self._chooser
        pool = chooser.choose(task.terms, goal, constraints, options.progress, _equal_copies(task))
        key = digest(repr(_contents(task, constraints, options)))
        return ObservablePlanner(pool, key, options.mitigates)
