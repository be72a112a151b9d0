"""Sums over more shadows than can be measured, from a uniform sample of them."""

from random import Random

import numpy as np
from numpy.typing import NDArray


def draw_distinct(total: int, count: int, draw: Random) -> list[int]:
    """`count` different numbers below `total`, or all if there are no more. Any size works."""
    if total <= 2 * count:
        return sorted(draw.sample(range(total), min(count, total)))
    chosen: set[int] = set()
    while len(chosen) < count:
        chosen.add(draw.randrange(total))
    return sorted(chosen)


def sampling_variance(
    measured: NDArray[np.float64], noise: float, mean_noise: float, total: int
) -> float:
    """The variance that the choice of a sample gives to its mean.

    Args:
        measured: The values of the sample, which was drawn without replacement.
        noise: The mean variance of their measurement.
        mean_noise: The variance that measurement gives to their mean.
        total: The size of the whole.
    """
    count = len(measured)
    if count == total:
        return 0.0
    # Part of the values' spread is measurement noise, which the caller counts already.
    spread = measured.var(ddof=1) - (noise - mean_noise) * count / (count - 1)
    return float(max(spread, 0) / count * (1 - count / total))
