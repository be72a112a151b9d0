"""What `estimator.plan()` returns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..inputs.pubs import Pub
from ..tables import format_table
from .device import Device
from .forests import Rules
from .planner import Planner, Schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 20


@dataclass(frozen=True)
class PlannedCircuit:
    """One data circuit of a plan. Qubits are physical, except in `terms`.

    Attributes:
        pub: The index of its pub.
        terms: The Pauli terms that it reads, such as "X0 Z2".
        support: The qubits whose parities it reads.
        measured: The qubits that it measures.
        cnots: The compression, as (control, target).
        depth: The number of CNOT layers.
        bindings: The number of parameter bindings.
        shots: For each binding.
        attenuation: The predicted share of the signal that its weakest term keeps.
    """

    pub: int
    terms: tuple[str, ...]
    support: tuple[int, ...]
    measured: tuple[int, ...]
    cnots: tuple[tuple[int, int], ...]
    depth: int
    bindings: int
    shots: int
    attenuation: float


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a run would send, and what the device's calibration data predicts of it.

    Attributes:
        circuits: The data circuits.
        total_shots: Every shot, calibration included.
        calibration_shots: Those of the calibrations that are not already in hand.
        stds: For each pub, the predicted std of each value, at its least favourable true value.
        gain: The shots that direct readout would need for the same stds, over those of this plan.
    """

    circuits: tuple[PlannedCircuit, ...]
    total_shots: int
    calibration_shots: int
    stds: tuple[NDArray[np.float64], ...]
    gain: float
    _device: Device = field()

    def __repr__(self) -> str:
        rows = [
            (c.pub, _describe(c.terms), len(c.measured), len(c.cnots), c.depth, c.bindings,
             f"{c.shots:,}", f"{c.attenuation:.3f}")
            for c in self.circuits[:_SHOWN]
        ]  # fmt: skip
        header = "pub", "terms", "measured", "CNOTs", "depth", "bindings", "shots", "attenuation"
        more = len(self.circuits) - len(rows)
        worst = max((float(stds.max(initial=0)) for stds in self.stds), default=0.0)
        return "\n".join(
            [
                format_table(header, rows),
                *[f"... and {more} more circuits"] * (more > 0),
                f"Total shots: {self.total_shots:,} ({self.calibration_shots:,} for calibration)",
                f"Largest predicted std: {worst:.3g}",
                f"Gain over direct readout: {self.gain:.3g}x in shots",
            ]
        )

    def draw(self, circuit: int = 0, ax: Axes | None = None) -> Axes:
        """Draw the forest of `self.circuits[circuit]` on the device's coupling map."""
        from .drawing import draw_forest

        if not -len(self.circuits) <= circuit < len(self.circuits):
            raise ValueError(
                f"The plan has {len(self.circuits)} circuits, and no number {circuit}."
            )
        chosen = self.circuits[circuit]
        return draw_forest(self._device, chosen.support, chosen.measured, chosen.cnots, ax)


def _describe(terms: Sequence[str]) -> str:
    if len(terms) > 1:
        return f"{len(terms)} terms"
    return terms[0] if len(terms[0]) <= 18 else f"weight {len(terms[0].split())}"


def report(pubs: Sequence[Pub], schedule: Schedule, planner: Planner) -> Plan:
    """Describe `schedule` for the user."""
    calibrated = {
        f: schedule.shots * layout.instances for f, layout in schedule.calibrations.items()
    }
    calibrated |= schedule.reused
    by_request = defaultdict(list)
    circuits = []
    for task in schedule.tasks:
        request, group, forest = task.request, task.group, task.group.forest
        by_request[request].append(task)
        circuits.append(
            PlannedCircuit(
                request.pub,
                tuple(str(request.labels[term]) for term in group.terms),
                forest.support,
                forest.roots,
                forest.gates,
                forest.depth,
                len(request.values),
                schedule.shots * task.layout.instances,
                float(np.exp(-group.losses.max())),
            )
        )
    stds = [np.zeros(pub.constants.size) for pub in pubs]
    ours = direct = 0.0
    for request, tasks in by_request.items():
        goal, groups = schedule.goals[request], [task.group for task in tasks]
        data = np.array([schedule.shots * task.layout.instances for task in tasks], dtype=float)
        calibration = np.array([calibrated.get(group.forest, np.inf) for group in groups])
        if not calibrated:  # Unmitigated values are not divided by their attenuation.
            stds[request.pub][request.cells] = goal.raw_stds(groups, data)
        else:
            stds[request.pub][request.cells] = goal.stds(groups, data, calibration)
        # Each request counts for the shots that it really gets.
        spent = goal.bindings * data.sum()
        plain = planner.grouper.group(request.terms, goal, Rules("direct"))
        ours, direct = ours + spent, direct + spent * goal.cost(plain) / goal.cost(groups)
    return Plan(
        tuple(circuits),
        schedule.total_shots,
        schedule.calibration_shots,
        tuple(flat.reshape(pub.constants.shape) for flat, pub in zip(stds, pubs, strict=True)),
        float(direct / ours) if ours else 1.0,
        planner.device,
    )
