"""Refuses a planned run, or warns of it, before anything is spent."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..circuits.basis_bias import basis_biases
from ..circuits.run_circuits import trial_circuit
from ..common.grouping import grouped
from ..exceptions import warn
from ..execution.runner import MAX_JOB_SECONDS, JobLimits
from ..execution.splitting import SamplerJobRecord
from ..inputs.tasks import EstimationTask
from ..mitigation.lost_signals import lost_signal_warnings
from ..noise_models.aer_errors import quantum_errors
from ..options import CompShadowOptions
from ..planning.planner import Planner
from ..planning.requests import is_out_of_reach, target_precision
from ..planning.run_plan import RunPlan
from .context import RunContext
from .size_limits import size_refusals

_UNSENT = "Nothing was sent, and estimator.plan(pubs) shows the cost."
_COSTLY_RANDOMIZATIONS = 1.5
"""`num_randomizations` gets a note if it multiplies the shots or the parameter sets by this."""

_NEGLIGIBLE_BIAS = 0.1
"""In predicted stds. Those are for the least favourable state, and a true one may be far less."""


class PlanReview(NamedTuple):
    """All that can be said of a plan before it is sent. `plan()` lists it, and `run()` acts on it.

    Attributes:
        refusals: Why it may not be sent.
        warnings: Why its values or its cost may not be what the user expects.
        notes: What else a reader of the plan should know.
    """

    refusals: list[str]
    warnings: list[str]
    notes: list[str]

    def as_notes(self) -> tuple[str, ...]:
        """Every line, for `Plan.notes`."""
        refusals = (f"run() will refuse this. {refusal}" for refusal in self.refusals)
        return *refusals, *self.warnings, *self.notes

    def raise_refusal(self) -> None:
        """Raise ValueError for the first of the refusals, if there is one."""
        if self.refusals:
            raise ValueError(f"{self.refusals[0]} {_UNSENT}")

    def issue_warnings(self) -> None:
        """Warn of each of the warnings."""
        for warning in self.warnings:
            warn(warning)


def review_plan(
    plan: RunPlan, context: RunContext, seconds: float | None, dry_run: bool = False
) -> PlanReview:
    """Review a plan that is priced at these QPU `seconds`. A dry run spends none of them."""
    options = context.options
    runner = context.runner
    name = context.destination.backend.name
    cost = review_cost(seconds, runner.limits(), options, name)
    if dry_run:
        not_at_ibm = (
            f"Only IBM's service makes dry runs, and {name} is not reached through it. "
            "estimator.plan(pubs) shows the cost on any backend."
        )
        cost = PlanReview([] if runner.remote else [not_at_ibm], [], [])
    of_tasks = (warning for planned in plan.tasks for warning in planned.task.warnings)
    warnings = [*context.warnings, *of_tasks, *cost.warnings, *_warnings(plan, context)]
    return PlanReview(
        refusals=[
            *size_refusals(plan, options, context.method.scaler),
            *plan.refusals,
            *cost.refusals,
        ],
        warnings=list(dict.fromkeys(warnings)),
        notes=list(dict.fromkeys(_notes(plan, context))),
    )


def runner_refusals(plan: RunPlan, context: RunContext) -> list[str]:
    """What the runner's check would say of the plan's circuits, without building them all.

    A runner refuses kinds of instructions and placements, which scaling the noise does not change.
    So each of the user's circuits is tried once: at its least noise, untwirled, and with the widest
    of the measuring circuits, called tails, that the plan appends to it.
    """
    by_circuit = grouped(plan.data.values(), lambda measurement: measurement.planned.task.state)
    least_noise = min((circuit.noise_factor for circuit in by_circuit), default=1.0)
    try:
        trials = []
        for circuit, measurements in by_circuit.items():
            if circuit.noise_factor == least_noise:
                widest = max(measurements, key=lambda measurement: len(measurement.tail.qubits))
                contents = widest.contents(context.tools.device)
                trials.append(trial_circuit(contents, context.tools.templates))
        context.runner.check(trials)
    except ValueError as refusal:
        return [str(refusal)]
    return []


def randomization_notes(plan: RunPlan, planner: Planner) -> Iterator[str]:
    """What `num_randomizations` costs, if that is much. It takes a second plan to tell."""
    options = planner.options
    if not plan.least_sets:
        return
    unasked = options.model_copy(deep=True)
    unasked.twirling.num_randomizations = "auto"
    usual = replace(planner, options=unasked).plan([planned.task for planned in plan.tasks])
    if max(plan.total_shots / usual.total_shots, plan.sets / usual.sets) > _COSTLY_RANDOMIZATIONS:
        yield (
            f"twirling.num_randomizations = {options.twirling.num_randomizations} holds for each "
            f"setting, binding and noise factor. So the run takes {plan.total_shots:,} shots in "
            f"{plan.sets:,} parameter sets. Without it, {usual.total_shots:,} shots in "
            f"{usual.sets:,} sets would do."
        )


def _notes(plan: RunPlan, context: RunContext) -> Iterator[str]:
    """What a reader of the plan should know, though `run()` gives no warning of it."""
    options = context.options
    yield from (note for planned in plan.tasks for note in planned.task.notes)
    yield from context.method.scaler.plan_notes(plan)
    unlearned = (planned.task for planned in plan.tasks if planned.history is None)
    if sums := [task for task in unlearned if np.diff(task.weights.indptr).max() > 1]:
        outcome = "the std is larger"
        in_reach = (task for task in sums if not is_out_of_reach(task, options))
        if any(options.promises_precision(task.precision) for task in in_reach):
            outcome += ", and result() warns"
            if context.can_top_up:
                outcome = "result() takes more shots"
        yield f"The prediction takes terms to be uncorrelated. If they move together, {outcome}."


def _warnings(plan: RunPlan, context: RunContext) -> Iterator[str]:
    """Each reason why the plan's values may not be what the user expects."""
    options = context.options
    reuses_none = all(subject.shared for subject in plan.reused)
    if context.just_loaded and reuses_none and any(not subject.shared for subject in plan.taken):
        yield (
            "No loaded calibration fits this run, so it takes new ones. They are of other "
            "forests, reported errors or options, have too few shots, or are older than "
            "calibration_max_age."
        )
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
    yield from plan.warnings
    yield from lost_signal_warnings(plan, options)
    vacuous = [planned.task for planned in plan.tasks if _guessable(planned.task, options)]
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


