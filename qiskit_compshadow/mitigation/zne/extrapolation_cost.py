"""Predicts what extrapolation costs: the shots at each noise factor, and the curve's own error."""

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
    """The variants of one task, each with its cost. `factors` has the noise factor of each."""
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
    """Shape (observables, factors): the factor from a plain std there to the result's std."""
    first = variants[0]
    rates = np.zeros(first.weights.shape[0]) if first.decay is None else first.decay.rates
    sensitivities = np.abs(weights_at_zero(factors, options.resilience.zne.models[0], rates))
    of_scaler = {task.variant: task.cost.sensitivity for task in variants}
    for variant, sensitivity in of_scaler.items():
        sensitivities[:, variant] *= sensitivity
    return sensitivities


def _sampling_overheads(
    sensitivities: Floats, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats, bool]:
    """The sampling overhead at each factor, and whether `max_overhead` has cut it noticeably.

    With the sensitivities s_f and the overheads n_f, a variance is multiplied by sum_f s_f^2 / n_f.
    By Neyman's rule that is least for n_f in proportion to s_f, here of the hardest observable.
    """
    hardest = sensitivities[sensitivities.sum(axis=1).argmax()]
    shares = np.maximum(hardest, _LEAST_SENSITIVITY * hardest.max()) + TINY
    sampling_overheads = shares * (sensitivities**2 / shares).sum(axis=1).max()
    noiseless = weights_at_zero(factors, options.resilience.zne.models[0], np.zeros(1))
    allowed = options.max_overhead * np.abs(noiseless).sum() ** 2 / sampling_overheads.sum()
    return sampling_overheads * min(allowed, 1), bool(allowed < _NOTICEABLE_CAP)


def _curve_errors(
    task: EstimationTask, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats | float, float]:
    """What each std will allow for the choice of curve, and the finest precision worth shots."""
    if (decay := task.decay) is None:
        return 0.0, 0.0
    weights = task.weights
    largest = row_maxima(weights) + TINY
    relative = with_entries(weights, abs(weights.data) / by_entry(weights, largest))
    norms = np.sqrt((relative**2).sum(axis=1))
    # Terms may add up with any signs, or as in a ground state, all with the same.
    amplitudes = decay.sizes * np.sqrt(norms * relative.sum(axis=1))
    rates = decay.rates if decay.known else np.full(len(norms), np.nan)
    prior = DecayPrior(rates, decay.spreads, decay.sizes, norms)
    slopes = weights_at_zero(factors, options.resilience.zne.models[0], np.nan_to_num(rates))
    relative_errors = expected_model_error(prior, np.array(factors), slopes, amplitudes)
    errors = relative_errors * largest
    if not decay.known:  # With no errors reported, a guess must not hold shots back.
        return errors, 0.0
    of_whole_observables = options.precision_scope == "observable"
    as_precisions = errors if of_whole_observables else relative_errors / (norms + TINY)
    return errors, _SHARE_OF_CURVE_ERROR * float(as_precisions[norms > 0].min())
