"""The errors of the values of several pubs together, as a sum over independent sources.

A source is a data circuit at one binding, an auxiliary measurement such as a calibration, or a part
of the error of a method's model. Values that share a source are correlated. No matrix of all the
values by all the values is formed until one is asked for.

A value's unit is its largest coefficient. A variant is a pub's circuit at one level of gate noise.
Where a circuit ran as copies side by side, a value here is the mean over them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..common.arrays import Floats, Indices
from ..common.grouping import grouped
from .combining import CombinedValues
from .recipe import PubRecipe
from .values import RunEstimates

_SHARED_BY_ALL = 0.4
_SHARED_BY_AN_OBSERVABLE = 0.4
"""Shares of the variance that is allowed for a method's model. Drift moves every value towards 0 or
away from it, and a wrong curve moves one observable alike at neighbouring times or angles. So a
mean keeps most of that error. The rest is each value's own, so that a difference keeps some too."""


class ErrorSource(NamedTuple):
    """Some independent errors, each of which has a std of 1.

    Attributes:
        rows: The indices of the values that they move. None comes twice.
        loadings: Shape (rows, errors): how far each error moves each value, in the value's unit.
    """

    rows: Indices
    loadings: Floats


class JointErrors:
    """The errors of some pubs' values. The values are flattened, and joined in the pubs' order.

    Attributes:
        units: The unit of each value.
        ranges: The indices of each pub's values, by the pub's index.
    """

    def __init__(self, estimates: RunEstimates, pubs: Mapping[int, CombinedValues]) -> None:
        """`pubs` has the final values of each pub that is wanted, by its index in the run."""
        self._estimates = estimates
        self._pubs = pubs
        ends = np.cumsum([len(combined.values) for combined in pubs.values()], dtype=int)
        self.ranges = {
            index: np.arange(end - len(combined.values), end)
            for (index, combined), end in zip(pubs.items(), ends, strict=True)
        }
        self.units = _joined([estimates.final_units(index) for index in pubs])

    def covariance(self) -> Floats:
        """Shape (values, values), in the user's units."""
        total = np.diag(self._own_variances())
        for rows, loadings in self._sources():
            total[np.ix_(rows, rows)] += loadings @ loadings.T
        total *= self.units
        total *= self.units[:, None]
        return total

    def shot_variances(self) -> Floats:
        """The part of each value's variance that more shots reduce, in the square of its unit."""
        variances = self._rare_outcome_variances()
        for rows, loadings in self._shot_sources():
            variances[rows] += (loadings**2).sum(axis=1)
        return variances

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (values, `count`): normal draws of the errors, each in its value's unit.

        They have single precision, which halves the memory and is ample for an error.
        """
        draws = rng.standard_normal((len(self.units), count), dtype=np.float32)
        draws *= np.sqrt(self._own_variances())[:, None]
        for rows, loadings in self._sources():
            errors = rng.standard_normal((loadings.shape[1], count), dtype=np.float32)
            draws[rows] += loadings.astype(np.float32) @ errors
        return draws

    def _own_variances(self) -> Floats:
        """What each value shares with no other: rare outcomes, and some of the model's error."""
        own_share = 1 - _SHARED_BY_ALL - _SHARED_BY_AN_OBSERVABLE
        model_variances = _joined([combined.model_variance for combined in self._pubs.values()])
        return self._rare_outcome_variances() + own_share * model_variances

    def _rare_outcome_variances(self) -> Floats:
        by_pub = []
        for index, combined in self._pubs.items():
            by_variant = self._estimates.parts(index).rare_outcomes * combined.jacobian**2
            by_pub.append(by_variant.sum(axis=1).reshape(-1, self._copies(index)).sum(axis=1))
        return _joined(by_pub)

    def _copies(self, index: int) -> int:
        return self._estimates.recipe.pubs[index].copy_count

    def _sources(self) -> Iterator[ErrorSource]:
        yield from self._shot_sources()
        yield from self._model_sources()

    def _shot_sources(self) -> Iterator[ErrorSource]:
        for index, combined in self._pubs.items():
            copies = self._copies(index)
            for rows, loadings in self._estimates.data_loadings(index, combined.jacobian):
                if copies == 1:
                    yield ErrorSource(self.ranges[index][rows], loadings)
                else:
                    values, places = np.unique(rows // copies, return_inverse=True)
                    summed = np.zeros((len(values), loadings.shape[1]))
                    np.add.at(summed, places, loadings)
                    yield ErrorSource(self.ranges[index][values], summed)
        yield from self._auxiliary_sources()

    def _auxiliary_sources(self) -> Iterator[ErrorSource]:
        """One for each auxiliary measurement, with the values of every pub that it serves."""
        rows = defaultdict(list)
        slopes = defaultdict(list)
        for index, combined in self._pubs.items():
            for source, noise in self._estimates.parts(index).calibrations.items():
                # Each value adds up the slopes of its variants and its copies, by the Jacobian.
                values = noise.result_indices // self._copies(index)
                served, places = np.unique(values, return_inverse=True)
                entries = combined.jacobian[noise.result_indices, noise.variants]
                combining = csr_array((entries, (places, np.arange(len(places)))))
                rows[source].append(self.ranges[index][served])
                slopes[source].append(combining @ noise.slopes)
        for source, by_pub in slopes.items():
            loadings = self._estimates.corrections[source].loadings(vstack(by_pub, format="csr"))
            yield ErrorSource(np.concatenate(rows[source]), loadings)

    def _model_sources(self) -> Iterator[ErrorSource]:
        """The parts of the error of the method's model that values share."""
        stds = np.sqrt(_joined([combined.model_variance for combined in self._pubs.values()]))
        if not stds.any():
            return
        signs = np.copysign(1, _joined([combined.values for combined in self._pubs.values()]))
        yield ErrorSource(np.arange(len(stds)), np.sqrt(_SHARED_BY_ALL) * (signs * stds)[:, None])
        pubs = self._estimates.recipe.pubs
        terms = [of_value for index in self._pubs for of_value in _terms_by_value(pubs[index])]
        for rows in grouped(range(len(terms)), terms.__getitem__).values():
            yield ErrorSource(np.array(rows), np.sqrt(_SHARED_BY_AN_OBSERVABLE) * stds[rows, None])


def _terms_by_value(pub: PubRecipe) -> list[frozenset[str]]:
    """The Pauli terms of each value's observable, by which it is known again in other pubs."""
    # An observable is known by the index of its first value.
    first_values = np.arange(pub.constants.size)
    terms: defaultdict[int, set[str]] = defaultdict(set)
    for part in pub.contributions:
        if part.variant == pub.least_noisy_variant:
            first_values[part.result_indices] = part.result_indices[0]
            for observable, term in zip(*part.weights.nonzero(), strict=True):
                terms[part.result_indices[0, observable]].add(part.labels[term])
    frozen = {first: frozenset(labels) for first, labels in terms.items()}
    return [frozen.get(first, frozenset()) for first in first_values[:: pub.copy_count].tolist()]


def _joined(by_pub: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *by_pub])
