"""Mitigated values, with error bars that count every source of scatter.

A term's value is its mean parity in the data, times a factor from each auxiliary measurement that
serves it. To first order the error of a weighted sum of such products is a weighted sum of the
errors of the means. Each circuit is independent of the others. So each adds the variance of its own
part of that sum, taken shot by shot, which counts the covariance of terms that share shots.

A pub's values are flattened here. Each is measured in one variant or several, so most arrays have
the shape (values, variants).

The words of this module:

- A variant is the pub's circuit at one level of gate noise.
- An auxiliary measurement is run only to correct the data. Its shots are called a calibration, a
  `source` is its index, and a `Correction` turns it into a factor for each term.
- A `part` is a `CircuitContribution`: what one data circuit adds to a pub's values.
- A value's unit, or `scale`, is its largest coefficient.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Floats, Indices, by_entry, row_maxima, with_entries
from ..common.progress import progress_bar
from .calibration import PendingCalibration
from .corrections import AuxiliaryKinds, Correction, TermFactors
from .recipe import CircuitContribution, EstimationRecipe, PubRecipe
from .samples import CircuitOutcomes
from .variance_allowances import rare_shift_of_sums, readout_asymmetries, twirl_remainders


class CalibrationVariance(NamedTuple):
    """What an auxiliary measurement adds to the variance of some of a pub's values.

    It has a row for each variant of each value that the measurement serves, in ascending order.

    Attributes:
        result_indices: The index of each row's value.
        variants: The variant of each row.
        slopes: Shape (rows, parameters): how each row moves with the measurement's parameters.
        variance: What it adds to each row.
    """

    result_indices: Indices
    variants: Indices
    slopes: csr_array
    variance: Floats

    def spread_over(self, shape: tuple[int, ...]) -> Floats:
        """`variance` as an array of the shape (values, variants), with 0 where it has no row."""
        variance = np.zeros(shape)
        variance[self.result_indices, self.variants] = self.variance
        return variance


class PubEstimates(NamedTuple):
    """What a pub's result is made of, less the identity. The arrays' axes are values and variants.

    Attributes:
        values: Mitigated.
        raw: Unmitigated.
        scale: One for each value: the unit of its stds. Variances are in units of its square.
        data_variance: From the data shots.
        shot_noise: The data's variance, without what the twirl leaves.
        rare_outcomes: What is allowed for outcomes that have seldom or never varied.
        calibrations: The variance that each auxiliary measurement adds, by its index in the recipe.
        lost_in_blocks: What the CNOTs of entangled bases are predicted to take from each value.
    """

    values: Floats
    raw: Floats
    scale: Floats
    data_variance: Floats
    shot_noise: Floats
    rare_outcomes: Floats
    calibrations: dict[int, CalibrationVariance]
    lost_in_blocks: Floats

    @property
    def variance(self) -> Floats:
        """From all sources."""
        total = self.data_variance + self.rare_outcomes
        for noise in self.calibrations.values():
            total[noise.result_indices, noise.variants] += noise.variance
        return total


class _Addends(NamedTuple):
    """What each term of a circuit adds to each value that uses it, in the value's unit.

    Attributes:
        part: The data circuit.
        amounts: For each pair of a value and one of its terms, the term's corrected, weighted mean.
        result_indices: The value of each pair.
        terms: The term of each pair, as an index among the circuit's.
    """

    part: CircuitContribution
    amounts: Floats
    result_indices: Indices
    terms: Indices


class RunEstimates:
    """The samples of a finished run, read by its recipe.

    Attributes:
        auxiliary: The shots of each of the recipe's calibrations.
        corrections: The correction that each calibration gives, by the calibration's index.
        shared: The corrections that serve all the data.
        parts: Gives the values of a pub by its index, and the sources of their variance.
    """

    def __init__(
        self,
        recipe: EstimationRecipe,
        samples: Sequence[CircuitOutcomes],
        kinds: AuxiliaryKinds,
        progress: bool = False,
    ) -> None:
        """Read each auxiliary measurement into its correction. Pubs are estimated on demand.

        Args:
            recipe: How the run's bits become values.
            samples: The outcomes of each of the run's circuits.
            kinds: The class of correction for each kind of auxiliary measurement. Exactly one kind,
                the readout calibration, serves only some circuits. The rest are shared by all.
            progress: Whether to show a progress bar while a pub is estimated.
        """
        self.recipe = recipe
        self.samples = samples
        self._progress = progress
        self.auxiliary = [
            samples[source.circuit] if isinstance(source, PendingCalibration) else source.samples
            for source in recipe.calibrations
        ]
        [readout] = (kind for kind in kinds if not kind.shared)
        self._of_tails = kinds[readout]
        self.shared: dict[int, Correction] = {}
        for kind in (kind for kind in kinds if kind.shared):
            self.shared |= kinds[kind].read_all(kind.name, recipe, self.auxiliary)
        by_tail = self._of_tails.read_all(readout.name, recipe, self.auxiliary)
        self.corrections = by_tail | self.shared
        self.parts = cache(self._estimate)
        self._factors = cache(self._factors_by_source)
        self._asymmetries = cache(lambda i, roots: readout_asymmetries(self.auxiliary[i], roots))

    def factors(self, pub: PubRecipe) -> dict[str, dict[str, float]]:
        """The correction factors for a pub's metadata, by the name of their kind and then by term.

        A term that several circuits read gets its factors from the one with the most shots. A kind
        that does not correct a term gives it 1.
        """
        ones = dict.fromkeys((label for part in pub.contributions for label in part.labels), 1.0)
        kinds: list[type[Correction]] = [self._of_tails, *map(type, self.corrections.values())]
        factors = {kind.factors_name: dict(ones) for kind in dict.fromkeys(kinds)}
        # Circuits of more shots come later, and overwrite the factors of the earlier ones.
        for part in sorted(pub.contributions, key=lambda part: self.samples[part.circuit].shots):
            products: defaultdict[str, Floats] = defaultdict(lambda: np.ones(1))
            for index, (term_factors, _, _) in self._factors(part).items():
                name = self.corrections[index].factors_name
                products[name] = products[name] * term_factors
            for name, term_factors in products.items():
                factors[name].update(zip(part.labels, term_factors.tolist(), strict=True))
        return factors

    def final_units(self, index: int) -> Floats:
        """The unit of each value of pub `index`, once the mean over any copies has been taken."""
        return self.parts(index).scale.reshape(-1, self.recipe.pubs[index].copy_count).max(axis=1)

    def data_loadings(self, index: int, jacobian: Floats) -> Iterator[tuple[Indices, Floats]]:
        """Yield the errors of each data circuit of pub `index`, at each binding.

        Args:
            index: The index of the pub.
            jacobian: Shape (values, variants): how each value moves with that of each variant.

        Yields:
            The indices of some values, and how one std of each independent error moves each of
            those, in its unit.
        """
        scale = self.parts(index).scale
        for part in self.recipe.pubs[index].contributions:
            weights = self._weights(part, scale)
            samples = self.samples[part.circuit]
            remainders = self._twirl_remainders(part, weights)
            # A reference has one binding, which serves the values of many.
            by_binding = part.result_indices.reshape(len(samples.bits), -1)
            observables = np.arange(by_binding.shape[1]) % weights.shape[0]
            for binding, rows in enumerate(by_binding):
                from_shots = samples.loadings(binding, part.masks, weights)
                loadings = np.hstack([from_shots, remainders[binding]])
                yield rows, loadings[observables] * jacobian[rows, part.variant, None]

    def covariance_between_variants(self, index: int) -> Floats:
        """Shape (values, variants, variants), for pub `index`, in the square of each value's unit.

        Variants are run apart, so only the auxiliary measurements that they share join them.
        """
        estimates = self.parts(index)
        num_values, num_variants = estimates.values.shape
        independent_variance = estimates.data_variance + estimates.rare_outcomes
        total = independent_variance[:, :, None] * np.eye(num_variants)
        for source, noise in estimates.calibrations.items():
            own_variance = noise.spread_over((num_values, num_variants))
            rows = np.arange(len(noise.result_indices))
            for a, b in combinations_with_replacement(range(num_variants), 2):
                # Cov(a, b) = (Var(a + b) - Var(a) - Var(b)) / 2.
                # `sum_of_variants` adds up each value's rows of a and b, or doubles one if a == b.
                multiplicity = (noise.variants == a) * 1.0 + (noise.variants == b)
                sum_of_variants = csr_array(
                    (multiplicity, (noise.result_indices, rows)), (num_values, len(rows))
                )
                variance_of_sum = self.corrections[source].variances(sum_of_variants @ noise.slopes)
                covariance = (variance_of_sum - own_variance[:, a] - own_variance[:, b]) / 2
                total[:, [a, b], [b, a]] += covariance[:, None]
        return total

    def _estimate(self, index: int) -> PubEstimates:
        """The values of pub `index` in each variant, and each source of their variance.

        Each data circuit adds its corrected, weighted means to the values, and its own noise to
        their variances. An auxiliary measurement may serve several circuits, whose errors from it
        then move together. So its variance is found at the end, from the addends of all of them.
        """
        pub = self.recipe.pubs[index]
        scale = _scale(pub)
        shape = len(scale), pub.variants
        values, raw, variance, shot_noise, rare_data_shift, lost_in_blocks = np.zeros((6, *shape))
        addends = defaultdict(list)
        for part in progress_bar("Estimating", self._progress, pub.contributions):
            samples = self.samples[part.circuit]
            weights = self._weights(part, scale)
            means, circuit_variance, circuit_shot_noise = samples.measure(part.masks, weights)
            multipliers = math.prod(factors.multiplier for factors in self._factors(part).values())
            where = part.result_indices, part.variant
            values[where] += (part.weights @ (means * multipliers).T).T
            raw[where] += (part.weights @ means.T).T
            if part.blocks is not None:
                lost_by_term = means * multipliers * part.blocks.neg_log_fidelities
                lost_in_blocks[where] += (part.weights @ lost_by_term.T).T
            remainders = self._twirl_remainders(part, weights)
            variance[where] += circuit_variance + (remainders**2).sum(axis=2)
            shot_noise[where] += circuit_shot_noise
            # One rare outcome is allowed for in each value, in the circuit where it counts most.
            rare_shift = rare_shift_of_sums(means, circuit_shot_noise, weights, samples.shots)
            rare_data_shift[where] = np.maximum(rare_data_shift[where], rare_shift)
            # One entry for each binding and each stored weight.
            result_indices = by_entry(weights, part.result_indices)
            amounts = weights.data * means[:, weights.indices]
            amounts = np.broadcast_to(amounts, result_indices.shape)  # A reference has one binding.
            terms = np.tile(weights.indices, len(result_indices))
            for source in self._factors(part):
                addends[source].append(
                    _Addends(
                        part=part,
                        amounts=amounts.ravel(),
                        result_indices=result_indices.ravel(),
                        terms=terms,
                    )
                )
        calibrations = {source: self._noise(source, addends[source], shape) for source in addends}
        rare_outcomes = rare_data_shift**2 + self._rare_auxiliary_variance(calibrations, shape)
        return PubEstimates(
            values=values,
            raw=raw,
            scale=scale,
            data_variance=variance,
            shot_noise=shot_noise,
            rare_outcomes=rare_outcomes,
            calibrations=calibrations,
            lost_in_blocks=lost_in_blocks,
        )

    def _factors_by_source(self, part: CircuitContribution) -> dict[int, TermFactors]:
        sources = [*part.own_calibrations, *self.shared]
        return {index: self.corrections[index].factors(part) for index in sources}

    def _weights(self, part: CircuitContribution, scale: Floats) -> csr_array:
        """How each of a circuit's observables moves with each mean, in the observable's unit."""
        weights = part.weights
        entries = weights.data / by_entry(weights, scale[part.result_indices[0]])
        for factors in self._factors(part).values():
            entries *= factors.slope[weights.indices]
        return with_entries(weights, entries)

    def _twirl_remainders(self, part: CircuitContribution, weights: csr_array) -> Floats:
        """Shape (bindings, observables, errors): what a twirl of lone instances leaves in values.

        There are no such errors if the circuit has no calibration, or shows its twirl's spread.
        """
        samples = self.samples[part.circuit]
        if part.calibration is None or not samples.sparse:
            return np.zeros((*part.result_indices.shape, 0))
        asymmetries = self._asymmetries(part.calibration, len(part.roots))
        return twirl_remainders(samples, part.masks, weights, asymmetries)

    def _noise(
        self, source: int, addends: Sequence[_Addends], shape: tuple[int, int]
    ) -> CalibrationVariance:
        """The variance that one auxiliary measurement adds, through the circuits that it serves.

        By the chain rule, a value's slope in one of the measurement's parameters is the sum, over
        its terms, of the term's addend times the slope of the log of the term's factor.

        Args:
            source: The index of the measurement's correction.
            addends: Those of each data circuit of the pub that the measurement serves.
            shape: The pub's numbers of values and of variants.
        """
        parts, amounts, _, terms = zip(*addends, strict=True)
        places = [
            np.ravel_multi_index((each.result_indices, each.part.variant), shape)
            for each in addends
        ]
        # `by_term` has a row for each served variant of a value, and the terms of each circuit in
        # turn as its columns.
        term_starts = np.cumsum([0, *(len(part.masks) for part in parts)])
        columns = np.concatenate(
            [own_terms + start for own_terms, start in zip(terms, term_starts, strict=False)]
        )
        served_places, rows = np.unique(np.concatenate(places), return_inverse=True)
        by_term = csr_array(
            (np.concatenate(amounts), (rows, columns)), (len(served_places), term_starts[-1])
        )
        correction = self.corrections[source]
        slopes = by_term @ correction.sensitivities(parts)
        result_indices, variants = np.unravel_index(served_places, shape)
        return CalibrationVariance(
            result_indices=result_indices,
            variants=variants,
            slopes=slopes,
            variance=correction.variances(slopes),
        )

    def _rare_auxiliary_variance(
        self, noises: dict[int, CalibrationVariance], shape: tuple[int, int]
    ) -> Floats:
        """Shape (values, variants): the allowance for unseen outcomes of auxiliary measurements.

        Each kind of measurement is allowed one more rare shot, in the measurement where that would
        move a value most. The squares of those shifts are summed over the kinds.
        """
        largest_shifts: defaultdict[type, Floats] = defaultdict(lambda: np.zeros(shape))
        for source, noise in noises.items():
            correction = self.corrections[source]
            shifts = correction.rare_outcome_shifts(noise.slopes)
            np.maximum.at(
                largest_shifts[type(correction)], (noise.result_indices, noise.variants), shifts
            )
        return sum((shifts**2 for shifts in largest_shifts.values()), np.zeros(shape))


def _scale(pub: PubRecipe) -> Floats:
    """The largest coefficient behind each value. Variances are in units of its square."""
    scale = np.full(pub.constants.size, math.ulp(0))
    for part in pub.contributions:
        scale[part.result_indices] = np.maximum(
            scale[part.result_indices], row_maxima(part.weights)
        )
    return scale
