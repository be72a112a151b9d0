"""The measurement settings that some observables may draw on, and their predicted cost.

A setting is a basis for each qubit and a tail: Clifford gates, and the qubits that are measured
after them. A forest is a tail of CNOTs that compress parities onto fewer qubits, and direct readout
is the forest with no gates. Neyman's rule gives each setting shots in proportion to the std that
one shot of it leaves.
"""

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
        essential: How many settings, from the start of the list, read every term between them.
        common: The forest that the settings with no compressed term share, if there are any.
        direct: The pool of plain direct readout, if that was tried and this pool differs from it.
        reserve: Settings that may pay once the state is known, each with a share of the shots.
        reading: Given indices of terms, makes a setting that reads them together, or gives None.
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
