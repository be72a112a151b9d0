"""Refuses a planned run, or warns of it, before anything is spent."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from ..exceptions import warn
from ..execution.interface import SECONDS, JobLimits, Runner
from ..execution.splitting import SamplerJobRecord
from ..inputs.sweeps import ObservableSweep
from ..options import CompShadowOptions
from ..planning.planner import target_precision
from ..planning.run_plan import RunPlan
from ..simulation.noise.aer import quantum_errors
from ..transpiler.layer_errors import basis_biases
from ..transpiler.twirled import pads
from .memory import DeviceTools, EstimatorMemory

MAX_SHOTS = 10**9
"""The most shots in one run. Their bits are all held in memory."""

_UNSENT = "Nothing was sent, and estimator.plan(pubs) shows the cost."

_NEGLIGIBLE_BIAS = 0.1
"""In predicted stds. Those are for the least favourable state, and a true one may be far less."""


def check_plan(plan: RunPlan, memory: EstimatorMemory) -> None:
    """Raise ValueError for a run that is too large, or that the device cannot make."""
    if (refusal := _size_refusal(plan) or _reading_refusal(plan, memory)) is not None:
        raise ValueError(f"{refusal} {_UNSENT}")


def warn_of_plan(
    plan: RunPlan, tools: DeviceTools, options: CompShadowOptions, memory: EstimatorMemory
) -> None:
    """Warn of each way in which a run that is about to be sent falls short."""
    if memory.just_loaded and plan.calibrations and not plan.reused:
        warn(
            "No loaded calibration fits this run, so it takes new ones. They are of other "
            "forests, reported errors or options, have too few shots, or are older than "
            "calibration_max_age."
        )
    memory.just_loaded = False
    for doubt in _doubts(plan, tools, options, memory):
        warn(doubt)


def plan_notes(
    plan: RunPlan,
    seconds: float | None,
    tools: DeviceTools,
    runner: Runner,
    options: CompShadowOptions,
    memory: EstimatorMemory,
) -> Iterator[str]:
    """What a user who reads the plan should know: all that `run` would say, and more."""
    name = memory.destination.backend.name
    cost = _cost_refusal(seconds, options, name)
    for refusal in filter(None, (_size_refusal(plan), _reading_refusal(plan, memory), cost)):
        yield f"run() will refuse this. {refusal}"
    yield from _doubts(plan, tools, options, memory)
    guessed = [own for own in plan.sweeps if not (options.adaptive and own.planner.has_learned)]
    if sums := [own.sweep for own in guessed if np.diff(own.sweep.weights.indptr).max() > 1]:
        outcome = "the std is larger"
        if any(options.promises_precision(sweep.precision) for sweep in sums):
            prompt = memory.answers_promptly(runner)
            outcome = "result() takes more shots" if prompt else f"{outcome}, and result() warns"
        yield f"The prediction takes terms to be uncorrelated. If they move together, {outcome}."


def _size_refusal(plan: RunPlan) -> str | None:
    """Why the plan is too large to run, if it is."""
    if plan.total_shots <= MAX_SHOTS:
        return None
    return (
        f"This run needs {plan.total_shots:.3g} shots, and one run may have {MAX_SHOTS:.0e}. Ask "
        "for less precision, set total_shots, or split the pubs."
    )


def _reading_refusal(plan: RunPlan, memory: EstimatorMemory) -> str | None:
    """Why IBM's device cannot measure the preparation errors that the plan asks for."""
    destination = memory.destination
    if plan.preparation is None or not destination.is_at_ibm or destination.starts().measurable:
        return None
    return f"{_cannot_read_twice(memory)}, as preparation_errors='measure' needs. Leave that out."


def _cannot_read_twice(memory: EstimatorMemory) -> str:
    name = memory.destination.backend.name
    return f"{name} has no reset, and so cannot be trusted to read a qubit several times"


