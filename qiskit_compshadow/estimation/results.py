"""Puts a run's estimates into the result that the user gets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit.primitives.containers import DataBin, PrimitiveResult, PubResult

from ..common.arrays import Floats
from ..exceptions import warn
from .calibration import PendingCalibration
from .doubts import warn_of_excitation, warn_of_missed_precision, warn_of_wrong_starts
from .extrapolation import ExtrapolationOutcome, extrapolate
from .recipe import EstimationRecipe, ExtrapolationRecipe
from .samples import CircuitOutcomes
from .values import RunEstimates

MAX_COVARIANCE_SIZE = 5000
"""The most values in a pub whose covariance matrix is formed."""


class ResultBuilder:
    """The result of a finished run, and the covariance of its values.

    Attributes:
        samples: The outcomes of each circuit.
        estimates: The values at each noise factor, and the sources of their variance.
    """

    def __init__(
        self, recipe: EstimationRecipe, samples: Sequence[CircuitOutcomes], progress: bool = False
    ) -> None:
        self._recipe, self.samples = recipe, samples
        self.estimates = RunEstimates(recipe, samples, progress)
        self._extrapolated = cache(self._extrapolate)

    def result(self) -> PrimitiveResult:
        """The result of the run."""
        self.estimates.warn_of_lost_signal()
        calibrations = self._recipe.calibrations
        spent = [samples.bits[..., 0].size for samples in self.samples]
        pending = [own.circuit for own in calibrations if isinstance(own, PendingCalibration)]
        metadata: dict[str, Any] = {
            "version": 2,
            "total_shots": sum(spent),
            "calibration_shots": sum(spent[circuit] for circuit in pending),
            "reused_calibrations": len(calibrations) - len(pending),
        }
        if (found := self.estimates.preparation) is not None:
            metadata["preparation_errors"] = found.probabilities
            metadata["preparation_error_stds"] = found.stds
        for zne in (pub.extrapolation for pub in self._recipe.pubs[:1] if pub.extrapolation):
            metadata["resilience"] = {"zne_mitigation": True, "zne": _settings(zne)}
        return PrimitiveResult(list(map(self._pub_result, range(len(self._recipe.pubs)))), metadata)

    def covariance(self, index: int) -> Floats:
        """The covariance of the flattened values of pub `index`."""
        pub = self._recipe.pubs[index]
        if (size := pub.constants.size) > MAX_COVARIANCE_SIZE:
            raise ValueError(
                f"The pub has {size} values, and a covariance is formed for at most "
                f"{MAX_COVARIANCE_SIZE}. For the std of a combination, pass it as an observable."
            )
        covariance = self.estimates.covariance(index)
        if pub.extrapolation is None:
            return covariance
        slopes = self._extrapolated(index, pub.extrapolation).best.slopes[:, 0]
        return np.einsum("af,afbg,bg->ab", slopes, covariance.reshape(slopes.shape * 2), slopes)

    def stds(self, index: int) -> Floats:
        """Those of the flattened values of pub `index`."""
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        if pub.extrapolation is None:
            return np.sqrt(parts.variance) * parts.scale
        best = self._extrapolated(index, pub.extrapolation).best
        covariance = self.estimates.across_noise_factors(index)
        return best.stds(covariance)[:, 0] * parts.scale[:: pub.noise_factors]

    def _warn_of_doubts(self, index: int) -> None:
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        stds = self.stds(index)
        if pub.promised:
            warn_of_missed_precision(index, stds, pub.precision)
        if (errors := self.estimates.preparation) is not None:
            at_least_noise = slice(pub.least_noise, None, pub.noise_factors)
            slopes = (parts.preparation_slopes * parts.scale[:, None])[at_least_noise]
            warn_of_excitation(index, stds, slopes, errors)
            if pub.extrapolation is not None:
                warn_of_wrong_starts(index, stds, slopes, errors)

    def _pub_result(self, index: int) -> PubResult:
        self._warn_of_doubts(index)
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        shape = *pub.constants.shape, pub.noise_factors
        constants = pub.constants[..., None]
        evs = parts.values.reshape(shape) + constants
        stds = (np.sqrt(parts.variance) * parts.scale).reshape(shape)
        shots = (self.samples[part.circuit].shots for part in pub.contributions)
        metadata = {
            "target_precision": pub.precision,
            "shots": max(shots, default=0),
            "circuit_metadata": pub.circuit_metadata,
            "raw_evs": (parts.raw.reshape(shape) + constants)[..., pub.least_noise],
            **self.estimates.factors(pub),
        }
        fields = {"evs": evs[..., 0], "stds": stds[..., 0]}
        if (zne := pub.extrapolation) is not None:
            fields = self._extrapolated_fields(index, zne)
            fields |= {"evs_noise_factors": evs, "stds_noise_factors": stds}
            fields["ensemble_stds_noise_factors"] = stds
            chosen = self._extrapolated(index, zne).chosen.reshape(pub.constants.shape)
            metadata["resilience"] = {"zne": {**_settings(zne), "extrapolator": chosen}}
        return PubResult(DataBin(**fields, shape=pub.constants.shape), metadata)

    def _extrapolate(self, index: int, zne: ExtrapolationRecipe) -> ExtrapolationOutcome:
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        bounds = np.zeros(len(parts.values))
        for part in pub.contributions:
            bounds[part.cells] += abs(part.weights).sum(axis=1)
        unit = parts.scale[:: pub.noise_factors]
        return extrapolate(
            np.array(zne.noise_factors),
            parts.values.reshape(-1, pub.noise_factors) / unit[:, None],
            self.estimates.across_noise_factors(index),
            bounds.reshape(-1, pub.noise_factors).min(axis=1) / unit,
            zne.extrapolators,
            zne.points,
            zne.mixtures,
        )

    def _extrapolated_fields(self, index: int, zne: ExtrapolationRecipe) -> dict[str, Floats]:
        pub, found = self._recipe.pubs[index], self._extrapolated(index, zne)
        if found.doubtful.any():
            warn(
                f"In pub {index}, no extrapolator fits {found.doubtful.sum()} of the "
                f"{found.doubtful.size} values, so they may be off by far more than stds. They "
                f"are from {sorted(set(found.chosen[found.doubtful].tolist()))}. Look at "
                "evs_noise_factors, and try smaller noise factors or another extrapolator."
            )
        covariance, shape = self.estimates.across_noise_factors(index), pub.constants.shape
        unit = self.estimates.parts(index).scale[:: pub.noise_factors]
        constants, each = pub.constants.ravel(), (*shape, len(found.curves), len(zne.points))
        with np.errstate(all="ignore"):  # A model that was not chosen may have diverged.
            values = np.stack([curve.values for curve in found.curves], axis=1)
            stds = np.stack([curve.stds(covariance) for curve in found.curves], axis=1)
            values, stds = (own * unit[:, None, None] for own in (values, stds))
        return {
            "evs": (found.best.values[:, 0] * unit + constants).reshape(shape),
            "stds": self.stds(index).reshape(shape),
            "evs_extrapolated": (values + constants[:, None, None]).reshape(each),
            "stds_extrapolated": stds.reshape(each),
        }


def _settings(zne: ExtrapolationRecipe) -> dict[str, Any]:
    return {
        "noise_factors": list(zne.noise_factors),
        "extrapolators": list(zne.extrapolators),
        "extrapolated_noise_factors": list(zne.points),
    }
