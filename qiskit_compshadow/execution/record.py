"""The state of a run: what was to be sent, what was sent, and what has come back."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimation.recipe import Recipe
from ..estimation.samples import Bytes, Samples
from .program import Program


@dataclass
class Part:
    """One sampler job.

    Attributes:
        job_id: None until it is sent.
        bits: Those of each of its pieces, once they have come back.
    """

    job_id: str | None = None
    bits: list[Bytes] | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """All that is needed to finish a run, in this process or another.

    Attributes:
        run_id: The name of the run.
        backend: The name of its device.
        sampler_options: Those of every part, so that a part sent again matches the rest.
        program: What is sent.
        recipe: How it is read.
        parts: One for each of the program's jobs.
    """

    run_id: str
    backend: str
    sampler_options: dict[str, Any]
    program: Program
    recipe: Recipe
    parts: list[Part]

    def samples(self) -> list[Samples]:
        """Join the bits of the parts, all of which are back, block by block."""
        pieces = defaultdict(list)
        for job, part in zip(self.program.jobs, self.parts, strict=True):
            for piece, bits in zip(job, part.bits or (), strict=True):
                pieces[piece.block].append(bits)
        return [
            block.samples(np.concatenate(pieces[index]))
            for index, block in enumerate(self.program.blocks)
        ]
