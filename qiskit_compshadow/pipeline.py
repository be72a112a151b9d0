"""The driver, which calls the stages in order.

    pubs -> terms -> plan -> circuits -> [device] -> bits -> estimates -> result

`run_pubs` is that whole path. Its job calls `estimate_values` once the bits are back.
"""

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
from .inputs.layer_noise import instance_shots, layers_of
from .inputs.mitigating import mitigated_sweeps, predicted_sweeps
from .inputs.pubs import ParsedPub
from .inputs.sweeps import make_sweeps
from .inputs.twirling import twirled_sweeps
from .options import CompShadowOptions
from .planning.planner import Planner
from .planning.report import Plan, describe_circuit, predicted_decays, predicted_stds
from .planning.run_plan import RunPlan
from .planning.sharing.rounding import LARGEST_SET
from .runs.context import RunContext
from .runs.guards import affordable_jobs, check_plan, plan_notes, warn_of_plan
from .runs.histories import HistoryStore
from .runs.job import CompShadowJob
from .runs.memory import EstimatorMemory
from .runs.record import RunRecord
from .runs.sending import put_paulis_in, send_run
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
) -> CompShadowJob:
    """Take pubs through every stage up to the device, and hand the rest to their job."""
    with memory.lock:
        context, _, plan, _ = plan_run(pubs, options, memory)
        runner = context.runner
        check_plan(plan)
        sampler_jobs = affordable_jobs(plan, context, dry_run)
        circuits = build_circuits(plan, context.tools.templates, rng)
        runner.check(circuits)
        warn_of_plan(plan, context, memory.just_loaded)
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
    if options.adaptive and not options.scales_noise:
        keepers.append(partial(_keep_feedback, memory.histories, plan))
    estimation = partial(estimate_values, progress=options.progress)
    simulated = memory.destination.simulates(runner)
    job = CompShadowJob(record, runner, estimation, simulated, keepers, top_up)
    send_run(job, runner, rng)
    return job


def plan_run(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> tuple[RunContext, Planner, RunPlan, Callable[[], tuple[Floats, ...]]]:
    """The stages up to the plan, and the means to predict each pub's decays."""
    context = memory.for_run(pubs, options)
    destination, runner, tools = context.destination, context.runner, context.tools
    errors = destination.gate_errors(tools.device.target)
    given = make_sweeps(pubs, tools.transpiler, options, errors.model)
    given = twirled_sweeps(given, tools.transpiler, options, errors.model)
    given = predicted_sweeps(given, options, errors)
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
        histories=memory.histories.find if options.adaptive else None,
        kinds=KINDS,
        stored=context.stored.shots,
        destination=destination,
        largest_set=largest_set,
        simulated=isinstance(runner, AerRunner),
    )
    return context, planner, planner.plan(sweeps), partial(predicted_decays, pubs, given, errors)


def estimate_values(
    record: RunRecord, bits: Sequence[Bytes], progress: bool = False
) -> ResultBuilder:
    """Turn the bits of each circuit into values."""
    put_paulis_in(record, dict(enumerate(bits)))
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
            notes=tuple(plan_notes(plan, priced.qpu_seconds, context)),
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
        model = memory.destination.noise_model()
        sweeps = make_sweeps(pubs, tools.transpiler, options, model)
        sweeps = twirled_sweeps(sweeps, tools.transpiler, options, model)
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
