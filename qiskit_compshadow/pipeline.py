"""The driver, which calls the stages in order.

    pubs -> terms -> plan -> circuits -> [device] -> bits -> estimates -> result

`run_pubs` is that whole path. Its job calls `estimate_values` once the bits are back.
"""

import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction

from .circuits.run_circuits import build_circuits
from .common.arrays import Bytes, Floats
from .estimation.calibration import Calibration, CalibrationStore
from .estimation.feedback import run_feedback
from .estimation.recipe import EstimationRecipe, write_recipe
from .estimation.record import RunRecord
from .estimation.results import ResultBuilder
from .estimation.samples import CircuitOutcomes
from .estimation.values import RunEstimates
from .execution.aer_runner import AerRunner
from .inputs.pubs import ParsedPub
from .inputs.tasks import EstimationTask, make_tasks
from .mitigation.insertion.layer_twirls import unique_layer_boxes
from .mitigation.method import auxiliary_kinds_of
from .mitigation.predicted_decay import predicted_decays
from .mitigation.scaler import ScalerSetup
from .mitigation.twirled_circuits import instance_shots
from .options import CompShadowOptions
from .planning.planner import Planner
from .planning.report import Plan
from .planning.run_plan import RunPlan
from .planning.sharing.rounding import LARGEST_SET
from .planning.sharing.twirl_choice import FULL_SET
from .runs.context import RunContext
from .runs.describing import describe_plan
from .runs.estimator_memory import EstimatorMemory
from .runs.guards import affordable_jobs
from .runs.histories import HistoryStore
from .runs.job import CompShadowJob, keep_saved
from .runs.sending import send_run
from .runs.size_limits import check_bindings, check_plannable, check_precisions
from .runs.times import circuit_spans
from .runs.topping_up import TopUp

_LARGEST_SET_ELSEWHERE = 1024
"""Other providers limit the shots of a circuit, and have no common way to say by how much."""


def run_pubs(
    pubs: Sequence[ParsedPub],
    options: CompShadowOptions,
    memory: EstimatorMemory,
    rng: np.random.Generator,
    dry_run: bool = False,
    save_to: str | os.PathLike[str] | None = None,
) -> CompShadowJob:
    """Take pubs through every stage up to the device, and hand the rest to their job."""
    with memory.lock:
        context, _, plan, _ = plan_run(pubs, options, memory)
        runner = context.runner
        sampler_jobs, review = affordable_jobs(plan, context, dry_run)
        circuits = build_circuits(plan, context.tools.templates, rng)
        runner.check(circuits)
        review.issue_warnings()
        memory.just_loaded = False
        record = RunRecord(
            run_id=str(uuid.uuid4()),
            backend=memory.destination.backend.name,
            sampler_options=options.sampler_options(),
            shots=plan.shots,
            circuits=circuits,
            sampler_jobs=sampler_jobs,
            recipe=_recipe(pubs, plan, context, rng),
            calibration_max_age=options.calibration_max_age,
            dry_run=dry_run,
        )
    top_up = None
    if context.can_top_up:
        top_up = TopUp(runner, context.hardware_limits(), options.model_copy(deep=True), rng)
    callbacks = [partial(_keep_calibrations, memory.calibrations)]
    if context.is_adaptive:
        callbacks.append(partial(_keep_feedback, memory.histories, plan))
    estimation = partial(estimate_values, progress=options.progress)
    simulated = memory.destination.simulates(runner)
    job = CompShadowJob(record, runner, estimation, simulated, callbacks, top_up)
    keep_saved(job, save_to)
    send_run(job, runner, rng)
    return job


class PlannedRun(NamedTuple):
    """A run that has been taken as far as its plan.

    Attributes:
        context: What the run works with.
        planner: Made the plan, and can make others to compare it with.
        plan: Everything that the run will send.
        decays: Predicts the share of each pub's values that gate noise leaves.
    """

    context: RunContext
    planner: Planner
    plan: RunPlan
    decays: Callable[[], tuple[Floats, ...]]


def plan_run(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> PlannedRun:
    """The stages up to the plan. They warn of nothing, and the plan holds their refusals."""
    check_bindings(pubs, options)
    context = memory.for_run(pubs, options)
    given, setup = _tasks_of(pubs, context)
    check_precisions(given, options)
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
    decays = partial(predicted_decays, pubs, prepared, setup.errors)
    return PlannedRun(context, planner, plan, decays)


def _tasks_of(
    pubs: Sequence[ParsedPub], context: RunContext
) -> tuple[list[EstimationTask], ScalerSetup]:
    """The estimation tasks of the pubs, and what a noise scaler needs to work on them."""
    transpiler = context.tools.transpiler
    errors = context.destination.gate_errors(context.tools.device.target)
    tasks = make_tasks(pubs, transpiler, context.options, errors.model)
    return tasks, ScalerSetup(pubs, context.options, errors, transpiler)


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


def _recipe(
    pubs: Sequence[ParsedPub], plan: RunPlan, context: RunContext, rng: np.random.Generator
) -> EstimationRecipe:
    """How to read the bits of the plan, with all that its scaler and its combiners need."""
    scaler, combiners = context.method
    recipe = write_recipe(pubs, plan, context.stored, context.options, combiners)
    exact_preparation = not context.facts.preparation.may_be_wrong
    data = scaler.run_data(recipe, plan, context.stored, exact_preparation, rng)
    return replace(recipe, scaler=scaler.record(data))


def estimate_values(
    record: RunRecord, bits: Sequence[Bytes], progress: bool = False
) -> ResultBuilder:
    """Turn the bits of each circuit into values."""
    outcomes = [
        CircuitOutcomes(
            circuit.untwirl(twirled_bits), circuit.random, getattr(circuit, "insertions", None)
        )
        for circuit, twirled_bits in zip(record.circuits, bits, strict=True)
    ]
    kinds = auxiliary_kinds_of(record.recipe)
    return ResultBuilder(RunEstimates(record.recipe, outcomes, kinds, progress))


def plan_pubs(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> Plan:
    """Describe what `run_pubs` would send."""
    with memory.lock:
        context, planner, plan, decays = plan_run(pubs, options, memory)
        return describe_plan(pubs, plan, planner, context, decays)


def unique_layers(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> list[CircuitInstruction]:
    """Each layer of the twirled circuits once, as a box."""
    with memory.lock:
        tasks, setup = _tasks_of(pubs, memory.for_run(pubs, options))
        return unique_layer_boxes(tasks, setup)


def resume_run(record: RunRecord, memory: EstimatorMemory) -> CompShadowJob:
    """The job of a run that was saved."""
    runner = memory.destination.runner({})
    simulated = memory.destination.simulates(runner)
    callbacks = [partial(_keep_calibrations, memory.calibrations)]
    return CompShadowJob(record, runner, estimate_values, simulated, callbacks)


def _keep_calibrations(store: CalibrationStore, record: RunRecord, results: ResultBuilder) -> None:
    spans = circuit_spans(record)
    for index, circuit in record.recipe.new_circuits().items():
        source = record.recipe.calibrations[index]
        taken = min(spans[circuit]).start if spans else source.time
        store.add(Calibration(source.key, taken, results.samples[circuit]))


def _keep_feedback(
    store: HistoryStore, plan: RunPlan, record: RunRecord, results: ResultBuilder
) -> None:
    store.add(run_feedback(plan, record.recipe, results))
