"""Extrapolates values to zero noise, and judges whether the data supports the fit.

Each model is fitted by least squares, with the covariance that a shared calibration gives the
values. A fit is usable if it is determined and its value is one that the observable can have. The
first usable model that also passes a chi-squared test is taken. If none passes, the usable one that
comes closest is taken, and failing that the value at the least noise. Both of those get a warning.

Where the data alone cannot fix an exponential's rate, the predicted decay helps it. And each
model's error bar at zero noise has what `model_error.py` allows for its being the wrong curve.

A noise factor is the multiple of its own gate noise at which a circuit is run. A mixture reaches
one factor as a weighted mean over several circuits. `whiten` has a matrix for each value that makes
the errors of its data independent, with a variance of 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...common.arrays import Floats
from ...estimation.variance_allowances import SIGMAS
from ...gate_noise.decay import LARGEST_RATE
from ...gate_noise.model_error import DecayPrior, PlausibleCurves, plausible_curves
from .curves import (
    FittedModel,
    Mixtures,
    NoiseDesign,
    fit_exponentials,
    fit_model,
    misfit,
    pseudo_inverse,
    whitening,
)

_FALSE_ALARM = 1e-3
"""How often a true model may be rejected for any value of a pub."""

_WELL_FIXED = 5
"""An amplitude of so many stds fixes its rate well enough for a first-order error bar."""

_DRAWN_POINTS = 17
"""Enough for a curve to look smooth."""

_LOST_STD = 1 / 3
_LOST_GROWTH = 3
"""A signal is lost if its std is this share of its coefficients, and this many times the data's."""


class ExtrapolationOutcome(NamedTuple):
    """The outcome for each of some values.

    Attributes:
        at_zero: The chosen model of each value, at zero noise.
        chosen: Its name.
        doubtful: Whether the data supports no model.
        lost: Whether the noise has left too little of the signal.
        curves: Each model at the points that were asked for.
        drawn: The chosen model of each value, at `drawn_factors`.
    """

    at_zero: FittedModel
    chosen: np.ndarray
    doubtful: np.ndarray
    lost: np.ndarray
    curves: list[FittedModel]
    drawn: FittedModel


def drawn_factors(factors: Sequence[float] | Floats) -> Floats:
    """Where a result keeps the chosen curve, for its plot."""
    return np.linspace(0, max(factors), _DRAWN_POINTS)


def extrapolate(
    factors: Floats,
    data: Floats,
    covariance: Floats,
    bounds: Floats,
    models: Sequence[str],
    points: Sequence[float],
    mixtures: Mixtures = (),
    prior: DecayPrior | None = None,
) -> ExtrapolationOutcome:
    """Fit every model to each row of `data`, choose one for the row, and read it at zero noise.

    A row takes the first usable model that passes the chi-squared test, or else the usable one that
    comes closest, or else its own value at the least noise.

    Args:
        factors: The noise factors.
        data: Shape (values, noise factors), with no part from the identity.
        covariance: Shape (values, noise factors, noise factors).
        bounds: The largest size that each true value can have.
        models: Runtime's names of extrapolators, in order of preference.
        points: Further noise factors at which to evaluate every model.
        mixtures: For each factor, the noise factor and the share of each circuit in its mixture.
            Empty if each factor is one circuit's.
        prior: The expected decay of each value. Without one, error bars count only the noise of the
            data, and no signal is marked as lost.
    """
    names = [*models, "fallback"]
    at = np.array([*drawn_factors(factors), *points])  # The first of these is zero noise.
    whiten = whitening(covariance)
    with np.errstate(all="ignore"):  # A fit that diverges is found out below.
        design = NoiseDesign.of(factors, mixtures)
        curves = [fit_model(name, design, data, whiten, at) for name in names]
        if prior is not None:
            plausible, fixed_by_data = _plausible(prior, design, data, whiten, bounds)
            if "exponential" in names:
                aided_fit = _aided_exponential(plausible, data, whiten, bounds, at)
                place = names.index("exponential")
                curves[place] = _either(fixed_by_data, curves[place], aided_fit)
            # The allowance for a wrong curve is whole at zero noise, and fades to nothing at the
            # least factor that has data.
            for curve in curves:
                fading = np.clip(1 - at / factors.min(), 0, 1) ** 2
                curve.model_variance[:] = (
                    plausible.squared_error(curve.slopes[:, 0])[:, None] * fading
                )
        values_at_zero = np.array([curve.values[:, 0] for curve in curves])
        stds = np.array([curve.stds(covariance)[:, 0] for curve in curves])
    # `usable`, `p_values` and `passes_test` have the shape (models and the fallback, values).
    usable = np.array([curve.determined for curve in curves])
    # A value a little past its bound is the model's error, and is shown rather than hidden.
    usable &= np.abs(values_at_zero) <= 1.1 * bounds + SIGMAS * stds
    usable[-1] = False  # The added fallback is taken only if no model is usable.
    p_values = np.where(usable, [curve.chance for curve in curves], -1)
    passes_test = p_values > _FALSE_ALARM / max(len(data), 1)  # Bonferroni's correction.
    closest_model = np.where(usable.any(axis=0), p_values.argmax(axis=0), len(models))
    choice = np.where(passes_test.any(axis=0), passes_test.argmax(axis=0), closest_model)
    rows = np.arange(len(data))
    # In each field, take every value's row from the model that was chosen for that value.
    chosen_fit = FittedModel(
        *(np.array(field)[choice, rows] for field in zip(*curves, strict=True))
    )
    curves_at_points = [curve.at(slice(_DRAWN_POINTS, None)) for curve in curves[:-1]]
    doubtful = np.asarray(~passes_test.any(axis=0))
    lost = np.zeros(len(data), dtype=bool)
    at_zero = chosen_fit.at(slice(1))
    if prior is not None:
        data_stds = np.sqrt(covariance.diagonal(axis1=1, axis2=2).max(axis=1))
        lost_threshold = np.maximum(_LOST_STD * prior.norms, _LOST_GROWTH * data_stds)
        lost = at_zero.stds(covariance)[:, 0] > lost_threshold
    drawn_curve = chosen_fit.at(slice(_DRAWN_POINTS))
    return ExtrapolationOutcome(
        at_zero=at_zero,
        chosen=np.array(names)[choice],
        doubtful=doubtful,
        lost=lost,
        curves=curves_at_points,
        drawn=drawn_curve,
    )


