"""Plans a whole run: circuits, auxiliary measurements and shots.

A task is some observables of one pub, at some bindings. A setting is one way to measure them, and
so one circuit. Direct readout measures each qubit where it is, while compression first gathers
parities onto fewer qubits with a forest of CNOTs. An auxiliary measurement, such as a readout
calibration, is run only to correct the data.

Each task has an `ObservablePlanner`, which holds its candidate settings. That planner's `direct`
has only those of direct readout, and its reserve has settings in entangled bases, which may pay
once the state is known. A history is what earlier runs showed of some observables, and a first run
is one that is planned without any. A budget is the option `total_shots`.
"""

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
from .requests import request_shots, thinned, with_references_tied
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
        options: The estimator's options.
        observables: Finds the settings for some observables on the device.
        histories: Finds what earlier runs showed of some observables. With None, nothing is used.
        kinds: The kinds of auxiliary measurement.
        stored: Gives the shots of such a measurement that may be reused, or 0.
        facts: What is known of the device, besides its target.
        largest_set: The most shots that one parameter set may have there.
        prefers_long_sets: Whether to spend more shots so as to send fewer, longer parameter sets.
        simulated: Whether the device is our simulator, whose time grows with each qubit.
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
        """Choose the circuits of `tasks`, their auxiliary measurements, and the shots of each.

        Whether a task is compressed is decided as for a first run. If there is a history, the shots
        are then planned again with it, and any reserve of entangled settings is used if
        `worth_trying` says so.

        Raises:
            BudgetError: If the budget is too small for every plan that is tried.
        """
        if not tasks:
            return RunPlan()
        options = self.options
        bar = progress_bar("Planning", options.progress and len(tasks) > 1, tasks)
        planners = [self.observables.find(task, self._constraints(task), options) for task in bar]
        if all(planner.direct is planner for planner in planners):
            return self._fit(tasks, planners)
        first_run = replace(self, histories=None)._cheapest(tasks, planners)
        if not any(map(self._history, tasks, planners)):
            return first_run
        # Forests are chosen with nothing learned, as only those that run can learn.
        chosen_planners = [planned.planner for planned in first_run.tasks]
        if not any(planner.pool.reserve for planner in planners):
            return self._fit(tasks, chosen_planners)
        # The rich plan has each task's full planner, with its reserve. The lean plan has the first
        # run's choice, or direct readout if that choice was the full planners.
        lean_planners = (
            [planner.direct for planner in planners]
            if chosen_planners == planners
            else chosen_planners
        )
        lean_plan = self._affordable(tasks, lean_planners)
        rich_plan = self._affordable(tasks, planners)
        if lean_plan is None or rich_plan is None:
            return lean_plan or rich_plan or first_run
        return rich_plan if worth_trying(rich_plan, lean_plan, first_run) else lean_plan

    def shot_reduction(self, plan: RunPlan) -> float:
        """The shots that direct readout would need for the same stds, over those of `plan`.

        Both are taken as first runs, since direct readout would have learned as much. The result is
        1 if `plan` has no gates before its measurements, and inf if direct readout does not fit the
        budget.
        """
        if not any(measurement.setting.tail.gates for measurement in plan.data.values()):
            return 1.0
        first_run_planner = replace(self, histories=None)
        tasks = [planned.task for planned in plan.tasks]
        planners = [planned.planner for planned in plan.tasks]
        if any(planned.history for planned in plan.tasks):
            plan = first_run_planner._fit(tasks, planners)
        if self._constraints(tasks[0]).strategy == "single":
            no_gates = ForestConstraints("direct")
            planners = [self.observables.find(task, no_gates, self.options) for task in tasks]
        direct_plan = first_run_planner._affordable(tasks, [planner.direct for planner in planners])
        return math.inf if direct_plan is None else shot_reduction(plan, direct_plan)

    def _cheapest(
        self, tasks: Sequence[EstimationTask], planners: list[ObservablePlanner]
    ) -> RunPlan:
        """The plan of direct readout, unless compressing some or all of the tasks beats it.

        Two rivals are tried: every task with its own planner, and only the tasks that gain enough
        from theirs. Of those that beat direct readout, the one that saves most shots is taken.

        Raises:
            BudgetError: If neither `planners` nor direct readout fits the budget.
        """
        direct_planners = [planner.direct for planner in planners]
        compressed_plan = self._affordable(tasks, planners)
        direct_plan = self._affordable(tasks, direct_planners)
        if compressed_plan is None or direct_plan is None:  # With neither, the last call raises.
            return compressed_plan or direct_plan or self._fit(tasks, direct_planners)
        reductions = shot_reductions_by_task(compressed_plan, direct_plan)
        compression_pays = reductions > least_shot_reductions(compressed_plan, self.simulated)
        mixed_planners = [
            planner if gains else planner.direct
            for planner, gains in zip(planners, compression_pays, strict=True)
        ]
        rivals = [compressed_plan]
        is_true_mix = mixed_planners not in (planners, direct_planners)
        if is_true_mix and (mixed_plan := self._affordable(tasks, mixed_planners)):
            rivals.append(mixed_plan)
        budgeted = bool(self.options.total_shots)
        winners = [rival for rival in rivals if beats(rival, direct_plan, budgeted, self.simulated)]
        return max(
            winners, key=lambda winner: shot_reduction(winner, direct_plan), default=direct_plan
        )

    def _affordable(
        self, tasks: Sequence[EstimationTask], planners: Sequence[ObservablePlanner]
    ) -> RunPlan | None:
        """The plan of `_fit`, or None if the budget is too small for it."""
        try:
            return self._fit(tasks, planners)
        except BudgetError:
            return None

    def _fit(
        self, tasks: Sequence[EstimationTask], planners: Sequence[ObservablePlanner]
    ) -> RunPlan:
        """Make the whole plan, with the settings of each task from its planner.

        Each task requests its shots, and drops the settings that would get too few. Each kind of
        auxiliary measurement then says what it needs, and all is rounded to parameter sets.

        Raises:
            BudgetError: If the budget is too small for these circuits.
        """
        options = self.options
        requests = [
            request_shots(task, planner, self._history(task, planner), options)
            for task, planner in zip(tasks, planners, strict=True)
        ]
        requests = with_references_tied(requests)
        wanted_shots = sum(r.scale * r.allocation.total(r.bindings) for r in requests)
        stretch = options.total_shots / wanted_shots if options.total_shots else 1.0
        requests = with_references_tied([thinned(each, stretch, options) for each in requests])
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
        """The history of the task's observables, in the planner's settings, or None."""
        if task.reference is not None:
            return None
        subject = planner.subject(task)
        found = self.histories and self.histories(subject)
        return planner.own(found, subject) if found else None

    def _constraints(self, task: EstimationTask) -> ForestConstraints:
        busy = {*task.state.active, *(q for term in task.terms for q in term.qubits)}
        width = self.observables.device.num_qubits
        constraints = ForestConstraints.from_options(self.options, task.state.layout, busy, width)
        return replace(constraints, decoupled=self.facts.decouples)
