"""Fits each of Runtime's extrapolators to values at several noise factors, by least squares.

A noise factor is the multiple of its own gate noise at which a circuit is run. A measured value may
be a mixture: a weighted mean over several circuits, whose own noise factors are called nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from ...common.arrays import TINY, Floats
from ...estimation.variance_allowances import SIGMAS
from ...option_groups import free_parameters

_STEPS = 60
"""The most steps in the fit of one exponential. It nearly always settles in a tenth of them."""

Mixtures = tuple[tuple[tuple[float, float], ...], ...]
"""For each measured value, the noise factor and the share of each circuit that it is a mean of."""


class NoiseDesign(NamedTuple):
    """Where the data was taken.

    Attributes:
        nodes: The noise factor of each circuit.
        shares: Shape (noise factors, nodes). A curve's values at the nodes, times this, are what
            the data should be. On a bent curve that is not its value at the mean factor.
    """

    nodes: Floats
    shares: Floats

    @classmethod
    def of(cls, factors: Floats, mixtures: Mixtures) -> NoiseDesign:
        """With no mixtures, each factor is one circuit's."""
        if not mixtures:
            return cls(factors, np.eye(len(factors)))
        nodes = np.array([factor for mixture in mixtures for factor, _ in mixture])
        return cls(nodes, block_diag(*([share for _, share in mixture] for mixture in mixtures)))

    @property
    def factors(self) -> Floats:
        """The mean noise factor of each mixture."""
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
        chance: For each value, the p-value: the chance of so poor a fit if the model is true.
        determined: For each value, whether the data fixes the model's parameters.
        model_variance: Shape (values, points): what is allowed for its being the wrong curve.
    """

    values: Floats
    slopes: Floats
    chance: Floats
    determined: np.ndarray
    model_variance: Floats

    def at(self, points: slice) -> FittedModel:
        """This fit at just these of its points."""
        values, slopes, chance, determined, variance = self
        return FittedModel(
            values[:, points], slopes[:, points], chance, determined, variance[:, points]
        )

    def stds(self, covariance: Floats) -> Floats:
        """The stds of `values` to first order, for data of this covariance."""
        variances = np.einsum("vpf,vfg,vpg->vp", self.slopes, covariance, self.slopes)
        return np.sqrt(np.maximum(variances, 0) + self.model_variance)


def whitening(covariance: Floats) -> Floats:
    """Matrices that make the errors of each row independent, with a variance of 1."""
    variances, axes = np.linalg.eigh(covariance)
    # A value that happened not to vary is not known exactly.
    variances = np.maximum(variances, 1e-3 * variances[:, -1:] + 1e-18)
    return (axes / np.sqrt(variances)[:, None]).transpose(0, 2, 1)


def fit_model(
    name: str, design: NoiseDesign, data: Floats, whiten: Floats, at: Floats
) -> FittedModel:
    """Fit one extrapolator to each row of `data`, by generalised least squares.

    Args:
        name: Runtime's name of a polynomial or of a sum of exponentials. Or "fallback", which gives
            the value at the least noise factor everywhere.
        design: The noise factors of the data.
        data: Shape (values, noise factors).
        whiten: For each value, a matrix that makes its errors independent, with a variance of 1.
        at: The noise factors at which to evaluate the fitted curves.

    Returns:
        The curves at `at`, with a `model_variance` of 0. Exponentials count as determined only if
        each amplitude is clearly nonzero, and no rate is clearly negative.
    """
    num_values = len(data)
    num_parameters = free_parameters(name)
    factors = design.factors
    if name == "fallback":
        slopes = np.zeros((num_values, len(at), len(factors)))
        slopes[..., factors.argmin()] = 1
        values = (slopes @ data[..., None])[..., 0]
        all_determined = np.ones(num_values, bool)
        return FittedModel(
            values=values,
            slopes=slopes,
            chance=np.ones(num_values),
            determined=all_determined,
            model_variance=np.zeros(values.shape),
        )
    determined = np.full(num_values, len(np.unique(factors)) >= num_parameters)
    # `jacobian` is the slope of the curve in its parameters at the data, and `gradient` at `at`.
    if "exponential" in name:
        parameters = fit_exponentials(num_parameters // 2, design, data, whiten)
        fitted_data, jacobian = design.exponentials(parameters)
        values, gradient = _exponentials(parameters, at)
        inverse = pseudo_inverse(whiten @ jacobian)
        # Where an amplitude is lost in its noise, the rate means nothing and the fit can run wild.
        margins = SIGMAS * np.sqrt((inverse**2).sum(axis=2))
        determined &= (np.abs(parameters[:, ::2]) > margins[:, ::2]).all(axis=1)
        # A value that grows with the noise is a difference of decays, and bends the other way.
        determined &= (parameters[:, 1::2] > -margins[:, 1::2]).all(axis=1)
    else:
        jacobian, gradient = (
            np.vander(x / factors.max(), num_parameters) for x in (design.nodes, at)
        )
        jacobian = design.shares @ jacobian
        inverse = pseudo_inverse(whiten @ jacobian)
        parameters = (inverse @ whiten @ data[..., None])[..., 0]
        fitted_data = parameters @ jacobian.T
        values = parameters @ gradient.T
    freedom = len(factors) - num_parameters
    chance = (
        chdtrc(freedom, misfit(fitted_data, data, whiten)) if freedom > 0 else np.ones(num_values)
    )
    return FittedModel(
        values=values,
        slopes=gradient @ inverse @ whiten,
        chance=chance,
        determined=determined,
        model_variance=np.zeros(values.shape),
    )


def pseudo_inverse(matrices: Floats) -> Floats:
    """Pseudo-inverses, which are huge, and not zero, along what the data does not fix."""
    left, singular, right = np.linalg.svd(np.nan_to_num(matrices), full_matrices=False)
    singular = np.maximum(singular, 1e-13 * singular[:, :1] + TINY)
    return right.transpose(0, 2, 1) / singular[:, None] @ left.transpose(0, 2, 1)


def misfit(fitted: Floats, data: Floats, whiten: Floats) -> Floats:
    """The chi-squared of each row."""
    return ((whiten @ (data - fitted)[..., None]) ** 2).sum(axis=(1, 2))


def _exponentials(parameters: Floats, at: Floats) -> tuple[Floats, Floats]:
    """Sums of a exp(-b x), with a and b by turns in `parameters`; and their gradients."""
    decays = np.exp(-parameters[:, None, 1::2] * at[:, None])
    terms = parameters[:, None, ::2] * decays
    gradient = np.stack([decays, -at[:, None] * terms], axis=-1)
    return terms.sum(axis=2), gradient.reshape(*terms.shape[:2], parameters.shape[1])


def fit_exponentials(count: int, design: NoiseDesign, data: Floats, whiten: Floats) -> Floats:
    """Fit a sum of exponentials a exp(-b x) to each row of `data`, by damped Gauss-Newton steps.

    Each fit starts from the exponential through the row's two least noisy points. A step is kept
    only if it does not raise the row's chi-squared, and otherwise the next is shorter.

    Args:
        count: How many exponentials are summed: 1 or 2.
        design: The noise factors x.
        data: Shape (values, noise factors).
        whiten: For each value, a matrix that makes its errors independent, with a variance of 1.

    Returns:
        Shape (values, 2 * count): the amplitude a and the rate b of each exponential in turn.
    """
    factors = design.factors
    first, second = np.argsort(factors)[:2]
    ratio = np.nan_to_num(data[:, second] / data[:, first], nan=1).clip(0.02, 1)
    rate = -np.log(ratio) / max(factors[second] - factors[first], 0.1)
    amplitude = data[:, first] * np.exp(rate * factors[first]) / count
    rates = [rate] if count == 1 else [rate / 2, 2 * rate + 0.01]
    parameters = np.column_stack([column for b in rates for column in (amplitude, b)])
    step_length = np.ones((len(data), 1))
    for _ in range(_STEPS * count**2):
        fitted_data, jacobian = design.exponentials(parameters)
        full_step = pseudo_inverse(whiten @ jacobian) @ whiten @ (data - fitted_data)[..., None]
        step = full_step[..., 0] * step_length
        if not (np.abs(step) > 1e-9).any():
            break
        trial_misfit = misfit(design.exponentials(parameters + step)[0], data, whiten)
        is_better = (trial_misfit <= misfit(fitted_data, data, whiten))[:, None]
        parameters = np.where(is_better, parameters + step, parameters)
        step_length = np.where(is_better, np.minimum(2 * step_length, 1), step_length / 4)
    return parameters
