"""Sums over more shadows than can be measured, from a uniform sample of them.

A shadow is the parity of some qubits. Any other Pauli terms can be sampled in the same way.
"""

from random import Random

import numpy as np
from numpy.typing import NDArray


def draw_distinct(total: int, count: int, draw: Random) -> list[int]:
    """Draw `count` different numbers below `total` uniformly, and return them sorted.

    If there are no more than `count` such numbers, all are returned. `total` may be of any size.
    """
    if total <= 2 * count:
        return sorted(draw.sample(range(total), min(count, total)))
    numbers: set[int] = set()
    while len(numbers) < count:
        numbers.add(draw.randrange(total))
    return sorted(numbers)


def sampling_variance(
    measured: NDArray[np.float64], noise: float, mean_noise: float, total: int
) -> float:
    """The variance that the random choice of a sample gives to the sample's mean.

    It is s^2 / n times the finite-population correction 1 - n / total, for n values whose variance
    without measurement noise is s^2. So it is 0 if every value was measured.

    Args:
        measured: The values of the sample, which was drawn without replacement.
        noise: The variance that measurement gives to one value, averaged over the sample.
        mean_noise: The variance that measurement gives to the mean of the values.
        total: How many values there were to draw from.
    """
    count = len(measured)
    if count == total:
        return 0.0
    # Part of the values' spread is measurement noise, which the caller counts already.
    spread = measured.var(ddof=1) - (noise - mean_noise) * count / (count - 1)
    return float(max(spread, 0) / count * (1 - count / total))
