"""Refuses a planned run, or warns of it, before anything is spent."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ..common.grouping import grouped
from ..exceptions import warn
from ..execution.interface import SECONDS, JobLimits
from ..execution.splitting import SamplerJobRecord
from ..gate_noise.layers import ENTANGLERS
from ..inputs.states import NativeStateCircuit
from ..inputs.sweeps import ObservableSweep
from ..options import CompShadowOptions
from ..planning.requests import target_precision
from ..planning.run_plan import PlannedSweep, RunPlan
from ..simulation.noise.aer import quantum_errors
from ..transpiler.layer_errors import basis_biases
from .context import RunContext

MAX_SHOTS = 10**9
"""The most shots in one run. Their bits are all held in memory."""

_UNSENT = "Nothing was sent, and estimator.plan(pubs) shows the cost."

_MAX_ANGLES = 2**30
"""Of a twirl of the gates, in one run. They are all held in memory, and all sent."""

_WEAK_SIGNAL, _HOPELESS_STD = 0.5, 0.25
"""With less of the signal, and a std of this share of its coefficients, a value says little."""

_NEGLIGIBLE_BIAS = 0.1
"""In predicted stds. Those are for the least favourable state, and a true one may be far less."""


def check_plan(plan: RunPlan) -> None:
    """Raise ValueError for a run that is too large, or that the device cannot make."""
    if refusals := _refusals(plan):
        raise ValueError(f"{refusals[0]} {_UNSENT}")


def warn_of_plan(plan: RunPlan, context: RunContext, just_loaded: bool) -> None:
    """Warn of each way in which a run that is about to be sent falls short."""
    reuses_none = all(subject.shared for subject in plan.reused)
    if just_loaded and reuses_none and any(not subject.shared for subject in plan.taken):
        warn(
            "No loaded calibration fits this run, so it takes new ones. They are of other "
            "forests, reported errors or options, have too few shots, or are older than "
            "calibration_max_age."
        )
    for doubt in _doubts(plan, context):
        warn(doubt)


def plan_notes(plan: RunPlan, seconds: float | None, context: RunContext) -> Iterator[str]:
    """What a user who reads the plan should know: all that `run` would say, and more."""
    too_dear = _cost_refusal(seconds, context.options, context.destination.backend.name)
    for refusal in filter(None, [*_refusals(plan), too_dear]):
        yield f"run() will refuse this. {refusal}"
    yield from _doubts(plan, context)
    if plan.first_stage:
        yield "run() waits for the layers' noise to be learned, and then sends the other jobs."
    unlearned = (planned.sweep for planned in plan.sweeps if planned.history is None)
    if sums := [sweep for sweep in unlearned if np.diff(sweep.weights.indptr).max() > 1]:
        outcome = "the std is larger"
        if any(context.options.promises_precision(sweep.precision) for sweep in sums):
            prompt = context.answers_promptly and not context.options.scales_noise
            outcome = "result() takes more shots" if prompt else f"{outcome}, and result() warns"
        yield f"The prediction takes terms to be uncorrelated. If they move together, {outcome}."


def _refusals(plan: RunPlan) -> list[str]:
    too_large = (
        f"This run needs {plan.total_shots:.3g} shots, and one run may have {MAX_SHOTS:.0e}. Ask "
        "for less precision, set total_shots, or split the pubs."
    )
    if plan.total_shots > MAX_SHOTS:
        return [too_large, *plan.refusals]
    angles = sum(
        plan.circuits[place].sets * 3 * _dressings(state)
        for place, measurement in plan.data.items()
        if (state := measurement.planned.sweep.state).twirl is not None
    )
    too_many = (
        f"Twirling the gates of this run takes about {angles:.2g} parameter values, and one run "
        f"may have {_MAX_ANGLES:.0e}. Raise twirling.shots_per_randomization, or spend fewer shots."
    )
    return [too_many, *plan.refusals] if angles > _MAX_ANGLES else [*plan.refusals]


def _dressings(state: NativeStateCircuit) -> int:
    """About how many its twirl has. Each entangler has two, and idle qubits seldom add as many."""
    counts = state.circuit.count_ops()
    return 3 * sum(counts.get(name, 0) for name in ENTANGLERS)


def _doubts(plan: RunPlan, context: RunContext) -> Iterator[str]:
    """Each reason why the plan's values may not be what the user expects."""
    options = context.options
    if dead := sorted(plan.dead_qubits(context.tools.device) - plan.capped):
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
    yield from plan.doubts
    yield from _lost_signals(plan, options)
    vacuous = [planned.sweep for planned in plan.sweeps if _guessable(planned.sweep, options)]
    if vacuous and not options.total_shots:
        precision = target_precision(vacuous[0].precision, options)
        yield (
            f"The precision of pub {vacuous[0].pub} is {precision:g}, which is more than its "
            "values can be. A precision is a std, such as 0.01. For a number of shots, set the "
            "option default_shots or total_shots."
        )
    if options.mitigates and (bias := _basis_bias(plan, context)):
        yield (
            "The noise model's errors on one-qubit gates differ between the axes, so the gates "
            "that change the basis lose other signal than the calibration shows. A value may be "
            f"off by up to {bias:.2g}, which is not in stds. Depolarising errors do not do this, "
            "nor does relaxation on sx."
        )


