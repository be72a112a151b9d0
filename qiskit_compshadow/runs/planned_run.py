"""Takes pubs through the stages up to their plan, under one method of gate mitigation.

A task is some observables of one pub, at some bindings. A variant is a copy of a task at one level
of gate noise. A value's bias is its predicted error from the gate noise that the method leaves, and
its whole error is that and its shot noise, added in squares.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.arrays import Floats
from ..execution.aer_runner import AerRunner
from ..execution.destination import Destination
from ..inputs.pubs import ParsedPub
from ..inputs.tasks import EstimationTask, make_tasks
from ..mitigation.candidates import method_name
from ..mitigation.method import Method
from ..mitigation.predicted_bias import gate_noise_biases
from ..mitigation.predicted_decay import predicted_decays
from ..mitigation.scaler import ScalerSetup
from ..mitigation.twirled_circuits import instance_shots
from ..options import CompShadowOptions
from ..planning.planner import Planner
from ..planning.predicted_errors import PredictedErrors, predicted_errors
from ..planning.run_plan import RunPlan
from ..planning.sharing.rounding import LARGEST_SET
from ..planning.sharing.twirl_choice import FULL_SET
from .context import RunContext
from .estimator_memory import EstimatorMemory
from .pricing import PricedJobs
from .size_limits import check_bindings, check_plannable, check_precisions

_LARGEST_SET_ELSEWHERE = 1024
"""Other providers limit the shots of a circuit, and have no common way to say by how much."""


@dataclass(frozen=True, eq=False)
class PlannedRun:
    """A run that has been taken as far as its plan.

    Attributes:
        context: What the run works with.
        setup: Its pubs, and what its method works with.
        prepared: Its tasks, before their noise was scaled.
        planner: Made the plan, and can make others to compare it with.
        plan: Everything that the run will send.
    """

    context: RunContext
    setup: ScalerSetup
    prepared: Sequence[EstimationTask]
    planner: Planner
    plan: RunPlan

    @property
    def has_references(self) -> bool:
        """Whether any of its circuits is a reference."""
        return any(planned.task.reference for planned in self.plan.tasks)

    @property
    def method_name(self) -> str:
        """What the plan and the result call its method."""
        return method_name(self.context.options, self.has_references)

    @cached_property
    def priced(self) -> PricedJobs:
        """Its jobs and their QPU time. A simulator is priced as an IBM device would be."""
        return self.context.price(self.plan, self.context.hardware_limits())

    @cached_property
    def errors(self) -> list[PredictedErrors]:
        """What is predicted of the values of each pub."""
        return predicted_errors(self.setup.pubs, self.plan)

    def decays(self) -> tuple[Floats, ...]:
        """For each pub, the share of each value that gate noise leaves, before any mitigation."""
        return predicted_decays(self.setup.pubs, self.prepared, self.setup.errors)

    def uncounted_biases(self) -> tuple[Floats, ...]:
        """For each pub, the bias of each value that its std leaves out. NaN where it is unknown."""
        biases = [np.zeros(pub.constants.shape) for pub in self.setup.pubs]
        for task in self.prepared:
            noise_left = self.errors[task.pub].noise_left.ravel()[task.result_indices]
            if noise_left.any():
                of_task = noise_left * gate_noise_biases(task, self.setup)
                biases[task.pub].reshape(-1)[task.result_indices] = of_task
        return tuple(biases)


def plan_method(
    pubs: Sequence[ParsedPub],
    options: CompShadowOptions,
    memory: EstimatorMemory,
    precisions: Mapping[int, float] | None = None,
) -> PlannedRun:
    """Plan the method that the options name. This warns of nothing, and the plan holds refusals.

    Args:
        pubs: The user's pubs.
        options: Their `resilience_level` must be below 3.
        memory: What the estimator keeps between runs.
        precisions: For some pubs, by index, a precision to plan for in place of their own.
    """
    options = options_in_effect(options, memory.destination)
    check_bindings(pubs, options)
    context = memory.for_run(pubs, options)
    given, setup = tasks_of(pubs, context)
    if precisions:
        given = [replace(t, precision=precisions.get(t.pub, t.precision)) for t in given]
    check_precisions(given, options)
    if options.total_shots and options.weighs_residual_error:
        given = _with_budget_stds(given, _planner(given, options, context, memory))
    prepared, variants, refusals = context.method.mitigate(given, setup)
    planner = _planner(variants, options, context, memory)
    plan = planner.plan(variants)
    # Where a scaler varies the sets, the shots that are needed grow with the length of a set. So if
    # the sets have come out shorter than the user allowed, the run is sized for those.
    assumed = options.twirling.shots_per_randomization
    while planner.prefers_long_sets and not refusals and max(plan.shots, FULL_SET) < int(assumed):
        assumed = max(plan.shots, FULL_SET)
        twirling = options.twirling.model_copy(update={"shots_per_randomization": assumed})
        shorter = options.model_copy(update={"twirling": twirling})
        variants = context.method.variants(prepared, setup._replace(options=shorter))
        planner = _planner(variants, shorter, context, memory)
        plan = planner.plan(variants)
    plan = replace(plan, refusals=(*refusals, *plan.refusals))
    check_plannable(plan)
    return PlannedRun(context, setup, prepared, planner, plan)


def options_in_effect(options: CompShadowOptions, destination: Destination) -> CompShadowOptions:
    """The options, with the gates twirled if their method does that by default on this device."""
    if Method.chosen_by(options).twirls_gates(options, destination.may_be_coherent):
        return options.with_gates_twirled()
    return options


def tasks_of(
    pubs: Sequence[ParsedPub], context: RunContext
) -> tuple[list[EstimationTask], ScalerSetup]:
    """The estimation tasks of the pubs, and what a noise scaler needs to work on them."""
    transpiler = context.tools.transpiler
    errors = context.destination.gate_errors(context.tools.device.target)
    tasks = make_tasks(pubs, transpiler, context.options, errors.model)
    return tasks, ScalerSetup(pubs, context.options, errors, transpiler)


def _with_budget_stds(tasks: Sequence[EstimationTask], planner: Planner) -> list[EstimationTask]:
    """The tasks, with the stds that the whole budget would give them with no gate mitigation."""
    plan = planner.plan(tasks)
    return [replace(each.task, budget_stds=plan.predicted_stds(each)) for each in plan.tasks]


def _planner(
    variants: Sequence[EstimationTask],
    options: CompShadowOptions,
    context: RunContext,
    memory: EstimatorMemory,
) -> Planner:
    """The planner that suits these variants, and the run's device.

    It mainly decides `largest_set`: the most shots that one row of parameter values may have. A
    twirl of the gates is drawn afresh for each row, so it needs many rows of few shots.
    """
    runner = context.runner
    # A remote runner is IBM's.
    limits_are_known = runner.remote or context.destination.simulates(runner)
    largest_set = LARGEST_SET if limits_are_known else _LARGEST_SET_ELSEWHERE
    varies_by_set = context.method.scaler.varies_by_set
    if any(task.state.twirl for task in variants):
        # A scaler that has nothing to wait for has nothing to draw either.
        varied = varies_by_set and any(task.needs_first_stage for task in variants)
        largest_set = min(largest_set, instance_shots(options, varied))
    return Planner(
        options=options,
        observables=context.tools.observables,
        histories=memory.histories.find if context.is_adaptive else None,
        kinds=context.method.auxiliary_kinds,
        stored=context.stored.shots,
        facts=context.facts,
        largest_set=largest_set,
        prefers_long_sets=varies_by_set and options.twirling.shots_per_randomization != "auto",
        # Only our own way to Aer takes longer with each qubit that a tail adds.
        simulated=isinstance(runner, AerRunner),
    )
