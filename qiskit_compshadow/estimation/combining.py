"""Takes a pub's values through its chain of combiners, and carries their covariance along.

To first order, a combiner with the Jacobian J turns a covariance C into J C J^T. Its model
variance is then added to the diagonal. That part is also kept apart, as no shots reduce it.

A variant is a pub's circuit at one level of gate noise. A combiner, such as extrapolation, turns
the values of the variants into fewer values. Its model variance allows for its own model being
wrong. A value's unit is its largest coefficient.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..common.arrays import TINY, Floats, by_entry, with_entries
from .combiner import Combination, Combiner, PubFacts, VariantValues
from .recipe import PubRecipe
from .values import RunEstimates


class CombinedValues(NamedTuple):
    """What a chain makes of a pub, flattened and less the identity, with a row for each value.

    Attributes:
        values: In the units of the chain's inputs.
        jacobian: Shape (values, variants): how a value moves with that of each variant.
        shot_variance: The variance that more shots reduce, in the square of the value's unit.
        model_variance: The variance that no shots reduce, in the same unit.
        steps: What each combiner gave.
    """

    values: Floats
    jacobian: Floats
    shot_variance: Floats
    model_variance: Floats
    steps: list[Combination]

    @property
    def stds(self) -> Floats:
        """From both variances, in each value's unit."""
        return np.sqrt(self.shot_variance + self.model_variance)


def combine_variants(estimates: RunEstimates, index: int) -> CombinedValues:
    """Apply the combiners of pub `index` in turn, and give its final values in the user's units.

    With no combiners, the values are those of the pub's one variant.
    """
    pub = estimates.recipe.pubs[index]
    pub_estimates = estimates.parts(index)
    if not pub.combiners:
        ones = np.ones(pub_estimates.values.shape)
        return CombinedValues(
            values=pub_estimates.values[:, 0],
            jacobian=ones,
            shot_variance=pub_estimates.variance[:, 0],
            model_variance=0 * pub_estimates.scale,
            steps=[],
        )
    values = pub_estimates.values / pub_estimates.scale[:, None]
    inputs = VariantValues(values, estimates.covariance_between_variants(index))
    combined = apply_combiners(pub.combiners, inputs, _pub_facts(estimates, index))
    return combined._replace(values=combined.values * pub_estimates.scale)


def apply_combiners(
    combiners: Sequence[Combiner], inputs: VariantValues, facts: PubFacts
) -> CombinedValues:
    """Take `inputs` through a chain. With no combiners, they must be of one variant."""
    values, shot_covariance = inputs
    model_covariance = np.zeros(shot_covariance.shape)
    jacobian = np.broadcast_to(np.eye(values.shape[1]), shot_covariance.shape)
    steps = []
    for combiner in combiners:
        step = combiner.combine(VariantValues(values, shot_covariance + model_covariance), facts)
        values = step.values
        jacobian = step.jacobian @ jacobian
        shot_covariance = _propagated(shot_covariance, step.jacobian)
        model_covariance = _propagated(model_covariance, step.jacobian)
        model_covariance += step.model_variance[:, :, None] * np.eye(values.shape[1])
        steps.append(step)
    return CombinedValues(
        values=values.squeeze(axis=1),
        jacobian=jacobian[:, 0],
        shot_variance=np.maximum(shot_covariance[:, 0, 0], 0),
        model_variance=model_covariance[:, 0, 0],
        steps=steps,
    )


def _propagated(covariance: Floats, jacobian: Floats) -> Floats:
    """J C J^T, for each value."""
    return np.einsum("vpf,vfg,vqg->vpq", jacobian, covariance, jacobian)


def _pub_facts(estimates: RunEstimates, index: int) -> PubFacts:
    """What combiners may know of pub `index`: the sizes of its values, and any measured decay."""
    pub = estimates.recipe.pubs[index]
    units = estimates.parts(index).scale
    # For each value and variant, the sums of its coefficients' sizes and squares, in its unit.
    sums = np.zeros((len(units), pub.variants))
    squares = np.zeros_like(sums)
    for part in pub.contributions:
        sizes = np.abs(part.weights.data) / by_entry(part.weights, units[part.result_indices[0]])
        where = part.result_indices, part.variant
        sums[where] += with_entries(part.weights, sizes).sum(axis=1)
        squares[where] += with_entries(part.weights, sizes**2).sum(axis=1)
    rates, spreads = _measured_decays(estimates, pub)
    return PubFacts(
        pub=index,
        constants=pub.constants,
        units=units,
        summed_sizes=sums,
        summed_squares=squares,
        measured_rates=rates,
        measured_spreads=spreads,
    )


def _measured_decays(estimates: RunEstimates, pub: PubRecipe) -> tuple[Floats, Floats]:
    """How fast gate noise shrinks each value, by the noise that the run has measured.

    A term is multiplied by about exp(-rate), and counts by the size of its coefficient.

    Returns:
        For each value and variant, the mean rate of its terms, or NaN if no gate noise was
        measured; and the std of the rates, between terms and between each term's Pauli paths, over
        that mean.
    """
    total_weight, summed_rates, summed_squares = np.zeros((3, pub.constants.size, pub.variants))
    for part, correction in product(pub.contributions, estimates.shared.values()):
        if (decays := correction.decays(part)) is not None:
            sizes = abs(part.weights)
            where = part.result_indices, part.variant
            total_weight[where] += sizes.sum(axis=1)
            summed_rates[where] += sizes @ decays.rates
            summed_squares[where] += sizes @ (decays.rates**2 + decays.variances)
    rates = summed_rates / (total_weight + TINY)
    variances = np.maximum(summed_squares / (total_weight + TINY) - rates**2, 0)
    spreads = np.sqrt(variances) / (rates + TINY)
    return np.where(total_weight > 0, rates, np.nan), spreads
