"""Plans a whole run: circuits, auxiliary measurements and shots."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ..common.device_facts import DeviceFacts
from ..common.progress import progress_bar
from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions
from .auxiliary import AuxiliaryMeasurement, AuxiliaryRequest, RunOutline
from .comparing import (
    beats,
    least_shot_reductions,
    shot_reduction,
    shot_reductions_by_task,
    worth_trying,
)
from .forests.search import ForestConstraints
from .requests import request_shots, thinned
from .run_plan import RunPlan
from .sharing.history import HistorySubject, ObservableHistory
from .sharing.observable_planner import ObservablePlanner, ObservablePlanners
from .sharing.portable_history import PortableHistory
from .sharing.rounding import BudgetError
from .shot_budget import RunFitter


@dataclass(frozen=True)
class Planner:
    """Plans one run. It changes nothing that it is given.

    Attributes:
        options: The estimator's.
        observables: Finds the settings for some observables on the device.
        histories: Finds what earlier runs showed of some observables. With None, nothing is used.
        kinds: The kinds of auxiliary measurement.
        stored: Gives the shots of such a measurement that may be reused, or 0.
        facts: What is known of the device, besides its target.
        largest_set: The most shots that one parameter set may have there.
        prefers_long_sets: Whether to spend more shots so that the sets come close to that.
        simulated: Whether that is our simulator, whose time grows with each qubit.
    """

    options: CompShadowOptions
    observables: ObservablePlanners
    histories: Callable[[HistorySubject], ObservableHistory | PortableHistory | None] | None
    kinds: Iterable[type[AuxiliaryMeasurement]]
    stored: Callable[[AuxiliaryMeasurement], int]
    facts: DeviceFacts
    largest_set: int
    prefers_long_sets: bool
    simulated: bool

    def plan(self, tasks: Sequence[EstimationTask]) -> RunPlan:
        """Choose the circuits of `tasks`, their auxiliary measurements, and the shots of each."""
        if not tasks:
            return RunPlan()
        options = self.options
        bar = progress_bar("Planning", options.progress and len(tasks) > 1, tasks)
        planners = [self.observables.find(s, self._constraints(s), options) for s in bar]
        if all(planner.direct is planner for planner in planners):
            return self._fit(tasks, planners)
        first_run = replace(self, histories=None)._cheapest(tasks, planners)
        if not any(map(self._history, tasks, planners)):
            return first_run
        # Forests are chosen with nothing learned, as only those that run can learn.
        chosen = [planned.planner for planned in first_run.tasks]
        if not any(planner.pool.reserve for planner in planners):
            return self._fit(tasks, chosen)
        without = [planner.direct for planner in planners] if chosen == planners else chosen
        lean = self._affordable(tasks, without)
        rich = self._affordable(tasks, planners)
        if lean is None or rich is None:
            return lean or rich or first_run
        return rich if worth_trying(rich, lean, first_run) else lean

    def shot_reduction(self, plan: RunPlan) -> float:
        """The shots that direct readout would need for the same stds, over those of `plan`.

        Both are taken as first runs, since direct readout would have learned as much.
        """
        if not any(measurement.setting.tail.gates for measurement in plan.data.values()):
            return 1.0
        unlearned = replace(self, histories=None)
        tasks = [planned.task for planned in plan.tasks]
        planners = [planned.planner for planned in plan.tasks]
        if any(planned.history for planned in plan.tasks):
            plan = unlearned._fit(tasks, planners)
        if self._constraints(tasks[0]).strategy == "single":
            no_gates = ForestConstraints("direct")
            planners = [self.observables.find(task, no_gates, self.options) for task in tasks]
        direct = unlearned._affordable(tasks, [planner.direct for planner in planners])
        return math.inf if direct is None else shot_reduction(plan, direct)

    def _cheapest(
        self, tasks: Sequence[EstimationTask], planners: list[ObservablePlanner]
    ) -> RunPlan:
        """The plan of direct readout, unless compressing some or all of the tasks beats it."""
        plain = [planner.direct for planner in planners]
        compressed = self._affordable(tasks, planners)
        direct = self._affordable(tasks, plain)
        if compressed is None or direct is None:  # With neither, the last call raises.
            return compressed or direct or self._fit(tasks, plain)
        pays = shot_reductions_by_task(compressed, direct) > least_shot_reductions(
            compressed, self.simulated
        )
        mixed = [p if paid else p.direct for p, paid in zip(planners, pays, strict=True)]
        rivals = [compressed]
        if mixed not in (planners, plain) and (partly := self._affordable(tasks, mixed)):
            rivals.append(partly)
        budgeted = bool(self.options.total_shots)
        winners = [rival for rival in rivals if beats(rival, direct, budgeted, self.simulated)]
        return max(winners, key=lambda winner: shot_reduction(winner, direct), default=direct)

    def _affordable(
        self, tasks: Sequence[EstimationTask], planners: Sequence[ObservablePlanner]
    ) -> RunPlan | None:
        try:
            return self._fit(tasks, planners)
        except BudgetError:
            return None

    def _fit(
        self, tasks: Sequence[EstimationTask], planners: Sequence[ObservablePlanner]
    ) -> RunPlan:
        """The whole plan, with the settings of each task from its planner."""
        options = self.options
        requests = [
            request_shots(task, planner, self._history(task, planner), options)
            for task, planner in zip(tasks, planners, strict=True)
        ]
        wanted = sum(r.scale * r.allocation.total(r.bindings) for r in requests)
        stretch = options.total_shots / wanted if options.total_shots else 1.0
        requests = [thinned(request, stretch, options) for request in requests]
        outline = RunOutline(requests, stretch, options, self.observables.device, self.facts)
        auxiliary: dict[AuxiliaryMeasurement, AuxiliaryRequest] = {}
        warnings = refusals = tuple[str, ...]()
        for needs in (kind.needs(outline) for kind in self.kinds):
            auxiliary.update(needs.requests)
            warnings += needs.warnings
            refusals += needs.refusals
        fitter = RunFitter(requests, auxiliary, options, self.largest_set, self.prefers_long_sets)
        plan = fitter.fit(self.stored)
        return replace(plan, warnings=warnings, refusals=refusals)

    def _history(
        self, task: EstimationTask, planner: ObservablePlanner
    ) -> ObservableHistory | None:
        subject = planner.subject(task)
        found = self.histories and self.histories(subject)
        return planner.own(found, subject) if found else None

    def _constraints(self, task: EstimationTask) -> ForestConstraints:
        busy = {*task.state.active, *(q for term in task.terms for q in term.qubits)}
        width = self.observables.device.num_qubits
        constraints = ForestConstraints.from_options(self.options, task.state.layout, busy, width)
        return replace(constraints, decoupled=self.facts.decouples)
