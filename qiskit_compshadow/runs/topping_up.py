"""Takes more shots for a run whose stds have come out above the precision that it promised.

A first run is planned as if an observable's terms were uncorrelated. If they move together, it
falls short. The same parameter sets then get more shots, as further sampler jobs of the same run,
so the values are weighed, saved and retried just as they would have been.

A pub is promised its precision if the user expects that to be the std of each whole value. A
contribution is one data circuit's part in a pub's values. A variant is a copy of the circuits at
one level of gate noise, as for extrapolation.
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
from .guards import price_of
from .job import CompShadowJob, record_of, send_more
from .pricing import price_again, total_seconds
from .size_limits import MAX_SHOTS
from .spending import Expense, Ledger, OverCapError


@dataclass(frozen=True)
class TopUp:
    """The means to send more of one run.

    Attributes:
        runner: The one that sent it.
        priced_limits: The job limits by which its QPU time is counted.
        options: Their `max_overhead` and their caps on QPU time bound what may be added.
        rng: The run's.
        ledger: Counts what is added.
    """

    runner: Runner
    priced_limits: JobLimits
    options: CompShadowOptions
    rng: np.random.Generator
    ledger: Ledger

    def __call__(self, job: CompShadowJob, results: ResultBuilder) -> bool:
        """Send the further shots that the precision needs, and say whether any were sent.

        None are sent if no pub falls short, or if the shots would pass `max_overhead`,
        a cap on QPU time or the limit on the size of a run.

        Args:
            job: The run, whose record gains the new sampler jobs.
            results: The estimates from the shots so far.
        """
        record = record_of(job)
        growth, circuits = _shortfall(record, results, self.options.max_overhead)
        if not circuits:
            return False
        ranges = [ParameterSetRange(i, 0, record.circuits[i].parameter_sets) for i in circuits]
        extra_job = SamplerJobRecord(ranges, range(record.shots, math.ceil(growth * record.shots)))
        if not self._affordable(record, extra_job):
            return False
        [priced_jobs] = price_again(
            {extra_job: False}, record.circuits, self.runner.limits()
        ).values()
        seconds = price_of({extra_job: False}, record.circuits, self.priced_limits, self.options)
        expense = Expense(priced_jobs.jobs, seconds, is_new_run=False)
        try:
            with self.ledger.spending(expense, self.options.max_total_qpu_seconds):
                return send_more(job, priced_jobs.jobs, self.runner, self.rng)
        except OverCapError:
            return False

    def _affordable(self, record: RunRecord, more: SamplerJobRecord) -> bool:
        """Whether the run, with `more` added, keeps to `MAX_SHOTS` and `max_qpu_seconds`."""
        jobs = [*record.sampler_jobs, more]
        if sum(len(job.shots) * job.parameter_sets for job in jobs) > MAX_SHOTS:
            return False
        if self.options.max_qpu_seconds is None:
            return True
        priced = price_again(dict.fromkeys(jobs, False), record.circuits, self.priced_limits)
        return total_seconds(priced) <= self.options.max_qpu_seconds


def _shortfall(record: RunRecord, results: ResultBuilder, cap: float) -> tuple[float, list[int]]:
    """Work out how many times its shots a run needs to meet its precisions, and in which circuits.

    Let f be the share of a value's variance that comes from stored calibrations, which get no more
    shots. With g times the shots, the variance shrinks to f + (1 - f) / g of what it is. It must
    come down to a = (precision / std)^2 of that, so g = (1 - f) / (a - f).

    Args:
        record: The run.
        results: The estimates from the shots so far.
        cap: The largest g allowed. A pub is left out whole if any of its values needs more, or
            cannot be helped by any g.

    Returns:
        The largest g of any value that falls short, and the sorted indices of the circuits that
        those values draw on, with the calibrations that the run takes for them. If there is nothing
        to add, 1.0 and no circuits.
    """
    recipe = record.recipe
    growth = 1.0
    circuits = set[int]()
    calibration_circuits = recipe.new_circuits()
    for index, pub in enumerate(recipe.pubs):
        if not pub.promised:
            continue
        stds = results.stds(index, of_shots_alone=True)
        falls_short = stds > PRECISION_SLACK * pub.precision
        if not falls_short.any():
            continue
        allowed_share = (pub.precision / stds[falls_short]) ** 2
        reused_share = _reused_share(record, results, index).reshape(-1, pub.copy_count)
        fixed_share = reused_share.mean(axis=1)[falls_short]
        # This is g > cap, in a form that is also true where a <= f.
        if (allowed_share - fixed_share < (1 - fixed_share) / cap).any():
            continue
        growth_by_value = (1 - fixed_share) / (allowed_share - fixed_share)
        growth = max(growth, float(growth_by_value.max()))
        for contribution in pub.contributions:
            if falls_short[contribution.result_indices // pub.copy_count].any():
                circuits.add(contribution.circuit)
                circuits.update(
                    calibration_circuits[source]
                    for source in recipe.sources(contribution)
                    if source in calibration_circuits
                )
    return growth, sorted(circuits)


def _reused_share(record: RunRecord, results: ResultBuilder, index: int) -> np.ndarray:
    """For each flattened value of pub `index`, the share of its variance from stored calibrations.

    A top-up cannot add shots to a stored calibration. The share is that of the least noisy variant.
    """
    recipe = record.recipe
    estimates = results.estimates.parts(index)
    pub = recipe.pubs[index]
    reused_variance = np.zeros(estimates.values.shape)
    for source in estimates.calibrations.keys() - recipe.new_circuits().keys():
        noise = estimates.calibrations[source]
        reused_variance[noise.result_indices, noise.variants] += noise.variance
    return (reused_variance / np.maximum(estimates.variance, TINY))[:, pub.least_noisy_variant]
