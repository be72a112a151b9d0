"""Extrapolates values to zero noise, and judges whether the data supports the fit.

Each model is fitted by least squares, with the covariance that a shared calibration gives the
values. A fit is usable if it is determined and its value is one that the observable can have. The
first usable model that also passes a chi-squared test is taken. If none passes, the usable one that
comes closest is taken, and failing that the value at the least noise. Both of those get a warning.

Where the data alone cannot fix an exponential's rate, the predicted decay helps it. And each
model's error bar at zero noise has what `model_error.py` allows for its being the wrong curve.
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
    """Fit each row of `data`.

    Args:
        factors: The noise factors.
        data: Shape (values, noise factors), with no part from the identity.
        covariance: Shape (values, noise factors, noise factors).
        bounds: The largest size that each true value can have.
        models: Runtime's names of extrapolators, in order of preference.
        points: Where to evaluate them.
        mixtures: The mixtures of circuits that reach the factors, unless each is one circuit's.
        prior: Without one, error bars count only the noise of the data.
    """
    names = [*models, "fallback"]
    at = np.array([*drawn_factors(factors), *points])
    whiten = whitening(covariance)
    with np.errstate(all="ignore"):  # A fit that diverges is found out below.
        design = NoiseDesign.of(factors, mixtures)
        curves = [fit_model(name, design, data, whiten, at) for name in names]
        if prior is not None:
            plausible, fixed = _plausible(prior, design, data, whiten, bounds)
            if "exponential" in names:
                aided = _aided_exponential(plausible, data, whiten, bounds, at)
                place = names.index("exponential")
                curves[place] = _either(fixed, curves[place], aided)
            for curve in curves:  # It is least where there is data, and fades out towards that.
                fading = np.clip(1 - at / factors.min(), 0, 1) ** 2
                curve.model_variance[:] = (
                    plausible.squared_error(curve.slopes[:, 0])[:, None] * fading
                )
        zero = np.array([curve.values[:, 0] for curve in curves])
        stds = np.array([curve.stds(covariance)[:, 0] for curve in curves])
    usable = np.array([curve.determined for curve in curves])
    # A value a little past its bound is the model's error, and is shown rather than hidden.
    usable &= np.abs(zero) <= 1.1 * bounds + SIGMAS * stds
    usable[-1] = False
    chance = np.where(usable, [curve.chance for curve in curves], -1)
    good = chance > _FALSE_ALARM / max(len(data), 1)
    closest = np.where(usable.any(axis=0), chance.argmax(axis=0), len(models))
    choice = np.where(good.any(axis=0), good.argmax(axis=0), closest)
    rows = np.arange(len(data))
    chosen = FittedModel(*(np.array(field)[choice, rows] for field in zip(*curves, strict=True)))
    asked = [curve.at(slice(_DRAWN_POINTS, None)) for curve in curves[:-1]]
    doubtful = np.asarray(~good.any(axis=0))
    lost = np.zeros(len(data), dtype=bool)
    at_zero = chosen.at(slice(1))
    if prior is not None:
        of_data = np.sqrt(covariance.diagonal(axis1=1, axis2=2).max(axis=1))
        bar = np.maximum(_LOST_STD * prior.norms, _LOST_GROWTH * of_data)
        lost = at_zero.stds(covariance)[:, 0] > bar
    drawn = chosen.at(slice(_DRAWN_POINTS))
    return ExtrapolationOutcome(at_zero, np.array(names)[choice], doubtful, lost, asked, drawn)


def _plausible(
    prior: DecayPrior, design: NoiseDesign, data: Floats, whiten: Floats, bounds: Floats
) -> tuple[PlausibleCurves, np.ndarray]:
    """The curves that each value may follow, and whether the data fixes its exponential."""
    parameters = fit_exponentials(1, design, data, whiten)
    inverse = pseudo_inverse(whiten @ design.exponentials(parameters)[1])
    (amplitudes, rates) = parameters.T
    (of_amplitudes, of_rates) = np.hypot.reduce(inverse, 2).T
    fixed = (np.abs(amplitudes) > _WELL_FIXED * of_amplitudes) & (rates > -SIGMAS * of_rates)
    fixed &= rates < LARGEST_RATE  # On pure noise, a fit can run off to where its curve is all 0.
    fitted = np.where(fixed[:, None], np.column_stack([amplitudes, rates.clip(0)]), np.nan)
    covariance = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten)
    return plausible_curves(prior, *design, data, covariance.astype(float), bounds, fitted), fixed


def _aided_exponential(
    plausible: PlausibleCurves, data: Floats, whiten: Floats, bounds: Floats, at: Floats
) -> FittedModel:
    """Fit just the amplitude of the mean plausible curve, and allow for the rest as noise."""
    curve, rest = plausible.mean_curve()
    whiten = whitening(np.linalg.inv(whiten.swapaxes(1, 2) @ whiten) + rest)
    inverse = pseudo_inverse(whiten @ curve[..., None])
    slopes = np.exp(-plausible.rates[:, None] * at)[..., None] * (inverse @ whiten)
    values = (slopes @ data[..., None])[..., 0]
    chance = chdtrc(data.shape[1] - 1, misfit(values[:, :1] * curve, data, whiten))
    determined = np.hypot.reduce(inverse[:, 0], axis=1) < bounds
    return FittedModel(values, slopes, chance, determined, np.zeros(values.shape))


def _either(first: np.ndarray, chosen: FittedModel, other: FittedModel) -> FittedModel:
    """The rows of `chosen` where `first` holds, and otherwise those of `other`."""
    pairs = zip(chosen, other, strict=True)
    return FittedModel(*(np.where(first, a.T, b.T).T for a, b in pairs))
