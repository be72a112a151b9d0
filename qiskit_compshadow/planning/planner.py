"""Plans a whole run: circuits, calibrations and shots."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.progress import progress_bar
from ..inputs.sweeps import ObservableSweep
from ..option_groups import free_parameters
from ..options import CompShadowOptions
from ..simulation.noise.preparation import QubitStarts
from .comparing import beats, gain, gains_by_sweep, least_gains
from .device import Device
from .fitting import USUAL_SETS, RunFitter, SweepRequest
from .forests.search import ForestConstraints
from .preparation import PreparationErrorQubits, PreparationOutlook
from .run_plan import Calibrated, RunPlan
from .sharing.allocation import UnroundedAllocation
from .sharing.observables import ObservablePlanner, ObservablePlanners
from .sharing.rounding import (
    FULL_SET,
    MOST_SHOTS_PER_SET,
    BudgetError,
)


class BackendConditions(NamedTuple):
    """What a plan depends on besides the pubs, the options and the device's reported errors.

    Attributes:
        stored: Gives the shots of a calibration that may be reused, or 0.
        most_shots: The most that one parameter set may have, if the backend has a limit.
        starts: What is known of the backend's preparation errors.
        simulated: Whether circuits go to our simulator, whose time grows with each qubit.
    """

    stored: Callable[[Calibrated], int]
    most_shots: int | None = None
    starts: QubitStarts = QubitStarts(False, True, {})
    simulated: bool = False


def target_precision(precision: float | None, options: CompShadowOptions) -> float:
    """The precision of a pub, with the defaults filled in."""
    if precision is not None:
        return precision
    return options.default_shots**-0.5 if options.default_shots else options.default_precision


def extrapolation_weights(options: CompShadowOptions) -> Floats:
    """The weight of each noise factor in a value, while the noise is weak."""
    if not options.extrapolates:
        return np.ones(1)
    factors, model = options.resilience.zne.factors, options.resilience.zne.models[0]
    return np.linalg.pinv(np.vander(factors, max(2, free_parameters(model))))[-1]


class Planner:
    """Plans runs on one device."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.observables = ObservablePlanners(device)

    def plan(
        self,
        sweeps: Sequence[ObservableSweep],
        options: CompShadowOptions,
        given: BackendConditions,
    ) -> RunPlan:
        """Choose the circuits of `sweeps`, their calibrations, and the shots of each."""
        if not sweeps:
            return RunPlan(0, [], {}, {}, set())
        bar = progress_bar("Planning", options.progress and len(sweeps) > 1, sweeps)
        planners = [self.observables.find(s, self._constraints(s, options), options) for s in bar]
        if all(planner.direct is planner for planner in planners):
            return self._fit(sweeps, planners, options, given)
        first_run = self._cheapest(sweeps, planners, _as_first_run(options), given)
        chosen = [own.planner for own in first_run.sweeps]
        if options.adaptive and any(planner.has_learned for planner in chosen):
            return self._fit(sweeps, chosen, options, given)
        return first_run

    def gain(self, plan: RunPlan, options: CompShadowOptions, given: BackendConditions) -> float:
        """The shots that direct readout would need for the same stds, over those of `plan`.

        Both are taken as first runs, since direct readout would have learned as much.
        """
        if not any(
            forest.gates for own in plan.sweeps for forest in own.allocation.coverage.forests
        ):
            return 1.0
        sweeps, options = [own.sweep for own in plan.sweeps], _as_first_run(options)
        planners = [own.planner for own in plan.sweeps]
        if any(planner.has_learned for planner in planners):
            plan = self._fit(sweeps, planners, options, given)
        if self._constraints(sweeps[0], options).strategy == "single":
            plain = ForestConstraints("direct")
            planners = [self.observables.find(sweep, plain, options) for sweep in sweeps]
        try:
            return gain(plan, self._fit(sweeps, [own.direct for own in planners], options, given))
        except BudgetError:
            return math.inf

    def _cheapest(
        self,
        sweeps: Sequence[ObservableSweep],
        planners: list[ObservablePlanner],
        options: CompShadowOptions,
        given: BackendConditions,
    ) -> RunPlan:
        """The plan of direct readout, unless compressing some or all of the sweeps beats it."""

        def fit(planners: list[ObservablePlanner]) -> RunPlan | None:
            try:
                return self._fit(sweeps, planners, options, given)
            except BudgetError:
                return None

        plain = [planner.direct for planner in planners]
        compressed, direct = fit(planners), fit(plain)
        if compressed is None or direct is None:  # With neither, the last call raises.
            return compressed or direct or self._fit(sweeps, plain, options, given)
        pays = gains_by_sweep(compressed, direct) > least_gains(compressed, given.simulated)
        mixed = [own if paid else own.direct for own, paid in zip(planners, pays, strict=True)]
        rivals = [compressed, fit(mixed) if mixed not in (planners, plain) else None]
        budgeted = bool(options.total_shots)
        winners = [own for own in rivals if own and beats(own, direct, budgeted, given.simulated)]
        return max(winners, key=lambda own: gain(own, direct), default=direct)

    def _fit(
        self,
        sweeps: Sequence[ObservableSweep],
        planners: Sequence[ObservablePlanner],
        options: CompShadowOptions,
        given: BackendConditions,
    ) -> RunPlan:
        """The whole plan, with the settings of each sweep from its planner."""
        requests = [_request(*pair, options) for pair in zip(sweeps, planners, strict=True)]
        total = sum(r.scale * r.allocation.total(r.bindings) for r in requests)
        factor = options.total_shots / total if options.total_shots else 1.0
        requests = [_thinned(request, factor, options) for request in requests]
        outlook = PreparationOutlook(self.device, given.starts.reported)
        auto = options.preparation_errors == "auto" and options.mitigates
        matter = auto and given.starts.may_be_wrong and _starts_matter(requests, factor, outlook)
        measured = options.preparation_errors == "measure" or (matter and given.starts.measurable)
        preparation = _preparation(requests, outlook) if measured else {}
        most_shots = given.most_shots or MOST_SHOTS_PER_SET
        plan = RunFitter(requests, preparation, options, most_shots).fit(given.stored)
        forests = {f for request in requests for f in request.allocation.coverage.forests}
        dead = set[int]().union(*map(self.device.dead_qubits, forests))
        return replace(
            plan, dead_qubits=tuple(sorted(dead)), unmeasured_starts=matter and not measured
        )

    def _constraints(self, sweep: ObservableSweep, options: CompShadowOptions) -> ForestConstraints:
        busy = {*sweep.state.active, *(q for term in sweep.terms for q in term.qubits)}
        layout = sweep.state.layout
        return ForestConstraints.from_options(options, layout, busy, self.device.num_qubits)


