"""Variance that a circuit's own shots cannot show.

An outcome that has not varied may still be one that varies. And a twirl of one instance leaves an
error that is the same in every shot.

A root is a measured qubit, and a term is measured as the parity of some roots. An instance of the
twirl flips some roots before they are measured, and the flips are undone in the bits. A binding is
one row of the user's parameter values.
"""

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import TINY, Bytes, Floats, make_masks, row_maxima, unpack_bits
from .samples import CircuitOutcomes, parities

SIGMAS = 3
"""A number that is this many stds from zero is taken to be real."""

_ENOUGH_RARE_OUTCOMES = 5
"""An outcome that has gone its rarer way so often shows its own variance well enough."""


def rare_shift_of_means(means: Floats, shots: int) -> Floats:
    """How far one more shot of the rarer outcome would move each mean, where few have been seen.

    Counting one such shot is Laplace's rule of succession. It fades out as real ones come in.
    """
    return 2 / shots * _fading(shots * (1 - np.abs(means)) / 2)


def rare_shift_by_variance(variances: Floats, step: Floats | float) -> Floats:
    """How far one rare shot, of size `step`, would move each mean that has these variances.

    The shift fades out as the variance shows that such shots have been seen.
    """
    return step * _fading(variances / np.maximum(np.square(step), TINY))


def rare_shift_of_sums(means: Floats, variances: Floats, weights: csr_array, shots: int) -> Floats:
    """Shape (bindings, sums): how far one more rare shot would move each weighted sum of terms.

    One shot may flip every term that has seldom varied. Or the terms may vary and so far have
    cancelled, and one shot may flip the largest on its own.

    Args:
        means: Shape (bindings, terms).
        variances: Shape (bindings, sums): the shot noise of each sum's mean.
        weights: Shape (sums, terms).
        shots: The shots for each binding.
    """
    by_largest_term = rare_shift_by_variance(variances, 2 * row_maxima(weights) / shots)
    if not (by_term := rare_shift_of_means(means, shots)).any():
        return by_largest_term
    return np.maximum(by_largest_term, (abs(weights) @ by_term.T).T)


def _fading(seen: Floats) -> Floats:
    """A factor that falls from 1 to 0 as `seen`, a count of rare outcomes, becomes enough."""
    return np.sqrt(np.clip(1 - seen / _ENOUGH_RARE_OUTCOMES, 0, 1))


def readout_asymmetries(calibration: CircuitOutcomes, roots: int) -> Floats:
    """For each root, how far a twirl's flip moves its mean. That is P(0|1) - P(1|0), in size.

    It is measured as the std of the root's mean between the calibration's instances, less what shot
    noise explains. `roots` is the number of measured qubits.
    """
    shots = calibration.bits.shape[3]
    masks = make_masks([[root] for root in range(roots)], roots)
    means = np.hstack([1 - 2 * odd.mean(axis=2) for _, odd in parities(calibration.bits, masks)])
    shot_noise = (1 - means**2).mean(axis=1) / (shots - 1) * (1 - 1 / means.shape[1])
    return np.sqrt(np.maximum(means.var(axis=1) - shot_noise, 0))


def twirl_remainders(
    data: CircuitOutcomes, masks: Bytes, weights: csr_array, asymmetries: Floats
) -> Floats:
    """The errors that asymmetric readout leaves in sums of parities, if the twirl is unbalanced.

    A root that is read with the asymmetry d adds d or -d, by its flip, times the parity of the
    term's other roots. Each root and each instance has a sign of its own, so their errors are
    independent.

    Args:
        data: The shots of one circuit, with one instance in each repeat of its twirl.
        masks: For each term, the packed bits whose parity it is.
        weights: Shape (sums, terms).
        asymmetries: For each root, the size of P(0|1) - P(1|0).

    Returns:
        Shape (bindings, sums, instances * roots): how far each error moves each sum. The squares
        along the last axis add up to the sum's variance.
    """
    bindings, instances, _, shots, _ = data.bits.shape
    by_root = unpack_bits(masks, len(asymmetries)) * asymmetries
    root_signs = 1.0 - 2 * unpack_bits(data.bits, len(asymmetries))
    root_signs = root_signs.reshape(bindings * instances, shots, -1)
    remainders = []
    for start, odd in parities(data.bits, masks):
        # Multiplying a parity by one of its roots takes that root out.
        without_root = (1.0 - 2 * odd).swapaxes(0, 1) @ root_signs[start : start + odd.shape[1]]
        remainders += [weights @ (means * by_root) for means in without_root / shots]
    by_instance = np.reshape(remainders, (bindings, instances, weights.shape[0], -1)) / instances
    return by_instance.swapaxes(1, 2).reshape(bindings, weights.shape[0], -1)
