"""Splits a plan into sampler jobs and prices them, without building its circuits.

A circuit is a state followed by the tail of a forest, so its load is the sum of theirs. Each state
is gone through once, however many circuits start with it, and each tail once for good.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.caching import memoized
from ..compression.forest import Forest
from ..execution.interface import DeviceTiming, JobLimits
from ..execution.load import CircuitLoad, circuit_load
from ..execution.splitting import (
    ParameterSetRange,
    SamplerJobRecord,
    UnassignedSets,
    halved,
    qpu_seconds,
    split_into_jobs,
)
from ..inputs.states import NativeStateCircuit
from ..planning.preparation import PreparationErrorQubits
from ..planning.run_plan import RunPlan
from ..transpiler.preparation import repeated_readout
from ..transpiler.templates import TemplateBuilder
from ..transpiler.twirled import RunCircuit


class PricedJobs(NamedTuple):
    """Sampler jobs that have yet to be sent, and their QPU time if the limits have a timing."""

    jobs: list[SamplerJobRecord]
    qpu_seconds: float | None

    @property
    def parameter_sets(self) -> int:
        """Those that the device must load."""
        return sum(stop - start for job in self.jobs for _, start, stop in job.ranges)


class Pricer:
    """Prices plans on one device, and remembers the loads of the latest tails."""

    def __init__(self, templates: TemplateBuilder) -> None:
        self._templates = templates
        self._tail = memoized(
            self._tail_load, 2**14, key=lambda forest, pad, timing: (forest, pad, *timing[1:])
        )

    def price(self, plan: RunPlan, limits: JobLimits, pad: bool) -> PricedJobs:
        """The jobs of `plan`. Its circuits are numbered as `build_circuits` lists them."""
        circuits: list[tuple[NativeStateCircuit | None, Forest, int]] = [
            (None, forest, twirl.instances) for forest, twirl in plan.calibrations.items()
        ]
        circuits += [
            (m.sweep.state, m.setting.forest, len(m.sweep.values) * m.twirl.instances)
            for m in plan.measurements
        ]
        loads = {(state, forest): CircuitLoad() for state, forest, _ in circuits}
        if (timing := limits.timing) is not None:
            heads = _state_loads(plan, timing)
            loads = {(s, f): heads[s] + self._tail(f, pad, timing) for s, f in loads}
        demands = [
            UnassignedSets(ParameterSetRange(index, 0, sets), forest, state, loads[state, forest])
            for index, (state, forest, sets) in enumerate(circuits)
        ]
        if (own := plan.preparation) is not None and own.sets:
            load = CircuitLoad() if timing is None else self._readout(own.prepared, timing)
            sets = ParameterSetRange(len(demands), 0, own.sets)
            demands.append(UnassignedSets(sets, own.prepared, None, load))
        return _priced(split_into_jobs(demands, range(plan.shots), limits), demands, limits)

    def _readout(self, prepared: PreparationErrorQubits, timing: DeviceTiming) -> CircuitLoad:
        circuit = repeated_readout(prepared, self._templates.device.target).circuit
        return circuit_load(circuit, timing, partial(np.zeros, (1, 1)))

    def _tail_load(self, forest: Forest, pad: bool, timing: DeviceTiming) -> CircuitLoad:
        tail = self._templates.build([(None, forest)], pad)[None, forest].circuit
        return circuit_load(tail, timing, partial(np.zeros, (1, tail.num_parameters)))


def price_again(
    missing: dict[SamplerJobRecord, bool], circuits: Sequence[RunCircuit], limits: JobLimits
) -> dict[SamplerJobRecord, PricedJobs]:
    """Split each job of a run anew, under today's limits. One that ran out of time is halved."""
    sharing = defaultdict(list)
    for index in {sets.circuit for job in missing for sets in job.ranges}:
        sharing[id(circuits[index].circuit)].append(circuits[index])
    loads = {key: _whole_load(own, limits.timing) for key, own in sharing.items()}
    priced = {}
    for job, overran in missing.items():
        own = [circuits[sets.circuit] for sets in job.ranges]
        demands = [
            UnassignedSets(sets, swept.family, id(swept.circuit), loads[id(swept.circuit)])
            for sets, swept in zip(job.ranges, own, strict=True)
        ]
        jobs = (
            halved(job, demands, limits) if overran else split_into_jobs(demands, job.shots, limits)
        )
        priced[job] = _priced(jobs, demands, limits)
    return priced


def _priced(
    jobs: list[SamplerJobRecord], demands: Sequence[UnassignedSets], limits: JobLimits
) -> PricedJobs:
    return PricedJobs(jobs, None if limits.timing is None else qpu_seconds(jobs, demands, limits))


def _state_loads(
    plan: RunPlan, timing: DeviceTiming
) -> dict[NativeStateCircuit | None, CircuitLoad]:
    bindings = defaultdict(list)
    for sweep in dict.fromkeys(measurement.sweep for measurement in plan.measurements):
        bindings[sweep.state].append(sweep.values)
    loads: dict[NativeStateCircuit | None, CircuitLoad] = {None: CircuitLoad()}
    for state, values in bindings.items():
        loads[state] = circuit_load(state.circuit, timing, partial(np.vstack, values))
    return loads


def _whole_load(sharing: Sequence[RunCircuit], timing: DeviceTiming | None) -> CircuitLoad:
    if timing is None:
        return CircuitLoad()
    return circuit_load(
        sharing[0].circuit, timing, lambda: np.vstack([swept.parameters() for swept in sharing])
    )
