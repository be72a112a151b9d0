"""Takes the mean over the copies of a circuit that ran side by side, and tests their agreement.

Each copy has been mitigated on its own. The weights come from predicted variances, as measured ones
would bias the mean. The copies have different noise and the same ideal value, so their scatter
tests the error bars. Arrays have the shape (values, copies), and each value's own unit.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ..common.arrays import TINY, Floats
from .combining import CombinedValues
from .joint_errors import JointErrors
from .recipe import CopiesRecipe
from .values import RunEstimates

_SHARED_MODEL_ERROR = 0.8
"""The share of the variance for a method's model that is common to the copies. They follow the same
curve, and meet the same drift."""
_MISPREDICTED_BIAS = 0.35
"""A sound region's bias is within about this share of the predicted one."""
_FALSE_ALARM = 0.004
"""How often each of the tests may fail on a sound device, for any value of a pub."""
_LEAST_SLACK = 1e-6
"""It keeps rounding errors from counting, where one copy has nearly all the weight."""


class MeanOfCopies(NamedTuple):
    """The outcome for one pub.

    Attributes:
        combined: The means. Its Jacobian has a row for each copy of each value.
        warnings: They name any region that disagrees with the others.
    """

    combined: CombinedValues
    warnings: list[str]


def mean_of_copies(
    estimates: RunEstimates, index: int, by_copy: CombinedValues, copies: CopiesRecipe
) -> MeanOfCopies:
    """The weighted mean of each value of pub `index`, whose copies have the values `by_copy`."""
    weights = copies.weights
    units = estimates.final_units(index)[:, None]
    to_unit = estimates.parts(index).scale.reshape(weights.shape) / units
    values = by_copy.values.reshape(weights.shape)
    shot_variances = by_copy.shot_variance.reshape(weights.shape) * to_unit**2
    model_variances = by_copy.model_variance.reshape(weights.shape) * to_unit**2
    weighted_model_errors = weights * np.sqrt(model_variances)
    model_variance = _SHARED_MODEL_ERROR * weighted_model_errors.sum(axis=1) ** 2
    model_variance += (1 - _SHARED_MODEL_ERROR) * (weighted_model_errors**2).sum(axis=1)
    own_variances = shot_variances + (1 - _SHARED_MODEL_ERROR) * model_variances
    biases = copies.biases / units
    final = _Agreement(values / units, own_variances, biases * copies.noise_left)
    model_variance += final.excess_variances() * (weights**2).sum(axis=1)
    mean = CombinedValues(
        values=(weights * values).sum(axis=1),
        jacobian=by_copy.jacobian * (weights * to_unit).reshape(-1, 1),
        shot_variance=np.zeros(len(weights)),
        model_variance=model_variance,
        steps=by_copy.steps,
    )
    shot_variance = JointErrors(estimates, {index: mean}).shot_variances()
    warnings = list(final.warnings(index, copies, "stds is widened for that"))
    pub = estimates.recipe.pubs[index]
    if not warnings and len(set(pub.noise_factors)) > 1:
        # An extrapolation mends a noisy region's value, so only the data shows the region.
        parts = estimates.parts(index)
        variant = pub.least_noisy_variant
        unmitigated = _Agreement(
            values=parts.values[:, variant].reshape(weights.shape) / units,
            variances=parts.variance[:, variant].reshape(weights.shape) * to_unit**2,
            biases=biases * pub.noise_factors[variant],
        )
        warnings = list(unmitigated.warnings(index, copies, "They agree once they are mitigated"))
    return MeanOfCopies(mean._replace(shot_variance=shot_variance), warnings)


class _Agreement:
    """Whether the copies of each value agree: by Cochran's test, and by one for an outlier."""

    def __init__(self, values: Floats, variances: Floats, biases: Floats) -> None:
        """`biases` has the size of each copy's predicted error from gate noise."""
        from_typical = np.abs(biases - np.median(biases, axis=1, keepdims=True))
        self._values = values
        self._variances = variances + (from_typical + _MISPREDICTED_BIAS * biases) ** 2 + TINY
        self._precisions = self._variances.min(axis=1, keepdims=True) / self._variances
        centres = np.average(values, axis=1, weights=self._precisions, keepdims=True)
        squares = (values - centres) ** 2 / self._variances
        self._misfits = squares.sum(axis=1)
        self._freedom = values.shape[1] - 1
        # A copy pulls the centre towards itself, by its share of the weights.
        pulls = self._precisions / self._precisions.sum(axis=1, keepdims=True)
        furthest = (squares / np.maximum(1 - pulls, _LEAST_SLACK)).max(axis=1)
        chance = _FALSE_ALARM / max(len(values), 1)
        self._disagree = self._misfits > chdtri(self._freedom, chance)
        self._disagree |= furthest > chdtri(1, chance / values.shape[1])
        self._disagree &= variances.any(axis=1)  # A constant differs only by its rounding.

    def excess_variances(self) -> Floats:
        """For each value, the variance between copies beyond their own, or 0 if they agree."""
        excess = self._values.var(axis=1, ddof=1) - self._variances.mean(axis=1)
        by_misfit = self._variances.min(axis=1) * (self._misfits / self._freedom - 1)
        return np.where(self._disagree, np.maximum(excess, by_misfit).clip(0), 0)

    def warnings(self, pub: int, copies: CopiesRecipe, outcome: str) -> Iterator[str]:
        """Yield a warning that names the region which is furthest out, if any copies disagree."""
        if not self._disagree.any():
            return
        distances = self._values - np.median(self._values, axis=1, keepdims=True)
        worst = int((distances**2 / self._variances)[self._disagree].sum(axis=0).argmax())
        yield (
            f"In pub {pub}, the copies disagree on {self._disagree.sum()} of the "
            f"{len(self._values)} values by more than their error bars. Copy {worst}, on the "
            f"physical qubits {sorted(copies.regions[worst])}, is furthest out, and is probably "
            f"worse than the device reports. {outcome}. Look at evs_copies, and use fewer copies."
        )


def averaged_entries(entries: Mapping[str, Any], weights: Floats) -> dict[str, Any]:
    """A result's fields or metadata, with each array of values or stds averaged over the copies.

    An array is known by its name. Stds are added in squares, which leaves out what the copies
    share. Of any other array by copy, such as the names of the fits, the first copy's is kept.

    Args:
        entries: They may be nested.
        weights: In the shape of the pub, with a last axis of the copies.
    """
    axis = weights.ndim - 1
    averaged = dict(entries)
    for name, entry in entries.items():
        if isinstance(entry, Mapping):
            averaged[name] = averaged_entries(entry, weights)
        elif isinstance(entry, np.ndarray) and name != "noise_factors":
            shares = np.expand_dims(weights, tuple(range(weights.ndim, entry.ndim)))
            if entry.dtype.kind != "f":
                averaged[name] = entry.take(0, axis)
                continue
            # A copy that has no reference has NaN for it.
            shares = np.where(np.isnan(entry), 0, shares)
            with np.errstate(all="ignore"):
                parts = np.where(shares > 0, shares * entry, 0)
                total = np.hypot.reduce(parts, axis) if "stds" in name else parts.sum(axis)
                averaged[name] = np.asarray(total / shares.sum(axis))
    return averaged
