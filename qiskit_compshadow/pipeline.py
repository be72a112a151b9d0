"""The driver, which calls the stages in order.

    pubs -> terms -> plan -> circuits -> [device] -> bits -> estimates -> result

`run_pubs` is that whole path. Its job calls `estimate_values` once the bits are back.
"""

import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from qiskit.circuit import CircuitInstruction

from .auxiliary import KINDS
from .auxiliary.layer_noise import with_layer_noise
from .common.arrays import Bytes, Floats
from .estimation.calibration import Calibration, CalibrationStore
from .estimation.feedback import run_feedback
from .estimation.recipe import write_recipe
from .estimation.results import ResultBuilder
from .estimation.samples import CircuitOutcomes
from .estimation.values import RunEstimates
from .execution.aer import AerRunner
from .inputs.layer_noise import given_model, instance_shots, layers_of
from .inputs.mitigating import mitigated_sweeps, predicted_sweeps
from .inputs.pubs import ParsedPub
from .inputs.sweeps import ObservableSweep, make_sweeps
from .inputs.twirling import twirled_sweeps
from .options import CompShadowOptions
from .planning.planner import Planner
from .planning.report import Plan, describe_circuit, predicted_decays, predicted_stds
from .planning.run_plan import RunPlan
from .planning.sharing.rounding import LARGEST_SET
from .planning.sharing.twirls import FULL_SET
from .runs.context import RunContext
from .runs.guards import affordable_jobs, randomization_notes, review_plan, runner_refusals
from .runs.histories import HistoryStore
from .runs.job import CompShadowJob, keep_saved
from .runs.memory import EstimatorMemory
from .runs.record import RunRecord
from .runs.sending import send_run
from .runs.size_limits import check_bindings, check_plannable, check_precisions
from .runs.times import circuit_spans
from .runs.topping_up import TopUp
from .transpiler.twirled import build_circuits, untwirled_circuit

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
        recipe = write_recipe(pubs, plan, context.stored, options)
        if options.scales_noise:
            true_starts = not memory.destination.starts().may_be_wrong
            recipe = with_layer_noise(recipe, plan, context.stored, true_starts, rng)
        record = RunRecord(
            run_id=str(uuid.uuid4()),
            backend=memory.destination.backend.name,
            sampler_options=options.sampler_options(),
            shots=plan.shots,
            circuits=circuits,
            sampler_jobs=sampler_jobs,
            recipe=recipe,
            calibration_max_age=options.calibration_max_age,
            dry_run=dry_run,
        )
    top_up = None
    # More shots of the same sets would not average out the Paulis of PEA and PEC.
    if context.answers_promptly and not options.scales_noise:
        top_up = TopUp(runner, context.hardware_limits(), options.model_copy(deep=True), rng)
    keepers = [partial(_keep_calibrations, memory.calibrations)]
    if options.learns_from_runs:
        keepers.append(partial(_keep_feedback, memory.histories, plan))
    estimation = partial(estimate_values, progress=options.progress)
    simulated = memory.destination.simulates(runner)
    job = CompShadowJob(record, runner, estimation, simulated, keepers, top_up)
    keep_saved(job, save_to)
    send_run(job, runner, rng)
    return job


