"""Puts a run's estimates into the result that the user gets.

A variant is a pub's circuit at one level of gate noise, and combiners turn the variants' values
into one. A correction gives each term a factor, from an auxiliary measurement such as the readout
calibration. A shared one serves all the data. A block is a group of qubits that is read in an
entangled basis.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit.primitives.containers import DataBin, PrimitiveResult, PubResult

from ..common.arrays import Floats
from ..exceptions import warn
from .combining import CombinedValues, combine_variants
from .joint_errors import JointErrors
from .mean_of_copies import MeanOfCopies, averaged_entries, mean_of_copies
from .propagation import Function, Propagated, propagate
from .values import RunEstimates

MAX_COVARIANCE_SIZE = 5000
"""The most values whose covariance matrix is formed."""

PRECISION_SLACK = 1.2
"""A std within this factor of the precision meets it. A std is itself only an estimate."""

_UNEVEN_HALVES = 0.2
"""The share of what entangled blocks lose that their calibration may miss."""


class ResultBuilder:
    """The result of a finished run, and the covariance of its values, from its `estimates`."""

    def __init__(self, estimates: RunEstimates) -> None:
        self.estimates = estimates
        self._recipe = estimates.recipe
        self.samples = estimates.samples
        self._by_copy = cache(partial(combine_variants, estimates))
        self._mean = cache(self._mean_of_copies)

    def result(self) -> PrimitiveResult:
        """Build the run's result: a `PubResult` for each pub, and metadata with the shots spent.

        Each call issues the warnings about the values, such as for a calibration that has no
        signal.
        """
        pubs = self._recipe.pubs
        corrections = self.estimates.corrections.values()
        lost_qubits = set[int]().union(*(correction.lost_qubits() for correction in corrections))
        if lost_qubits:
            warn(
                "The calibration factor of the parity read on physical qubits "
                f"{sorted(lost_qubits)} cannot be told from zero, so the values that use it, and "
                "their stds, mean little. Spend more shots, or move the circuit or readout_qubit "
                "to better qubits."
            )
        shots_by_circuit = [samples.bits[..., 0].size for samples in self.samples]
        calibration_circuits = self._recipe.new_circuits().values()
        metadata: dict[str, Any] = {
            "version": 2,
            "total_shots": sum(shots_by_circuit),
            "calibration_shots": sum(shots_by_circuit[circuit] for circuit in calibration_circuits),
            "reused_calibrations": len(self._recipe.calibrations) - len(calibration_circuits),
        }
        if self._recipe.method is not None:
            metadata["method"] = self._recipe.method
        for correction in corrections:
            metadata.update(correction.metadata())
        for combiner in pubs[0].combiners if pubs else ():
            metadata.update(combiner.run_metadata())
        return PrimitiveResult([self._pub_result(index) for index in range(len(pubs))], metadata)

    def covariance(self, indices: Sequence[int]) -> Floats:
        """Shape (values, values): the covariance of these pubs' flattened values, in their order.

        Raises:
            ValueError: If they have more than `MAX_COVARIANCE_SIZE` values.
        """
        size = sum(self._recipe.pubs[index].final_constants.size for index in indices)
        if size > MAX_COVARIANCE_SIZE:
            raise ValueError(
                f"That is {size} values, and a covariance is formed for at most "
                f"{MAX_COVARIANCE_SIZE}. For the std of a combination, use job.propagate, or pass "
                "it as an observable."
            )
        errors = self._joint_errors(indices)
        covariance = errors.covariance()
        if len(errors.ranges) == len(indices):
            return covariance
        rows = np.concatenate([errors.ranges[index] for index in indices])  # A pub comes twice.
        return covariance[np.ix_(rows, rows)]

    def propagate(self, function: Function) -> Propagated:
        """A function of the list of each pub's values, and its std."""
        indices = range(len(self._recipe.pubs))
        return propagate(function, list(map(self._evs, indices)), self._joint_errors(indices))

    def _mean_of_copies(self, index: int) -> MeanOfCopies:
        """The final values of pub `index`. With no copies, they are those of its one circuit."""
        if (copies := self._recipe.pubs[index].copies) is None:
            return MeanOfCopies(self._by_copy(index), warnings=[])
        return mean_of_copies(self.estimates, index, self._by_copy(index), copies)

    def _combined(self, index: int) -> CombinedValues:
        return self._mean(index).combined

    def _joint_errors(self, indices: Sequence[int]) -> JointErrors:
        return JointErrors(self.estimates, {index: self._combined(index) for index in indices})

    def _evs(self, index: int) -> Floats:
        """The final values of pub `index`, in its own shape."""
        constants = self._recipe.pubs[index].final_constants
        return (self._combined(index).values + constants.ravel()).reshape(constants.shape)

    def stds(self, index: int, of_shots_alone: bool = False) -> Floats:
        """The std of each flattened value of pub `index`, or the part that more shots reduce."""
        combined = self._combined(index)
        variance = combined.shot_variance
        if not of_shots_alone:
            variance = variance + combined.model_variance
        return np.sqrt(variance) * self.estimates.final_units(index)

    def _pub_result(self, index: int) -> PubResult:
        """The result of pub `index`, after any warnings about it have been issued."""
        for warning in self._warnings(index):
            warn(warning)
        pub = self._recipe.pubs[index]
        raw = self.estimates.parts(index).raw[:, pub.least_noisy_variant]
        shots = (self.samples[part.circuit].shots for part in pub.contributions)
        fields: dict[str, Any] = {}
        metadata: dict[str, Any] = {
            "raw_evs": (raw + pub.constants.ravel()).reshape(pub.constants.shape)
        }
        for step in self._combined(index).steps:
            fields.update(step.fields)
            metadata.update(step.metadata)
        if pub.copies is not None:
            weights = pub.copies.weights.reshape(pub.constants.shape)
            fields = averaged_entries(fields, weights) | self._fields_by_copy(index)
            metadata = averaged_entries(metadata, weights)
            metadata["copies"] = {
                "regions": list(map(list, pub.copies.regions)),
                "weights": weights,
            }
        metadata = {
            "target_precision": pub.precision,
            "shots": max(shots, default=0),
            "circuit_metadata": pub.circuit_metadata,
            **self.estimates.factors(pub),
            **metadata,
        }
        shape = pub.final_constants.shape
        stds = self.stds(index).reshape(shape)
        return PubResult(DataBin(evs=self._evs(index), stds=stds, **fields, shape=shape), metadata)

    def _fields_by_copy(self, index: int) -> dict[str, Floats]:
        """Each copy's final value and its std, along a last axis."""
        constants = self._recipe.pubs[index].constants
        by_copy = self._by_copy(index)
        stds = by_copy.stds * self.estimates.parts(index).scale
        return {
            "evs_copies": by_copy.values.reshape(constants.shape) + constants,
            "stds_copies": stds.reshape(constants.shape),
        }

    def _warnings(self, index: int) -> Iterator[str]:
        """Each way in which the values of pub `index` are worse than the user may think."""
        pub = self._recipe.pubs[index]
        stds = self.stds(index)
        if pub.promised and stds.max(initial=0) > PRECISION_SLACK * pub.precision:
            yield (
                f"In pub {index}, a std is {stds.max():.2g}, and the precision asked was "
                f"{pub.precision:g}. {self._cause_of_large_stds(index)}"
            )
        stds = np.repeat(stds, pub.copy_count)  # A bias is common to the copies of a value.
        lost_in_blocks = self.estimates.parts(index).lost_in_blocks[:, pub.least_noisy_variant]
        bias = _UNEVEN_HALVES * np.abs(lost_in_blocks)
        if (bias_exceeds_std := bias > stds).any():
            yield (
                f"Pub {index} was read in entangled bases, whose calibration takes a circuit and "
                f"its inverse to be equally noisy. If they are not, a value may be off by "
                f"{bias[bias_exceeds_std].max():.2g}, which is more than its std. With "
                "strategy='direct' it is read without them."
            )
        yield from self._warnings_of_corrections(index, stds)
        for step in self._combined(index).steps:
            yield from step.warnings
        yield from self._mean(index).warnings

    def _cause_of_large_stds(self, index: int) -> str:
        """Sentences that say why the stds of pub `index` are above its precision, and what to do.

        If the noise of the shots alone would meet the precision, or is the lesser part, the advice
        is that of the combiner with the largest model variance. Otherwise it is to ask for a finer
        precision, or to run again where the estimator can learn from this run.
        """
        largest_allowed_std = PRECISION_SLACK * self._recipe.pubs[index].precision
        lesser_part = self.stds(index).max() / np.sqrt(2)
        if self.stds(index, of_shots_alone=True).max() <= max(largest_allowed_std, lesser_part):
            if not (steps := self._combined(index).steps):
                return "The rest allows for copies that disagree."
            return max(steps, key=lambda step: step.model_variance.max()).model_error_advice
        cause = (
            "Its terms move together, or the device is noisier than planned for. stds is right. "
            "Ask for a finer precision"
        )
        if (scaler := self._recipe.scaler) is not None and scaler.varies_by_set:
            return f"{cause}."
        return f"{cause}, or run the pub again, as an adaptive estimator learns its size."

    def _warnings_of_corrections(self, index: int, stds: Floats) -> Iterator[str]:
        """Yield the warnings that the shared corrections have about the values of pub `index`.

        Each correction is given the values' `stds`, and how the values of the least noisy variant
        move with its parameters, in the user's units.
        """
        pub = self._recipe.pubs[index]
        pub_estimates = self.estimates.parts(index)
        to_ideal = bool(pub.combiners) or self._recipe.scaler is not None
        for source in pub_estimates.calibrations.keys() & self.estimates.shared.keys():
            noise = pub_estimates.calibrations[source]
            rows = np.flatnonzero(noise.variants == pub.least_noisy_variant)
            result_indices = noise.result_indices[rows]
            slopes = np.zeros((len(stds), noise.slopes.shape[1]))
            slopes[result_indices] = (
                noise.slopes[rows].toarray() * pub_estimates.scale[result_indices, None]
            )
            yield from self.estimates.corrections[source].warnings(index, stds, slopes, to_ideal)
