"""The driver, which calls the stages in order.

    pubs -> terms -> plan -> circuits -> [device] -> bits -> estimates -> result

`run_pubs` is that whole path. Its job calls `estimate_values` once the bits are back.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from functools import partial

import numpy as np

from .common.arrays import Bytes
from .estimation.calibration import Calibration, CalibrationStore, PendingCalibration
from .estimation.feedback import report_back
from .estimation.recipe import write_recipe
from .estimation.results import ResultBuilder
from .estimation.samples import CircuitOutcomes
from .execution.interface import Runner
from .inputs.pubs import ParsedPub
from .inputs.sweeps import make_sweeps
from .options import CompShadowOptions
from .planning.report import Plan, describe_circuit, predicted_stds
from .planning.run_plan import RunPlan
from .runs.guards import affordable_jobs, check_plan, plan_notes, warn_of_plan
from .runs.job import CompShadowJob, send_unsent
from .runs.memory import EstimatorMemory
from .runs.record import RunRecord
from .runs.times import circuit_spans
from .runs.topping_up import TopUp
from .transpiler.twirled import build_circuits, pads, untwirled_circuit


def run_pubs(
    pubs: Sequence[ParsedPub],
    options: CompShadowOptions,
    memory: EstimatorMemory,
    rng: np.random.Generator,
    dry_run: bool = False,
) -> CompShadowJob:
    """Take pubs through every stage up to the device, and hand the rest to their job."""
    with memory.lock:
        tools, runner, stored = memory.for_run(pubs, options)
        sweeps = make_sweeps(pubs, tools.transpiler, options, memory.destination.noise_model())
        plan = tools.planner.plan(sweeps, options, memory.conditions(runner, stored))
        check_plan(plan, memory)
        sampler_jobs = affordable_jobs(plan, tools, runner, options, memory, dry_run)
        circuits = build_circuits(plan, tools.templates, options, rng)
        runner.check(circuits)
        warn_of_plan(plan, tools, options, memory)
        record = RunRecord(
            run_id=str(uuid.uuid4()),
            backend=memory.destination.backend.name,
            sampler_options=options.sampler_options(),
            shots=plan.shots,
            circuits=circuits,
            sampler_jobs=sampler_jobs,
            recipe=write_recipe(pubs, plan, stored, options),
            calibration_max_age=options.calibration_max_age,
            dry_run=dry_run,
        )
    top_up = None
    if memory.answers_promptly(runner):
        limits = memory.hardware_limits(runner, options)
        top_up = TopUp(runner, limits, options.model_copy(deep=True), rng)
    learner = plan if options.adaptive else None
    job = _track(record, runner, memory, learner, options.progress, top_up)
    send_unsent(job, runner, rng)
    return job


def estimate_values(
    record: RunRecord, bits: Sequence[Bytes], progress: bool = False
) -> ResultBuilder:
    """Turn the bits of each circuit into values."""
    outcomes = [
        CircuitOutcomes(circuit.untwirl(own), circuit.random)
        for circuit, own in zip(record.circuits, bits, strict=True)
    ]
    return ResultBuilder(record.recipe, outcomes, progress)


def remember_run(
    record: RunRecord, results: ResultBuilder, store: CalibrationStore, plan: RunPlan | None
) -> None:
    """For later runs: its calibrations go to `store`, and its variances to `plan`'s planners."""
    spans = circuit_spans(record)
    for source in record.recipe.calibrations:
        if isinstance(source, PendingCalibration):
            taken = min(spans[source.circuit]).start if spans else source.time
            store.add(Calibration(source.key, taken, results.samples[source.circuit]))
    if plan is not None:
        report_back(plan, results.samples, results.estimates)


def plan_pubs(
    pubs: Sequence[ParsedPub], options: CompShadowOptions, memory: EstimatorMemory
) -> Plan:
    """Take pubs through the first stages of `run_pubs`, and describe what it would send."""
    with memory.lock:
        tools, runner, stored = memory.for_run(pubs, options)
        conditions = memory.conditions(runner, stored)
        sweeps = make_sweeps(pubs, tools.transpiler, options, memory.destination.noise_model())
        plan = tools.planner.plan(sweeps, options, conditions)
        priced = tools.pricer.price(plan, memory.hardware_limits(runner, options), pads(options))
        return Plan(
            circuits=tuple(describe_circuit(own, plan.shots) for own in plan.measurements),
            total_shots=plan.total_shots,
            calibration_shots=plan.calibration_shots,
            jobs=len(priced.jobs),
            parameter_sets=priced.parameter_sets,
            qpu_seconds=priced.qpu_seconds,
            stds=predicted_stds(pubs, plan, options),
            gain=tools.planner.gain(plan, options, conditions),
            dead_qubits=plan.dead_qubits,
            preparation_shots=plan.shots * plan.preparation.sets if plan.preparation else 0,
            notes=tuple(plan_notes(plan, priced.qpu_seconds, tools, runner, options, memory)),
            _device=tools.device,
            _builders=tuple(
                partial(
                    untwirled_circuit, tools.device, own.sweep.state, own.setting, pads(options)
                )
                for own in plan.measurements
            ),
        )


def resume_run(record: RunRecord, memory: EstimatorMemory) -> CompShadowJob:
    """The job of a run that was saved."""
    return _track(record, memory.destination.runner({}), memory)


def _track(
    record: RunRecord,
    runner: Runner,
    memory: EstimatorMemory,
    plan: RunPlan | None = None,
    progress: bool = False,
    top_up: TopUp | None = None,
) -> CompShadowJob:
    estimation = partial(estimate_values, progress=progress)
    remember = partial(remember_run, store=memory.calibrations, plan=plan)
    return CompShadowJob(record, runner, estimation, memory.simulates(runner), remember, top_up)
