"""Puts a run's estimates into the result that the user gets."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from qiskit.primitives.containers import DataBin, PrimitiveResult, PubResult

from ..common.arrays import TINY, Floats, by_entry, with_entries
from ..exceptions import warn
from ..gate_noise.decay import LARGEST_RATE
from ..gate_noise.model_error import DecayPrior
from .extrapolation import ExtrapolationOutcome, drawn_factors, extrapolate
from .recipe import ExtrapolationRecipe, PubRecipe
from .values import RunEstimates

MAX_COVARIANCE_SIZE = 5000
"""The most values in a pub whose covariance matrix is formed."""

PRECISION_SLACK = 1.2
"""A std within this factor of the precision meets it. A std is itself only an estimate."""

_UNEVEN_HALVES = 0.2
"""The share of what entangled blocks lose that their calibration may miss."""


class ResultBuilder:
    """The result of a finished run, and the covariance of its values, from its `estimates`."""

    def __init__(self, estimates: RunEstimates) -> None:
        self.estimates, self._recipe, self.samples = estimates, estimates.recipe, estimates.samples
        self._extrapolated = cache(self._extrapolate)

    def result(self) -> PrimitiveResult:
        """The result of the run."""
        pubs, corrections = self._recipe.pubs, self.estimates.corrections.values()
        if lost := set[int]().union(*(correction.lost_qubits() for correction in corrections)):
            warn(
                f"The calibration factor of the parity read on physical qubits {sorted(lost)} "
                "cannot be told from zero, so the values that use it, and their stds, mean "
                "little. Spend more shots, or move the circuit or readout_qubit to better qubits."
            )
        spent = [samples.bits[..., 0].size for samples in self.samples]
        taken = self._recipe.new_circuits().values()
        metadata: dict[str, Any] = {
            "version": 2,
            "total_shots": sum(spent),
            "calibration_shots": sum(spent[circuit] for circuit in taken),
            "reused_calibrations": len(self._recipe.calibrations) - len(taken),
        }
        for correction in corrections:
            metadata.update(correction.metadata())
        if pubs and (zne := pubs[0].extrapolation):
            metadata["resilience"] = {"zne_mitigation": True, "zne": _settings(zne)}
        return PrimitiveResult([self._pub_result(index) for index in range(len(pubs))], metadata)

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
        at_zero = self._extrapolated(index, pub.extrapolation).at_zero
        slopes = at_zero.slopes[:, 0]
        covariance = np.einsum(
            "af,afbg,bg->ab", slopes, covariance.reshape(slopes.shape * 2), slopes
        )
        unit = self.estimates.parts(index).scale[:: pub.noise_factors]
        return covariance + np.diag(at_zero.model_variance[:, 0] * unit**2)

    def stds(self, index: int, of_shots_alone: bool = False) -> Floats:
        """Those of the flattened values of pub `index`, or the part that more shots reduce."""
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        if pub.extrapolation is None:
            return np.sqrt(parts.variance) * parts.scale
        at_zero = self._extrapolated(index, pub.extrapolation).at_zero
        if of_shots_alone:
            at_zero = at_zero._replace(model_variance=0 * at_zero.model_variance)
        covariance = self.estimates.across_noise_factors(index)
        return at_zero.stds(covariance)[:, 0] * parts.scale[:: pub.noise_factors]

    def _warn_of_doubts(self, index: int) -> None:
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        stds = self.stds(index)
        most = PRECISION_SLACK * pub.precision
        if pub.promised and stds.max(initial=0) > most:
            cause = (
                "Its terms move together, or the device is noisier than planned for. stds is "
                "right. Ask for a finer precision"
            )
            learns = self._recipe.layer_noise is None
            cause += (
                ", or run the pub again, as an adaptive estimator learns its size" * learns + "."
            )
            if self.stds(index, of_shots_alone=True).max() <= most:
                cause = (
                    "The rest allows for the choice of the fitted curve, and no shots reduce it. "
                    "Use a shorter circuit, or PEC."
                )
            warn(
                f"In pub {index}, a std is {stds.max():.2g}, and the precision asked was "
                f"{pub.precision:g}. {cause}"
            )
        bias = _UNEVEN_HALVES * np.abs(parts.lost_in_blocks[pub.least_noise :: pub.noise_factors])
        if (telling := bias > stds).any():
            warn(
                f"Pub {index} was read in entangled bases, whose calibration takes a circuit and "
                f"its inverse to be equally noisy. If they are not, a value may be off by "
                f"{bias[telling].max():.2g}, which is more than its std. With strategy='direct' "
                "it is read without them."
            )
        for source in parts.calibrations.keys() & self.estimates.shared.keys():
            noise, correction = parts.calibrations[source], self.estimates.corrections[source]
            slopes = np.zeros((len(parts.scale), noise.slopes.shape[1]))
            slopes[noise.cells] = noise.slopes.toarray() * parts.scale[noise.cells, None]
            at_least_noise = slopes[pub.least_noise :: pub.noise_factors]
            to_ideal = bool(pub.extrapolation or self._recipe.layer_noise)
            for doubt in correction.doubts(index, stds, at_least_noise, to_ideal):
                warn(doubt)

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
            fit = {"extrapolator": chosen, "curve": self._curve(index, zne)}
            metadata["resilience"] = {"zne": _settings(zne) | fit}
        return PubResult(DataBin(**fields, shape=pub.constants.shape), metadata)

    def _extrapolate(self, index: int, zne: ExtrapolationRecipe) -> ExtrapolationOutcome:
        pub, parts = self._recipe.pubs[index], self.estimates.parts(index)
        bounds, squares = np.zeros((2, len(parts.values)))
        for part in pub.contributions:
            sizes = np.abs(part.weights.data) / by_entry(part.weights, parts.scale[part.cells[0]])
            bounds[part.cells] += with_entries(part.weights, sizes).sum(axis=1)
            squares[part.cells] += with_entries(part.weights, sizes**2).sum(axis=1)
        unit, prior = parts.scale[:: pub.noise_factors], None
        if zne.rates:
            norms = np.sqrt(squares.reshape(-1, pub.noise_factors).max(axis=1))
            rates, spreads, parts_sizes = np.array([zne.rates, zne.spreads, zne.sizes], dtype=float)
            prior = self._with_measured_decays(pub, DecayPrior(rates, spreads, parts_sizes, norms))
        return extrapolate(
            np.array(zne.noise_factors),
            parts.values.reshape(-1, pub.noise_factors) / unit[:, None],
            self.estimates.across_noise_factors(index),
            bounds.reshape(-1, pub.noise_factors).min(axis=1),
            zne.extrapolators,
            zne.points,
            zne.mixtures,
            prior,
        )

    def _with_measured_decays(self, pub: PubRecipe, prior: DecayPrior) -> DecayPrior:
        """`prior` with each value's rate as it was measured, where it was, and not as predicted."""
        total, first, second = np.zeros((3, pub.constants.size * pub.noise_factors))
        for part, correction in product(pub.contributions, self.estimates.shared.values()):
            if (decays := correction.decays(part)) is not None:
                sizes = abs(part.weights)
                total[part.cells] += sizes.sum(axis=1)
                first[part.cells] += sizes @ decays.rates
                second[part.cells] += sizes @ (decays.rates**2 + decays.variances)
        total, first, second = (
            a[pub.least_noise :: pub.noise_factors] for a in (total, first, second)
        )
        rates = first / (total + TINY)
        spreads = np.sqrt(np.maximum(second / (total + TINY) - rates**2, 0)) / (rates + TINY)
        return prior._replace(
            rates=np.where(total > 0, np.minimum(rates, LARGEST_RATE), prior.rates),
            spreads=np.where(prior.spreads > 0, np.clip(spreads, prior.spreads, 1), 0),
        )

    def _curve(self, index: int, zne: ExtrapolationRecipe) -> dict[str, Floats]:
        """Each value's chosen model, from zero noise to the largest factor."""
        pub, drawn = self._recipe.pubs[index], self._extrapolated(index, zne).drawn
        unit = self.estimates.parts(index).scale[:: pub.noise_factors, None]
        stds = drawn.stds(self.estimates.across_noise_factors(index))
        shape = *pub.constants.shape, stds.shape[1]
        return {
            "noise_factors": drawn_factors(zne.noise_factors),
            "evs": (drawn.values * unit).reshape(shape) + pub.constants[..., None],
            "stds": (stds * unit).reshape(shape),
        }

    def _extrapolated_fields(self, index: int, zne: ExtrapolationRecipe) -> dict[str, Floats]:
        pub, outcome = self._recipe.pubs[index], self._extrapolated(index, zne)
        if outcome.doubtful.any():
            warn(
                f"In pub {index}, no extrapolator fits {outcome.doubtful.sum()} of the "
                f"{outcome.doubtful.size} values, so they may be off by far more than stds. They "
                f"are from {sorted(set(outcome.chosen[outcome.doubtful].tolist()))}. Look at "
                "evs_noise_factors, and try smaller noise factors or another extrapolator."
            )
        if outcome.lost.any():
            warn(
                f"In pub {index}, gate noise has left too little signal to recover "
                f"{outcome.lost.sum()} of the {outcome.lost.size} values, so they say little of "
                "the ideal ones. Shorten the circuit, or spend more shots at lower noise factors."
            )
        covariance, shape = self.estimates.across_noise_factors(index), pub.constants.shape
        unit = self.estimates.parts(index).scale[:: pub.noise_factors]
        constants, each = pub.constants.ravel(), (*shape, len(outcome.curves), len(zne.points))
        with np.errstate(all="ignore"):  # A model that was not chosen may have diverged.
            values = np.stack([curve.values for curve in outcome.curves], axis=1)
            stds = np.stack([curve.stds(covariance) for curve in outcome.curves], axis=1)
            values, stds = values * unit[:, None, None], stds * unit[:, None, None]
        return {
            "evs": (outcome.at_zero.values[:, 0] * unit + constants).reshape(shape),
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
