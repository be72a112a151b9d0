"""Fits a layer's rates to its learning circuits, and says how sure they are.

A parity that generator k flips n_k times has the mean exp(-2 sum_k n_k r_k). The rates r are fitted
to the measured means by generalised least squares, with the covariance that the same model gives
them. No log of a measured mean is taken, and none is left out for being small: either would favour
the parities that happened to come out large, and so find too little noise. The covariance of the
rates comes from the spread between each learning circuit's independent twirls.

With the Jacobian J of the means m, their covariance C and the prior's rows P, each Gauss-Newton
step solves (J^T C^-1 J + P^T P) step = J^T C^-1 (measured - m) - P^T P r. `models.py` has the
noise model and its source.

A generator and its image under the layer act alike in a deep learning circuit, which so measures
the sum of their rates. Only depth 1 measures the difference, and poorly or not at all. Neither rate
is negative, so the difference is at most the sum. What that bound leaves open counts as noise.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, inv
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ..common.arrays import Bytes, Floats, Indices
from .learning_circuits import through_layer
from .models import LayerNoise
from .observations import LearningParities, as_dense, read_learning_circuits

_LARGEST_RATE = 0.1
"""The std of the prior on each rate, which is far wider than any working gate's."""
_UNSEEN_OVER_RATE = 2
"""Some sums of up to four rates, with signs, show in no learning circuit. As no rate is negative,
each is uncertain by about its own size, and the root of four turns that into the sum's."""
_LARGEST_READOUT_RATE = 1.0
"""The std of the prior on each rate of the readout. At this rate a qubit is misread 43% of the
time."""
_FIRST_DIFFERENCE = 1e-3
"""The std of each difference in a first fit, which only has to find the sums."""
_DIFFERENCE_OVER_SUM = 0.8
"""Its rms is 0.58 if a sum is split at random, and 1 if one of the two rates has it all."""
_LEAST_SUM = 1e-6
"""This keeps the std of a noiseless gate's differences above zero."""
_DAMPING = 1e-13
"""The share that is added to the normal equations' diagonal. It outweighs their rounding, which
with very many shots and no noise could leave them without a solution."""
_SETTLED = 0.03
"""A step that is shorter than this many stds ends the fit."""
_MOST_STEPS = 40
"""A fit settles in about five, unless the noise leaves next to no signal."""
_LONGEST_STEP = 1.5
"""The most that one step may change the log of a mean that has any signal."""


class FittedRates(NamedTuple):
    """One layer's rates.

    Attributes:
        rates: Unbiased, so noise can make a small one negative.
        noise: Shape (rates, independent sources). Its product with its transpose is their
            covariance, but for the part from the learning circuit of depth 0.
        readout_noise: A root of the covariance from depth 0, which all layers on the same qubits
            share.
        whitening: A matrix W such that |W (r - rates)|^2 is the rise in chi-squared at the rates
            r, or None if the rates were given.
    """

    rates: Floats
    noise: Floats
    readout_noise: Floats
    whitening: Floats | None

    @classmethod
    def exact(cls, rates: Floats) -> "FittedRates":
        """Rates that are known with no uncertainty."""
        no_noise = np.zeros((len(rates), 0))
        return cls(rates, no_noise, no_noise, None)

    def physical(self) -> Floats:
        """The rates that fit best while none is negative."""
        if self.whitening is None:
            return self.rates
        most_steps = 100 * len(self.rates)
        return nnls(self.whitening, self.whitening @ self.rates, maxiter=most_steps)[0]


class _NormalEquations(NamedTuple):
    """The fit, made linear about some rates.

    Attributes:
        information: The inverse of the rates' covariance under the model.
        gradient: The step to the best rates is this over `information`.
        noise: For each basis of each learning circuit, how its twirls move `gradient`.
    """

    information: Floats
    gradient: Floats
    noise: list[Floats]


def fit_rates(
    noise: LayerNoise, learning_circuits: Mapping[int, Bytes], exact_preparation: bool
) -> FittedRates:
    """Fit the rates of `noise`. The arguments are those of `read_learning_circuits`."""
    observed = read_learning_circuits(noise, learning_circuits, exact_preparation)
    count = len(noise.rates)
    bounds = np.full(observed[0].repeats.shape[1], _LARGEST_READOUT_RATE)
    bounds[:count] = _LARGEST_RATE
    pairs = _confused_pairs(noise)
    prior = _prior(bounds, pairs, np.full(len(pairs), _FIRST_DIFFERENCE))
    rates, _ = _solve(observed, prior, np.zeros(len(bounds)))
    prior = _prior(bounds, pairs, _difference_stds(rates, pairs))
    rates, equations = _solve(observed, prior, rates)

    inverse = inv(equations.information)
    [of_readout, *of_layer] = (inverse[:count] @ each for each in equations.noise)
    of_prior = (prior @ inverse[:, :count]).T
    # The wide bounds only keep the fit finite. What no learning circuit shows is no larger than the
    # rates.
    sizes = np.abs(rates[:count])
    of_prior[:, :count] *= _UNSEEN_OVER_RATE * np.maximum(sizes, sizes.mean()) / _LARGEST_RATE
    whitening = _whitening_of_first(count, equations.information)
    return FittedRates(rates[:count], np.hstack([*of_layer, of_prior]), of_readout, whitening)


