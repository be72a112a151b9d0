"""Tells the planner what a finished run has shown, for later runs of the same observables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..compression.forest import Forest
from ..planning.run_plan import PlannedSweep, RunPlan
from ..planning.sharing.learning import SettingMoments, SweepFeedback, wants_covariance
from .samples import CircuitOutcomes
from .values import PubEstimates, RunEstimates


def report_back(plan: RunPlan, outcomes: Sequence[CircuitOutcomes], found: RunEstimates) -> None:
    """Add a run to the history of each of its sets of observables."""
    calibrations = {forest: i for i, forest in enumerate([*plan.calibrations, *plan.reused])}
    runs, start = defaultdict(list), len(plan.calibrations)
    for own in plan.sweeps:
        data, start = outcomes[start : start + len(own.shots)], start + len(own.shots)
        runs[own.planner].append(_observe(own, data, found.parts(own.sweep.pub), calibrations))
    for planner, run in runs.items():
        planner.learn(run)


def _observe(
    own: PlannedSweep,
    outcomes: Sequence[CircuitOutcomes],
    parts: PubEstimates,
    calibrations: dict[Forest, int],
) -> SweepFeedback:
    goal, coverage, cells = own.allocation.goal, own.allocation.coverage, own.sweep.cells
    shots = np.array([circuit.shots for circuit in outcomes], dtype=float)  # With any top-up.
    wanted = wants_covariance(goal, coverage, shots * len(cells))
    to_goal = (parts.scale[cells] / goal.unit) ** 2
    calibration_variance = {}
    for forest in coverage.forests:
        if (noise := parts.calibrations.get(calibrations.get(forest, -1))) is not None:
            place = np.searchsorted(noise.cells, cells).clip(max=len(noise.cells) - 1)
            variance = np.where(noise.cells[place] == cells, noise.variance[place], 0) * to_goal
            calibration_variance[forest] = csr_array(noise.shots * variance.max(axis=0)[None])
    return SweepFeedback(
        coverage=coverage,
        shots=shots,
        split=own.split,
        moments=[
            SettingMoments(*circuit.moments(setting.masks, whole))
            for circuit, setting, whole in zip(outcomes, coverage.settings, wanted, strict=True)
        ],
        data_variance=(parts.shot_noise[cells] * to_goal).max(axis=0) / own.sweep.share,
        calibration_variance=calibration_variance,
    )
