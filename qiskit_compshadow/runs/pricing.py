"""Splits a plan into sampler jobs and prices them, without building its circuits.

A circuit is a state followed by a tail, so its load is the sum of theirs. Each state
is gone through once, however many circuits start with it, and each tail once for good.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..circuits.run_circuits import RunCircuit
from ..circuits.templates import TemplateBuilder
from ..common.caching import memoized
from ..common.grouping import grouped
from ..compression.tail import Tail
from ..execution.load import CircuitLoad, circuit_load
from ..execution.runner import DeviceTiming, JobLimits, all_parameters
from ..execution.splitting import (
    ParameterSetRange,
    SamplerJobRecord,
    UnassignedSets,
    in_turns,
    qpu_seconds,
    split_into_jobs,
)
from ..planning.auxiliary import PlainContents, TwirledContents
from ..planning.run_plan import RunPlan


class PricedJobs(NamedTuple):
    """Sampler jobs that have yet to be sent, and their QPU time if the limits have a timing."""

    jobs: list[SamplerJobRecord]
    qpu_seconds: float | None


class Pricer:
    """Prices plans on one device, and remembers the loads of the latest tails."""

    def __init__(self, templates: TemplateBuilder) -> None:
        self._templates = templates
        self._tail = memoized(self._tail_load, 2**14, lambda t, timing: (t, *timing[1:]))

    def price(self, plan: RunPlan, limits: JobLimits) -> PricedJobs:
        """Split `plan` into sampler jobs within `limits`, and predict their QPU time.

        Circuits that must run first get jobs of their own. Within a long job, calibrations and data
        are interleaved, so that drift reaches both alike.
        """
        demands = self._demands(plan, limits.timing)
        first = [demand for demand in demands if demand.sets.circuit in plan.first_stage]
        others = [demand for demand in demands if demand.sets.circuit not in plan.first_stage]
        shots = range(plan.shots)
        jobs = [*split_into_jobs(first, shots, limits), *split_into_jobs(others, shots, limits)]
        return _priced([in_turns(job, demands, limits) for job in jobs], demands, limits)

    def _demands(self, plan: RunPlan, timing: DeviceTiming | None) -> list[UnassignedSets]:
        """The parameter sets of each circuit, with the load of one: its time and instructions."""
        contents = [entry.role.contents(self._templates.device) for entry in plan.circuits]
        heads = _state_loads([c for c in contents if isinstance(c, TwirledContents)], timing)
        load_of = cache(lambda state, tail: heads[state] + self._tail(tail, timing))
        demands = []
        for index, (held, circuit) in enumerate(zip(contents, plan.circuits, strict=True)):
            sets = ParameterSetRange(index, 0, circuit.sets)
            if isinstance(held, PlainContents):
                its_one_binding = partial(np.zeros, (1, 1))
                load = circuit_load(held.circuit, timing, its_one_binding)
                demands.append(UnassignedSets(sets, family=held.qubits, template=index, load=load))
            else:
                template = held.state, held.tail
                load = CircuitLoad() if timing is None else load_of(*template)
                demands.append(UnassignedSets(sets, family=held.tail, template=template, load=load))
        return demands

    def _tail_load(self, tail: Tail, timing: DeviceTiming) -> CircuitLoad:
        circuit = self._templates.build([(None, tail)])[None, tail].circuit
        return circuit_load(circuit, timing, partial(np.zeros, (1, circuit.num_parameters)))


def _state_loads(
    contents: Sequence[TwirledContents], timing: DeviceTiming | None
) -> dict[object, CircuitLoad]:
    """What each of the user's circuits asks of the device. A calibration has the key None."""
    loads: dict[object, CircuitLoad] = {None: CircuitLoad()}
    for state, sharing in grouped(contents, lambda held: held.state).items():
        if state is not None:
            bindings = list({id(held.values): held.values for held in sharing}.values())
            twirled = timing._replace(twirled=True) if timing and state.twirl else timing
            loads[state] = circuit_load(state.circuit, twirled, partial(np.vstack, bindings))
    return loads


def price_again(
    missing: dict[SamplerJobRecord, bool], circuits: Sequence[RunCircuit], limits: JobLimits
) -> dict[SamplerJobRecord, PricedJobs]:
    """Split each job of a run anew, under today's limits. One that ran out of time is halved."""
    needed = {circuits[sets.circuit] for job in missing for sets in job.ranges}
    loads = {
        key: circuit_load(sharing[0].circuit, limits.timing, partial(all_parameters, sharing))
        for key, sharing in grouped(needed, lambda swept: id(swept.circuit)).items()
    }
    priced = {}
    for job, overran in missing.items():
        demands = []
        for sets in job.ranges:
            family = circuits[sets.circuit].family
            template = id(circuits[sets.circuit].circuit)
            demands.append(UnassignedSets(sets, family, template, loads[template]))
        middle = len(job.shots) // 2 if overran else 0
        halves = [shots for shots in (job.shots[:middle], job.shots[middle:]) if shots]
        jobs = [part for shots in halves for part in split_into_jobs(demands, shots, limits)]
        if len(jobs) == 1:  # It keeps its order, and so its tag, by which any process finds it.
            jobs = [SamplerJobRecord(job.ranges, job.shots)]
        priced[job] = _priced(jobs, demands, limits)
    return priced


def total_seconds(priced: dict[SamplerJobRecord, PricedJobs]) -> float:
    """The QPU time of all that `price_again` gives, or 0 if it is not known."""
    return sum(parts.qpu_seconds or 0.0 for parts in priced.values())


def _priced(
    jobs: list[SamplerJobRecord], demands: Sequence[UnassignedSets], limits: JobLimits
) -> PricedJobs:
    return PricedJobs(jobs, None if limits.timing is None else qpu_seconds(jobs, demands, limits))
