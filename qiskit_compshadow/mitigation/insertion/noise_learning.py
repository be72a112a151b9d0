"""The noise of each layer of gates, which PEA amplifies and PEC cancels.

A measurement is one probe of one layer. All the probes of a run are read together, as one
correction whose parameters are the rates. `gate_noise` has the physics.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Bytes, Floats
from ...common.caching import memoized
from ...common.targets import native_name
from ...compression.forest import Forest
from ...estimation.corrections import Correction, TermDecays, TermFactors
from ...estimation.recipe import CircuitContribution, EstimationRecipe, ScalerRecord
from ...estimation.reuse import CalibrationFinder
from ...estimation.samples import CircuitOutcomes
from ...gate_noise.learning_circuits import probe_bases, probe_depths, probe_twirl
from ...gate_noise.models import LayerNoise, UniqueLayer
from ...gate_noise.noise_scaling import PEA_INSTEAD, LayerNoiseRecipe, generator_slices
from ...gate_noise.rate_fit import FittedRates, fit_rates
from ...inputs.states import NativeStateCircuit
from ...options import CompShadowOptions
from ...planning.auxiliary import (
    AuxiliaryMeasurement,
    AuxiliaryNeeds,
    AuxiliaryRequest,
    RunOutline,
    TwirledContents,
)
from ...planning.device import Device
from ...planning.requests import SweepRequest
from ...planning.run_plan import RunPlan
from ...planning.sharing.settings import Z_BASIS
from .layer_scaling import LEAST_SQUARE, TermScaling

_SHOT_STD = 0.8
"""Of one rate, from one shot of its layer's probes, times their greatest depth. On kicked Ising
chains it is 0.5 to 1.5, by the std that the fit gives to a value. It is more for a wider term."""
_LARGEST_SHARE = 1.0
"""Of the data's shots, for all the layers together. Their errors average out more than is allowed
for in a circuit that has many."""

_DEPTH_SHARES = (0.15, 0.25, 0.5)
_READOUT_SHARE = 0.1
"""Of a layer's shots. The deepest probe says most, and depth 0 serves all nine bases."""

_LEAST_SHOTS = 256
"""In each basis. With fewer, most errors would never be seen."""

_JOINTLY = -1
"""The index of the one correction, which is no single calibration's."""

_probe_twirl = memoized(probe_twirl, 64)


@dataclass(frozen=True)
class LayerProbe(AuxiliaryMeasurement):
    """A layer, repeated `depth` times. At depth 0 it has no gates, and serves every layer alike."""

    layer: UniqueLayer
    depth: int

    name, first = "layer_noise", True

    @classmethod
    def of(cls, noise: LayerNoise) -> list[Self]:
        """Those of one layer, from depth 0 up."""
        layer, tail = noise.layer, Forest.direct(noise.layer.qubits)
        deeper = [cls(tail, layer, depth) for depth in probe_depths(noise)]
        return [cls(tail, UniqueLayer((), layer.qubits, ()), 0), *deeper]

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """Probes for every layer of a model that the user has not given."""
        data: TermScaling | None = run.requests[0].sweep.scaler_data
        if data is None or any(noise.given for noise in data.scaling.model):
            return AuxiliaryNeeds()
        scaling = data.scaling
        claims = np.zeros(len(scaling.model))
        for request in run.requests:
            claims += [request.squared_need(shots) for shots in _best_shots(request)]
        wanted: defaultdict[LayerProbe, float] = defaultdict(float)
        for noise, claim in zip(scaling.model, claims, strict=True):
            for probe, share in zip(cls.of(noise), (_READOUT_SHARE, *_DEPTH_SHARES), strict=True):
                wanted[probe] = max(wanted[probe], share * math.sqrt(claim))
        fixed = all(request.fixed for request in run.requests)
        return AuxiliaryNeeds(
            [
                (probe, AuxiliaryRequest(shots, _LEAST_SHOTS * probe.bindings, fixed, random=True))
                for probe, shots in wanted.items()
            ]
        )

    @property
    def bindings(self) -> int:
        """One for each basis."""
        return len(_probe_twirl(self.layer, self.depth)[1]) if self.depth else 1

    def contents(self, device: Device) -> TwirledContents:
        """Twirled just as the user's circuit is."""
        bases = (Z_BASIS,) * len(self.tail.qubits)
        if not self.depth:
            return TwirledContents(self.tail, bases)
        twirl, values = _probe_twirl(self.layer, self.depth)
        state = NativeStateCircuit(twirl.circuit, (), frozenset(self.tail.qubits), twirl=twirl)
        return TwirledContents(self.tail, bases, state, values)

    def identity(self, device: Device, options: CompShadowOptions) -> list[Any]:
        """The layer, its bases, and the errors that are reported of its gates."""
        entries = (
            device.target[native_name(device.target, gate.name)] for gate in self.layer.gates
        )
        reported = [
            [getattr(table.get(pair), "error", None) for pair in (gate.qubits, gate.qubits[::-1])]
            for gate, table in zip(self.layer.gates, entries, strict=True)
        ]
        bases = probe_bases(self.layer, self.depth).prepared[list(self.layer.qubits)]
        return [self.name, self.layer, self.depth, bases.tolist(), reported]