def _guessable(task: EstimationTask, options: CompShadowOptions) -> bool:
    """Whether a guess of 0 would meet the task's precision."""
    whole = options.precision_scope == "observable"
    largest = abs(task.weights).sum(axis=1).max() if whole else 0
    return target_precision(task.precision, options) > max(largest, 1)


def _basis_bias(plan: RunPlan, context: RunContext) -> float:
    """The most that the twirl layer's errors can bias a value by, unless that is negligible."""
    model = context.destination.noise_model()
    if not quantum_errors(model):
        return 0.0
    biases = cache(partial(basis_biases, context.tools.templates, model))
    largest = 0.0
    for planned in plan.tasks:
        by_term = [
            sum(biases(qubit)[basis] for qubit, basis in zip(*term, strict=True))
            for term in planned.task.terms
        ]
        bias = abs(planned.task.weights) @ np.array(by_term)
        telling = bias > _NEGLIGIBLE_BIAS * plan.predicted_stds(planned)
        largest = max(largest, bias[telling].max(initial=0))
    return largest


def review_cost(
    seconds: float | None, limits: JobLimits, options: CompShadowOptions, backend: str
) -> PlanReview:
    """Refuse jobs of this QPU time if they pass the run's cap, or warn if it has none."""
    cap = options.max_qpu_seconds
    review = PlanReview([], [], [])
    if cap is not None and seconds is None:
        review.refusals.append(
            "max_qpu_seconds cannot be kept, as QPU time is predicted by IBM's formula and "
            f"{backend} is another provider's. Limit the run with total_shots instead."
        )
    elif cap is not None and seconds is not None and seconds > cap:
        review.refusals.append(
            f"This needs about {seconds:,.1f} s of QPU time, and max_qpu_seconds is {cap:g}. Ask "
            "for less precision, set total_shots, or raise the limit."
        )
    elif cap is None and seconds is not None and limits.seconds < min(seconds, MAX_JOB_SECONDS):
        review.warnings.append(
            f"This needs about {seconds:,.1f} s of QPU time in all. max_execution_time = "
            f"{limits.seconds:g} limits each job only, so it is split into several. To limit "
            "the whole run, set max_qpu_seconds."
        )
    return review


def affordable_jobs(
    plan: RunPlan, context: RunContext, dry_run: bool
) -> tuple[list[SamplerJobRecord], PlanReview]:
    """Split the plan into jobs, and review it. ValueError if they may not be sent."""
    runner = context.runner
    options = context.options
    too_large = PlanReview(list(size_refusals(plan, options, context.method.scaler)), [], [])
    too_large.raise_refusal()  # Before the pricing, which may be slow for such a run.
    jobs, seconds = context.price(plan, runner.limits())
    if options.max_qpu_seconds is not None and not runner.remote:
        # A simulation is priced as hardware would be, so that users can try their cap on it.
        seconds = context.price(plan, context.hardware_limits()).qpu_seconds
    review = review_plan(plan, context, seconds, dry_run)
    review.raise_refusal()
    return jobs, review
