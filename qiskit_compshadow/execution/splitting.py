"""Packs circuits into as few jobs as the limits allow, and says what those jobs will cost.

A job is full when it reaches a limit on executions, control instructions, QPU time or broadcasts.
Jobs are filled in turn, and each takes the same share of a calibration and of its data, so that
slow drift reaches both alike. The share is some of their parameter sets, or where the sets are few
and long, some of the shots of every set. Other users' jobs may run between the chunks of one job.
So within a job too, calibrations and data take turns.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..common.arrays import Bytes, Floats, ceil_div
from ..common.grouping import grouped
from .broadcasts import MAX_JOB_BROADCASTS
from .load import CircuitLoad
from .runner import JobLimits, Span

# IBM's limits on gates, and what it counts for starting a parameter set and a job.
INSTRUCTIONS_PER_QUBIT = 26_800_000
_GATES_PER_CIRCUIT = {"rz": 30_000_000, "sx": 20_000_000, "two-qubit": 5_000_000}
_INIT = 50
JOB_SECONDS = 2.0

# A cost is an array of four amounts: executions, control instructions on the busiest qubit, QPU
# seconds, and measured bits that are broadcast to the control logic of a dynamic circuit.
_EXECUTIONS, _INSTRUCTIONS, _SECONDS, _BROADCASTS = range(4)
_GROW_WITH_SHOTS = [_EXECUTIONS, _SECONDS]

_MARGIN = 0.9
"""The share of its time limit that a job is filled to, since IBM's formula is only an estimate."""

_FEW_SETS = 8
"""If a job holds fewer whole sets than this, the shots of each set are shared among jobs."""

_TURN_SECONDS = 0.5
_MOST_ROUNDS = 8
"""Each turn sends its circuit again, and the device loads it anew. So turns are few, and on average
last at least this long."""
_LEAST_SHOTS = 32
"""A share of fewer shots would take a device longer to load than to run."""


class ParameterSetRange(NamedTuple):
    """The parameter sets from `start` up to `stop` of the run's circuit number `circuit`."""

    circuit: int
    start: int
    stop: int


class UnassignedSets(NamedTuple):
    """Parameter sets that need a place in some job.

    Attributes:
        sets: Which they are.
        family: Circuits of one family should meet the device in the same condition.
        template: Successive ranges with equal templates go in one sampler pub.
        load: What one parameter set asks of the device.
    """

    sets: ParameterSetRange
    family: Hashable
    template: Hashable
    load: CircuitLoad


@dataclass(eq=False)
class SamplerJobRecord:
    """One sampler job.

    Attributes:
        ranges: The parameter sets that it holds.
        shots: Which shots of those sets it takes. Nearly always, all of them.
        job_id: None until it is sent.
        bits: The bits of each range, once they have come back.
        spans: For each range, the chunks in which the device ran it, if the service has said.
    """

    ranges: list[ParameterSetRange]
    shots: range
    job_id: str | None = None
    bits: list[Bytes] | None = None
    spans: list[list[Span]] | None = None

    @property
    def parameter_sets(self) -> int:
        """How many it holds."""
        return sum(stop - start for _, start, stop in self.ranges)


