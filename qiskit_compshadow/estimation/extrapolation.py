"""Extrapolates values to zero noise, and judges whether the data supports the fit.

Each model is fitted by least squares, with the covariance that a shared calibration gives the
values. A fit is usable if it is determined and its value is one that the observable can have. The
first usable model that also passes a chi-squared test is taken. If none passes, the usable one that
comes closest is taken, and failing that the value at the least noise. Both of those get a warning.

Where the data alone cannot fix an exponential's rate, the predicted decay helps it. And each
model's error bar at zero noise has what `model_error.py` allows for its being the wrong curve.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from ..common.arrays import TINY, Floats
from ..option_groups import free_parameters
from .model_error import DecayPrior, PlausibleCurves, plausible_curves
from .unseen import SIGMAS

_FALSE_ALARM = 1e-3
"""How often a true model may be rejected for any value of a pub."""

_STEPS = 60
"""Of the fit of one exponential. It nearly always settles in a tenth of them."""

_WELL_FIXED = 5
"""An amplitude of so many stds fixes its rate well enough for a first-order error bar."""

_LOST_STD, _LOST_GROWTH = 1 / 3, 3
"""A signal is lost if its std is this share of its coefficients, and this many times the data's."""


Mixtures = tuple[tuple[tuple[float, float], ...], ...]
"""For each measured value, the noise factor and the share of each circuit that it is a mean of."""


class _Design(NamedTuple):
    """Where the data was taken.

    Attributes:
        nodes: The noise factor of each circuit.
        shares: Shape (noise factors, nodes). A curve's values at the nodes, times this, are what
            the data should be. On a bent curve that is not its value at the mean factor.
    """

    nodes: Floats
    shares: Floats

    @classmethod
    def of(cls, factors: Floats, mixtures: Mixtures) -> _Design:
        if not mixtures:
            return cls(factors, np.eye(len(factors)))
        nodes = np.array([factor for mixture in mixtures for factor, _ in mixture])
        return cls(nodes, block_diag(*([share for _, share in mixture] for mixture in mixtures)))

    @property
    def factors(self) -> Floats:
        return self.shares @ self.nodes

    def exponentials(self, parameters: Floats) -> tuple[Floats, Floats]:
        """What `_exponentials` predicts of the data."""
        values, gradient = _exponentials(parameters, self.nodes)
        return values @ self.shares.T, self.shares @ gradient


class FittedModel(NamedTuple):
    """One model, fitted to each of some values, and evaluated at some noise factors.

    Attributes:
        values: Shape (values, points).
        slopes: Shape (values, points, noise factors): how those move with the data.
        chance: For each value, that of a fit as poor as this under a true model.
        determined: For each value, whether the data fixes the model's parameters.
        model_variance: Shape (values, points): what is allowed for its being the wrong curve.
    """

    values: Floats
    slopes: Floats
    chance: Floats
    determined: np.ndarray
    model_variance: Floats

    def at(self, points: slice) -> FittedModel:
        """The same fit, at just these of its points."""
        values, slopes, chance, determined, variance = self
        return FittedModel(
            values[:, points], slopes[:, points], chance, determined, variance[:, points]
        )

    def stds(self, covariance: Floats) -> Floats:
        """Those of `values`, to first order."""
        variances = np.einsum("vpf,vfg,vpg->vp", self.slopes, covariance, self.slopes)
        return np.sqrt(np.maximum(variances, 0) + self.model_variance)


