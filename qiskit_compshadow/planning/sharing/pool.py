"""The settings that some observables may draw on, and what they are predicted to cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ...common.arrays import Indices
from ...compression.forest import Forest
from .allocation import ShotShares, UnroundedAllocation, allocate, levelled, prior
from .coverage import TermCoverage
from .goal import PrecisionGoal
from .settings import MeasurementSetting

_DOUBLED_TAILS_COST = 0.005
"""As a share of the shots. Each tail is one more circuit to load, so near ties go to fewer."""


@dataclass(frozen=True, eq=False)
class SettingPool:
    """The settings that runs of some observables choose among.

    Attributes:
        allocation: The settings, with their best shots for an unknown state.
        essential: The first so many of them read every term.
        common: The forest that the uncompressed ones share, if there are any.
        direct: The pool of plain direct readout, if that was tried and this is another.
        reserve: Settings that may pay once the state is known, each with a share of the shots.
        reading: Makes a setting that reads some terms together, or gives None.
    """

    allocation: UnroundedAllocation
    essential: int
    common: Forest | None = None
    direct: SettingPool | None = None
    reserve: Mapping[MeasurementSetting, float] = field(default_factory=dict)
    reading: Callable[[Indices], MeasurementSetting | None] = lambda terms: None

    @classmethod
    def of(
        cls, goal: PrecisionGoal, settings: Sequence[MeasurementSetting], rounds: int
    ) -> SettingPool:
        """The pool of these settings, all essential, costed after `rounds` of Neyman's rule."""
        coverage = TermCoverage(settings, goal.weights.shape[1])
        model = prior(goal, coverage, math.inf)
        shares = levelled(model, coverage, ShotShares.even(goal, coverage).improved(model, rounds))
        return cls(allocate(goal, coverage, shares, math.inf), len(settings))

    def cost(self) -> float:
        """The pool's shots for a precision of 1, and a little more for each tail."""
        tails = len(self.allocation.coverage.calibrations)
        return self.allocation.total() * (1 + _DOUBLED_TAILS_COST * math.log2(tails))