def _plausible(
    prior: DecayPrior, design: NoiseDesign, data: Floats, whiten: Floats, bounds: Floats
) -> tuple[PlausibleCurves, np.ndarray]:
    """The curves that each value may follow, and whether its data alone fixes an exponential.

    One exponential is fitted to each row of `data`. It counts as fixed if its amplitude is over
    `_WELL_FIXED` stds from zero, and its rate is neither clearly negative nor too large to leave
    any signal. `plausible_curves` builds on the fixed fits, and weighs many rates for the rest.
    """
    parameters = fit_exponentials(1, design, data, whiten)
    inverse = pseudo_inverse(whiten @ design.exponentials(parameters)[1])
    amplitudes, rates = parameters.T
    # Whitened data has a variance of 1, so a parameter's std is the norm of its row of `inverse`.
    amplitude_stds, rate_stds = np.hypot.reduce(inverse, 2).T
    is_fixed = (np.abs(amplitudes) > _WELL_FIXED * amplitude_stds) & (rates > -SIGMAS * rate_stds)
    # On pure noise, a fit can run off to where its curve is all 0.
    is_fixed &= rates < LARGEST_RATE
    fixed_parameters = np.where(
        is_fixed[:, None], np.column_stack([amplitudes, rates.clip(0)]), np.nan
    )
    covariance = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten)
    curves = plausible_curves(
        prior, *design, data, covariance.astype(float), bounds, fixed_parameters
    )
    return curves, is_fixed


def _aided_exponential(
    plausible: PlausibleCurves, data: Floats, whiten: Floats, bounds: Floats, at: Floats
) -> FittedModel:
    """An exponential fit for data that is too noisy to fix a rate, evaluated at the factors `at`.

    The shape of the curve is the mean of the `plausible` ones, and only its amplitude is fitted.
    The scatter of those curves about their mean is added to the covariance of the data. A fit
    counts as determined if the std of its amplitude is below the value's bound.
    """
    curve, curve_covariance = plausible.mean_curve()
    whiten = whitening(np.linalg.inv(whiten.swapaxes(1, 2) @ whiten) + curve_covariance)
    inverse = pseudo_inverse(whiten @ curve[..., None])
    slopes = np.exp(-plausible.rates[:, None] * at)[..., None] * (inverse @ whiten)
    values = (slopes @ data[..., None])[..., 0]
    chance = chdtrc(data.shape[1] - 1, misfit(values[:, :1] * curve, data, whiten))
    determined = np.hypot.reduce(inverse[:, 0], axis=1) < bounds
    return FittedModel(
        values=values,
        slopes=slopes,
        chance=chance,
        determined=determined,
        model_variance=np.zeros(values.shape),
    )


def _either(first: np.ndarray, chosen: FittedModel, other: FittedModel) -> FittedModel:
    """The rows of `chosen` where `first` holds, and otherwise those of `other`."""
    pairs = zip(chosen, other, strict=True)
    return FittedModel(*(np.where(first, a.T, b.T).T for a, b in pairs))
