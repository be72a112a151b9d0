"""The paper's inner-product estimation, and its two samplers (Algorithms 1 to 3)."""

import math
from collections.abc import Sequence
from random import Random

import numpy as np
from numpy.typing import NDArray

METHODS = ("bounded", "paper")


def check_method(method: str) -> None:
    """Raise ValueError for an unknown way of drawing shadows."""
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; give 'bounded' or 'paper'.")


def group_count(eta: float) -> int:
    """The number of means whose median fails with probability at most `eta`."""
    return math.ceil(6 * math.log2(2 / eta))


def median_of_means(
    terms: Sequence[float] | NDArray[np.float64], groups: int, variance: float
) -> tuple[float, float]:
    """The median of the means of equal groups, and its variance given that of one term."""
    means = np.reshape(terms, (groups, -1)).mean(axis=1)
    return float(np.median(means)), math.pi / 2 * max(variance, 0) / len(terms)


def sample_walsh_row(size: int, row: int, draw: Random) -> int:
    """Draw j in proportion to the square of entry (row, j) of the inverse Walsh matrix."""
    if row:
        return draw.getrandbits(size)
    return 0 if draw.random() < (2.0 ** (1 - size) - 1) ** 2 else draw.randrange(1, 2**size)


def sample_purity_weight(size: int, draw: Random) -> int:
    """Draw j > 0 in proportion to 9 to the power of its Hamming weight."""
    while not (j := sum((draw.random() < 0.9) << bit for bit in range(size))):
        pass
    return j
