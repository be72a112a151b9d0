"""Compares plans of the same tasks by what they would really send.

A forest is chosen by its cost in a large run. A small run is ruled by rounding instead: each
setting needs a whole parameter set, and each forest a calibration of some size. So a compressed
plan is held against direct readout only once both are complete.

Cost is shots times variance, and so the shots for a fixed std.
"""

from collections import Counter
from itertools import chain

import numpy as np

from ..common.arrays import Floats
from .run_plan import PlannedTask, RunPlan, by_calibrated_tail

_ALWAYS_QUICK = 9
_WIDEST_DENSE = 12
"""A noisy state takes four times as long to simulate for each qubit. Up to the first of these
widths that is under a second. Past the second it is simulated shot by shot, with relays or not."""

_WORTH_A_SLOW_SIMULATION = 1.5
"""Between those widths, a few relays turn seconds into minutes. That is not worth a smaller gain
in shots that cost nothing, while a larger one is a bad qubit that the user would want avoided."""

_GAIN_TO_START = 0.95
_GAIN_TO_GO_ON = 0.85
"""Entangled settings gain most from covariances, which are known only once they have run. While
they run, a plan without them is predicted too well: by a fifth for H2O."""

_MORE_SHOTS = 1.05
"""Rounding their calibrations may take a run this far past the shots that it would spend."""


def shot_reduction(plan: RunPlan, direct: RunPlan) -> float:
    """The shots that `direct` would need for the stds of `plan`, over those of `plan`."""
    needed = _shots_by_task(direct) @ _variance_ratios(direct, plan)
    return float(needed / plan.total_shots)


def shot_reductions_by_task(plan: RunPlan, direct: RunPlan) -> Floats:
    """For each task, the shots of `direct` over those of `plan`, at equal stds."""
    return _shots_by_task(direct) * _variance_ratios(direct, plan) / _shots_by_task(plan)


def least_shot_reductions(plan: RunPlan, simulated: bool) -> Floats:
    """For each task, the least shot reduction for which its compression is worth having."""
    slowed = [simulated and _slows_simulation(planned) for planned in plan.tasks]
    return np.where(slowed, _WORTH_A_SLOW_SIMULATION, 1.0)


def beats(plan: RunPlan, direct: RunPlan, budgeted: bool, simulated: bool) -> bool:
    """Whether `plan` is the cheaper, and also the better in the one figure that is left free.

    Under a budget that is the std. Otherwise it is the shots, unless the user has fixed those of
    each setting. Where `direct` saves shots by missing its precision, `plan` may take more, up to
    its shot reduction.

    Args:
        plan: One that compresses some terms.
        direct: The same run with direct readout.
        budgeted: Whether the user has set `total_shots`.
        simulated: Whether the run is simulated here, where further qubits cost time.
    """
    least = least_shot_reductions(plan, simulated)
    if ((least > 1) & (shot_reductions_by_task(plan, direct) <= least)).any():
        return False
    ratio = shot_reduction(plan, direct)
    if budgeted:
        return ratio > max(1, direct.total_shots / plan.total_shots)
    most_shots = direct.total_shots * (ratio if direct.capped else 1)
    fixed = any(planned.fixed for planned in plan.tasks)
    return ratio > 1 and (fixed or plan.total_shots <= most_shots)


def worth_trying(rich: RunPlan, lean: RunPlan, first_run: RunPlan) -> bool:
    """Whether a later run should draw on its reserve of entangled settings."""
    usual_shots = max(lean.total_shots, first_run.total_shots)
    histories = (planned.history for planned in rich.tasks if planned.history)
    running = any(setting.tail.blocks for history in histories for setting in history.moments)
    least_shot_reduction = _GAIN_TO_GO_ON if running else _GAIN_TO_START
    return (
        shot_reduction(rich, lean) > least_shot_reduction
        and rich.total_shots <= _MORE_SHOTS * usual_shots
    )


def _slows_simulation(planned: PlannedTask) -> bool:
    """Whether relays widen an entangled state that would otherwise be quick to simulate."""
    tails = planned.allocation.coverage.calibrations
    observed = set[int]().union(*(tail.support for tail in tails))
    with_relays = observed.union(*(tail.qubits for tail in tails))
    if len(observed) > _WIDEST_DENSE or len(with_relays) <= max(len(observed), _ALWAYS_QUICK):
        return False
    return planned.task.state.circuit.num_nonlocal_gates() > 0


def _variance_ratios(plan: RunPlan, other: RunPlan) -> Floats:
    """For each task, the variance of its worst observable in `plan`, over that in `other`."""

    def worst(run: RunPlan) -> Floats:
        stds = [(run.predicted_stds(s) / s.allocation.goal.unit).max() for s in run.tasks]
        return np.maximum(stds, 1e-100)

    return (worst(plan) / worst(other)) ** 2


def _shots_by_task(plan: RunPlan) -> Floats:
    """The plan's shots, with each calibration divided among the tasks that use it."""
    tails = [planned.allocation.coverage.calibrations for planned in plan.tasks]
    users = Counter(chain(*tails))
    taken = by_calibrated_tail(plan.taken)
    calibration = [sum(taken.get(tail, 0) / users[tail] for tail in used) for used in tails]
    data = [planned.bindings * planned.shots.sum() for planned in plan.tasks]
    shots = np.add(data, calibration)
    return shots * plan.total_shots / shots.sum()  # The rest go to shared measurements.
