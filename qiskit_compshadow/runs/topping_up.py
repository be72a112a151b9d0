"""Takes more shots for a run whose stds have come out above the precision that it promised.

A first run is planned as if an observable's terms were uncorrelated. If they move together, it
falls short. The same parameter sets then get more shots, as further sampler jobs of the same run,
so the values are weighed, saved and retried just as they would have been.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import TINY
from ..estimation.record import RunRecord
from ..estimation.results import PRECISION_SLACK, ResultBuilder
from ..execution.runner import JobLimits, Runner
from ..execution.splitting import ParameterSetRange, SamplerJobRecord
from ..options import CompShadowOptions
from .job import CompShadowJob, record_of, send_more
from .pricing import price_again, total_seconds
from .size_limits import MAX_SHOTS


@dataclass(frozen=True)
class TopUp:
    """The means to send more of one run.

    Attributes:
        runner: The one that sent it.
        priced_limits: The job limits by which its QPU time is counted.
        options: Their `max_overhead` and `max_qpu_seconds` bound what may be added.
        rng: The run's.
    """

    runner: Runner
    priced_limits: JobLimits
    options: CompShadowOptions
    rng: np.random.Generator

    def __call__(self, job: CompShadowJob, results: ResultBuilder) -> bool:
        """Send what the precision needs, if that is possible and allowed. Say whether it was."""
        record = record_of(job)
        growth, circuits = _shortfall(record, results, self.options.max_overhead)
        if not circuits:
            return False
        ranges = [ParameterSetRange(i, 0, record.circuits[i].parameter_sets) for i in circuits]
        more = SamplerJobRecord(ranges, range(record.shots, math.ceil(growth * record.shots)))
        if not self._affordable(record, more):
            return False
        [priced] = price_again({more: False}, record.circuits, self.runner.limits()).values()
        return send_more(job, priced.jobs, self.runner, self.rng)

    def _affordable(self, record: RunRecord, more: SamplerJobRecord) -> bool:
        jobs = [*record.sampler_jobs, more]
        if sum(len(job.shots) * job.parameter_sets for job in jobs) > MAX_SHOTS:
            return False
        if self.options.max_qpu_seconds is None:
            return True
        priced = price_again(dict.fromkeys(jobs, False), record.circuits, self.priced_limits)
        return total_seconds(priced) <= self.options.max_qpu_seconds


def _shortfall(record: RunRecord, results: ResultBuilder, cap: float) -> tuple[float, list[int]]:
    """The factor on the shots that meets each precision within `cap`, and the circuits to grow."""
    recipe = record.recipe
    growth = 1.0
    circuits = set[int]()
    taken = recipe.new_circuits()
    for index, pub in enumerate(recipe.pubs):
        if not pub.promised:
            continue
        stds = results.stds(index, of_shots_alone=True)
        short = stds > PRECISION_SLACK * pub.precision
        if not short.any():
            continue
        allowed = (pub.precision / stds[short]) ** 2
        fixed = _reused_share(record, results, index)[short]
        if (allowed - fixed < (1 - fixed) / cap).any():
            continue
        growth = max(growth, float(((1 - fixed) / (allowed - fixed)).max()))
        for part in pub.contributions:
            if short[part.result_indices].any():
                circuits.add(part.circuit)
                circuits.update(taken[source] for source in recipe.sources(part) if source in taken)
    return growth, sorted(circuits)


def _reused_share(record: RunRecord, results: ResultBuilder, index: int) -> np.ndarray:
    """The share of each value's variance that is from stored calibrations, which cannot grow."""
    recipe = record.recipe
    parts = results.estimates.parts(index)
    pub = recipe.pubs[index]
    variance = np.zeros(parts.values.shape)
    for source in parts.calibrations.keys() - recipe.new_circuits().keys():
        noise = parts.calibrations[source]
        variance[noise.result_indices, noise.variants] += noise.variance
    return (variance / np.maximum(parts.variance, TINY))[:, pub.least_noisy_variant]