def _best_shots(request: SweepRequest) -> Floats:
    """Those of each layer, on the scale of `allocation.calibration`, by Neyman's rule."""
    data: TermScaling = request.sweep.scaler_data
    scaling, allocation = data.scaling, request.allocation
    if not scaling.model:
        return np.zeros(0)
    weights = allocation.goal.squares.T @ allocation.priority
    # An error in the rates moves each term in proportion to its value.
    sized = weights * np.maximum(data.ideal_squares, LEAST_SQUARE)
    squares = sized @ scaling.counts.felt**2 / max(weights.sum(), 1e-300)
    depths = np.array([probe_depths(noise)[-1] for noise in scaling.model])
    stds = np.sqrt([squares[place].sum() for place in generator_slices(scaling.model)]) / depths
    shares = _SHOT_STD * stds
    largest = _LARGEST_SHARE * math.sqrt(max(request.sweep.cost.effort, 1))
    return allocation.data.sum() * shares * min(1, largest / max(shares.sum(), 1e-300))


def layer_noise_recipe(
    recipe: EstimationRecipe,
    plan: RunPlan,
    stored: CalibrationFinder,
    exact_preparation: bool,
    rng: np.random.Generator,
) -> LayerNoiseRecipe | None:
    """What a run keeps of its layers' noise, or None if it measures nothing."""
    circuits = {
        place: measurement.planned.sweep.scaler_data.scaling.of_terms(measurement.setting.terms)
        for place, measurement in plan.data.items()
    }
    if not circuits:
        return None
    model = list(next(iter(circuits.values())).model)
    index = {source.key: place for place, source in enumerate(recipe.calibrations)}
    probes = [
        {} if noise.given else {p.depth: index[stored.key(p)] for p in LayerProbe.of(noise)}
        for noise in model
    ]
    return LayerNoiseRecipe(
        model=model,
        probes=probes,
        circuits=circuits,
        max_overhead=stored.options.resilience.pec.max_overhead,
        true_starts=exact_preparation,
        seed=int(rng.integers(2**62)),
    )


def layer_noise_of(recipe: EstimationRecipe) -> LayerNoiseRecipe:
    """What `layer_noise_recipe` gave for a run under Pauli insertion."""
    return cast(ScalerRecord, recipe.scaler).data


def fit_layers(recipe: LayerNoiseRecipe, bits: Mapping[int, Bytes]) -> list[FittedRates]:
    """Each layer's rates, from the bits of each calibration. The user's are taken to be exact."""
    return [
        FittedRates.exact(noise.rates)
        if noise.given
        else fit_rates(noise, {d: bits[index] for d, index in probes.items()}, recipe.true_starts)
        for noise, probes in zip(recipe.model, recipe.probes, strict=True)
    ]


def circuit_gains(recipe: EstimationRecipe, rates: Floats) -> dict[int, float]:
    """The gain on the noise of each data circuit, by its place in the run."""
    noise = layer_noise_of(recipe)
    gains: dict[int, float] = {}
    for pub in recipe.pubs:
        if circuits := [part.circuit for part in pub.contributions]:
            gains |= dict(zip(circuits, noise.gains(circuits, rates), strict=True))
    return gains


