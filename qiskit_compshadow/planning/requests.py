"""What each task asks for, before tasks share calibrations and shots are rounded.

A task is some observables of one pub, at some bindings. A setting is one way to measure, and so one
circuit. An allocation gives each setting its shots for a precision of 1, and a history is what
earlier runs showed of the observables. An auxiliary measurement, such as a readout calibration, is
run only to correct the data. A budget is the option `total_shots`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        """The number of parameter bindings that the task has."""
        return len(self.task.values)

    @property
    def data(self) -> Floats:
        """The shots of each setting, for each binding."""
        shots = self.scale * self.allocation.data
        return np.maximum(shots.round(), 1) if self.fixed else shots

    def squared_need(self, shots: float) -> float:
        """The square of the shots that this task alone would want of an auxiliary measurement.

        By Neyman's rule, the best size of a measurement that several tasks share is the square root
        of the sum of these squares. Each grows in proportion to the task's bindings.

        Where a value is a mean over several circuits, each is a task with a `share` of the value.
        Dividing by that share makes them count as one task between them. Gate mitigation magnifies
        only the data's noise, so its sampling overhead counts as more bindings do.

        Args:
            shots: What `allocation` wants of the measurement, for one binding and a precision of 1.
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


def has_fixed_shots(task: EstimationTask, options: CompShadowOptions) -> bool:
    """Whether the user has given the task's shots, so that they do not follow from a precision."""
    return bool(options.total_shots or (task.precision is None and options.default_shots))


def is_out_of_reach(task: EstimationTask, options: CompShadowOptions) -> bool:
    """Whether the task gets fewer shots than its precision asks, as more would buy nothing.

    That is so if the model error of gate mitigation, such as that of an extrapolation, is far
    larger than the precision, and the user has not fixed the shots.
    """
    is_too_fine = task.cost.least_precision > target_precision(task.precision, options)
    return is_too_fine and not has_fixed_shots(task, options)


def request_shots(
    task: EstimationTask,
    planner: ObservablePlanner,
    history: ObservableHistory | None,
    options: CompShadowOptions,
    least_share: float = 0.0,
) -> TaskRequest:
    """Choose a task's allocation, and the factor on it that meets the task's precision.

    If `default_shots` applies, each of the fewest settings that read every term gets that many
    shots, times the task's share. Otherwise the shots follow from the precision, and from the
    sampling overhead of gate mitigation.

    Args:
        task: The observables and bindings.
        planner: The planner of those observables.
        history: What earlier runs showed of them, or None.
        options: The estimator's options.
        least_share: A setting with less of the shots is left out, if others read its terms.
    """
    if task.precision is None and options.default_shots and not options.total_shots:
        even_allocation = planner.evenly(options)
        scale = task.share * options.default_shots / even_allocation.data[0]
        return TaskRequest(task, planner, history, even_allocation, scale, fixed=True)
    allocation = planner.allocation(options, len(task.values), history, least_share)
    precision = max(target_precision(task.precision, options), 1e-30)
    if not options.total_shots:
        precision = max(precision, task.cost.least_precision)
    precision /= math.sqrt(task.cost.sampling_overhead * task.share)
    # Under a budget, precisions only weigh tasks against each other.
    scale = precision**-2 if options.total_shots else allocation.scale_for(precision)
    return TaskRequest(task, planner, history, allocation, scale, fixed=False)


def thinned(request: TaskRequest, stretch: float, options: CompShadowOptions) -> TaskRequest:
    """Make a request again, without the settings that would get too few shots.

    A setting is left out if it would not fill a parameter set of `FULL_SET` shots, or if its share
    is so small that the run would need unusually many parameter sets. It stays if no other reads
    one of its terms. A request of fixed shots is returned as it is.

    Args:
        request: The request with all its settings.
        stretch: The factor by which a budget will multiply the shots, or 1.
        options: The estimator's options.
    """
    if request.fixed:
        return request
    full_set_share = FULL_SET / (stretch * float(request.data.sum()))
    usual_set_share = 1 / (USUAL_SETS * request.planner.pool.essential)
    least_share = max(full_set_share, usual_set_share)
    return request_shots(request.task, request.planner, request.history, options, least_share)


def with_references_tied(requests: Sequence[TaskRequest]) -> list[TaskRequest]:
    """The requests, with each reference's shots set to its share of those of the user's circuit.

    A reference cannot size itself. What a loop has learned may leave the user's circuit a small
    part of the shots that an unknown state needs, and a reference learns nothing.
    """
    shots: defaultdict[tuple[int, int], float] = defaultdict(float)
    bindings: defaultdict[tuple[int, int], float] = defaultdict(float)
    for request in requests:
        task = request.task
        shots[task.pub, task.variant] += request.bindings * float(request.data.sum())
        bindings[task.pub, task.variant] += request.bindings * task.share

    def tied(request: TaskRequest) -> TaskRequest:
        task = request.task
        if task.reference is None:
            return request
        variant = task.pub, task.reference.of_variant
        wanted = task.reference.shot_share * task.share * shots[variant] / bindings[variant]
        return replace(request, scale=wanted / float(request.allocation.data.sum()))

    return list(map(tied, requests))
