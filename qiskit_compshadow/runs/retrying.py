"""Sends again the parts of a run that have no data.

A part is one of the run's sampler jobs.
"""

import numpy as np

from ..options import CompShadowOptions
from .estimator_memory import EstimatorMemory
from .guards import price_of, review_cost
from .job import CompShadowJob, missing_parts, record_of
from .pricing import price_again, total_seconds
from .sending import send_run
from .spending import Expense


def retry_run(
    job: CompShadowJob,
    options: CompShadowOptions,
    memory: EstimatorMemory,
    rng: np.random.Generator,
) -> None:
    """Send again the parts of `job` that have no data, and update `job` in place.

    The parts keep the circuits and the sampler options of the first attempt. They are split and
    priced anew, under the estimator's present limits on time.

    Args:
        job: The run to complete.
        options: The present options. Only `max_execution_time`, the caps on QPU time and `progress`
            are read.
        memory: Has the way to the backend.
        rng: Seeds a local simulation.

    Raises:
        ValueError: If the device would refuse the circuits, or the retry passes a limit on time.
        IncompleteJobError: If a part cannot be looked up or sent.
    """
    record = record_of(job)
    sampler_options = dict(record.sampler_options)
    if options.max_execution_time is not None:
        sampler_options["max_execution_time"] = options.max_execution_time
    runner = memory.destination.runner(sampler_options, options.progress)
    limits = runner.limits()
    parts_to_send = missing_parts(job, runner)
    circuit_indices = sorted({sets.circuit for part in parts_to_send for sets in part.ranges})
    runner.check([record.circuits[index] for index in circuit_indices])
    priced_parts = price_again(parts_to_send, record.circuits, limits)
    if limits.timing is not None and not record.dry_run:
        review = review_cost(total_seconds(priced_parts), limits, options, record.backend)
        review.raise_refusal()
        review.issue_warnings()
    replacements = {part: split.jobs for part, split in priced_parts.items()}
    paid_parts = [] if record.dry_run else [new for each in replacements.values() for new in each]
    priced_limits = memory.destination.priced_limits(runner, sampler_options)
    seconds = price_of(parts_to_send, record.circuits, priced_limits, options)
    expense = Expense(paid_parts, seconds, is_new_run=False)
    with memory.ledger.spending(expense, options.max_total_qpu_seconds):
        send_run(job, runner, rng, replacements)
