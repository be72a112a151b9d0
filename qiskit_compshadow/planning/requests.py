"""What each sweep asks for, before sweeps share calibrations and shots are rounded."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Floats
from ..inputs.tasks import ObservableSweep
from ..options import CompShadowOptions
from .sharing.allocation import UnroundedAllocation
from .sharing.history import ObservableHistory
from .sharing.observable_planner import ObservablePlanner
from .sharing.twirl_choice import FULL_SET

USUAL_SETS = 60
"""For each setting that is needed to read every term. Runtime sends 32 for each of its bases."""


@dataclass(frozen=True, eq=False)
class SweepRequest:
    """The shots that one sweep wants.

    Attributes:
        sweep: What is wanted.
        planner: That of its observables.
        history: What earlier runs showed of them, if that is known and may be used.
        allocation: Its settings, and their shots for a precision of 1.
        scale: The factor on those shots for the precision that was asked.
        fixed: Whether the user gave the shots of each setting, in place of a precision.
    """

    sweep: ObservableSweep
    planner: ObservablePlanner
    history: ObservableHistory | None
    allocation: UnroundedAllocation
    scale: float
    fixed: bool

    @property
    def bindings(self) -> int:
        """How many the sweep has."""
        return len(self.sweep.values)

    @property
    def data(self) -> Floats:
        """The shots of each setting, for each binding."""
        shots = self.scale * self.allocation.data
        return np.maximum(shots.round(), 1) if self.fixed else shots

    def squared_need(self, shots: float) -> float:
        """Its claim on an auxiliary measurement, of which `allocation` would want these shots.

        The best size of a measurement that several sweeps share is the root of their summed claims.
        The circuits of a mixture add up to one value, so between them they claim as one sweep.
        Gate mitigation magnifies only the data's noise, so its effort counts as more bindings do.
        """
        effort = 1 if self.fixed else self.sweep.cost.effort
        return self.bindings / (self.sweep.share * effort) * float(self.scale * shots) ** 2


def target_precision(precision: float | None, options: CompShadowOptions) -> float:
    """The precision of a pub, with the defaults filled in."""
    if precision is not None:
        return precision
    return options.default_shots**-0.5 if options.default_shots else options.default_precision


def is_out_of_reach(sweep: ObservableSweep, options: CompShadowOptions) -> bool:
    """Whether a combiner's model error keeps a sweep from getting the shots of its precision."""
    fixed_shots = options.total_shots or (sweep.precision is None and options.default_shots)
    return not fixed_shots and sweep.cost.least_precision > target_precision(
        sweep.precision, options
    )


def request_shots(
    sweep: ObservableSweep,
    planner: ObservablePlanner,
    history: ObservableHistory | None,
    options: CompShadowOptions,
    least_share: float = 0.0,
) -> SweepRequest:
    """That of a sweep, with few settings that get less than `least_share` of its shots."""
    if sweep.precision is None and options.default_shots and not options.total_shots:
        even = planner.evenly(options)
        scale = sweep.share * options.default_shots / even.data[0]
        return SweepRequest(sweep, planner, history, even, scale, fixed=True)
    allocation = planner.allocation(options, len(sweep.values), history, least_share)
    precision = max(target_precision(sweep.precision, options), 1e-30)
    if not options.total_shots:
        precision = max(precision, sweep.cost.least_precision)
    precision /= math.sqrt(sweep.cost.effort * sweep.share)
    # Under a budget, precisions only weigh sweeps against each other.
    scale = precision**-2 if options.total_shots else allocation.scale_for(precision)
    return SweepRequest(sweep, planner, history, allocation, scale, fixed=False)


def thinned(request: SweepRequest, stretch: float, options: CompShadowOptions) -> SweepRequest:
    """Leave out the settings that would not fill a set at `stretch` times the shots, or that
    would make the sets unusually many. A setting stays if no other reads one of its terms.
    """
    if request.fixed:
        return request
    full_set = FULL_SET / (stretch * float(request.data.sum()))
    usual_set = 1 / (USUAL_SETS * request.planner.pool.essential)
    least_share = max(full_set, usual_set)
    return request_shots(request.sweep, request.planner, request.history, options, least_share)
