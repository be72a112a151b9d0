"""Sums up what a finished run has shown, for the planning of later runs."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..planning.run_plan import PlannedTask, RunPlan
from ..planning.sharing.history import SettingMoments, TaskFeedback
from .recipe import CircuitContribution, EstimationRecipe
from .results import ResultBuilder

_FEW_OBSERVABLES = 4
_MOST_CORRELATIONS = 3_000_000
"""Past either of these, only variances are learned, or planning would take seconds."""


def run_feedback(
    plan: RunPlan, recipe: EstimationRecipe, results: ResultBuilder
) -> dict[str, list[TaskFeedback]]:
    """What the run has shown of each task, by the `key` of the task's observables."""
    parts = {part.circuit: part for pub in recipe.pubs for part in pub.contributions}
    feedback = defaultdict(list)
    for planned, circuits in plan.circuits_by_task().items():
        of_task = [parts[circuit] for circuit in circuits]
        feedback[planned.planner.key].append(_task_feedback(planned, of_task, results))
    return feedback


def _task_feedback(
    planned: PlannedTask, parts: Sequence[CircuitContribution], results: ResultBuilder
) -> TaskFeedback:
    """What the run has shown of one task: its terms' moments, and the variances that it reached.

    `parts` has the circuit of each of the task's measurement settings, in their order. Variances
    are in the units of the task's goal, and are those of its worst binding.
    """
    goal = planned.allocation.goal
    coverage = planned.allocation.coverage
    result_indices = planned.task.result_indices
    estimates = results.estimates.parts(planned.task.pub)
    outcomes = [results.samples[part.circuit] for part in parts]
    shots = np.array([circuit.shots for circuit in outcomes], dtype=float)  # With any top-up.
    to_goal = (estimates.scale[result_indices] / goal.unit) ** 2
    where = result_indices, planned.task.variant
    moments = {}
    sources = {}
    for setting, part, circuit, with_covariance in zip(
        coverage.settings, parts, outcomes, _worth_a_covariance(planned, shots), strict=True
    ):
        of_parities = SettingMoments(*circuit.moments(setting.masks, with_covariance))
        moments[setting] = of_parities.times(setting.signs)
        if part.calibration is not None:
            sources[setting.tail] = part.calibration
    calibration_variance = {}
    for tail, index in sources.items():
        noise = estimates.calibrations[index]
        taken = results.estimates.auxiliary[index].shots
        variance = noise.spread_over(estimates.values.shape)[where] * to_goal
        calibration_variance[tail] = taken * variance.max(axis=0)
    return TaskFeedback(
        subject=planned.planner.subject(planned.task),
        earlier=planned.history,
        goal=goal,
        coverage=coverage,
        shots=shots,
        split=planned.split,
        moments=moments,
        data_variance=(estimates.shot_noise[where] * to_goal).max(axis=0) / planned.task.share,
        calibration_variance=calibration_variance,
    )


def _worth_a_covariance(planned: PlannedTask, shots: np.ndarray) -> np.ndarray:
    """Whether to learn the covariance of each setting's terms, for those of most shots first.

    A covariance helps only to split a coefficient among the settings that read its term.
    """
    coverage = planned.allocation.coverage
    observables = len(planned.allocation.goal.unit)
    sizes = np.diff(coverage.starts)
    order = np.argsort(-shots, kind="stable")
    wanted = np.zeros(len(sizes), dtype=bool)
    if observables <= _FEW_OBSERVABLES and len(coverage.term) > coverage.num_terms:
        wanted[order] = np.cumsum(sizes[order] ** 2) * observables <= _MOST_CORRELATIONS
    return wanted & (sizes > 1)