def _starts_matter(
    requests: list[SweepRequest], factor: float, outlook: PreparationOutlook
) -> bool:
    """Whether preparation errors could bias some value by its std, at `factor` times the shots."""
    for request in requests:
        allocation, scale = request.allocation, factor * request.scale
        calibration = scale * allocation.calibration * math.sqrt(request.bindings)
        variances = allocation.variances(scale * allocation.data, calibration)
        if outlook.could_matter(request.sweep.terms, allocation, variances):
            return True
    return False


def _preparation(
    requests: list[SweepRequest], outlook: PreparationOutlook
) -> dict[PreparationErrorQubits, float]:
    """The qubits whose preparation errors are to be measured, with the best shots."""
    prepared = PreparationErrorQubits.of(term for r in requests for term in r.sweep.terms)
    squares = (
        r.users * (r.scale * outlook.shots(r.sweep.terms, r.allocation)) ** 2 for r in requests
    )
    return {prepared: math.sqrt(sum(squares))}


def _as_first_run(options: CompShadowOptions) -> CompShadowOptions:
    """Plans are compared with nothing learned, as only the one that runs can learn."""
    return options.model_copy(update={"adaptive": False})


def _request(
    sweep: ObservableSweep, planner: ObservablePlanner, options: CompShadowOptions
) -> SweepRequest:
    if sweep.precision is None and options.default_shots and not options.total_shots:
        even = planner.evenly(options)
        scale = sweep.share * options.default_shots / even.data[0]
        return SweepRequest(sweep, planner, even, scale, True)
    return _at_precision(sweep, planner, planner.allocation(options, len(sweep.values)), options)


def _at_precision(
    sweep: ObservableSweep,
    planner: ObservablePlanner,
    allocation: UnroundedAllocation,
    options: CompShadowOptions,
) -> SweepRequest:
    precision = max(target_precision(sweep.precision, options), 1e-30)
    precision /= float(np.linalg.norm(extrapolation_weights(options))) * math.sqrt(sweep.share)
    # Under a budget, precisions only weigh sweeps against each other.
    scale = precision**-2 if options.total_shots else allocation.scale_for(precision)
    return SweepRequest(sweep, planner, allocation, scale, False)


def _thinned(request: SweepRequest, factor: float, options: CompShadowOptions) -> SweepRequest:
    """Leave out the settings that would not fill a parameter set, where others read their terms."""
    if request.fixed:
        return request
    planner, shots = request.planner, factor * float(request.data.sum())
    least = max(FULL_SET / shots, 1 / (USUAL_SETS * planner.pool.essential))
    allocation = planner.allocation(options, request.bindings, least)
    return _at_precision(request.sweep, planner, allocation, options)
