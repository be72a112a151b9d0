"""Purities of subsystems, from the squares of Pauli expectations.

A random layer of one-qubit Cliffords, followed by shadow j drawn in proportion to 3 to the power
of its weight, reads a uniformly random Pauli. On k qubits the purity is the sum of all 4**k
squared expectations, over 2**k.
"""

import math
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..common.arrays import Floats
from ..compression.shadows import mask_qubits
from ..estimation.results import MAX_COVARIANCE_SIZE
from ..estimator import CompShadowEstimator
from . import inner_product
from .common import Subject, randomness
from .sampled_shadows import draw_distinct, sampling_variance


class Stratum(NamedTuple):
    """A uniform sample of the Paulis that act on every one of some subsystems.

    Attributes:
        total: How many such Paulis there are.
        paulis: The Paulis that were drawn, as (letters, places).
    """

    total: int
    paulis: list[tuple[str, list[int]]]


class Squares:
    """Unbiased squares of measured Paulis, and the variance of their weighted sums.

    Attributes:
        values: Each measured value squared, less its variance.
        shots: Every shot that they took.
    """

    def __init__(
        self,
        estimator: CompShadowEstimator,
        circuit: QuantumCircuit,
        subject: Subject,
        paulis: Sequence[tuple[str, list[int]]],
        precision: float | None,
    ) -> None:
        if len(paulis) > MAX_COVARIANCE_SIZE:
            raise ValueError(
                f"This needs {len(paulis):,} Paulis, and the limit is {MAX_COVARIANCE_SIZE:,}. "
                "Lower `samples`."
            )
        observables = [subject.observable([(*pauli, 1)]) for pauli in paulis]
        job = estimator.run([(circuit, observables)], precision=precision)
        result = job.result()
        self._means = result[0].data.evs
        self._covariance = job.covariance()
        self.values: Floats = self._means**2 - np.diag(self._covariance)
        self.shots: int = result.metadata["total_shots"]

    def variance(self, weights: Floats) -> float:
        """What measurement gives to `weights @ values`."""
        slopes = 2 * weights * self._means
        # The first-order part, taken at the measured values, holds the second-order part twice.
        second = 2 * weights @ self._covariance**2 @ weights
        return float(max(slopes @ self._covariance @ slopes - second, second))

    def sampling_variance(self, part: slice, total: int) -> float:
        """What the draw gives to the mean of `values[part]`, a sample of `total` Paulis."""
        averaging = np.zeros(len(self.values))
        count = len(self.values[part])
        averaging[part] = 1 / count
        variances = np.diag(self._covariance)[part]
        noise = float(np.mean(4 * self.values[part] * variances + 2 * variances**2))
        seen = sampling_variance(self.values[part], noise, self.variance(averaging), total)
        # A state's purity can sit in a few Paulis that the sample misses. Allow for one of them.
        return max(seen, (1 - count / total) / count**2)


def check_samples(samples: int, size: int) -> None:
    """Raise ValueError unless this many Paulis can say something of `size` qubits."""
    if not isinstance(samples, Integral) or samples < 2:
        raise ValueError(f"samples is {samples!r}; give a whole number of at least 2.")
    if samples < 2**size:
        raise ValueError(
            f"The purity of {size} qubits needs at least 2**{size} samples, and samples is "
            f"{samples}. Raise it, up to {MAX_COVARIANCE_SIZE:,} in all, or take fewer qubits."
        )


def draw_stratum(
    estimator: CompShadowEstimator, subsystems: Sequence[list[int]], samples: int
) -> Stratum:
    """Draw Paulis that are the identity on none of the subsystems."""
    total = math.prod(4 ** len(places) - 1 for places in subsystems)
    paulis = []
    for number in draw_distinct(total, samples, randomness(estimator)):
        letters: dict[int, str] = {}
        for places in subsystems:
            number, code_word = divmod(number, 4 ** len(places) - 1)
            codes = ((code_word + 1) >> 2 * index & 3 for index in range(len(places)))
            letters |= {q: "IXYZ"[code] for q, code in zip(places, codes, strict=True) if code}
        paulis.append(("".join(letters.values()), list(letters)))
    return Stratum(total, paulis)


def paper_purity(
    estimator: CompShadowEstimator,
    circuit: QuantumCircuit,
    subject: Subject,
    places: list[int],
    samples: int,
    precision: float | None,
) -> tuple[float, float, int]:
    """The purity, its variance and the shots, by the paper's Algorithms 1 and 3."""
    size = len(places)
    draw = randomness(estimator)
    groups = inner_product.group_count(0.05)
    drawn = []
    for _ in range(groups * math.ceil(samples / groups)):
        j = inner_product.sample_purity_weight(size, draw)
        support = tuple(places[bit] for bit in mask_qubits(j))
        drawn.append(("".join(draw.choices("XYZ", k=len(support))), support))
    times = Counter(drawn)
    squares = Squares(estimator, circuit, subject, [(p, list(q)) for p, q in times], precision)
    # A draw is worth |d|^2 / d_j times A - A^2, which is (1 - z^2) / 4.
    scales = np.array([(10**size - 1) / 2**size / 3 ** len(support) for _, support in times])
    worth = dict(zip(times, scales * (1 - squares.values), strict=True))
    terms = np.array([worth[pauli] for pauli in drawn])
    # Light shadows are rare and worth much, so their part of the variance is worked out.
    weights = np.array([len(support) for _, support in drawn])
    second_moment = 0.0
    for weight in range(1, size + 1):
        seen = terms[weights == weight] * 3**weight * 2**size / (10**size - 1)
        share = math.comb(size, weight) * (10**size - 1) / 4**size
        second_moment += share * (np.mean(seen**2) if len(seen) else 1)
    total, variance = inner_product.median_of_means(
        terms, groups, second_moment - min(terms.mean(), 2**size - 2.0**-size) ** 2
    )
    noise = squares.variance(scales * list(times.values()) / len(drawn))
    return 2**size - total, variance + noise, squares.shots
