"""What the planner hands on: everything that a run will send."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Floats
from ..compression.forest import Forest
from ..inputs.sweeps import ObservableSweep
from .preparation import PreparationErrorQubits
from .sharing.allocation import UnroundedAllocation
from .sharing.observables import ObservablePlanner
from .sharing.rounding import (
    TwirlShape,
)
from .sharing.settings import MeasurementSetting

Calibrated = Forest | PreparationErrorQubits
"""What a calibration is of. The measurement of preparation errors is kept like any other."""


@dataclass(frozen=True, eq=False)
class PlannedMeasurement:
    """One data circuit, to be run at each binding of its sweep."""

    sweep: ObservableSweep
    setting: MeasurementSetting
    twirl: TwirlShape


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedSweep:
    """How one sweep is measured.

    Attributes:
        sweep: What is wanted.
        planner: That of its observables, which learns from the run.
        allocation: Its settings, and what their shots were chosen by.
        twirls: The sets of each setting, for each binding.
        shots: The shots of each setting, for each binding.
        fixed: Whether the user gave those, in place of a precision.
    """

    sweep: ObservableSweep
    planner: ObservablePlanner
    allocation: UnroundedAllocation
    twirls: list[TwirlShape]
    shots: Floats
    fixed: bool

    @cached_property
    def split(self) -> csr_array:
        """Shape (observables, readings): the part of each coefficient that each reading takes."""
        return self.allocation.model.split(self.shots)


class PreparationErrorPlan(NamedTuple):
    """The measurement of preparation errors.

    Attributes:
        prepared: Its qubits.
        sets: Its parameter sets, or 0 if a stored measurement serves.
        variance: What it is expected to add to that of a value, as a share of the rest.
    """

    prepared: PreparationErrorQubits
    sets: int
    variance: float


@dataclass(frozen=True)
class RunPlan:
    """Everything that a run will send.

    Attributes:
        shots: For each parameter set.
        sweeps: The data circuits of each.
        calibrations: The calibrations to take.
        reused: The shots in each stored calibration that serves instead.
        capped: The qubits of terms that get fewer shots than their precision needs.
        preparation: The measurement of preparation errors, if the run needs one.
        dead_qubits: Those that it must use, though the device reports them dead.
        unmeasured_starts: Whether preparation errors could matter, and cannot be measured.
    """

    shots: int
    sweeps: list[PlannedSweep]
    calibrations: dict[Forest, TwirlShape]
    reused: dict[Forest, int]
    capped: set[int]
    preparation: PreparationErrorPlan | None = None
    dead_qubits: tuple[int, ...] = ()
    unmeasured_starts: bool = False

    @cached_property
    def measurements(self) -> list[PlannedMeasurement]:
        """The data circuits, sweep by sweep."""
        return [
            PlannedMeasurement(own.sweep, setting, twirl)
            for own in self.sweeps
            for setting, twirl in zip(own.allocation.coverage.settings, own.twirls, strict=True)
        ]

    @property
    def calibration_shots(self) -> int:
        """The shots that go to new calibrations, that of preparation errors included."""
        sets = sum(twirl.instances for twirl in self.calibrations.values())
        return self.shots * (sets + (self.preparation.sets if self.preparation else 0))

    @property
    def total_shots(self) -> int:
        """Every shot."""
        data = sum(len(m.sweep.values) * m.twirl.instances for m in self.measurements)
        return self.shots * data + self.calibration_shots

    def predicted_stds(self, own: PlannedSweep) -> Floats:
        """That of each observable of a sweep."""
        sizes = self.reused | {f: self.shots * t.instances for f, t in self.calibrations.items()}
        allocation = own.allocation
        calibration = np.array([sizes.get(f, math.inf) for f in allocation.coverage.forests])
        # Unmitigated values are not divided by their attenuation, which is what their cap says.
        variances = allocation.variances(own.shots, calibration, capped=not sizes)
        variances *= 1 + (self.preparation.variance if self.preparation else 0)
        return np.sqrt(variances) * allocation.goal.unit