class ExtrapolationOutcome(NamedTuple):
    """The outcome for each of some values.

    Attributes:
        at_zero: The chosen model of each value, at zero noise.
        chosen: Its name.
        doubtful: Whether the data supports no model.
        lost: Whether the noise has left too little of the signal.
        curves: Each model at the points that were asked for.
    """

    at_zero: FittedModel
    chosen: np.ndarray
    doubtful: np.ndarray
    lost: np.ndarray
    curves: list[FittedModel]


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
        mixtures: Those that reach the factors, unless each is one circuit's.
        prior: Without one, error bars count only the noise of the data.
    """
    names = [*models, "fallback"]
    at, whiten = np.array([0.0, *points]), _whitening(covariance)
    with np.errstate(all="ignore"):  # A fit that diverges is found out below.
        design = _Design.of(factors, mixtures)
        curves = [_fit(name, design, data, whiten, at) for name in names]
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
    asked = [curve.at(slice(1, None)) for curve in curves[:-1]]
    doubtful = np.asarray(~good.any(axis=0))
    lost, at_zero = np.zeros(len(data), dtype=bool), chosen.at(slice(1))
    if prior is not None:
        of_data = np.sqrt(covariance.diagonal(axis1=1, axis2=2).max(axis=1))
        bar = np.maximum(_LOST_STD * prior.norms, _LOST_GROWTH * of_data)
        lost = at_zero.stds(covariance)[:, 0] > bar
    return ExtrapolationOutcome(at_zero, np.array(names)[choice], doubtful, lost, asked)


def _plausible(
    prior: DecayPrior, design: _Design, data: Floats, whiten: Floats, bounds: Floats
) -> tuple[PlausibleCurves, np.ndarray]:
    """The curves that each value may follow, and whether the data fixes its exponential."""
    parameters = _fit_exponentials(1, design, data, whiten)
    inverse = _solver(whiten @ design.exponentials(parameters)[1])
    (amplitudes, rates), (of_amplitudes, of_rates) = parameters.T, np.hypot.reduce(inverse, 2).T
    fixed = (np.abs(amplitudes) > _WELL_FIXED * of_amplitudes) & (rates > -SIGMAS * of_rates)
    fitted = np.where(fixed[:, None], np.column_stack([amplitudes, rates.clip(0)]), np.nan)
    covariance = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten)
    return plausible_curves(prior, *design, data, covariance.astype(float), bounds, fitted), fixed


def _aided_exponential(
    plausible: PlausibleCurves, data: Floats, whiten: Floats, bounds: Floats, at: Floats
) -> FittedModel:
    """Fit just the amplitude of the mean plausible curve, and allow for the rest as noise."""
    curve, rest = plausible.mean_curve()
    whiten = _whitening(np.linalg.inv(whiten.swapaxes(1, 2) @ whiten) + rest)
    inverse = _solver(whiten @ curve[..., None])
    slopes = np.exp(-plausible.rates[:, None] * at)[..., None] * (inverse @ whiten)
    values = (slopes @ data[..., None])[..., 0]
    chance = chdtrc(data.shape[1] - 1, _misfit(values[:, :1] * curve, data, whiten))
    determined = np.hypot.reduce(inverse[:, 0], axis=1) < bounds
    return FittedModel(values, slopes, chance, determined, np.zeros(values.shape))


def _either(first: np.ndarray, chosen: FittedModel, other: FittedModel) -> FittedModel:
    """The rows of `chosen` where `first` holds, and otherwise those of `other`."""
    pairs = zip(chosen, other, strict=True)
    return FittedModel(*(np.where(first, a.T, b.T).T for a, b in pairs))


def _whitening(covariance: Floats) -> Floats:
    """Matrices that make the errors of each row independent, with a variance of 1."""
    variances, axes = np.linalg.eigh(covariance)
    # A value that happened not to vary is not known exactly.
    variances = np.maximum(variances, 1e-3 * variances[:, -1:] + 1e-18)
    return (axes / np.sqrt(variances)[:, None]).transpose(0, 2, 1)


def _fit(name: str, design: _Design, data: Floats, whiten: Floats, at: Floats) -> FittedModel:
    count, size, factors = len(data), free_parameters(name), design.factors
    if name == "fallback":
        slopes = np.zeros((count, len(at), len(factors)))
        slopes[..., factors.argmin()] = 1
        values, always = (slopes @ data[..., None])[..., 0], np.ones(count, bool)
        return FittedModel(values, slopes, np.ones(count), always, np.zeros(values.shape))
    determined = np.full(count, len(np.unique(factors)) >= size)
    if "exponential" in name:
        parameters = _fit_exponentials(size // 2, design, data, whiten)
        fitted, jacobian = design.exponentials(parameters)
        values, gradient = _exponentials(parameters, at)
        inverse = _solver(whiten @ jacobian)
        # Where an amplitude is lost in its noise, the rate means nothing and the fit can run wild.
        margins = SIGMAS * np.sqrt((inverse**2).sum(axis=2))
        determined &= (np.abs(parameters[:, ::2]) > margins[:, ::2]).all(axis=1)
        # A value that grows with the noise is a difference of decays, and bends the other way.
        determined &= (parameters[:, 1::2] > -margins[:, 1::2]).all(axis=1)
    else:
        jacobian, gradient = (np.vander(x / factors.max(), size) for x in (design.nodes, at))
        jacobian = design.shares @ jacobian
        inverse = _solver(whiten @ jacobian)
        parameters = (inverse @ whiten @ data[..., None])[..., 0]
        fitted, values = parameters @ jacobian.T, parameters @ gradient.T
    freedom = len(factors) - size
    chance = chdtrc(freedom, _misfit(fitted, data, whiten)) if freedom > 0 else np.ones(count)
    return FittedModel(
        values, gradient @ inverse @ whiten, chance, determined, np.zeros(values.shape)
    )


def _solver(matrices: Floats) -> Floats:
    """Pseudo-inverses, which are huge, and not zero, along what the data does not fix."""
    left, singular, right = np.linalg.svd(np.nan_to_num(matrices), full_matrices=False)
    singular = np.maximum(singular, 1e-13 * singular[:, :1] + TINY)
    return right.transpose(0, 2, 1) / singular[:, None] @ left.transpose(0, 2, 1)


def _misfit(fitted: Floats, data: Floats, whiten: Floats) -> Floats:
    return ((whiten @ (data - fitted)[..., None]) ** 2).sum(axis=(1, 2))


def _exponentials(parameters: Floats, at: Floats) -> tuple[Floats, Floats]:
    """Sums of a exp(-b x), with a and b by turns in `parameters`; and their gradients."""
    decays = np.exp(-parameters[:, None, 1::2] * at[:, None])
    terms = parameters[:, None, ::2] * decays
    gradient = np.stack([decays, -at[:, None] * terms], axis=-1)
    return terms.sum(axis=2), gradient.reshape(*terms.shape[:2], parameters.shape[1])


def _fit_exponentials(count: int, design: _Design, data: Floats, whiten: Floats) -> Floats:
    """Damped Gauss-Newton steps for all rows at once, from the curve through two points."""
    factors = design.factors
    first, second = np.argsort(factors)[:2]
    ratio = np.nan_to_num(data[:, second] / data[:, first], nan=1).clip(0.02, 1)
    rate = -np.log(ratio) / max(factors[second] - factors[first], 0.1)
    amplitude = data[:, first] * np.exp(rate * factors[first]) / count
    rates = [rate] if count == 1 else [rate / 2, 2 * rate + 0.01]
    parameters = np.column_stack([column for b in rates for column in (amplitude, b)])
    length = np.ones((len(data), 1))
    for _ in range(_STEPS * count**2):
        fitted, jacobian = design.exponentials(parameters)
        step = (_solver(whiten @ jacobian) @ whiten @ (data - fitted)[..., None])[..., 0] * length
        if not (np.abs(step) > 1e-9).any():
            break
        trial = _misfit(design.exponentials(parameters + step)[0], data, whiten)
        better = (trial <= _misfit(fitted, data, whiten))[:, None]
        parameters = np.where(better, parameters + step, parameters)
        length = np.where(better, np.minimum(2 * length, 1), length / 4)
    return parameters