def split_into_jobs(
    demands: Sequence[UnassignedSets], shots: range, limits: JobLimits
) -> list[SamplerJobRecord]:
    """The jobs that take `shots` of every set. ValueError if even one shot passes a limit."""
    if not demands:
        return []
    for demand in demands:
        _check_gates(demand.load)
    seconds = _MARGIN * limits.seconds - JOB_SECONDS
    capacity = np.array([limits.executions, INSTRUCTIONS_PER_QUBIT, seconds, MAX_JOB_BROADCASTS])
    shot_costs = np.array([_set_cost(demand.load, 1, limits) for demand in demands])
    shots_per_job = _shots_per_job(demands, shot_costs, capacity, len(shots), limits)
    slices = ceil_div(len(shots), shots_per_job)
    edges = [len(shots) * part // slices for part in range(slices + 1)]
    jobs = []
    for start, stop in pairwise(edges):
        set_costs = shot_costs.copy()
        set_costs[:, _GROW_WITH_SHOTS] *= stop - start
        for ranges in _pack(demands, set_costs, capacity, limits):
            jobs.append(SamplerJobRecord(ranges, shots[start:stop]))
    return jobs


def in_turns(
    job: SamplerJobRecord, demands: Sequence[UnassignedSets], limits: JobLimits
) -> SamplerJobRecord:
    """`job` in several rounds, each of which has an equal share of every range."""
    held = {sets.circuit for sets in job.ranges}
    pubs = len({demand.template for demand in demands if demand.sets.circuit in held})
    if limits.timing is None or limits.circuits is not None or pubs < 2:
        return job
    seconds = qpu_seconds([job], demands, limits) - JOB_SECONDS
    rounds = int(np.clip(seconds / (pubs * _TURN_SECONDS), 1, _MOST_ROUNDS))
    ranges = []
    for turn in range(rounds):
        for circuit, start, stop in job.ranges:
            first, last = (start + (stop - start) * edge // rounds for edge in (turn, turn + 1))
            if last > first:
                ranges.append(ParameterSetRange(circuit, first, last))
    return SamplerJobRecord(ranges, job.shots)


def qpu_seconds(
    jobs: Sequence[SamplerJobRecord], demands: Sequence[UnassignedSets], limits: JobLimits
) -> float:
    """IBM's estimate: 2 s a job, and for each shot its length, reset and repetition delay."""
    each = {demand.sets.circuit: _set_cost(demand.load, 1, limits)[2] for demand in demands}
    return JOB_SECONDS * len(jobs) + sum(
        len(job.shots) * (stop - start) * each[circuit]
        for job in jobs
        for circuit, start, stop in job.ranges
    )


def _check_gates(load: CircuitLoad) -> None:
    """Raise ValueError if one circuit has more gates or broadcasts than IBM takes."""
    for kind, limit in _GATES_PER_CIRCUIT.items():
        if load.gates[kind] > limit:
            raise ValueError(
                f"A circuit has {load.gates[kind]} {kind} gates, and IBM takes {limit}. Shorten it."
            )
    if load.broadcasts > MAX_JOB_BROADCASTS:
        raise ValueError(
            f"A circuit's conditions need as much as {load.broadcasts:,.0f} broadcasts of one "
            f"measured bit, and IBM takes about {MAX_JOB_BROADCASTS:,} in a job. Test fewer bits."
        )


def _set_cost(load: CircuitLoad, shots: int, limits: JobLimits) -> tuple[float, ...]:
    """One set's executions, instructions on the busiest qubit, seconds and broadcasts."""
    if limits.timing is None:
        return shots, 0.0, 0.0, 0.0
    seconds = shots * (load.seconds + limits.timing.between_shots)
    return shots, _INIT + load.instructions, seconds, load.broadcasts


def _shots_per_job(
    demands: Sequence[UnassignedSets],
    shot_costs: Floats,
    capacity: Floats,
    shots: int,
    limits: JobLimits,
) -> int:
    """The most shots of a set that go in one job. `shot_costs` has a row for each demand."""
    largest = shot_costs.max(axis=0)
    if largest[_INSTRUCTIONS] > INSTRUCTIONS_PER_QUBIT:
        raise ValueError(
            f"A circuit needs {largest[_INSTRUCTIONS]:.3g} control instructions on one qubit, and "
            f"IBM takes {INSTRUCTIONS_PER_QUBIT:.3g}. Shorten it, or turn off decoupling and gate "
            "twirling."
        )

    def fitting(cost: Floats) -> int:
        return int(min(capacity[axis] / cost[axis] for axis in _GROW_WITH_SHOTS if cost[axis]))

    of_one = fitting(largest)
    if of_one < 1:
        least = np.ceil((JOB_SECONDS + largest[_SECONDS]) / _MARGIN)
        raise ValueError(
            f"No job fits in {limits.seconds:g} s: IBM charges about {JOB_SECONDS:g} s to start "
            f"one, and a shot takes {largest[_SECONDS]:.2g} s. Raise max_execution_time to "
            f"{least:.0f} or more, or shorten the circuit."
        )
    if of_one >= _FEW_SETS * shots:
        return shots
    of_all = fitting(np.array([d.sets.stop - d.sets.start for d in demands]) @ shot_costs)
    return min(shots, of_all if of_all >= _LEAST_SHOTS else of_one)


def _pack(
    demands: Sequence[UnassignedSets], costs: Floats, capacity: Floats, limits: JobLimits
) -> list[list[ParameterSetRange]]:
    """Fill each job in turn, family by family. `costs` is that of one set of each demand."""
    families = grouped(range(len(demands)), lambda index: demands[index].family)
    jobs: list[list[ParameterSetRange]] = [[]]
    room = capacity.copy()
    pubs = 0
    for family in families.values():
        left = {index: demands[index].sets.stop - demands[index].sets.start for index in family}
        while left:
            slots = None if limits.circuits is None else limits.circuits - pubs
            taken = _fill(_first_pubs(left, demands, slots), costs, room)
            pubs += len({demands[index].template for index in taken})
            for index, rows in taken.items():
                circuit, _, stop = demands[index].sets
                start = stop - left[index]
                jobs[-1].append(ParameterSetRange(circuit, start, start + rows))
                room -= rows * costs[index]
                left[index] -= rows
            if left := {index: rows for index, rows in left.items() if rows}:
                jobs.append([])
                room = capacity.copy()
                pubs = 0
    return [job for job in jobs if job]


def _first_pubs(
    left: dict[int, int], demands: Sequence[UnassignedSets], slots: int | None
) -> dict[int, int]:
    """The entries of `left` that share the first `slots` templates, equal templates together."""
    pubs = list(grouped(left, lambda index: demands[index].template).values())
    return {index: left[index] for pub in pubs[:slots] for index in pub}


def _fill(left: dict[int, int], costs: Floats, room: Floats) -> dict[int, int]:
    """How many sets of each demand go in `room`: equal shares, and then whatever still fits."""
    if not left:
        return {}
    room = room * (1 + 1e-12)  # A set that just fits must not be lost to rounding.
    need = np.array([*left.values()]) @ costs[[*left]]
    if (need <= room).all():
        return left
    share = max(0.0, float((room[need > 0] / need[need > 0]).min()))
    taken = {index: int(rows * share) for index, rows in left.items()}
    room = room - np.array([*taken.values()]) @ costs[[*taken]]
    for index, rows in left.items():
        if taken[index] < rows and (costs[index] <= room).all():
            taken[index] += 1
            room = room - costs[index]
    return {index: rows for index, rows in taken.items() if rows}
