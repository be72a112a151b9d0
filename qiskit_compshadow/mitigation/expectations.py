"""Rough sizes of a task's values and errors, by which a method makes its choices before a plan.

A task is some observables of one pub, at some bindings. Each array has an entry for each of its
observables. A sampling overhead is the factor by which gate mitigation multiplies the shots that a
precision needs.
"""

import math

import numpy as np

from ..common.arrays import TINY, Floats, by_entry, row_maxima, with_entries
from ..gate_noise.decay import Decay
from ..gate_noise.decay_curves import UNKNOWN_RATE, DecayPrior
from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions
from ..planning.requests import target_precision


def coefficient_norms(task: EstimationTask) -> Floats:
    """The root of the sum of each observable's squared coefficients."""
    largest = row_maxima(task.weights) + TINY  # It keeps the squares within a float's range.
    relative = with_entries(task.weights, task.weights.data / by_entry(task.weights, largest))
    return largest * np.sqrt((relative**2).sum(axis=1))


def decay_prior(task: EstimationTask) -> DecayPrior:
    """The task's predicted decay, for observables that are divided by their coefficients' norms."""
    decay = predicted_decay(task)
    rates = decay.rates if decay.known else np.full(len(decay.rates), np.nan)
    return DecayPrior(rates, decay.spreads, decay.sizes, norms=np.ones(len(rates)))


def typical_values(task: EstimationTask) -> Floats:
    """The expected size of each ideal value, less the identity, over its coefficients' norm.

    Terms may add up with any signs, or as in a ground state, all with the same. This is the
    geometric mean of the two.
    """
    with_same_signs = abs(task.weights).sum(axis=1) / (coefficient_norms(task) + TINY)
    return predicted_decay(task).sizes * np.sqrt(with_same_signs)


def likely_rates(task: EstimationTask) -> Floats:
    """The predicted rate of each observable's decay, or a guess if no errors are reported."""
    decay = predicted_decay(task)
    return decay.rates if decay.known else np.full(len(decay.rates), UNKNOWN_RATE)


def typical_losses(task: EstimationTask) -> Floats:
    """About how much gate noise takes from each value, in the user's units."""
    return -np.expm1(-likely_rates(task)) * typical_values(task) * coefficient_norms(task)


def targets_of(task: EstimationTask, options: CompShadowOptions) -> Floats:
    """The std that the task's precision asks of each observable, in the user's units."""
    norms = coefficient_norms(task)
    units = np.ones(len(norms)) if options.precision_scope == "observable" else norms
    return target_precision(task.precision, options) * units


def final_shot_stds(
    task: EstimationTask, sampling_overhead: float, variants: int, options: CompShadowOptions
) -> Floats:
    """About the shot noise of each observable after gate mitigation, in the user's units.

    If the task has copies side by side, it is that of their mean.

    Args:
        task: The task, before or after it is scaled.
        sampling_overhead: That of all its variants together.
        variants: How many it has.
        options: Say whether the shots follow from a precision, or are fixed.
    """
    sampling_overhead /= task.state.copies
    if task.budget_stds is not None:
        return task.budget_stds * math.sqrt(sampling_overhead)
    if task.precision is None and options.default_shots:
        by_default_shots = target_precision(None, options) * coefficient_norms(task)
        return by_default_shots * math.sqrt(sampling_overhead / variants)
    return targets_of(task, options) / math.sqrt(task.state.copies)


def predicted_decay(task: EstimationTask) -> Decay:
    """The task's decay. ValueError if its scaler has predicted none."""
    if task.decay is None:
        raise ValueError("The noise scaler has predicted no decay, and the method needs one.")
    return task.decay
