"""How far gate noise shrinks whole observables, and what it costs to extrapolate that away."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import TINY, Floats
from ..option_groups import free_parameters
from .paths import Paths

_LEAST_PRESENCE = 1e-6
"""If every term of an observable is ideally 0, they all count alike."""

_LEAST_SPREAD = 0.2
"""Paths that the reported errors treat alike still meet different noise on a device."""

LARGEST_RATE = 10.0
"""Nothing is left after this, and it keeps exponentials finite."""

_STEP_NEG_LOG_FIDELITY = 0.7
"""Between one noise factor and the next. Three then span about 1.3 decay lengths, at which an
exponential is fitted with the fewest shots."""

_FOLDING_STEPS = (0.25, 0.5, 1.0, 2.0)
"""Each takes few circuits. The last needs only whole folds."""


class Decay(NamedTuple):
    """For each of some observables: gate noise multiplies it by about exp(-rate).

    Attributes:
        rates: They grow in proportion to the noise factor.
        spreads: The std of the rates of its parts, over its own rate. With 0 it has one part.
        sizes: How large those parts may be together, beside its coefficients.
        known: Whether anything is known of the errors. If not, the rates are 0.
    """

    rates: Floats
    spreads: Floats
    sizes: Floats
    known: bool

    @classmethod
    def of(cls, paths: Paths, weights: csr_array, complete: bool) -> Self:
        """`weights` has the shape (observables, terms), and `complete` is that of the errors."""
        sizes = abs(weights).multiply(paths.presence + _LEAST_PRESENCE).tocsr()
        total = sizes.sum(axis=1)

        def average(by_path: Floats) -> Floats:
            return sizes @ (paths.weights * by_path).sum(axis=1) / np.where(total > 0, total, 1)

        kept = np.where(total > 0, average(np.exp(-paths.neg_log_fidelities)), 1)
        rates = np.clip(-np.log(kept + TINY), 0, LARGEST_RATE)
        mean = average(paths.neg_log_fidelities)
        spreads = np.sqrt(np.maximum(average(paths.neg_log_fidelities**2) - mean**2, 0)) / (
            mean + TINY
        )
        one_part = (np.diff(weights.indptr) <= 1) & (abs(weights) @ paths.branched == 0)
        spreads = np.where(one_part, 0, np.clip(spreads, _LEAST_SPREAD, 1))
        present = np.sqrt(total / np.maximum(abs(weights).sum(axis=1), TINY))
        known = complete or bool(paths.neg_log_fidelities.any())
        return cls(rates, spreads, present, known)


def factors_with_signal(rate: float, folding: bool) -> tuple[float, ...]:
    """Three noise factors, up to 1, 3 and 5, for a decay of this rate."""
    step = np.clip(_STEP_NEG_LOG_FIDELITY / (rate + TINY), _FOLDING_STEPS[0], _FOLDING_STEPS[-1])
    if folding:
        step = min(_FOLDING_STEPS, key=lambda choice: abs(np.log(choice / step)))
    return tuple(round(1 + count * round(float(step), 1 + folding), 2) for count in range(3))


def weights_at_zero(factors: Sequence[float], model: str, rates: Floats) -> Floats:
    """Shape (observables, factors): how the value at each factor counts in that at zero noise."""
    design = np.vander(factors, max(2, free_parameters(model)))[None]
    if "exponential" not in model:
        return np.linalg.pinv(design)[:, -1].repeat(len(rates), axis=0)
    # About a known rate, a fit of exponentials is one of a polynomial times that decay.
    kept = np.exp(-np.minimum(rates[:, None] * factors, 2 * LARGEST_RATE))
    return np.linalg.pinv(design * kept[..., None], rtol=0)[:, -1]
