"""Sums up what a finished run has shown, for the planning of later runs.

A task is some observables of one pub, at some bindings. A setting is one way to measure some of its
terms, and has one circuit. Its tail is the gates before the measurements, and each tail has a
readout calibration. A task's `coverage` lists its settings and the terms that each reads. Its
`goal` has each observable's unit, which is the std that a precision of 1 allows.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..planning.run_plan import PlannedTask, RunPlan
from ..planning.sharing.history import SettingMoments, TaskFeedback
from .recipe import CircuitContribution, EstimationRecipe
from .results import ResultBuilder

_MOST_PARTS = 1_000_000
_MOST_CORRELATIONS = 3_000_000
"""The most readings of terms, and the most pairs of them, each times the number of observables.
Past either, only variances are learned, or planning would take seconds."""


def run_feedback(
    plan: RunPlan, recipe: EstimationRecipe, results: ResultBuilder
) -> dict[str, list[TaskFeedback]]:
    """What the run has shown of each task, by the `key` of the task's observables."""
    parts = {part.circuit: part for pub in recipe.pubs for part in pub.contributions}
    feedback = defaultdict(list)
    for planned, circuits in plan.circuits_by_task().items():
        if planned.task.reference is not None:
            continue  # It is another state, and would mislead the planning of the user's.
        of_task = [parts[circuit] for circuit in circuits]
        feedback[planned.planner.key].append(_task_feedback(planned, of_task, results))
    return feedback


def _task_feedback(
    planned: PlannedTask, parts: Sequence[CircuitContribution], results: ResultBuilder
) -> TaskFeedback:
    """What the run has shown of one task: its terms' moments, and the variances that it reached.

    Variances are in the units of the task's goal, and are those of its worst binding. A
    calibration's variance is multiplied by its shots, which gives what it would add with one shot.

    Args:
        planned: The task and its plan.
        parts: The circuit of each of the task's settings, in their order.
        results: The finished run.
    """
    goal = planned.allocation.goal
    coverage = planned.allocation.coverage
    result_indices = planned.task.result_indices
    estimates = results.estimates.parts(planned.task.pub)
    outcomes = [results.samples[part.circuit] for part in parts]
    shots = np.array([circuit.shots for circuit in outcomes], dtype=float)  # With any top-up.
    to_goal_units = (estimates.scale[result_indices] / goal.unit) ** 2
    where = result_indices, planned.task.variant
    moments = {}
    calibration_of = {}
    for setting, part, circuit, with_covariance in zip(
        coverage.settings, parts, outcomes, _worth_a_covariance(planned, shots), strict=True
    ):
        parity_moments = SettingMoments(*circuit.moments(setting.masks, with_covariance))
        moments[setting] = parity_moments.times(setting.signs)
        if part.calibration is not None:
            calibration_of[setting.tail] = part.calibration
    calibration_variance = {}
    for tail, index in calibration_of.items():
        noise = estimates.calibrations[index]
        calibration_shots = results.estimates.auxiliary[index].shots
        variance = noise.spread_over(estimates.values.shape)[where] * to_goal_units
        calibration_variance[tail] = calibration_shots * variance.max(axis=0)
    return TaskFeedback(
        subject=planned.planner.subject(planned.task),
        earlier=planned.history,
        goal=goal,
        coverage=coverage,
        shots=shots,
        split=planned.split,
        moments=moments,
        data_variance=(estimates.shot_noise[where] * to_goal_units).max(axis=0)
        / planned.task.share,
        calibration_variance=calibration_variance,
    )


def _worth_a_covariance(planned: PlannedTask, shots: np.ndarray) -> np.ndarray:
    """For each of a task's settings, whether to learn the covariance of its terms.

    A covariance helps only to split a coefficient among the settings that read its term. So none is
    learned unless some term is read twice, and some observable has several terms. Settings of
    several terms are then taken, those of most `shots` first, while the entries of their matrices,
    times the number of observables, stay within `_MOST_CORRELATIONS`.
    """
    coverage = planned.allocation.coverage
    observables = len(planned.allocation.goal.unit)
    terms_by_setting = np.diff(coverage.starts)
    order = np.argsort(-shots, kind="stable")
    within_budget = np.zeros(len(terms_by_setting), dtype=bool)
    has_sums = planned.task.weights.nnz > observables
    if has_sums and coverage.num_terms < len(coverage.term) <= _MOST_PARTS / observables:
        # A pair of terms counts once for all the copies. A loop of nine copies of H2 then plans a
        # few seconds longer, and takes a third fewer shots.
        pairs = (terms_by_setting[order] / planned.task.state.copies) ** 2
        within_budget[order] = np.cumsum(pairs) * observables <= _MOST_CORRELATIONS
    return within_budget & (terms_by_setting > 1)
