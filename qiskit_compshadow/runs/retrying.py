"""Sends again the parts of a run that have no data."""

import numpy as np

from ..options import CompShadowOptions
from .estimator_memory import EstimatorMemory
from .guards import review_cost
from .job import CompShadowJob, missing_parts, record_of
from .pricing import price_again, total_seconds
from .sending import send_run


def retry_run(
    job: CompShadowJob,
    options: CompShadowOptions,
    memory: EstimatorMemory,
    rng: np.random.Generator,
) -> None:
    """Send what `job` lacks, with its own circuits and options but under today's time limits."""
    record = record_of(job)
    sampler_options = dict(record.sampler_options)
    if options.max_execution_time is not None:
        sampler_options["max_execution_time"] = options.max_execution_time
    runner = memory.destination.runner(sampler_options, options.progress)
    limits = runner.limits()
    missing = missing_parts(job, runner)
    needed = sorted({sets.circuit for part in missing for sets in part.ranges})
    runner.check([record.circuits[index] for index in needed])
    priced = price_again(missing, record.circuits, limits)
    if limits.timing is not None and not record.dry_run:
        review = review_cost(total_seconds(priced), limits, options, record.backend)
        review.raise_refusal()
        review.issue_warnings()
    send_run(job, runner, rng, {part: split.jobs for part, split in priced.items()})