def _whitening_of_first(count: int, information: Floats) -> Floats:
    """A root of the information on the first `count` rates, when the others are left free.

    That is a Schur complement. With the others put first, its Cholesky factor is the last block of
    the whole matrix's. Inverting twice instead would lose too many digits.
    """
    others_first = np.roll(information, (-count, -count), axis=(0, 1))
    return cholesky(others_first)[-count:, -count:]


def _solve(
    observed: Sequence[LearningParities], prior: csr_array, rates: Floats
) -> tuple[Floats, _NormalEquations]:
    """Take Gauss-Newton steps from `rates`. From no noise at all, they do not overshoot."""
    for _ in range(_MOST_STEPS):
        equations = _normal_equations(observed, prior, rates)
        step = cho_solve(cho_factor(equations.information), equations.gradient)
        rates = rates + step * _step_length(observed, rates, step)
        if step @ equations.gradient < _SETTLED**2 * len(rates):
            break
    return rates, equations


def _step_length(observed: Sequence[LearningParities], rates: Floats, step: Floats) -> float:
    """The share of a step to take, so that no mean grows far on the word of a straight line."""
    growth = _LONGEST_STEP
    for each in observed:
        now = each.exponents @ rates
        then = each.exponents @ (rates + step)
        shot_noise = -np.log(each.shots) / 2
        growth = max(growth, (then - np.maximum(now, shot_noise)).max(initial=0))
    return _LONGEST_STEP / growth


def _normal_equations(
    observed: Sequence[LearningParities], prior: csr_array, rates: Floats
) -> _NormalEquations:
    """The Gauss-Newton equations at `rates`, summed over the prior and every measured basis."""
    information = (prior.T @ prior).toarray()
    gradient = -information @ rates
    noise = []
    physical = _rates_for_weights(observed, rates)
    for each in observed:
        means = np.exp(each.exponents @ rates)
        weighted = each.exponents.T @ (means[:, None] * np.linalg.inv(_covariance(each, physical)))
        information += each.exponents.T @ (weighted * means).T
        gradient += weighted @ (each.means - means)
        noise.append(weighted @ each.deviations)
    information += _DAMPING * np.diag(information.diagonal())
    return _NormalEquations(information, gradient, noise)


def _rates_for_weights(observed: Sequence[LearningParities], rates: Floats) -> Floats:
    """Rates to weigh the data by: none negative, and each with one more error than was seen."""
    exposure = sum(each.shots * each.repeats.sum(axis=0) for each in observed)
    return rates.clip(0) + 1 / exposure


def _covariance(parities: LearningParities, rates: Floats) -> Floats:
    """The shot noise of the means. An error that flips two parities leaves their product be."""
    chances = parities.repeats @ rates
    together = as_dense((parities.flips * chances) @ parities.flips.T)
    alone = together.diagonal()
    apart = -2 * (alone + alone[:, None])
    covariance = (np.exp(apart + 4 * together) - np.exp(apart)) / parities.shots
    # One shot moves a mean by 2 / shots, and no mean is known more finely than that.
    return covariance + np.eye(len(alone)) / parities.shots**2


def _confused_pairs(noise: LayerNoise) -> Indices:
    """Shape (pairs, 2): each generator whose image under the layer is another, and that image."""
    count = len(noise.rates)
    letters = np.zeros((noise.layer.qubits[-1] + 1, count), dtype=np.uint8)
    np.bitwise_or.at(letters, (noise.qubits.T, np.arange(count)), noise.letters.T)
    place = {generator.tobytes(): index for index, generator in enumerate(letters.T)}
    images, _ = through_layer(noise.layer, letters)
    pairs = enumerate(place.get(image.tobytes(), -1) for image in images.T)
    return np.array([(first, second) for first, second in pairs if second > first])


def _difference_stds(rates: Floats, pairs: Indices) -> Floats:
    """The prior std of each pair's difference, by its sum. A sum below the mean may be chance."""
    sums = rates[pairs].sum(axis=1)
    return _DIFFERENCE_OVER_SUM * np.maximum(sums, max(sums.mean(), _LEAST_SUM))


def _prior(bounds: Floats, pairs: Indices, widths: Floats) -> csr_array:
    """A row for each rate, and for each pair's difference: that over its assumed std."""
    count = len(bounds)
    of_pairs = count + np.arange(len(pairs))
    rows = np.concatenate([np.arange(count), of_pairs, of_pairs])
    columns = np.concatenate([np.arange(count), *pairs.T])
    return csr_array((np.concatenate([1 / bounds, 1 / widths, -1 / widths]), (rows, columns)))
