"""What a plan predicts of each value's error.

A task is some observables of one pub, at one level of gate noise. Gate mitigation makes a value
from several tasks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import TINY, Floats
from ..inputs.pubs import ParsedPub
from .run_plan import RunPlan


class PredictedErrors(NamedTuple):
    """The errors of one pub's values. Each array has the pub's shape.

    Attributes:
        shot_stds: From the shots of the data, and of all that corrects it.
        model_errors: What the stds will allow for gate noise that the method may leave.
        noise_left: The share of the gate noise that stays in a value, and is not in its std.
    """

    shot_stds: Floats
    model_errors: Floats
    noise_left: Floats

    @property
    def stds(self) -> Floats:
        """The predicted std of each value."""
        return np.asarray(np.hypot(self.shot_stds, self.model_errors))

    @property
    def copy_weights(self) -> Floats:
        """The weights of a mean along the last axis, by the inverses of the variances."""
        stds = self.stds + TINY
        precisions = (stds.min(axis=-1, keepdims=True) / stds) ** 2
        return precisions / precisions.sum(axis=-1, keepdims=True)

    def mean_of_copies(self) -> "PredictedErrors":
        """The errors of that mean. The copies have shot noise of their own, and share the rest."""
        weights = self.copy_weights
        return PredictedErrors(
            shot_stds=np.asarray(np.hypot.reduce(weights * self.shot_stds, axis=-1)),
            model_errors=np.asarray((weights * self.model_errors).sum(axis=-1)),
            noise_left=np.asarray((weights * self.noise_left).sum(axis=-1)),
        )


def predicted_errors(pubs: Sequence[ParsedPub], plan: RunPlan) -> list[PredictedErrors]:
    """The predicted errors of each pub.

    Each task's stds are scaled by its weight in the final values. The tasks of a value are
    independent, so their stds add in squares. A model's error counts once for each value.
    """
    errors = [PredictedErrors(*(np.zeros(pub.constants.shape) for _ in range(3))) for pub in pubs]
    for planned in plan.tasks:
        task = planned.task
        where = task.result_indices
        shot_stds, model_errors, noise_left = (each.reshape(-1) for each in errors[task.pub])
        stds = task.share * task.cost.sensitivity * plan.predicted_stds(planned)
        shot_stds[where] = np.hypot(shot_stds[where], stds)
        if task.reference is None:
            model_errors[where] = task.cost.model_errors
            noise_left[where] = task.cost.noise_left
    return errors
