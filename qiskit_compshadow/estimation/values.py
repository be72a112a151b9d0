"""Mitigated values, with error bars that count every source of scatter.

A term's value is its mean parity in the data, over its mean parity in the calibration, times what
preparation errors took from that calibration. To first order the error of a weighted sum of such
ratios is a weighted sum of the errors of the means. Each circuit is independent of the others. So
each adds the variance of its own part of that sum, taken shot by shot, which counts the covariance
of terms that share shots.

A pub's values are flat here. Under extrapolation, each comes once for each noise factor.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Floats, Indices, unpack_bits
from ..common.progress import progress_bar
from ..exceptions import warn
from .calibration import PendingCalibration
from .factors import CalibrationFactors
from .preparation import PreparationErrors, estimate_preparation
from .recipe import CircuitContribution, EstimationRecipe, PubRecipe
from .samples import CircuitOutcomes
from .unseen import (
    readout_asymmetries,
    surprise,
    surprise_by_variance,
    surprise_of_sums,
    twirl_remainders,
)


class CalibrationVariance(NamedTuple):
    """What a calibration adds to the variance of some values of a pub.

    Attributes:
        cells: Those values, in ascending order.
        slopes: Shape (cells, the calibration's masks): how they move with its factors.
        variance: For each of them.
        shots: The calibration's.
    """

    cells: Indices
    slopes: csr_array
    variance: Floats
    shots: int


class PubEstimates(NamedTuple):
    """What a pub's result is made of, less the identity.

    Attributes:
        values: Mitigated.
        raw: Unmitigated.
        scale: The unit of each value's stds. Variances are in units of its square.
        data_variance: From the data shots.
        shot_noise: That, without what the twirl leaves.
        rare_outcomes: What is allowed for outcomes that have seldom or never varied.
        calibrations: What each adds to that, by its index in the recipe.
        preparation_slopes: Shape (values, qubits): how they move with each qubit's ln(1 - 2p).
        preparation: The same, times the std of that.
    """

    values: Floats
    raw: Floats
    scale: Floats
    data_variance: Floats
    shot_noise: Floats
    rare_outcomes: Floats
    calibrations: dict[int, CalibrationVariance]
    preparation_slopes: Floats
    preparation: Floats

    @property
    def variance(self) -> Floats:
        """From all sources."""
        total = self.data_variance + self.rare_outcomes + (self.preparation**2).sum(axis=1)
        for noise in self.calibrations.values():
            total[noise.cells] += noise.variance
        return total


class _Correction(NamedTuple):
    """For each term of one circuit.

    Attributes:
        columns: Its place among the calibration's masks.
        calibration: Its calibration factor.
        preparation: The part of that which preparation errors are to blame for.
        gain: What its mean is multiplied by.
        slope: The same for error bars.
    """

    columns: Indices
    calibration: Floats
    preparation: Floats
    gain: Floats
    slope: Floats


class RunEstimates:
    """The samples of a finished run, read by its recipe.

    Attributes:
        preparation: The preparation errors, if the run measured or reused them.
        parts: Gives the values of a pub by its index, and the sources of their variance.
        across_noise_factors: Gives, for each value of a pub, its covariance between noise factors.
    """

    def __init__(
        self, recipe: EstimationRecipe, samples: Sequence[CircuitOutcomes], progress: bool = False
    ) -> None:
        self._recipe, self._samples, self._progress = recipe, samples, progress
        calibrations = [
            samples[source.circuit] if isinstance(source, PendingCalibration) else source.samples
            for source in recipe.calibrations
        ]
        wanted = defaultdict(list)
        for part in self._contributions():
            if part.calibration is not None:
                wanted[part.calibration].append(part.masks)
        self._factors = {i: CalibrationFactors(calibrations[i], own) for i, own in wanted.items()}
        self.preparation: PreparationErrors | None = None
        if (source := recipe.preparation) is not None:
            self.preparation = estimate_preparation(calibrations[source.calibration], source.qubits)
        self.parts, self._correction = cache(self._estimate), cache(self._correct)
        self.across_noise_factors = cache(self._across_noise_factors)
        self._asymmetries = cache(lambda i, roots: readout_asymmetries(calibrations[i], roots))

    def warn_of_lost_signal(self) -> None:
        """Warn of each calibration factor that cannot be told from zero."""
        qubits: set[int] = set()
        for part in self._contributions():
            if part.calibration is not None and self._factors[part.calibration].lost.any():
                lost = self._factors[part.calibration].lost[self._correction(part).columns]
                bits = unpack_bits(part.masks[lost], len(part.roots)).any(axis=0)
                qubits.update(part.roots[bit] for bit in np.flatnonzero(bits))
        if qubits:
            warn(
                f"The calibration factor of the parity read on physical qubits {sorted(qubits)} "
                "cannot be told from zero, so the values that use it, and their stds, mean "
                "little. Spend more shots, or move the circuit or readout_qubit to better qubits."
            )

    def factors(self, pub: PubRecipe) -> dict[str, dict[str, float]]:
        """The factors of each term, in the circuit of most shots that reads it."""
        labels = dict.fromkeys((label for part in pub.contributions for label in part.labels), 1.0)
        calibration, preparation = dict(labels), dict(labels)
        for part in self._by_shots(pub):
            own = self._correction(part)
            calibration.update(zip(part.labels, own.calibration.tolist(), strict=True))
            preparation.update(zip(part.labels, own.preparation.tolist(), strict=True))
        if self.preparation is None:
            return {"calibration_factors": calibration}
        return {"calibration_factors": calibration, "preparation_factors": preparation}

    def factor_stds(self, index: int) -> dict[str, float]:
        """The std of each calibration factor that `factors` gives for pub `index`."""
        stds: dict[str, float] = {}
        for part in self._by_shots(self._recipe.pubs[index]):
            if part.calibration is not None:
                own = self._factors[part.calibration].std[self._correction(part).columns]
                stds.update(zip(part.labels, own.tolist(), strict=True))
        return stds

    def _by_shots(self, pub: PubRecipe) -> list[CircuitContribution]:
        return sorted(pub.contributions, key=lambda part: self._samples[part.circuit].shots)

    def covariance(self, index: int) -> Floats:
        """The covariance of the values of pub `index`."""
        parts = self.parts(index)
        scale = parts.scale
        total = parts.preparation @ parts.preparation.T + np.diag(parts.rare_outcomes)
        for part in self._recipe.pubs[index].contributions:
            samples = self._samples[part.circuit]
            weights = _scaled(part.weights, self._correction(part).slope, scale[part.cells[0]])
            remainders = self._twirl_remainders(part, weights)
            for binding, (cells, left) in enumerate(zip(part.cells, remainders, strict=True)):
                shown = samples.covariance(binding, part.masks, weights)
                total[np.ix_(cells, cells)] += shown + left @ left.T
        for calibration, (cells, slopes, *_) in parts.calibrations.items():
            source = self._factors[calibration]
            total[np.ix_(cells, cells)] += source.samples.covariance(0, source.masks, slopes)
        return total * scale * scale[:, None]

    def _contributions(self) -> Iterator[CircuitContribution]:
        return (part for pub in self._recipe.pubs for part in pub.contributions)

    def _estimate(self, index: int) -> PubEstimates:
        pub = self._recipe.pubs[index]
        size, scale = pub.constants.size * pub.noise_factors, _scale(pub)
        values, raw, variance, shot_noise, largest_surprise = np.zeros((5, size))
        stds = np.sqrt(self.preparation.variances) if self.preparation else np.zeros(0)
        preparation, slopes = np.zeros((size, len(stds))), defaultdict(list)
        for part in progress_bar("Estimating", self._progress, pub.contributions):
            own = self._correction(part)
            weights = _scaled(part.weights, own.slope, scale[part.cells[0]])
            samples = self._samples[part.circuit]
            mean, shot, spread = samples.measure_in_detail(part.masks, weights)
            values[part.cells] += (part.weights @ (mean * own.gain).T).T
            raw[part.cells] += (part.weights @ mean.T).T
            variance[part.cells] += spread + (self._twirl_remainders(part, weights) ** 2).sum(
                axis=2
            )
            # One surprising shot is allowed for in each value, in the circuit where it counts most.
            moved = surprise_of_sums(mean, shot, weights, samples.shots)
            largest_surprise[part.cells] = np.maximum(largest_surprise[part.cells], moved)
            shot_noise[part.cells] += shot
            if self.preparation is not None:
                by_qubit = self._prepared(part, self.preparation.qubits)
                for cells, row in zip(part.cells, mean, strict=True):
                    preparation[cells] += weights @ (row[:, None] * by_qubit)
            if part.calibration is not None:
                terms, cells = weights.indices, np.repeat(part.cells, np.diff(weights.indptr), 1)
                entries = weights.data * mean[:, terms] * (own.slope / own.preparation)[terms]
                columns = np.tile(own.columns[terms], len(cells))
                slopes[part.calibration].append((entries.ravel(), cells.ravel(), columns))
        calibrations = {i: _noise(self._factors[i], entries) for i, entries in slopes.items()}
        rare_outcomes = largest_surprise**2 + self._calibration_surprise(calibrations, size) ** 2
        if self.preparation is not None:
            step = 2 / self.preparation.shots * np.abs(preparation).max(axis=1)
            rare_outcomes += surprise_by_variance(preparation**2 @ stds**2, step) ** 2
        return PubEstimates(
            values=values,
            raw=raw,
            scale=scale,
            data_variance=variance,
            shot_noise=shot_noise,
            rare_outcomes=rare_outcomes,
            calibrations=calibrations,
            preparation_slopes=preparation,
            preparation=preparation * stds,
        )

    def _twirl_remainders(self, part: CircuitContribution, weights: csr_array) -> Floats:
        samples = self._samples[part.circuit]
        if part.calibration is None or not samples.sparse:
            return np.zeros((*part.cells.shape, 0))
        asymmetries = self._asymmetries(part.calibration, len(part.roots))
        return twirl_remainders(samples, part.masks, weights, asymmetries)

    def _calibration_surprise(
        self, calibrations: dict[int, CalibrationVariance], size: int
    ) -> Floats:
        """The most that one more misread of one parity, in a calibration, could move each value."""
        largest = np.zeros(size)
        for index, (cells, slopes, _, shots) in calibrations.items():
            moved = np.abs(slopes.data) * surprise(self._factors[index].mean, shots)[slopes.indices]
            np.maximum.at(largest, np.repeat(cells, np.diff(slopes.indptr)), moved)
        return largest

    def _correct(self, part: CircuitContribution) -> _Correction:
        ones = preparation = unbiased = np.ones(len(part.masks))
        if part.calibration is None:
            return _Correction(np.arange(len(ones)), ones, ones, ones, ones)
        if (errors := self.preparation) is not None:
            prepared = self._prepared(part, errors.qubits)
            preparation = np.exp(prepared @ errors.log_factors)
            # Noise in an exponent raises the mean of its exponential.
            unbiased = preparation * np.exp(-(prepared @ errors.variances) / 2)
        factors = self._factors[part.calibration]
        columns = factors.columns(part.masks)
        gain, slope = factors.gain[columns] * unbiased, factors.slope[columns] * preparation
        return _Correction(columns, factors.mean[columns], preparation, gain, slope)

    def _prepared(self, part: CircuitContribution, qubits: Sequence[int]) -> Floats:
        """Shape (terms, `qubits`): 1 where a term acts on a qubit."""
        by_root = np.zeros((len(part.roots), len(qubits)))
        for root, own in enumerate(part.supports):
            by_root[root, np.searchsorted(qubits, own)] = 1
        return unpack_bits(part.masks, len(part.roots)) @ by_root

    def _across_noise_factors(self, index: int) -> Floats:
        parts, count = self.parts(index), self._recipe.pubs[index].noise_factors
        size = len(parts.values) // count
        by_qubit = parts.preparation.reshape(size, count, parts.preparation.shape[1])
        total = by_qubit @ by_qubit.transpose(0, 2, 1)
        independent = parts.data_variance + parts.rare_outcomes
        total += independent.reshape(size, count, 1) * np.eye(count)
        for calibration, (cells, slopes, variance, _) in parts.calibrations.items():
            source, (value, factor) = self._factors[calibration], np.divmod(cells, count)
            own = np.zeros((size, count))
            own[value, factor] = variance
            for a, b in combinations_with_replacement(range(count), 2):
                # The variance of a sum gives the covariance of its two parts.
                times, rows = (factor == a) * 1.0 + (factor == b), np.arange(len(cells))
                summed = csr_array((times, (value, rows)), (size, len(cells))) @ slopes
                [both] = source.samples.measure(source.masks, summed)[1]
                total[:, [a, b], [b, a]] += ((both - own[:, a] - own[:, b]) / 2)[:, None]
        return total


def _noise(
    factors: CalibrationFactors, entries: Sequence[tuple[Floats, Indices, Indices]]
) -> CalibrationVariance:
    """Add up slopes, each with its value and its mask."""
    data, cells, columns = map(np.concatenate, zip(*entries, strict=True))
    cells, rows = np.unique(cells, return_inverse=True)
    slopes = csr_array((data, (rows, columns)), shape=(len(cells), len(factors.masks)))
    [variance] = factors.samples.measure(factors.masks, slopes)[1]
    return CalibrationVariance(cells, slopes, variance, factors.samples.shots)


def _scale(pub: PubRecipe) -> Floats:
    """The largest coefficient behind each value. Variances are in units of its square."""
    scale = np.full(pub.constants.size * pub.noise_factors, math.ulp(0))
    for part in pub.contributions:
        largest = np.maximum.reduceat(np.abs(part.weights.data), part.weights.indptr[:-1])
        scale[part.cells] = np.maximum(scale[part.cells], largest)
    return scale.reshape(-1, pub.noise_factors).max(axis=1).repeat(pub.noise_factors)


def _scaled(weights: csr_array, by_term: Floats, per_row: Floats) -> csr_array:
    data = weights.data / np.repeat(per_row, np.diff(weights.indptr)) * by_term[weights.indices]
    return csr_array((data, weights.indices, weights.indptr), shape=weights.shape)
