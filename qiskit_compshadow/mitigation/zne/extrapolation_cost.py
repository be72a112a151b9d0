"""Predicts what extrapolation costs: the shots at each noise factor, and the curve's own error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.arrays import TINY, Floats, by_entry, row_maxima, with_entries
from ...gate_noise.decay import weights_at_zero
from ...gate_noise.model_error import DecayPrior, expected_model_error
from ...inputs.tasks import MitigationCost, ObservableSweep
from ...options import CompShadowOptions

_LEAST_LEVERAGE = 0.25
"""Beside the largest. A noise factor that counts little in the value still tests the fit."""
_SHARE_OF_CURVE_ERROR = 0.5
"""Shot noise of this share of the curve's error adds an eighth to the std at most, as it is planned
for the least favourable state. No shots are spent to bring it lower."""
_NOTICEABLE_CAP = 0.7
"""A cap is worth a warning if it leaves less of the shots. The std then rises by a fifth."""


def with_extrapolation_costs(
    variants: Sequence[ObservableSweep], factors: Sequence[float], options: CompShadowOptions
) -> list[ObservableSweep]:
    """The variants of one task, each with its cost. `factors` has the noise factor of each."""
    leverages = _leverages(variants, factors, options)
    efforts, capped = _efforts(leverages, factors, options)
    curve_errors, least_precision = _curve_errors(variants[0], factors, options)
    costs = [
        MitigationCost(
            effort=float(efforts[variant]),
            leverage=leverages[:, variant],
            capped=capped,
            model_errors=curve_errors,
            least_precision=least_precision,
        )
        for variant in range(len(factors))
    ]
    return [replace(sweep, cost=costs[sweep.variant]) for sweep in variants]


def _leverages(
    variants: Sequence[ObservableSweep], factors: Sequence[float], options: CompShadowOptions
) -> Floats:
    """Shape (observables, factors): the factor from a plain std there to the result's std."""
    first = variants[0]
    rates = np.zeros(first.weights.shape[0]) if first.decay is None else first.decay.rates
    leverages = np.abs(weights_at_zero(factors, options.resilience.zne.models[0], rates))
    of_scaler = {sweep.variant: sweep.cost.leverage for sweep in variants}
    for variant, leverage in of_scaler.items():
        leverages[:, variant] *= leverage
    return leverages


def _efforts(
    leverages: Floats, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats, bool]:
    """The sampling overhead at each factor, and whether `max_overhead` has cut it noticeably.

    With the sensitivities s_f and the overheads n_f, a variance is multiplied by sum_f s_f^2 / n_f.
    By Neyman's rule that is least for n_f in proportion to s_f, here of the hardest observable.
    """
    hardest = leverages[leverages.sum(axis=1).argmax()]
    shares = np.maximum(hardest, _LEAST_LEVERAGE * hardest.max()) + TINY
    efforts = shares * (leverages**2 / shares).sum(axis=1).max()
    noiseless = weights_at_zero(factors, options.resilience.zne.models[0], np.zeros(1))
    allowed = options.max_overhead * np.abs(noiseless).sum() ** 2 / efforts.sum()
    return efforts * min(allowed, 1), bool(allowed < _NOTICEABLE_CAP)


def _curve_errors(
    sweep: ObservableSweep, factors: Sequence[float], options: CompShadowOptions
) -> tuple[Floats | float, float]:
    """What each std will allow for the choice of curve, and the finest precision worth shots."""
    if (decay := sweep.decay) is None:
        return 0.0, 0.0
    weights = sweep.weights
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
