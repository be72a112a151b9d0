"""Fits the requests of all the tasks and auxiliary measurements into one run.

A stored measurement serves if it is nearly as large as a new one would be. The rest is scaled to
any budget, and rounded to whole parameter sets.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..common.arrays import Floats
from ..compression.tail import Tail
from ..options import CompShadowOptions
from .auxiliary import AuxiliaryMeasurement, AuxiliaryRequest
from .requests import USUAL_SETS, TaskRequest
from .run_plan import CircuitEntry, DataMeasurement, PlannedTask, RunPlan, by_calibrated_tail
from .sharing.allocation import term_variances
from .sharing.rounding import (
    DemandTable,
    SetPreferences,
    ShotDemand,
    size_for_budget,
    size_for_demands,
)
from .sharing.twirl_choice import (
    FEWEST_SHOTS,
    FULL_SET,
    TwirlRule,
    TwirlShape,
    choose_twirl,
    gate_twirl,
)

_LEAST_SHOTS = 8
"""For any circuit whose shots the user has not fixed, so that it shows some variance."""

_SHOWS_ASYMMETRY = 16 * FULL_SET
"""A calibration of so many shots measures how the readout differs between a twirl's flips, to
within a third of the variance of one full set."""

_REUSE_LOSS = 0.06
"""A stored measurement may be smaller than a new one, until it adds this share to the variance."""

_NOTICEABLE_LOSS = 1.01
"""A cap is worth a warning once it multiplies an observable's variance by this."""


class _Shots(NamedTuple):
    """Unrounded: for one binding of every task's settings in turn, and for new measurements."""

    data: Floats
    auxiliary: dict[AuxiliaryMeasurement, float]


