"""Predicts what extrapolation costs: the shots at each noise factor, and the curve's own error.

A task is some observables of one pub, and a variant is a copy of it at one noise factor. A plain
std is the one that a variant's shots would give with no gate mitigation. A sensitivity is the
factor from that to the std of the extrapolated value. A sampling overhead is a factor on the shots.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.arrays import TINY, Floats, by_entry, row_maxima, with_entries
from ...gate_noise.decay import weights_at_zero
from ...gate_noise.model_error import DecayPrior, expected_model_error
from ...inputs.tasks import EstimationTask, MitigationCost
from ...options import CompShadowOptions

_LEAST_SENSITIVITY = 0.25
"""Beside the largest. A noise factor that counts little in the value still tests the fit."""
_SHARE_OF_CURVE_ERROR = 0.5
"""Shot noise of this share of the curve's error adds an eighth to the std at most, as it is planned
for the least favourable state. No shots are spent to bring it lower."""
_NOTICEABLE_CAP = 0.7
"""A cap is worth a warning if it leaves less of the shots. The std then rises by a fifth."""


def with_extrapolation_costs(
    variants: Sequence[EstimationTask], factors: Sequence[float], options: CompShadowOptions
) -> list[EstimationTask]:
    """The variants of one task, each with its `cost` set to what extrapolation needs of it.

    A variant's `variant` is the index of its noise factor in `factors`. The costs are predicted for
    the first extrapolator in the options.
    """
    sensitivities = _sensitivities(variants, factors, options)
    sampling_overheads, capped = _sampling_overheads(sensitivities, factors, options)
    curve_errors, least_precision = _curve_errors(variants[0], factors, options)
    costs = [
        MitigationCost(
            sampling_overhead=float(sampling_overheads[variant]),
            sensitivity=sensitivities[:, variant],
            capped=capped,
            model_errors=curve_errors,
            least_precision=least_precision,
        )
        for variant in range(len(factors))
    ]
    return [replace(task, cost=costs[task.variant]) for task in variants]


def _sensitivities(
    variants: Sequence[EstimationTask], factors: Sequence[float], options: CompShadowOptions
) -> Floats:
    """Shape (observables, factors): the factor from a variant's plain std to the result's std.

    It is the size of the variant's weight in the fit, times the sensitivity that the noise scaler
    has already given the variant.
    """
    first_variant = variants[0]
    rates = (
        np.zeros(first_variant.weights.shape[0])
        if first_variant.decay is None
        else first_variant.decay.rates
    )
    sensitivities = np.abs(weights_at_zero(factors, options.resilience.zne.models[0], rates))
    scaler_sensitivities = {task.variant: task.cost.sensitivity for task in variants}
    for variant, sensitivity in scaler_sensitivities.items():
        sensitivities[:, variant] *= sensitivity
    return sensitivities


def _sampling_overheads(
    sensitivities: Floats, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats, bool]:
    """The sampling overhead at each factor, and whether `max_overhead` has cut it noticeably.

    With the sensitivities s_f and the overheads n_f, a variance is multiplied by sum_f s_f^2 / n_f.
    By Neyman's rule that is least for n_f in proportion to s_f, here of the hardest observable. The
    overheads are scaled so that the largest such sum is 1. Their total is then limited to
    `max_overhead` times what the same fit would need if nothing decayed.
    """
    hardest_sensitivities = sensitivities[sensitivities.sum(axis=1).argmax()]
    shares = (
        np.maximum(hardest_sensitivities, _LEAST_SENSITIVITY * hardest_sensitivities.max()) + TINY
    )
    sampling_overheads = shares * (sensitivities**2 / shares).sum(axis=1).max()
    noiseless_weights = weights_at_zero(factors, options.resilience.zne.models[0], np.zeros(1))
    allowed_share = (
        options.max_overhead * np.abs(noiseless_weights).sum() ** 2 / sampling_overheads.sum()
    )
    return sampling_overheads * min(allowed_share, 1), bool(allowed_share < _NOTICEABLE_CAP)


def _curve_errors(
    task: EstimationTask, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats | float, float]:
    """Predict the error that comes from fitting the wrong curve, which no shots reduce.

    Returns:
        That error for each of the task's observables, in the user's units, and the finest precision
        that is worth any shots. Both are 0 if the task has no predicted decay, and the precision is
        0 if the device's errors are unknown.
    """
    if (decay := task.decay) is None:
        return 0.0, 0.0
    weights = task.weights
    largest_coefficients = row_maxima(weights) + TINY
    relative_sizes = with_entries(
        weights, abs(weights.data) / by_entry(weights, largest_coefficients)
    )
    norms = np.sqrt((relative_sizes**2).sum(axis=1))
    # Terms may add up with any signs, or as in a ground state, all with the same.
    amplitudes = decay.sizes * np.sqrt(norms * relative_sizes.sum(axis=1))
    rates = decay.rates if decay.known else np.full(len(norms), np.nan)
    prior = DecayPrior(rates, decay.spreads, decay.sizes, norms)
    slopes = weights_at_zero(factors, options.resilience.zne.models[0], np.nan_to_num(rates))
    relative_errors = expected_model_error(prior, np.array(factors), slopes, amplitudes)
    errors = relative_errors * largest_coefficients
    if not decay.known:  # With no errors reported, a guess must not hold shots back.
        return errors, 0.0
    of_whole_observables = options.precision_scope == "observable"
    as_precisions = errors if of_whole_observables else relative_errors / (norms + TINY)
    return errors, _SHARE_OF_CURVE_ERROR * float(as_precisions[norms > 0].min())