def _lost_signals(plan: RunPlan, options: CompShadowOptions) -> Iterator[str]:
    """For each pub whose gate noise cannot be undone with the shots that it gets."""
    mitigated = (planned for planned in plan.sweeps if planned.sweep.decay is not None)
    for pub, sweeps in grouped(mitigated, lambda planned: planned.sweep.pub).items():
        kept = min(np.exp(-p.sweep.decay.rates.max()) for p in sweeps if p.sweep.decay)
        cause = f"Gate noise is predicted to leave {kept:.2g} of a signal in pub {pub}"
        if kept < _WEAK_SIGNAL and max(map(partial(_relative_std, plan), sweeps)) > _HOPELESS_STD:
            yield (
                f"{cause}, and these shots cannot recover it. Shorten the circuit, move it to "
                "better qubits, or spend more."
            )
        elif not options.total_shots and any(p.sweep.capped and not p.fixed for p in sweeps):
            yield (
                f"{cause}, so its precision needs more than max_overhead = "
                f"{options.max_overhead:g} times the usual shots. It gets that many, and stds "
                "will show the true error. Raise max_overhead to spend more."
            )


def _relative_std(plan: RunPlan, planned: PlannedSweep) -> float:
    """The most that one sweep adds to a value's std, beside the size of its coefficients."""
    sweep, goal = planned.sweep, planned.allocation.goal
    stds = math.sqrt(sweep.share) * sweep.leverage * plan.predicted_stds(planned)
    sizes = abs(sweep.weights).sum(axis=1)
    return float((stds / np.where(sizes > 0, sizes, goal.unit)).max())


def _guessable(sweep: ObservableSweep, options: CompShadowOptions) -> bool:
    """Whether a guess of 0 would meet the sweep's precision."""
    whole = options.precision_scope == "observable"
    largest = abs(sweep.weights).sum(axis=1).max() if whole else 0
    return target_precision(sweep.precision, options) > max(largest, 1)


def _basis_bias(plan: RunPlan, context: RunContext) -> float:
    """The most that the twirl layer's errors can bias a value by, unless that is negligible."""
    model = context.destination.noise_model()
    if not quantum_errors(model):
        return 0.0
    biases = cache(partial(basis_biases, context.tools.templates, model))
    largest = 0.0
    for planned in plan.sweeps:
        by_term = [
            sum(biases(qubit)[basis] for qubit, basis in zip(*term, strict=True))
            for term in planned.sweep.terms
        ]
        bias = abs(planned.sweep.weights) @ np.array(by_term)
        telling = bias > _NEGLIGIBLE_BIAS * plan.predicted_stds(planned)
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


def affordable_jobs(plan: RunPlan, context: RunContext, dry_run: bool) -> list[SamplerJobRecord]:
    """Split the plan into jobs, and raise ValueError if they may not be sent."""
    runner, options = context.runner, context.options
    name, limits = context.destination.backend.name, runner.limits()
    if dry_run and not runner.remote:
        raise ValueError(
            f"Only IBM's service makes dry runs, and {name} is not reached through it. "
            "estimator.plan(pubs) shows the cost on any backend."
        )
    jobs, seconds = context.price(plan, limits)
    if options.max_qpu_seconds is not None and not runner.remote:
        limits = context.hardware_limits()
        seconds = context.price(plan, limits).qpu_seconds
    if not dry_run:
        check_cost(seconds, limits, options, name)
    return jobs