class LayerNoiseCorrection(Correction):
    """Multiplies each term by the factor that scales its noise. The parameters are the rates."""

    factors_name = "gate_noise_factors"

    def __init__(
        self, recipe: EstimationRecipe, noise: LayerNoiseRecipe, shots: Sequence[CircuitOutcomes]
    ) -> None:
        self._recipe, self._noise = recipe, noise
        self._fits = fit_layers(noise, {index: each.bits for index, each in enumerate(shots)})
        self._fitted = np.concatenate([np.empty(0), *(fit.rates for fit in self._fits)])
        self._used = self._fitted if noise.rates is None else noise.rates
        self._gains = circuit_gains(recipe, self._used)

    @classmethod
    def read_all(
        cls, name: str, recipe: EstimationRecipe, shots: Sequence[CircuitOutcomes]
    ) -> dict[int, Self]:
        """One for the whole run, even if the user's model leaves nothing to measure."""
        return {_JOINTLY: cls(recipe, layer_noise_of(recipe), shots)}

    def factors(self, part: CircuitContribution) -> TermFactors:
        """Paulis were put in at rates that cannot be negative. The fitted ones have no bias."""
        scaling, gain = self._noise.circuits[part.circuit], self._gains[part.circuit]
        slopes = 2 * (1 - gain) * scaling.counts.felt
        logs = scaling.log_factors(self._used, gain) + slopes @ (self._fitted - self._used)
        # Noise in an exponent raises the mean of its exponential.
        unbiased = np.exp(logs - np.minimum(self.variances(slopes), 1) / 2)
        return TermFactors(np.exp(logs), unbiased, np.exp(logs))

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """As predicted, which is exact in a Clifford circuit."""
        scalings, gains = self._noise.circuits, self._gains
        rows = [2 * (1 - gains[p.circuit]) * scalings[p.circuit].counts.felt for p in parts]
        return csr_array(np.vstack(rows))

    def variances(self, slopes: csr_array | Floats) -> Floats:
        """The layers are independent, but for the probe of the readout that they share."""
        return (self._moves(slopes) ** 2).sum(axis=1)

    def covariance(self, slopes: csr_array) -> Floats:
        """The same as a matrix."""
        moves = self._moves(slopes)
        return moves @ moves.T

    def surprises(self, slopes: csr_array) -> Floats:
        """None: a value rests on many rates, and so on many errors that were seen."""
        return np.zeros(slopes.shape[0])

    def decays(self, part: CircuitContribution) -> TermDecays:
        """By the learned rates, which may be many times the reported ones."""
        counts = self._noise.circuits[part.circuit].counts
        rates = (2 * counts.felt @ self._fitted).clip(0)
        return TermDecays(rates, counts.unforeseen @ self._used**2)

    def metadata(self) -> dict[str, Any]:
        """The model in Runtime's form, and for PEC the share of the noise that each pub keeps."""
        model, pubs = self._noise.model, self._recipe.pubs
        pairs = zip(model, (self._used[place] for place in generator_slices(model)), strict=True)
        metadata: dict[str, Any] = {
            "layer_noise_model": [(n.layer.box(), n.as_map(rates.clip(0))) for n, rates in pairs]
        }
        if pubs[0].variants == 1:
            first = (next(iter(pub.contributions), None) for pub in pubs)
            metadata["pec_noise_gains"] = [self._gains[p.circuit] if p else 0.0 for p in first]
        return metadata

    def doubts(self, pub: int, stds: Floats, slopes: Floats, to_ideal: bool) -> list[str]:
        """Noise that the limit on the overhead has left."""
        circuit = self._recipe.pubs[pub].contributions[0].circuit
        if self._noise.circuits[circuit].gain is not None or not self._gains[circuit]:
            return []
        return [
            f"To keep within pec.max_overhead = {self._noise.max_overhead:g}, pub {pub} keeps "
            f"{self._gains[circuit]:.0%} of its gate noise, which is not in stds. Raise that "
            f"limit, or {PEA_INSTEAD}."
        ]

    def _moves(self, slopes: csr_array | Floats) -> Floats:
        """Shape (values, independent sources of noise)."""
        own, by_readout_probe = [np.empty((slopes.shape[0], 0))], dict[int | None, Floats]()
        places = generator_slices(self._noise.model)
        for place, fit, probes in zip(places, self._fits, self._noise.probes, strict=True):
            own.append(slopes[:, place] @ fit.noise)
            earlier = by_readout_probe.get(probes.get(0), 0)
            by_readout_probe[probes.get(0)] = earlier + slopes[:, place] @ fit.readout_noise
        return np.hstack([*own, *by_readout_probe.values()])
