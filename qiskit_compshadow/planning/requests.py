"""What each task asks for, before tasks share calibrations and shots are rounded."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Floats
from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions
from .sharing.allocation import UnroundedAllocation
from .sharing.history import ObservableHistory
from .sharing.observable_planner import ObservablePlanner
from .sharing.twirl_choice import FULL_SET

USUAL_SETS = 60
"""For each setting that is needed to read every term. Runtime sends 32 for each of its bases."""


@dataclass(frozen=True, eq=False)
class TaskRequest:
    """The shots that one task wants.

    Attributes:
        task: What is wanted.
        planner: The planner of its observables.
        history: What earlier runs showed of them, if that is known and may be used.
        allocation: Its settings, and their shots for a precision of 1.
        scale: The factor on those shots for the precision that was asked.
        fixed: Whether the user gave the shots of each setting, in place of a precision.
    """

    task: EstimationTask
    planner: ObservablePlanner
    history: ObservableHistory | None
    allocation: UnroundedAllocation
    scale: float
    fixed: bool

    @property
    def bindings(self) -> int:
        """How many the task has."""
        return len(self.task.values)

    @property
    def data(self) -> Floats:
        """The shots of each setting, for each binding."""
        shots = self.scale * self.allocation.data
        return np.maximum(shots.round(), 1) if self.fixed else shots

    def squared_need(self, shots: float) -> float:
        """The task's claim on an auxiliary measurement, of which `allocation` wants these shots.

        The best size of a measurement that several tasks share is the root of their summed claims.
        The circuits of a mixture add up to one value, so between them they claim as one task.
        Gate mitigation magnifies only the data's noise, so its sampling overhead counts as more
        bindings do.
        """
        sampling_overhead = 1 if self.fixed else self.task.cost.sampling_overhead
        return (
            self.bindings / (self.task.share * sampling_overhead) * float(self.scale * shots) ** 2
        )


def target_precision(precision: float | None, options: CompShadowOptions) -> float:
    """The precision of a pub, with the defaults filled in."""
    if precision is not None:
        return precision
    return options.default_shots**-0.5 if options.default_shots else options.default_precision


def is_out_of_reach(task: EstimationTask, options: CompShadowOptions) -> bool:
    """Whether a combiner's model error keeps a task from getting the shots of its precision."""
    fixed_shots = options.total_shots or (task.precision is None and options.default_shots)
    return not fixed_shots and task.cost.least_precision > target_precision(task.precision, options)


def request_shots(
    task: EstimationTask,
    planner: ObservablePlanner,
    history: ObservableHistory | None,
    options: CompShadowOptions,
    least_share: float = 0.0,
) -> TaskRequest:
    """The shots that a task wants, with few settings that get less than `least_share` of them."""
    if task.precision is None and options.default_shots and not options.total_shots:
        even = planner.evenly(options)
        scale = task.share * options.default_shots / even.data[0]
        return TaskRequest(task, planner, history, even, scale, fixed=True)
    allocation = planner.allocation(options, len(task.values), history, least_share)
    precision = max(target_precision(task.precision, options), 1e-30)
    if not options.total_shots:
        precision = max(precision, task.cost.least_precision)
    precision /= math.sqrt(task.cost.sampling_overhead * task.share)
    # Under a budget, precisions only weigh tasks against each other.
    scale = precision**-2 if options.total_shots else allocation.scale_for(precision)
    return TaskRequest(task, planner, history, allocation, scale, fixed=False)


def thinned(request: TaskRequest, stretch: float, options: CompShadowOptions) -> TaskRequest:
    """Leave out the settings that would not fill a set at `stretch` times the shots, or that
    would make the sets unusually many. A setting stays if no other reads one of its terms.
    """
    if request.fixed:
        return request
    full_set = FULL_SET / (stretch * float(request.data.sum()))
    usual_set = 1 / (USUAL_SETS * request.planner.pool.essential)
    least_share = max(full_set, usual_set)
    return request_shots(request.task, request.planner, request.history, options, least_share)
