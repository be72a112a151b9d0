"""Sums up what a finished run has shown, for the planning of later runs."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..planning.run_plan import PlannedSweep, RunPlan
from ..planning.sharing.history import SettingMoments, SweepFeedback
from .recipe import CircuitContribution, EstimationRecipe
from .results import ResultBuilder

_FEW_OBSERVABLES = 4
_MOST_CORRELATIONS = 3_000_000
"""Past either of these, only variances are learned, or planning would take seconds."""


def run_feedback(
    plan: RunPlan, recipe: EstimationRecipe, results: ResultBuilder
) -> dict[str, list[SweepFeedback]]:
    """That of each sweep, by the `key` of its observables."""
    parts = {part.circuit: part for pub in recipe.pubs for part in pub.contributions}
    feedback = defaultdict(list)
    for planned, circuits in plan.circuits_by_sweep().items():
        of_sweep = [parts[circuit] for circuit in circuits]
        feedback[planned.planner.key].append(_sweep_feedback(planned, of_sweep, results))
    return feedback


def _sweep_feedback(
    planned: PlannedSweep, parts: Sequence[CircuitContribution], results: ResultBuilder
) -> SweepFeedback:
    goal, coverage = planned.allocation.goal, planned.allocation.coverage
    cells, estimates = planned.sweep.cells, results.estimates.parts(planned.sweep.pub)
    outcomes = [results.samples[part.circuit] for part in parts]
    shots = np.array([circuit.shots for circuit in outcomes], dtype=float)  # With any top-up.
    to_goal = (estimates.scale[cells] / goal.unit) ** 2
    where = cells, planned.sweep.variant
    moments, sources = {}, {}
    for setting, part, circuit, with_covariance in zip(
        coverage.settings, parts, outcomes, _worth_a_covariance(planned, shots), strict=True
    ):
        of_parities = SettingMoments(*circuit.moments(setting.masks, with_covariance))
        moments[setting] = of_parities.times(setting.signs)
        if part.calibration is not None:
            sources[setting.tail] = part.calibration
    calibration_variance = {}
    for tail, index in sources.items():
        noise, taken = estimates.calibrations[index], results.estimates.auxiliary[index].shots
        variance = noise.spread_over(estimates.values.shape)[where] * to_goal
        calibration_variance[tail] = taken * variance.max(axis=0)
    return SweepFeedback(
        subject=planned.planner.subject(planned.sweep),
        earlier=planned.history,
        goal=goal,
        coverage=coverage,
        shots=shots,
        split=planned.split,
        moments=moments,
        data_variance=(estimates.shot_noise[where] * to_goal).max(axis=0) / planned.sweep.share,
        calibration_variance=calibration_variance,
    )


def _worth_a_covariance(planned: PlannedSweep, shots: np.ndarray) -> np.ndarray:
    """Mark those settings, the ones of most shots first. It helps only to split a coefficient."""
    coverage, observables = planned.allocation.coverage, len(planned.allocation.goal.unit)
    sizes, order = np.diff(coverage.starts), np.argsort(-shots, kind="stable")
    wanted = np.zeros(len(sizes), dtype=bool)
    if observables <= _FEW_OBSERVABLES and len(coverage.term) > coverage.num_terms:
        wanted[order] = np.cumsum(sizes[order] ** 2) * observables <= _MOST_CORRELATIONS
    return wanted & (sizes > 1)
