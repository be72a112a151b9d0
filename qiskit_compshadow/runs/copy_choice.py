"""Chooses how many copies of each circuit run side by side, under `copies="auto"`.

More copies save shots, but lie on worse qubits, which raises the bias from gate noise. The choice
is made from the plan of one copy. A value's whole error is its bias and its shot noise, in squares.
"""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import TINY
from ..common.grouping import grouped
from ..copies.regions import Region, error_ratios
from ..copies.tiling import Regions, possible_regions
from ..execution.splitting import JOB_SECONDS
from ..planning.requests import has_fixed_shots
from .planned_run import PlannedRun

_TOLERATED_RISE = 1.1
"""Under a precision, copies may multiply the whole error by this, for the time that they save."""
_WORTHWHILE_SHARE = 0.8
"""Copies must leave at most this share of the QPU time, or at fixed shots of the whole error. They
make larger circuits, and meet crosstalk that no device reports."""


def worthwhile_regions(single: PlannedRun) -> Regions:
    """The regions for each pub whose copies pay, given the planned run of one copy of each."""
    options = single.context.options
    # A device with no coupling map runs its gates in turn, and a given model is of one place.
    if single.context.tools.device.all_to_all or single.context.method.is_tied_to_qubits(options):
        return {}
    shots_are_fixed = any(has_fixed_shots(task, options) for task in single.single_tasks)
    if not shots_are_fixed and _time_left(single, 0) > _WORTHWHILE_SHARE:
        return {}
    possible = possible_regions(single.single_tasks, single.setup.transpiler, options)
    possible = {pub: regions for pub, regions in possible.items() if len(regions) > 1}
    if not possible:
        return {}
    uncounted_biases = single.uncounted_biases()
    chosen = {}
    # Pubs that have the same circuit share its regions, and so its layers and its twirl.
    for pubs in grouped(possible, lambda pub: id(possible[pub])).values():
        shot_stds = np.concatenate([single.errors[pub].shot_stds.ravel() for pub in pubs])
        model_errors = np.concatenate([single.errors[pub].model_errors.ravel() for pub in pubs])
        uncounted = np.concatenate([uncounted_biases[pub].ravel() for pub in pubs])
        biases = np.hypot(model_errors, np.nan_to_num(uncounted))[shot_stds > 0]
        relative_bias = float(np.sqrt(np.mean((biases / shot_stds[shot_stds > 0]) ** 2)))
        regions = possible[pubs[0]]
        if (count := _best_count(regions, relative_bias, shots_are_fixed)) > 1:
            chosen.update(dict.fromkeys(pubs, regions[:count]))
    if not shots_are_fixed and time_left_by(single, chosen) > _WORTHWHILE_SHARE:
        return {}
    return chosen


def time_left_by(single: PlannedRun, regions: Regions) -> float:
    """About what share of the run's QPU time these copies would take, for the same stds."""
    shots = np.zeros(len(single.pubs))
    for planned in single.plan.tasks:
        shots[planned.task.pub] += planned.bindings * planned.shots.sum()
    copies = [len(regions.get(pub, ())) or 1 for pub in range(len(shots))]
    return _time_left(single, float((shots / copies).sum() / (shots.sum() + TINY)))


def _time_left(single: PlannedRun, share_of_shots: float) -> float:
    """The share of the run's QPU time that is left by this share of its shots."""
    if not (seconds := single.priced.qpu_seconds):
        return share_of_shots
    stages = 2 if single.plan.first_stage else 1
    fixed_share = min(stages * JOB_SECONDS / seconds, 1)
    return fixed_share + (1 - fixed_share) * share_of_shots


def _best_count(regions: Sequence[Region], relative_bias: float, shots_are_fixed: bool) -> int:
    """How many of the regions to take. `relative_bias` is one copy's, over its shot noise."""
    counts = np.arange(1, len(regions) + 1)
    biases = relative_bias * error_ratios(regions).cumsum() / counts
    if shots_are_fixed:
        errors = np.hypot(biases, counts**-0.5)
        return int(counts[errors.argmin()]) if errors.min() <= _WORTHWHILE_SHARE * errors[0] else 1
    errors = np.hypot(biases, 1)
    return int(counts[errors <= _TOLERATED_RISE * errors[0]].max())