def _doubts(
    plan: RunPlan, tools: DeviceTools, options: CompShadowOptions, memory: EstimatorMemory
) -> Iterator[str]:
    """Each reason why the plan's values may not be what the user expects."""
    if dead := sorted(set(plan.dead_qubits) - plan.capped):
        yield (
            f"The device reports physical qubits {dead} as dead, with an error of 0.5 or more, so "
            "the terms on them will probably mean nothing. Lay the circuit out on other qubits."
        )
    if plan.capped:
        yield (
            f"The term on physical qubits {sorted(plan.capped)} is so attenuated that "
            f"its precision needs more than max_overhead = {options.max_overhead:g} times the "
            "usual shots. It gets that many, and stds will show the true error. Raise "
            "max_overhead to spend more."
        )
    if plan.unmeasured_starts:
        yield (
            f"{_cannot_read_twice(memory)}. Qubits that start in |1> are therefore not measured, "
            "and may make values too large by more than their stds. To accept that without this "
            "warning, set preparation_errors='ignore'."
        )
    if plan.preparation is not None and not memory.destination.starts().measurable:
        yield f"{_cannot_read_twice(memory)}, so the preparation errors that it shows may be wrong."
    if not options.total_shots:
        for own in plan.sweeps:
            if (precision := _vacuous_precision(own.sweep, options)) is not None:
                yield (
                    f"The precision of pub {own.sweep.pub} is {precision:g}, which is more than "
                    "its values can be. A precision is a std, such as 0.01. For a number of "
                    "shots, set the option default_shots or total_shots."
                )
                break
    model = memory.destination.noise_model()
    if quantum_errors(model) and options.mitigates and (bias := _basis_bias(plan, tools, model)):
        yield (
            "The noise model's errors on one-qubit gates differ between the axes, so the gates "
            "that change the basis lose other signal than the calibration shows. A value may be "
            f"off by up to {bias:.2g}, which is not in stds. Depolarising errors do not do this, "
            "nor does relaxation on sx."
        )


def _vacuous_precision(sweep: ObservableSweep, options: CompShadowOptions) -> float | None:
    """The sweep's precision, if a guess of 0 would meet it."""
    precision = target_precision(sweep.precision, options)
    whole = options.precision_scope == "observable"
    largest = abs(sweep.weights).sum(axis=1).max() if whole else 0
    return precision if precision > max(largest, 1) else None


def _basis_bias(plan: RunPlan, tools: DeviceTools, model: Any) -> float:
    """The most that the twirl layer's errors can bias a value by, unless that is negligible."""
    biases = cache(partial(basis_biases, tools.templates, model))
    largest = 0.0
    for own in plan.sweeps:
        by_term = [
            sum(biases(qubit)[basis] for qubit, basis in zip(*term, strict=True))
            for term in own.sweep.terms
        ]
        bias = abs(own.sweep.weights) @ np.array(by_term)
        telling = bias > _NEGLIGIBLE_BIAS * plan.predicted_stds(own)
        largest = max(largest, bias[telling].max(initial=0))
    return largest


def check_cost(
    seconds: float | None, limits: JobLimits, options: CompShadowOptions, backend: str
) -> None:
    """Raise ValueError if jobs of this QPU time pass the run's cap, or warn if it has none."""
    if (refusal := _cost_refusal(seconds, options, backend)) is not None:
        raise ValueError(f"{refusal} {_UNSENT}")
    uncapped = options.max_qpu_seconds is None
    if uncapped and seconds is not None and limits.seconds < min(seconds, SECONDS):
        warn(
            f"This needs about {seconds:,.1f} s of QPU time in all. max_execution_time = "
            f"{limits.seconds:g} limits each job only, so it is split into several. To limit "
            "the whole run, set max_qpu_seconds."
        )


def _cost_refusal(seconds: float | None, options: CompShadowOptions, backend: str) -> str | None:
    cap = options.max_qpu_seconds
    if cap is not None and seconds is None:
        return (
            "max_qpu_seconds cannot be kept, as QPU time is predicted by IBM's formula and "
            f"{backend} is another provider's. Limit the run with total_shots instead."
        )
    if cap is not None and seconds is not None and seconds > cap:
        return (
            f"This needs about {seconds:,.1f} s of QPU time, and max_qpu_seconds is {cap:g}. Ask "
            "for less precision, set total_shots, or raise the limit."
        )
    return None


def affordable_jobs(
    plan: RunPlan,
    tools: DeviceTools,
    runner: Runner,
    options: CompShadowOptions,
    memory: EstimatorMemory,
    dry_run: bool,
) -> list[SamplerJobRecord]:
    """Split the plan into jobs, and raise ValueError if they may not be sent."""
    name, limits = memory.destination.backend.name, runner.limits()
    if dry_run and not runner.remote:
        raise ValueError(
            f"Only IBM's service makes dry runs, and {name} is not reached through it. "
            "estimator.plan(pubs) shows the cost on any backend."
        )
    jobs, seconds = tools.pricer.price(plan, limits, pads(options))
    if options.max_qpu_seconds is not None and not runner.remote:
        limits = memory.hardware_limits(runner, options)
        seconds = tools.pricer.price(plan, limits, pads(options)).qpu_seconds
    if not dry_run:
        check_cost(seconds, limits, options, name)
    return jobs
