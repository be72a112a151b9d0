"""Fits the wishes of all the sweeps into one run.

Sweeps that use the same forest share its calibration, and a stored one serves if it is nearly large
enough. All is then scaled to any budget, and rounded to whole parameter sets.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq

from ..common.arrays import Floats
from ..compression.forest import Forest
from ..compression.twirl import design_size
from ..inputs.sweeps import ObservableSweep
from ..options import CompShadowOptions
from .preparation import PreparationErrorQubits
from .run_plan import Calibrated, PlannedSweep, PreparationErrorPlan, RunPlan
from .sharing.allocation import UnroundedAllocation, term_variances
from .sharing.observables import ObservablePlanner
from .sharing.rounding import (
    FULL_SET,
    DemandTable,
    TwirledShotDemand,
    TwirlShape,
    UntwirledShotDemand,
    fit_budget,
    shots_per_set,
)
from .sharing.settings import MeasurementSetting

_Value = TypeVar("_Value")

_LEAST_DATA = 8
_LEAST_PREPARATION = 256

_LEAST_CALIBRATION = 64
"""Times 1/c^2. This puts a factor eight stds from zero, so that dividing by it is safe."""

_SHOWS_ASYMMETRY = 16 * FULL_SET
"""A calibration of so many shots measures how the readout differs between a twirl's flips, to
within a third of the variance of one full set."""

_REUSE_LOSS = 0.06
"""A stored calibration serves if it is small enough to add at most this share to the variance."""

USUAL_SETS = 60
"""For each setting that is needed to read every term. Runtime sends 32 for each of its bases."""


@dataclass(frozen=True, eq=False)
class SweepRequest:
    """A sweep with its allocation, and the factor that scales that to the precision asked."""

    sweep: ObservableSweep
    planner: ObservablePlanner
    allocation: UnroundedAllocation
    scale: float
    fixed: bool

    @property
    def bindings(self) -> int:
        """How many the sweep has."""
        return len(self.sweep.values)

    @property
    def users(self) -> float:
        """What its calibrations' squared shots are multiplied by, to add them to other sweeps'.

        The circuits of a mixture add up to one value, so their calibrations add up plainly.
        """
        return self.bindings / self.sweep.share

    @property
    def data(self) -> Floats:
        """The shots of each setting, for each binding."""
        shots = self.scale * self.allocation.data
        return np.maximum(shots.round(), 1) if self.fixed else shots


class RunFitter:
    """Turns what the sweeps want into calibrations and whole parameter sets."""

    def __init__(
        self,
        requests: list[SweepRequest],
        preparation: dict[PreparationErrorQubits, float],
        options: CompShadowOptions,
        most: int,
    ) -> None:
        self._requests, self._options, self._most = requests, options, most
        self._data = np.concatenate([request.data for request in requests])
        self._sizes = [len(request.allocation.data) for request in requests]
        self._bindings = np.repeat([request.bindings for request in requests], self._sizes)
        self._least = np.repeat([2 if r.fixed else _LEAST_DATA for r in requests], self._sizes)
        self._users: defaultdict[Forest, list[tuple[MeasurementSetting, bool]]] = defaultdict(list)
        squares: defaultdict[Forest, float] = defaultdict(float)
        for request in requests:
            coverage = request.allocation.coverage
            for setting in coverage.settings:
                self._users[setting.forest].append((setting, request.fixed))
            for forest, shots in zip(coverage.forests, request.allocation.calibration, strict=True):
                squares[forest] += request.users * float(request.scale * shots) ** 2
        mitigated = squares if options.mitigates else {}
        self._fresh: dict[Calibrated, float] = {
            forest: round(math.sqrt(total), 6) for forest, total in mitigated.items()
        }
        # At the best division, each part's share of the variance is its share of the shots.
        rest = self._bindings @ self._data + sum(self._fresh.values())
        self._preparation = {prepared: shots / rest for prepared, shots in preparation.items()}
        self._fresh.update(preparation.items())
        self._floors = {subject: self._calibration_floor(subject) for subject in self._fresh}

    def fit(self, stored: Callable[[Calibrated], int]) -> RunPlan:
        """The plan, where `stored` gives the shots of a calibration that may be reused."""
        data, calibrations = self._spend()
        if reused := self._reusable(data, calibrations, stored):
            self._fresh = {f: shots for f, shots in self._fresh.items() if f not in reused}
            data, calibrations = self._spend()
        count, twirls = self._twirls(data, calibrations, reused)
        sweeps, start = [], 0
        for request, size in zip(self._requests, self._sizes, strict=True):
            own, start = twirls[start : start + size], start + size
            shots = np.array([count * twirl.instances for twirl in own], dtype=float)
            sweeps.append(
                PlannedSweep(
                    sweep=request.sweep,
                    planner=request.planner,
                    allocation=request.allocation,
                    twirls=own,
                    shots=shots,
                    fixed=request.fixed,
                )
            )
        taken = dict(zip(calibrations, twirls[start:], strict=True))
        preparation = None
        for prepared, variance in self._preparation.items():
            sets = taken[prepared].instances if prepared in taken else 0
            preparation = PreparationErrorPlan(prepared, sets, variance)
        new, old = _of_forests(taken), _of_forests(reused)
        return RunPlan(count, sweeps, new, old, self._capped(), preparation)

    def _reusable(
        self, data: Floats, wanted: dict[Calibrated, float], stored: Callable[[Calibrated], int]
    ) -> dict[Calibrated, int]:
        """The shots of each stored calibration that is nearly as large as a new one would be."""
        fresh = sum(wanted.values())
        enough = fresh / (fresh + _REUSE_LOSS * (fresh + self._bindings @ data))
        enough *= max(request.allocation.leniency for request in self._requests)
        least = {subject: enough * shots for subject, shots in wanted.items()}
        if any(0 < stored(subject) < shots for subject, shots in least.items()):
            # Rounding may give a new one fewer shots than it wants.
            count, twirls = self._twirls(data, wanted, {})
            for subject, twirl in zip(wanted, twirls[len(data) :], strict=True):
                least[subject] = min(least[subject], count * twirl.instances)
        return {subject: stored(subject) for subject in wanted if stored(subject) >= least[subject]}

    def _twirls(
        self, data: Floats, calibrations: dict[Calibrated, float], reused: dict[Calibrated, int]
    ) -> tuple[int, list[TwirlShape]]:
        """The shots of a parameter set, and the sets of each setting and then each calibration."""
        wanted = self._wanted(data, calibrations, reused)
        demands = [TwirledShotDemand.of(demand, self._options) for demand in wanted]
        ceiling = bool(self._options.total_shots) or all(r.fixed for r in self._requests)
        for prepared in self._preparation.keys() & calibrations.keys():
            demands.append(TwirledShotDemand(calibrations[prepared], 1, ceiling, "none", 1, 1))
        count, units = self._round(demands, {**reused, **calibrations})
        return count, [TwirlShape.of(d, int(n)) for d, n in zip(demands, units, strict=True)]

    def _spend(self) -> tuple[Floats, dict[Calibrated, float]]:
        """The shots of the data and of the new calibrations, scaled to any budget."""
        budget = self._options.total_shots

        def sizes(scale: float) -> tuple[Floats, dict[Calibrated, float]]:
            fresh = {f: max(n * scale, self._floors[f]) for f, n in self._fresh.items()}
            return np.maximum(self._data * scale, self._least), fresh

        def excess(log_scale: float) -> float:
            data, calibrations = sizes(math.exp(log_scale))
            return self._bindings @ data + sum(calibrations.values()) - (budget or 0)

        if not budget:
            return sizes(
                1 if any(r.fixed for r in self._requests) else 1 + sum(self._preparation.values())
            )
        return sizes(0 if excess(-300) >= 0 else math.exp(brentq(excess, -300, 300)))

    def _calibration_floor(self, forest: Calibrated) -> float:
        if not isinstance(forest, Forest):
            return _LEAST_DATA if self._options.total_shots else _LEAST_PREPARATION
        if self._options.total_shots:
            return _LEAST_DATA
        if all(fixed for _, fixed in self._users[forest]):
            return 2
        worst = max(setting.penalties.max() for setting, _ in self._users[forest])
        return _LEAST_CALIBRATION * min(math.exp(min(2 * worst, 50)), self._options.max_overhead)

    def _wanted(
        self, data: Floats, calibrations: dict[Calibrated, float], reused: dict[Calibrated, int]
    ) -> list[UntwirledShotDemand]:
        wanted, budget = [], bool(self._options.total_shots)
        by_sweep = np.split(data, np.cumsum(self._sizes[:-1]))
        for request, own in zip(self._requests, by_sweep, strict=True):
            head, total = (request.bindings, request.fixed or budget), float(own.sum())
            for setting, n in zip(request.allocation.coverage.settings, own.tolist(), strict=True):
                qubits = len(setting.forest.qubits)
                calibration = reused.get(setting.forest) or calibrations.get(setting.forest, 0)
                demand = UntwirledShotDemand(n, *head, _design(setting), qubits, n / total)
                wanted.append(demand._replace(well_calibrated=calibration >= _SHOWS_ASYMMETRY))
        largest = max(float(own.sum()) for own in by_sweep) + sum(calibrations.values())
        for forest, n in _of_forests(calibrations).items():
            ceiling = budget or all(fixed for _, fixed in self._users[forest])
            design = max(_design(setting) for setting, _ in self._users[forest])
            # Whatever a calibration's twirl leaves is shared by all that it serves.
            share = max(n / largest, 1 / 16 if len(self._users[forest]) > 1 else 0)
            wanted.append(UntwirledShotDemand(n, 1, ceiling, design, len(forest.qubits), share))
        return wanted

    def _round(
        self, demands: list[TwirledShotDemand], calibrations: dict[Calibrated, float]
    ) -> tuple[int, Floats]:
        usual = USUAL_SETS * sum(r.bindings * r.planner.pool.essential for r in self._requests)
        if self._options.total_shots:
            return fit_budget(demands, self._options.total_shots, self._most, usual)
        whole = self._options.precision_scope == "observable"
        count = shots_per_set(demands, self._most, usual, 0.15 if whole else 1.0)
        table, scales = DemandTable(demands), np.ones(len(demands))
        starts = np.cumsum([0, *self._sizes])
        for request, start, stop in zip(self._requests, starts, starts[1:], strict=False):
            if not request.fixed and stop - start > 1:
                own = DemandTable(demands[start:stop])
                scales[start:stop] = _trimmed(request, own, count, calibrations)
        return count, table.units(count, scales)

    def _capped(self) -> set[int]:
        capped = set[int]()
        if self._options.mitigates and not self._options.total_shots:
            for request in (request for request in self._requests if not request.fixed):
                own = request.allocation
                calibration = own.calibration * math.sqrt(request.bindings)
                *cases, ideal = term_variances(own.coverage, own.data, calibration)
                overheads = np.maximum(*cases) / ideal
                if overheads.max() > own.cap * (1 + 1e-9) and _falls_short(own, calibration):
                    capped.update(request.sweep.terms[int(overheads.argmax())].qubits)
        return capped


def _of_forests(calibrations: dict[Calibrated, _Value]) -> dict[Forest, _Value]:
    return {forest: own for forest, own in calibrations.items() if isinstance(forest, Forest)}


def _falls_short(allocation: UnroundedAllocation, calibration: Floats) -> bool:
    """Whether the cap costs some observable more than a trace of its precision."""
    true = allocation.variances(allocation.data, calibration, capped=False)
    return bool(true.max() > 1.01 * allocation.variances(allocation.data, calibration).max())


def _design(setting: MeasurementSetting) -> int:
    widest = int(np.bitwise_count(setting.masks).sum(axis=1).max())
    return design_size(len(setting.forest.qubits), widest)


def _trimmed(
    request: SweepRequest, table: DemandTable, count: int, calibrations: dict[Calibrated, float]
) -> float:
    """The factor on a sweep's shots that gives back what rounding them all up has added."""
    allocation = request.allocation
    calibration = np.array([calibrations.get(f, math.inf) for f in allocation.coverage.forests])
    wanted = allocation.variances(table.shots, calibration).max()
    low, high = 0.0, 1.0
    for _ in range(5):
        middle = (low + high) / 2
        shots = table.units(count, middle) * table.unit * count
        enough = allocation.variances(shots, calibration).max() <= wanted
        low, high = (low, middle) if enough else (middle, high)
    return high