class RunFitter:
    """Turns requests into whole parameter sets."""

    def __init__(
        self,
        requests: list[TaskRequest],
        auxiliary: Mapping[AuxiliaryMeasurement, AuxiliaryRequest],
        options: CompShadowOptions,
        largest_set: int,
        prefers_long_sets: bool,
    ) -> None:
        self._prefers_long_sets = prefers_long_sets
        self._requests = requests
        self._auxiliary = auxiliary
        self._options = options
        self._budget = options.total_shots
        self._largest_set = largest_set
        settings = [len(request.allocation.data) for request in requests]
        ends = np.cumsum(settings).tolist()
        self._rows = [slice(end - count, end) for end, count in zip(ends, settings, strict=True)]
        self._data = np.concatenate([request.data for request in requests])
        self._bindings = np.repeat([request.bindings for request in requests], settings)
        least = [FEWEST_SHOTS if request.fixed else _LEAST_SHOTS for request in requests]
        self._least_data = np.repeat(least, settings)
        # At the best division, each part's share of the variance is its share of the shots.
        shared = sum(request.shots for subject, request in auxiliary.items() if subject.shared)
        others = sum(request.shots for subject, request in auxiliary.items() if not subject.shared)
        self._shared_variance = shared / (self._bindings @ self._data + others)

    def fit(self, stored: Callable[[AuxiliaryMeasurement], int]) -> RunPlan:
        """The plan, where `stored` gives the shots of a measurement that may be reused, or 0."""
        shots = self._scaled(reused={})
        reused = self._reusable(shots, stored)
        if reused:
            shots = self._scaled(reused)
        size, data_twirls, auxiliary = self._rounded(shots, reused)
        tasks = []
        data = list[CircuitEntry]()
        for request, rows in zip(self._requests, self._rows, strict=True):
            instances = np.array([twirl.instances for twirl in data_twirls[rows]], dtype=float)
            planned = PlannedTask(**vars(request), shots=size * instances)
            roles = (DataMeasurement(planned, s) for s in request.allocation.coverage.settings)
            tasks.append(planned)
            data += map(CircuitEntry, roles, data_twirls[rows])
        first = [CircuitEntry(*pair) for pair in auxiliary.items() if not pair[0].shared]
        last = [CircuitEntry(*pair) for pair in auxiliary.items() if pair[0].shared]
        capped = frozenset(qubit for request in self._requests for qubit in self._capped(request))
        asked = self._options.twirling.num_randomizations
        return RunPlan(
            shots=size,
            circuits=first + data + last,
            tasks=tasks,
            reused=reused,
            shared_variance=self._shared_variance,
            capped=capped,
            least_sets=0 if asked == "auto" else asked * int(self._bindings.sum()),
        )

    def _scaled(self, reused: Mapping[AuxiliaryMeasurement, int]) -> _Shots:
        """The shots that fill any budget, or else meet the precision."""

        def times(scale: float) -> _Shots:
            auxiliary = {
                subject: max(scale * request.shots, _LEAST_SHOTS if budget else request.least_shots)
                for subject, request in self._auxiliary.items()
                if subject not in reused
            }
            return _Shots(np.maximum(scale * self._data, self._least_data), auxiliary)

        def overspent(log_scale: float) -> float:
            data, auxiliary = times(math.exp(log_scale))
            return self._bindings @ data + sum(auxiliary.values()) - budget

        budget = self._budget or 0
        if not budget:
            fixed = any(request.fixed for request in self._requests)
            return times(1 if fixed else 1 + self._shared_variance)
        widest = 300  # Scales from e^-300 to e^300 cover any coefficients and precisions.
        if overspent(-widest) >= 0:
            return times(0)
        return times(math.exp(brentq(overspent, -widest, widest)))

    def _reusable(
        self, shots: _Shots, stored: Callable[[AuxiliaryMeasurement], int]
    ) -> dict[AuxiliaryMeasurement, int]:
        """The shots of each stored measurement that is large enough."""
        auxiliary = sum(shots.auxiliary.values())
        total = auxiliary + self._bindings @ shots.data
        fraction = auxiliary / (auxiliary + _REUSE_LOSS * total)
        fraction *= max(request.allocation.leniency for request in self._requests)
        enough = {subject: fraction * wanted for subject, wanted in shots.auxiliary.items()}
        if any(0 < stored(subject) < count for subject, count in enough.items()):
            # A new one may be rounded down as well. A loop would then take new ones for ever.
            size, _, twirls = self._rounded(shots, reused={})
            for subject, twirl in twirls.items():
                enough[subject] = min(enough[subject], size * twirl.instances * subject.bindings)
        return {subject: stored(subject) for subject, n in enough.items() if stored(subject) >= n}

    def _rounded(
        self, shots: _Shots, reused: Mapping[AuxiliaryMeasurement, int]
    ) -> tuple[int, list[TwirlShape], dict[AuxiliaryMeasurement, TwirlShape]]:
        """The size of a set, and the sets of each setting and of each new measurement."""
        calibrations = by_calibrated_tail({**reused, **shots.auxiliary})
        demands = [*self._data_demands(shots, calibrations), *self._auxiliary_demands(shots)]
        usual = USUAL_SETS * sum(r.bindings * r.planner.pool.essential for r in self._requests)
        wanted = SetPreferences(self._largest_set, usual, self._prefers_long_sets)
        if self._budget:
            size, blocks = size_for_budget(demands, self._budget, wanted)
        else:
            scope = self._options.precision_scope
            size = size_for_demands(demands, wanted, scope)
            scales = np.ones(len(demands))
            for request, rows in zip(self._requests, self._rows, strict=True):
                scales[rows] = _trimming(request, demands[rows], size, calibrations)
            blocks = DemandTable(demands).blocks(size, scales)
        twirls = [d.twirl.shape(int(count)) for d, count in zip(demands, blocks, strict=True)]
        data = len(shots.data)
        return size, twirls[:data], dict(zip(shots.auxiliary, twirls[data:], strict=True))

    def _data_demands(self, shots: _Shots, calibrations: dict[Tail, float]) -> Iterator[ShotDemand]:
        """The shots and the twirl that each data circuit wants.

        `calibrations` has the shots of each tail's calibration. A large one shows the readout's
        asymmetry, which `choose_twirl` takes into account.
        """
        for request, rows in zip(self._requests, self._rows, strict=True):
            at_most = request.fixed or bool(self._budget)
            total = float(shots.data[rows].sum())
            settings = request.allocation.coverage.settings
            for setting, wanted in zip(settings, shots.data[rows].tolist(), strict=True):
                tail = setting.tail
                shown = calibrations.get(tail, 0) >= _SHOWS_ASYMMETRY
                twirl = choose_twirl(
                    wanted, wanted / total, len(tail.qubits), setting.design, self._options, shown
                )
                if request.task.state.twirl is not None:
                    twirl = gate_twirl(wanted, self._options, self._options.mitigates)
                yield ShotDemand(wanted, request.bindings, at_most, twirl)

    def _auxiliary_demands(self, shots: _Shots) -> Iterator[ShotDemand]:
        """The shots and the twirl that each new auxiliary measurement wants, for each binding."""
        largest_task = max(float(shots.data[rows].sum()) for rows in self._rows)
        total = largest_task + sum(shots.auxiliary.values())
        for subject, wanted in shots.auxiliary.items():
            request = self._auxiliary[subject]
            twirl = TwirlRule()
            if request.random:
                twirl = gate_twirl(wanted / subject.bindings, self._options, of_data=False)
            elif request.design:
                share = max(wanted / total, request.least_share)
                qubits = len(subject.tail.qubits)
                twirl = choose_twirl(wanted, share, qubits, request.design, self._options)
            at_most = request.fixed or bool(self._budget)
            yield ShotDemand(wanted / subject.bindings, subject.bindings, at_most, twirl)

    def _capped(self, request: TaskRequest) -> tuple[int, ...]:
        """The qubits of the task's weakest term, if `max_overhead` keeps it from its precision."""
        if request.fixed or self._budget or not self._options.mitigates:
            return ()
        allocation = request.allocation
        data = request.allocation.data
        calibration = allocation.calibration * math.sqrt(request.bindings)
        at_zero, at_one, noiseless = term_variances(allocation.coverage, data, calibration)
        overheads = np.maximum(at_zero, at_one) / noiseless
        if overheads.max() <= allocation.cap * (1 + 1e-9):
            return ()
        true = allocation.variances(data, calibration, capped=False).max()
        if true <= _NOTICEABLE_LOSS * allocation.variances(data, calibration).max():
            return ()
        return request.task.terms[int(overheads.argmax())].qubits


def _trimming(
    request: TaskRequest, demands: list[ShotDemand], size: int, calibrations: dict[Tail, float]
) -> float:
    """The factor on a task's shots that gives back what rounding each setting up has added."""
    if request.fixed or len(demands) == 1:
        return 1.0
    allocation = request.allocation
    table = DemandTable(demands)
    tails = allocation.coverage.calibrations
    calibration = np.array([calibrations.get(tail, math.inf) for tail in tails])
    allowed = allocation.variances(table.shots, calibration).max()
    low = 0.0
    high = 1.0
    for _ in range(5):  # Bisection, to within 3%.
        middle = (low + high) / 2
        shots = table.blocks(size, middle) * table.block * size
        if allocation.variances(shots, calibration).max() <= allowed:
            high = middle
        else:
            low = middle
    return high
