"""How far an extrapolation may be off because the truth is not the curve that was fitted.

Under Pauli noise a value is a sum of exponentials, one for each path of its terms through the
circuit. A few noise factors cannot tell such sums apart. So the truth is taken to be random: one
exponential, plus parts whose rates are spread about its own. Where the data fixes that
exponential, it is the fitted one. Otherwise each rate is weighed by the predicted decay and by the
data. A fit is linear in the data to first order, so its mean squared error follows from the second
moments of those curves.

The curve at the noise factor x is f(x) = a exp(-r x) + sum_j b_j (exp(-r_j x) - exp(-r x)). The b_j
are independent with a mean of 0, and each r_j has a gamma distribution of mean r and shape k. By
that distribution's Laplace transform, the mean of exp(-r_j x) is (1 + r x / k)^-k. A fit with the
slopes s_i has the error sum_i s_i f(x_i) - f(0). Its mean square is e^T M e, for e = (-1, s) and
the moments M of f. The model is this package's own, and `tests/decaying.py` tests it.

Below, a node is the noise factor of one circuit. A measured value may be a weighted mean over
several nodes, and `shares` has those weights. The parts are the terms of the sum over j.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import TINY, Floats

_RATES = np.geomspace(1e-3, 10, 48)
"""The decay rates that are weighed, about a fifth apart."""

_MISPREDICTION = 0.6
"""The std of the log of a true rate over the predicted one. A factor of 2 is then common."""

_UNKNOWN_RATE = 0.05
_UNKNOWN_MISPREDICTION = 1.1
"""The typical rate, and the std of its log, where no errors are reported. Rates from 0.005 to 0.5
are then common."""

_PARTS = 0.5
"""The size of the other parts, beside the value and those that may cancel in it. With this, error
over std has an rms near 1 in `tests/decaying.py`."""

_LEAST_SIZE = 0.2
"""The least size of parts that may cancel, beside the coefficients. A sample of paths misses the
large ones of a deep circuit."""

_LEAST_SPREAD = 1e-3


class DecayPrior(NamedTuple):
    """What is expected of each value before it is measured.

    Attributes:
        rates: Noise multiplies a value by about exp(-rate). NaN where none is known.
        spreads: The std of the rates of its parts, over its own rate.
        sizes: How large those parts may be together, beside its coefficients.
        norms: The root of the sum of its squared coefficients.
    """

    rates: Floats
    spreads: Floats
    sizes: Floats
    norms: Floats


class PlausibleCurves(NamedTuple):
    """For each value, the curves that it may follow.

    Attributes:
        moments: Shape (values, 1 + factors, 1 + factors): the mean products of the true values at
            zero noise and at each factor.
        rates: The typical rate of each.
    """

    moments: Floats
    rates: Floats

    def squared_error(self, slopes: Floats) -> Floats:
        """The mean for a value at zero noise that has these slopes, of shape (values, factors)."""
        errors = np.hstack([-np.ones((len(slopes), 1)), slopes])
        return np.maximum(np.einsum("vf,vfg,vg->v", errors, self.moments, errors), 0)

    def mean_curve(self) -> tuple[Floats, Floats]:
        """The mean data for each unit of the value at zero, and the covariance of the rest."""
        at_zero = self.moments[:, :1, :1] + TINY
        mean = self.moments[:, 1:, :1] / at_zero
        return mean[..., 0], self.moments[:, 1:, 1:] - at_zero * mean * mean.swapaxes(1, 2)


def plausible_curves(
    prior: DecayPrior,
    nodes: Floats,
    shares: Floats,
    data: Floats,
    covariance: Floats,
    bounds: Floats,
    fitted: Floats,
) -> PlausibleCurves:
    """The second moments of the true curve behind each row of `data`.

    Where the data fixes an exponential, the curves are spread about that one. Otherwise the moments
    are averaged over `_RATES`, by the posterior chance of each rate. The prior is log-normal about
    the predicted rate, and the likelihood is Gaussian, at the amplitude that fits best.

    Args:
        prior: The expected decay of each value.
        nodes: The noise factor of each circuit.
        shares: Shape (factors, nodes): the weight of each circuit in each column of `data`.
        data: Shape (values, factors): the measured values.
        covariance: Shape (values, factors, factors): that of each row of `data`.
        bounds: The largest size that each true value can have.
        fitted: Shape (values, 2): the amplitude and the rate where the data fixes them, else NaN.
    """
    predicted_rates = _predicted_rates(prior)
    log_rate_std = np.where(np.isnan(prior.rates), _UNKNOWN_MISPREDICTION, _MISPREDICTION)
    moments = partial(_moments, prior, nodes, shares)
    is_fixed = ~np.isnan(fitted[:, 0])
    amplitudes, rates = np.nan_to_num(fitted).T
    total_moments = _whole(*moments(rates, amplitudes**2), amplitudes**2)
    if is_fixed.all():
        return PlausibleCurves(total_moments, rates)
    moments_by_rate = []
    log_posteriors = []
    for rate in _RATES:
        curve, parts = moments(np.full(len(data), rate), np.zeros(len(data)))
        inverse_covariance = np.linalg.inv(covariance + parts)
        # Generalised least squares for the amplitude, with a prior whose std is `bounds`. The best
        # amplitude is overlap / information, and its variance is 1 / information.
        data_information = np.einsum("vf,vfg,vg->v", curve, inverse_covariance, curve)
        information = data_information + 1 / (bounds**2 + TINY)
        overlap = np.einsum("vf,vfg,vg->v", curve, inverse_covariance, data)
        misfit = (
            np.einsum("vf,vfg,vg->v", data, inverse_covariance, data) - overlap**2 / information
        )
        # A value is often exactly 0, so that is not held against a rate at which it would show.
        deviance = misfit + np.linalg.slogdet(covariance + parts)[1]
        prior_deviance = (np.log(rate / predicted_rates) / log_rate_std) ** 2
        log_posteriors.append(-(deviance + prior_deviance) / 2)
        squares = np.minimum((overlap / information) ** 2 + 1 / information, bounds**2)
        moments_by_rate.append(_whole(curve, parts, squares))
    chances = np.exp(log_posteriors - np.max(log_posteriors, axis=0))
    chances /= chances.sum(axis=0)
    mean_moments = np.einsum("rv,rvfg->vfg", chances, moments_by_rate)
    total_moments = np.where(is_fixed[:, None, None], total_moments, mean_moments)
    return PlausibleCurves(total_moments, np.where(is_fixed, rates, _RATES @ chances))


def expected_model_error(
    prior: DecayPrior, factors: Floats, slopes: Floats, amplitudes: Floats
) -> Floats:
    """The rms error that extrapolation leaves in each value, if it decays as predicted.

    This counts only the mismatch between the fitted curve and the true one, and no shot noise.

    Args:
        prior: The expected decay of each value.
        factors: The noise factors.
        slopes: Shape (values, factors): how the value at zero noise moves with the data.
        amplitudes: The expected size of each ideal value.
    """
    rates = np.where(np.isnan(prior.rates), _UNKNOWN_RATE, prior.rates)
    moments = _moments(prior, factors, np.eye(len(factors)), rates, amplitudes**2)
    return np.sqrt(PlausibleCurves(_whole(*moments, amplitudes**2), rates).squared_error(slopes))


def _predicted_rates(prior: DecayPrior) -> Floats:
    return np.clip(np.nan_to_num(prior.rates, nan=_UNKNOWN_RATE), _RATES[0], _RATES[-1])


def _moments(
    prior: DecayPrior, nodes: Floats, shares: Floats, rates: Floats, squares: Floats
) -> tuple[Floats, Floats]:
    """The main exponential at each measured factor, and the covariance that the other parts add.

    Args:
        prior: The expected decay of each value.
        nodes: The noise factor of each circuit.
        shares: Shape (factors, nodes): the weight of each circuit in each measured value.
        rates: For each value, the rate of its main exponential.
        squares: For each value, that exponential's squared amplitude. The parts grow with it.

    Returns:
        The curve for an amplitude of 1, of shape (values, factors), and the covariance, of shape
        (values, factors, factors).
    """
    cancelling_sizes = np.maximum(prior.sizes, _LEAST_SIZE) * prior.norms
    part_variances = np.where(prior.spreads > 0, _PARTS**2 * (squares + cancelling_sizes**2), 0)
    least_rates = _predicted_rates(prior) * ~np.isnan(prior.rates)
    parts = _spread_parts(np.maximum(rates, least_rates), prior.spreads, nodes)
    parts = shares @ parts @ shares.T * part_variances[:, None, None]
    return np.exp(-rates[:, None] * nodes) @ shares.T, parts


def _whole(curve: Floats, parts: Floats, squares: Floats) -> Floats:
    """`PlausibleCurves.moments`, from the two results of `_moments` and the squared amplitudes."""
    curve = np.hstack([np.ones((len(curve), 1)), curve])
    total = squares[:, None, None] * curve[:, :, None] * curve[:, None]
    total[:, 1:, 1:] += parts
    return total


def _spread_parts(rates: Floats, spreads: Floats, nodes: Floats) -> Floats:
    """The second moments of what a part of size 1 adds to the plain exponential.

    That is E[g(x) g(y)] for each two nodes x and y, where g(x) = exp(-r_j x) - exp(-r x), and r_j
    has a gamma distribution of mean r.

    Args:
        rates: For each value, the mean rate r of its parts.
        spreads: For each value, the std of those rates over their mean.
        nodes: The noise factors.

    Returns:
        Shape (values, nodes, nodes).
    """
    rates = rates[:, None, None]
    shapes = np.maximum(spreads, _LEAST_SPREAD)[:, None, None] ** -2

    def mean(at: Floats) -> Floats:
        return (1 + rates * at / shapes) ** -shapes

    first = nodes[:, None]
    second = nodes[None]
    mixed = mean(first) * np.exp(-rates * second)
    return mean(first + second) - mixed - mixed.swapaxes(1, 2) + np.exp(-rates * (first + second))
