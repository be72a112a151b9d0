"""What the planner hands on: everything that a run will send.

A task is some observables of one pub, at some bindings. A setting is one way to measure them:
bases, and a tail of Clifford gates and measured qubits. A reading is one Pauli term in one setting.
Each circuit of a run has a role: it is a setting of a task, or an auxiliary measurement, which is
run only to correct the data. An auxiliary measurement either calibrates the readout of one tail, or
is shared, and corrects all the data.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Floats
from ..common.grouping import grouped
from ..compression.tail import Tail
from .auxiliary import AuxiliaryMeasurement, TwirledContents
from .device import Device
from .requests import TaskRequest
from .sharing.settings import MeasurementSetting
from .sharing.twirl_choice import TwirlShape


@dataclass(frozen=True, eq=False)
class PlannedTask(TaskRequest):
    """A request, with the `shots` that each of its settings really gets for each binding."""

    shots: Floats

    @cached_property
    def split(self) -> csr_array:
        """Shape (observables, readings): the part of each coefficient that each reading takes."""
        return self.allocation.model.split(self.shots)


class DataMeasurement(NamedTuple):
    """One setting of a task, which is run at each of its bindings."""

    planned: PlannedTask
    setting: MeasurementSetting

    @property
    def bindings(self) -> int:
        """The number of parameter bindings that the task has."""
        return self.planned.bindings

    @property
    def tail(self) -> Tail:
        """The tail of its setting."""
        return self.setting.tail

    def contents(self, device: Device) -> TwirledContents:
        """What to send: the task's circuit and bindings, with the setting's bases and tail."""
        task = self.planned.task
        return TwirledContents(self.setting.tail, self.setting.bases, task.state, task.values)


class CircuitEntry(NamedTuple):
    """One circuit of a run: what it is for, and its parameter sets for each binding."""

    role: DataMeasurement | AuxiliaryMeasurement
    twirl: TwirlShape

    @property
    def sets(self) -> int:
        """The parameter sets of all its bindings together."""
        return self.role.bindings * self.twirl.instances


@dataclass(frozen=True)
class RunPlan:
    """Everything that a run will send.

    Attributes:
        shots: The shots in each parameter set.
        circuits: The circuits to send. Every later stage knows one by its place in this list.
        tasks: The estimation tasks that the data circuits are for.
        reused: The shots in each stored auxiliary measurement that serves in place of a new one.
        shared_variance: What shared measurements add to a value's variance, as a share of the rest.
        capped: The qubits of terms that get fewer shots than their precision needs.
        least_sets: The parameter sets that the option `num_randomizations` asks for, or 0.
        warnings: What the auxiliary measurements have to warn of.
        refusals: Why any of them cannot be made.
    """

    shots: int = 0
    circuits: list[CircuitEntry] = field(default_factory=list)
    tasks: list[PlannedTask] = field(default_factory=list)
    reused: dict[AuxiliaryMeasurement, int] = field(default_factory=dict)
    shared_variance: float = 0.0
    capped: frozenset[int] = frozenset()
    least_sets: int = 0
    warnings: tuple[str, ...] = ()
    refusals: tuple[str, ...] = ()

    @cached_property
    def data(self) -> dict[int, DataMeasurement]:
        """The data circuits, by their places."""
        roles = enumerate(role for role, _ in self.circuits)
        return {place: role for place, role in roles if isinstance(role, DataMeasurement)}

    @cached_property
    def taken(self) -> dict[AuxiliaryMeasurement, int]:
        """The shots of each auxiliary measurement that the run takes itself."""
        return {
            circuit.role: self.shots * circuit.sets
            for circuit in self.circuits
            if isinstance(circuit.role, AuxiliaryMeasurement)
        }

    @cached_property
    def sets(self) -> int:
        """The number of parameter sets in the run."""
        return sum(circuit.sets for circuit in self.circuits)

    @property
    def total_shots(self) -> int:
        """The number of shots in the run, auxiliary measurements included."""
        return self.shots * self.sets

    @property
    def is_sized_by_randomizations(self) -> bool:
        """Whether most of its parameter sets are there only for `num_randomizations`."""
        return 2 * self.least_sets > self.sets

    @cached_property
    def _calibration_shots(self) -> dict[Tail, float]:
        return by_calibrated_tail({**self.reused, **self.taken})

    @cached_property
    def first_stage(self) -> set[int]:
        """The places of the circuits whose data is needed before the others can be made."""
        if not any(planned.task.needs_first_stage for planned in self.tasks):
            return set()
        roles = enumerate(role for role, _ in self.circuits)
        return {i for i, role in roles if isinstance(role, AuxiliaryMeasurement) and role.first}

    def circuits_by_task(self) -> dict[PlannedTask, list[int]]:
        """The places of each task's data circuits, in the order of its settings."""
        return grouped(self.data, lambda place: self.data[place].planned)

    def dead_qubits(self, device: Device) -> set[int]:
        """The qubits that the run must use, though the device reports them dead."""
        tails = {measurement.setting.tail for measurement in self.data.values()}
        return set[int]().union(*map(device.dead_qubits, tails))

    def predicted_stds(self, planned: PlannedTask) -> Floats:
        """The predicted std of each observable of one task, in the unit of the user's coefficients.

        It counts the data shots, the calibrations and the shared measurements. It is the std before
        gate mitigation combines the values of several tasks, as an extrapolation does.
        """
        allocation = planned.allocation
        shots_by_tail = self._calibration_shots
        calibration = [
            shots_by_tail.get(tail, math.inf) for tail in allocation.coverage.calibrations
        ]
        # A calibration's noise counts once in a value, however that value's tasks are weighed.
        effective_calibration = (
            planned.task.cost.sampling_overhead * planned.task.share * np.array(calibration)
        )
        # Unmitigated values are not divided by their attenuation, which is what their cap says.
        variances = allocation.variances(
            planned.shots, effective_calibration, capped=not shots_by_tail
        )
        shared_fraction = self.shared_variance * planned.task.cost.exposures
        return np.sqrt(variances * (1 + shared_fraction)) * allocation.goal.unit


def by_calibrated_tail(shots: Mapping[AuxiliaryMeasurement, float]) -> dict[Tail, float]:
    """The shots of each tail's readout calibration, picked from those of any measurements."""
    return {subject.tail: count for subject, count in shots.items() if not subject.shared}
