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
    """Submit each part that has not been sent. A retry first replaces those that are missing."""
    stage = first_stage_of(job)
    with carrying_job(job, runner.remote):
        if stage.pending:
            send_unsent(job, runner, rng, replacements, stage.circuits())
            finish_first_stage(job)
            replacements = replacements and {}
        send_unsent(job, runner, rng, replacements)