def plan_run(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> tuple[RunContext, Planner, RunPlan, Callable[[], tuple[Floats, ...]]]:
    """The stages up to the plan, and the means to predict each pub's decays."""
    check_bindings(pubs, options)
    context = memory.for_run(pubs, options)
    tools = context.tools
    errors = context.destination.gate_errors(tools.device.target)
    given = make_sweeps(pubs, tools.transpiler, options, errors.model)
    check_precisions(given, options)
    users_model = given_model(pubs, options)
    given = twirled_sweeps(given, tools.transpiler, options, errors, users_model)
    given = predicted_sweeps(given, options, errors, users_model)
    planner, plan = _plan_sweeps(given, options, context, memory)
    # Where Paulis are put in, the shots that are needed grow with the length of an instance. So if
    # the instances have come out shorter than the user allowed, the run is sized for those.
    assumed = options.twirling.shots_per_randomization
    while options.scales_noise and assumed != "auto" and max(plan.shots, FULL_SET) < assumed:
        assumed = max(plan.shots, FULL_SET)
        twirling = options.twirling.model_copy(update={"shots_per_randomization": assumed})
        shorter = options.model_copy(update={"twirling": twirling})
        planner, plan = _plan_sweeps(given, shorter, context, memory)
    check_plannable(plan)
    return context, planner, plan, partial(predicted_decays, pubs, given, errors)


def _plan_sweeps(
    given: Sequence[ObservableSweep],
    options: CompShadowOptions,
    context: RunContext,
    memory: EstimatorMemory,
) -> tuple[Planner, RunPlan]:
    """Plan the sweeps that mitigate the gate noise of the `given` ones."""
    destination, runner, tools = context.destination, context.runner, context.tools
    errors = destination.gate_errors(tools.device.target)
    sweeps = mitigated_sweeps(given, tools.transpiler, options, errors)
    largest_set = (
        LARGEST_SET if runner.remote or destination.simulates(runner) else _LARGEST_SET_ELSEWHERE
    )
    if any(sweep.state.twirl for sweep in sweeps):
        injects = any(sweep.scaling and sweep.scaling.injects for sweep in sweeps)
        largest_set = min(largest_set, instance_shots(options, injects))
    planner = Planner(
        options=options,
        observables=tools.observables,
        histories=memory.histories.find if options.learns_from_runs else None,
        kinds=KINDS,
        stored=context.stored.shots,
        destination=destination,
        largest_set=largest_set,
        simulated=isinstance(runner, AerRunner),
    )
    return planner, planner.plan(sweeps)


def estimate_values(
    record: RunRecord, bits: Sequence[Bytes], progress: bool = False
) -> ResultBuilder:
    """Turn the bits of each circuit into values."""
    outcomes = [
        CircuitOutcomes(
            circuit.untwirl(twirled_bits), circuit.random, getattr(circuit, "strikes", None)
        )
        for circuit, twirled_bits in zip(record.circuits, bits, strict=True)
    ]
    return ResultBuilder(RunEstimates(record.recipe, outcomes, KINDS, progress))


def plan_pubs(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> Plan:
    """Describe what `run_pubs` would send."""
    with memory.lock:
        context, planner, plan, decays = plan_run(pubs, options, memory)
        device, priced = context.tools.device, context.price(plan, context.hardware_limits())
        rows = [
            describe_circuit(measurement, plan.shots * plan.circuits[place].twirl.instances)
            for place, measurement in plan.data.items()
        ]
        contents = (measurement.contents(device) for measurement in plan.data.values())
        review = review_plan(plan, context, priced.qpu_seconds)
        review.refusals.extend(runner_refusals(plan, context))
        review.notes.extend(randomization_notes(plan, planner))
        return Plan(
            circuits=tuple(rows),
            total_shots=plan.total_shots,
            calibration_shots=sum(plan.taken.values()),
            jobs=len(priced.jobs),
            parameter_sets=sum(job.parameter_sets for job in priced.jobs),
            qpu_seconds=priced.qpu_seconds,
            stds=predicted_stds(pubs, plan, options),
            gain=planner.gain(plan),
            dead_qubits=tuple(sorted(plan.dead_qubits(device))),
            preparation_shots=sum(n for m, n in plan.taken.items() if m.name == "preparation"),
            notes=review.as_notes(),
            learning_shots=sum(n for m, n in plan.taken.items() if m.name == "layer_noise"),
            _device=device,
            _decays=decays,
            _builders=tuple(partial(untwirled_circuit, c, device) for c in contents),
        )


def unique_layers(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> list[CircuitInstruction]:
    """Each layer of the twirled circuits once, as a box."""
    with memory.lock:
        tools = memory.for_run(pubs, options).tools
        errors = memory.destination.gate_errors(tools.device.target)
        sweeps = make_sweeps(pubs, tools.transpiler, options, errors.model)
        sweeps = twirled_sweeps(sweeps, tools.transpiler, options, errors)
        layers = (layer for sweep in sweeps for layer in layers_of(sweep, tools.device.target))
        return [layer.box() for layer in dict.fromkeys(layers)]


def resume_run(record: RunRecord, memory: EstimatorMemory) -> CompShadowJob:
    """The job of a run that was saved."""
    runner = memory.destination.runner({})
    simulated = memory.destination.simulates(runner)
    keepers = [partial(_keep_calibrations, memory.calibrations)]
    return CompShadowJob(record, runner, estimate_values, simulated, keepers)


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
