"""Compares plans of the same tasks by what they would really send.

A forest is chosen by its cost in a large run. A small run is ruled by rounding instead: each
setting needs a whole parameter set, and each forest a calibration of some size. So a compressed
plan is held against direct readout only once both are complete.

Cost is shots times variance, and so the shots for a fixed std.

A task is some observables of one pub, and a setting is one circuit that measures them. A setting
ends in a tail: Clifford gates, and the qubits that are measured. Each tail has its own calibration.
Direct readout has no gates there. A compressed plan has forests, which are tails of CNOTs that
gather parities onto fewer qubits, perhaps through other qubits, called relays. An entangled setting
reads blocks of neighbouring qubits in entangled bases. A plan is capped if the option
`max_overhead` keeps it from its precision.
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
    """Whether a compressed plan should be run in place of direct readout.

    `plan` must cost less, in shots times variance. Under a budget it must also have the smaller
    std. Otherwise it must take no more shots, unless the user has fixed those of each setting.
    Where `direct` is capped, and so saves shots by missing its precision, `plan` may take more, up
    to its shot reduction. A task whose relays slow a simulation must also gain enough to repay
    that.

    Args:
        plan: A plan that compresses some terms.
        direct: The same run with direct readout.
        budgeted: Whether the user has set `total_shots`.
        simulated: Whether the run is simulated here, where further qubits cost time.
    """
    least_reductions = least_shot_reductions(plan, simulated)
    if ((least_reductions > 1) & (shot_reductions_by_task(plan, direct) <= least_reductions)).any():
        return False
    reduction = shot_reduction(plan, direct)
    if budgeted:
        return reduction > max(1, direct.total_shots / plan.total_shots)
    most_shots = direct.total_shots * (reduction if direct.capped else 1)
    has_fixed_shots = any(planned.fixed for planned in plan.tasks)
    return reduction > 1 and (has_fixed_shots or plan.total_shots <= most_shots)


def worth_trying(rich: RunPlan, lean: RunPlan, first_run: RunPlan) -> bool:
    """Whether a run that has earlier ones to learn from should use entangled settings.

    The plan with them may be predicted to cost a little more than the one without, since they gain
    most from covariances that are known only once they have run. But it must not take many more
    shots than the larger of the other two plans.

    Args:
        rich: The plan that may use the entangled settings.
        lean: The plan to run otherwise.
        first_run: The plan that would be run with nothing learned.
    """
    usual_shots = max(lean.total_shots, first_run.total_shots)
    histories = (planned.history for planned in rich.tasks if planned.history)
    entangled_have_run = any(
        setting.tail.blocks for history in histories for setting in history.moments
    )
    least_shot_reduction = _GAIN_TO_GO_ON if entangled_have_run else _GAIN_TO_START
    return (
        shot_reduction(rich, lean) > least_shot_reduction
        and rich.total_shots <= _MORE_SHOTS * usual_shots
    )


def _slows_simulation(planned: PlannedTask) -> bool:
    """Whether relays widen an entangled state that would otherwise be quick to simulate."""
    tails = planned.allocation.coverage.calibrations
    observed_qubits = set[int]().union(*(tail.support for tail in tails))
    with_relays = observed_qubits.union(*(tail.qubits for tail in tails))
    if len(observed_qubits) > _WIDEST_DENSE or len(with_relays) <= max(
        len(observed_qubits), _ALWAYS_QUICK
    ):
        return False
    return planned.task.state.circuit.num_nonlocal_gates() > 0


def _variance_ratios(plan: RunPlan, other: RunPlan) -> Floats:
    """For each task, the variance of its worst observable in `plan`, over that in `other`."""

    def worst(run: RunPlan) -> Floats:
        stds = [(run.predicted_stds(s) / s.allocation.goal.unit).max() for s in run.tasks]
        return np.maximum(stds, 1e-100)

    return (worst(plan) / worst(other)) ** 2


def _shots_by_task(plan: RunPlan) -> Floats:
    """Divide all the plan's shots among its tasks.

    A task has its data shots, and an equal part of each new calibration that it uses. The shots of
    measurements that correct all the data are spread in proportion to those sums.
    """
    tails = [planned.allocation.coverage.calibrations for planned in plan.tasks]
    tasks_per_tail = Counter(chain(*tails))
    shots_by_tail = by_calibrated_tail(plan.taken)
    calibration = [
        sum(shots_by_tail.get(tail, 0) / tasks_per_tail[tail] for tail in task_tails)
        for task_tails in tails
    ]
    data = [planned.bindings * planned.shots.sum() for planned in plan.tasks]
    shots = np.add(data, calibration)
    return shots * plan.total_shots / shots.sum()  # The rest go to shared measurements.
