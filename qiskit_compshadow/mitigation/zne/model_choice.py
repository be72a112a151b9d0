"""Extrapolates values to zero noise, and judges whether the data supports the fit.

Each model is fitted by least squares, with the covariance that a shared calibration gives the
values. A fit is usable if it is determined and its value is one that the observable can have. The
first usable model that also passes a chi-squared test is taken. If none passes, the usable one that
comes closest is taken, and failing that the value at the least noise. Both of those get a warning.

A value that has several Pauli paths is a sum of exponentials. Its "exponential" is the posterior
curve of `decay_curves.py`, and so is that of a value whose data is too noisy to fix a rate. Any
other model's error bar allows for its distance from the exponential.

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
from ...gate_noise.decay_curves import DecayPrior, posterior_curve
from .curves import (
    FittedModel,
    Mixtures,
    NoiseDesign,
    fit_exponentials,
    fit_model,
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
    fits_sums: bool = True,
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
        fits_sums: With False, "exponential" is one exponential wherever the data fixes that.
    """
    names = [*models, "fallback"]
    at = np.array([*drawn_factors(factors), *points])  # The first of these is zero noise.
    whiten = whitening(covariance)
    lost = np.zeros(len(data), dtype=bool)
    with np.errstate(all="ignore"):  # A fit that diverges is found out below.
        design = NoiseDesign.of(factors, mixtures)
        curves = [fit_model(name, design, data, whiten, at) for name in names]
        if prior is not None:
            curves, best_stds = _with_prior(
                curves, names, prior, design, data, whiten, bounds, at, fits_sums
            )
            lost = _are_lost(best_stds, prior.norms, covariance)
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
    drawn_curve = chosen_fit.at(slice(_DRAWN_POINTS))
    return ExtrapolationOutcome(
        at_zero=chosen_fit.at(slice(1)),
        chosen=np.array(names)[choice],
        doubtful=doubtful,
        lost=lost,
        curves=curves_at_points,
        drawn=drawn_curve,
    )


def _with_prior(
    curves: Sequence[FittedModel],
    names: Sequence[str],
    prior: DecayPrior,
    design: NoiseDesign,
    data: Floats,
    whiten: Floats,
    bounds: Floats,
    at: Floats,
    fits_sums: bool,
) -> tuple[list[FittedModel], Floats]:
    """The `curves` of the models in `names`, each with its allowance for being the wrong curve.

    The expected decay also improves the "exponential". The other arguments are as in `extrapolate`.
    The second result is the std at zero noise of the best curve, whichever models are asked for.
    """
    at_and_nodes = np.array([*at, *design.nodes])
    is_fixed = _fixes_an_exponential(design, data, whiten)
    plain = fit_model("exponential", design, data, whiten, at_and_nodes)
    posterior = _posterior_fit(prior, design, data, whiten, bounds, at_and_nodes)
    is_constant = prior.norms == 0
    best = _either(is_constant | is_fixed & (prior.spreads == 0), plain, posterior)
    exponential = best if fits_sums else _either(is_constant | is_fixed, plain, posterior)
    residuals = data - best.values[:, len(at) :] @ design.shares.T
    covariance = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten).astype(float)
    # An allowance is whole at zero noise, and fades to nothing where the data begins.
    fading = np.clip(1 - at / design.factors.min(), 0, 1) ** 2
    fits = (
        exponential.at(slice(len(at))) if name == "exponential" else curve
        for name, curve in zip(names, curves, strict=True)
    )
    allowing = [
        fit._replace(model_variance=_allowance(fit, best, residuals, covariance) * fading)
        for fit in fits
    ]
    return allowing, best.stds(covariance)[:, 0]


def _are_lost(stds_at_zero: Floats, norms: Floats, covariance: Floats) -> np.ndarray:
    """Whether noise has left too little of each value, whose data has this covariance."""
    data_stds = np.sqrt(covariance.diagonal(axis1=1, axis2=2).max(axis=1))
    is_vague = stds_at_zero > np.maximum(_LOST_STD * norms, _LOST_GROWTH * data_stds)
    return is_vague & (norms > 0)


def _fixes_an_exponential(design: NoiseDesign, data: Floats, whiten: Floats) -> np.ndarray:
    """Whether each row of `data` alone fixes the amplitude and the rate of one exponential.

    It does if the amplitude is over `_WELL_FIXED` stds from zero, and the rate is neither clearly
    negative nor too large to leave any signal.
    """
    parameters = fit_exponentials(1, design, data, whiten)
    inverse = pseudo_inverse(whiten @ design.exponentials(parameters)[1])
    amplitudes, rates = parameters.T
    # Whitened data has a variance of 1, so a parameter's std is the norm of its row of `inverse`.
    amplitude_stds, rate_stds = np.hypot.reduce(inverse, 2).T
    is_fixed = (np.abs(amplitudes) > _WELL_FIXED * amplitude_stds) & (rates > -SIGMAS * rate_stds)
    # On pure noise, a fit can run off to where its curve is all 0.
    return is_fixed & (rates < LARGEST_RATE)


def _posterior_fit(
    prior: DecayPrior, design: NoiseDesign, data: Floats, whiten: Floats, bounds: Floats, at: Floats
) -> FittedModel:
    """The posterior curve of each row of `data` at the factors `at`, in the form of a fit.

    Its model variance is the part of the posterior variance that the data's noise does not explain.
    """
    covariance = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten).astype(float)
    curve = posterior_curve(prior, *design, data, covariance, bounds, at)
    shot_variances = np.einsum("vpf,vfg,vpg->vp", curve.slopes, covariance, curve.slopes)
    return FittedModel(
        values=curve.values,
        slopes=curve.slopes,
        chance=chdtrc(data.shape[1] - 1, curve.misfits),
        determined=np.ones(len(data), dtype=bool),
        model_variance=np.maximum(curve.variances - shot_variances, 0),
    )


def _allowance(
    curve: FittedModel, best: FittedModel, residuals: Floats, covariance: Floats
) -> Floats:
    """Shape (values, 1): the variance that allows for `curve` being wrong at zero noise.

    It is that of the `best` curve, plus the square of the error that `curve` would have if the data
    lay exactly on the best one. `residuals` is the data less that. If `best` has more shot noise
    than `curve`, the rest of that counts too.
    """
    curve = curve.at(slice(1))
    best = best.at(slice(1))

    def shot_variance(slopes: Floats) -> Floats:
        return np.einsum("vpf,vfg,vpg->vp", slopes, covariance, slopes)

    from_residuals = np.einsum("vpf,vf->vp", curve.slopes - best.slopes, residuals)
    bias = curve.values - best.values - from_residuals
    unseen = shot_variance(best.slopes) - shot_variance(curve.slopes)
    return best.model_variance + bias**2 + np.maximum(unseen, 0)


def _either(first: np.ndarray, chosen: FittedModel, other: FittedModel) -> FittedModel:
    """The rows of `chosen` where `first` holds, and otherwise those of `other`."""
    pairs = zip(chosen, other, strict=True)
    return FittedModel(*(np.where(first, a.T, b.T).T for a, b in pairs))
