"""Sends a run. That takes two stages if its noise scaler needs some measurements first."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..execution.runner import Runner
from ..execution.splitting import SamplerJobRecord
from .job import CompShadowJob, carrying_job, finish_first_stage, first_stage_of, send_unsent


def send_run(
    job: CompShadowJob,
    runner: Runner,
    rng: np.random.Generator,
    replacements: Mapping[SamplerJobRecord, Sequence[SamplerJobRecord]] | None = None,
) -> None:
    """Submit each sampler job of a run that has not been sent.

    Under PEA and PEC the data circuits depend on the learned noise. The noise-learning circuits
    then go first, and this waits for their results before it finishes and sends the rest.

    Args:
        job: The run, whose record is changed in place.
        runner: Sends the sampler jobs.
        rng: Seeds a local simulation.
        replacements: In a retry, the new sampler jobs that take the place of each one that has no
            data. None for a first attempt.
    """
    stage = first_stage_of(job)
    with carrying_job(job, runner.remote):
        if stage.pending:
            send_unsent(job, runner, rng, replacements, stage.circuits())
            finish_first_stage(job)
            # The replacements are made. An empty mapping still marks a retry, and None stays None.
            replacements = replacements and {}
        send_unsent(job, runner, rng, replacements)
