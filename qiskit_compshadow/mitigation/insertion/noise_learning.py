"""The noise of each layer of gates, which PEA amplifies and PEC cancels.

A measurement is one learning circuit of one layer. All the learning circuits of a run are read
together, as one correction whose parameters are the rates. `gate_noise` has the physics.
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
from ...gate_noise.learning_circuits import learning_bases, learning_depths, learning_twirl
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
from ...planning.requests import TaskRequest
from ...planning.run_plan import RunPlan
from ...planning.sharing.settings import Z_BASIS
from .layer_scaling import LEAST_SQUARE, TermScaling

_SHOT_STD = 0.8
"""The std of one rate, from one shot of its layer's learning circuits, times their greatest depth.
On kicked Ising chains it is 0.5 to 1.5, by the std that the fit gives to a value. It is more for a
wider term."""
_LARGEST_SHARE = 1.0
"""The learning's largest share of the data's shots, for all the layers together. Their errors
average out more than is allowed for in a circuit that has many."""

_DEPTH_SHARES = (0.15, 0.25, 0.5)
_READOUT_SHARE = 0.1
"""Each depth's share of a layer's shots. The deepest learning circuit says most, and depth 0 serves
all nine bases."""

_LEAST_SHOTS = 256
"""The fewest shots in each basis. With fewer, most errors would never be seen."""

_JOINTLY = -1
"""The index of the one correction, which is no single calibration's."""

_learning_twirl = memoized(learning_twirl, 64)


@dataclass(frozen=True)
class LearningCircuit(AuxiliaryMeasurement):
    """A layer, repeated `depth` times. At depth 0 it has no gates, and serves every layer alike."""

    layer: UniqueLayer
    depth: int

    name = "layer_noise"
    first = True

    @classmethod
    def of(cls, noise: LayerNoise) -> list[Self]:
        """The learning circuits of one layer, from depth 0 up."""
        layer = noise.layer
        tail = Forest.direct(noise.layer.qubits)
        deeper = [cls(tail, layer, depth) for depth in learning_depths(noise)]
        return [cls(tail, UniqueLayer((), layer.qubits, ()), 0), *deeper]

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """Learning circuits for every layer of a model that the user has not given."""
        data: TermScaling | None = run.requests[0].task.scaler_data
        if data is None or any(noise.given for noise in data.scaling.model):
            return AuxiliaryNeeds()
        scaling = data.scaling
        claims = np.zeros(len(scaling.model))
        for request in run.requests:
            claims += [request.squared_need(shots) for shots in _best_shots(request)]
        wanted: defaultdict[LearningCircuit, float] = defaultdict(float)
        for noise, claim in zip(scaling.model, claims, strict=True):
            for learning_circuit, share in zip(
                cls.of(noise), (_READOUT_SHARE, *_DEPTH_SHARES), strict=True
            ):
                wanted[learning_circuit] = max(wanted[learning_circuit], share * math.sqrt(claim))
        fixed = all(request.fixed for request in run.requests)
        return AuxiliaryNeeds(
            [
                (
                    learning_circuit,
                    AuxiliaryRequest(
                        shots, _LEAST_SHOTS * learning_circuit.bindings, fixed, random=True
                    ),
                )
                for learning_circuit, shots in wanted.items()
            ]
        )

    @property
    def bindings(self) -> int:
        """The rows of parameter values, which are one for each basis."""
        return len(_learning_twirl(self.layer, self.depth)[1]) if self.depth else 1

    def contents(self, device: Device) -> TwirledContents:
        """The repeated layer in each basis, twirled just as the user's circuit is."""
        bases = (Z_BASIS,) * len(self.tail.qubits)
        if not self.depth:
            return TwirledContents(self.tail, bases)
        twirl, values = _learning_twirl(self.layer, self.depth)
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
        bases = learning_bases(self.layer, self.depth).prepared[list(self.layer.qubits)]
        return [self.name, self.layer, self.depth, bases.tolist(), reported]


def _best_shots(request: TaskRequest) -> Floats:
    """The shots to learn each layer, on the scale of `allocation.calibration`, by Neyman's rule."""
    data: TermScaling = request.task.scaler_data
    scaling = data.scaling
    allocation = request.allocation
    if not scaling.model:
        return np.zeros(0)
    weights = allocation.goal.squares.T @ allocation.priority
    # An error in the rates moves each term in proportion to its value.
    sized = weights * np.maximum(data.ideal_squares, LEAST_SQUARE)
    squares = sized @ scaling.counts.anticommutations**2 / max(weights.sum(), 1e-300)
    depths = np.array([learning_depths(noise)[-1] for noise in scaling.model])
    stds = np.sqrt([squares[place].sum() for place in generator_slices(scaling.model)]) / depths
    shares = _SHOT_STD * stds
    largest = _LARGEST_SHARE * math.sqrt(max(request.task.cost.sampling_overhead, 1))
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
        place: measurement.planned.task.scaler_data.scaling.of_terms(measurement.setting.terms)
        for place, measurement in plan.data.items()
    }
    if not circuits:
        return None
    model = list(next(iter(circuits.values())).model)
    index = {source.key: place for place, source in enumerate(recipe.calibrations)}
    learning_circuits = [
        {} if noise.given else {p.depth: index[stored.key(p)] for p in LearningCircuit.of(noise)}
        for noise in model
    ]
    return LayerNoiseRecipe(
        model=model,
        learning_circuits=learning_circuits,
        circuits=circuits,
        max_overhead=stored.options.resilience.pec.max_overhead,
        exact_preparation=exact_preparation,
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
        else fit_rates(
            noise,
            {d: bits[index] for d, index in learning_circuits.items()},
            recipe.exact_preparation,
        )
        for noise, learning_circuits in zip(recipe.model, recipe.learning_circuits, strict=True)
    ]


def circuit_noise_scales(recipe: EstimationRecipe, rates: Floats) -> dict[int, float]:
    """What the noise of each data circuit is multiplied by, by the circuit's place in the run."""
    noise = layer_noise_of(recipe)
    noise_scales: dict[int, float] = {}
    for pub in recipe.pubs:
        if circuits := [part.circuit for part in pub.contributions]:
            noise_scales |= dict(zip(circuits, noise.noise_scales(circuits, rates), strict=True))
    return noise_scales


class LayerNoiseCorrection(Correction):
    """Multiplies each term by the factor that scales its noise. The parameters are the rates."""

    factors_name = "gate_noise_factors"

    def __init__(
        self, recipe: EstimationRecipe, noise: LayerNoiseRecipe, shots: Sequence[CircuitOutcomes]
    ) -> None:
        self._recipe = recipe
        self._noise = noise
        self._fits = fit_layers(noise, {index: each.bits for index, each in enumerate(shots)})
        self._fitted = np.concatenate([np.empty(0), *(fit.rates for fit in self._fits)])
        self._used = self._fitted if noise.rates is None else noise.rates
        self._noise_scales = circuit_noise_scales(recipe, self._used)

    @classmethod
    def read_all(
        cls, name: str, recipe: EstimationRecipe, shots: Sequence[CircuitOutcomes]
    ) -> dict[int, Self]:
        """One correction for the whole run, even if the user's model leaves nothing to measure."""
        return {_JOINTLY: cls(recipe, layer_noise_of(recipe), shots)}

    def factors(self, part: CircuitContribution) -> TermFactors:
        """Paulis were put in at rates that cannot be negative. The fitted ones have no bias."""
        scaling = self._noise.circuits[part.circuit]
        noise_scale = self._noise_scales[part.circuit]
        slopes = 2 * (1 - noise_scale) * scaling.counts.anticommutations
        logs = scaling.log_factors(self._used, noise_scale) + slopes @ (self._fitted - self._used)
        # Noise in an exponent raises the mean of its exponential.
        unbiased = np.exp(logs - np.minimum(self.variances(slopes), 1) / 2)
        return TermFactors(np.exp(logs), unbiased, np.exp(logs))

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """How each term's log factor is predicted to move with each rate: exact if Clifford."""
        scalings = self._noise.circuits
        noise_scales = self._noise_scales
        rows = [
            2 * (1 - noise_scales[p.circuit]) * scalings[p.circuit].counts.anticommutations
            for p in parts
        ]
        return csr_array(np.vstack(rows))

    def variances(self, slopes: csr_array | Floats) -> Floats:
        """What the learning adds to each value's variance. Layers share only depth 0."""
        return (self._moves(slopes) ** 2).sum(axis=1)

    def covariance(self, slopes: csr_array) -> Floats:
        """Shape (values, values): the covariance that the learning's noise adds."""
        moves = self._moves(slopes)
        return moves @ moves.T

    def rare_outcome_shifts(self, slopes: csr_array) -> Floats:
        """Zeros: a value rests on many rates, and so on many errors that were seen."""
        return np.zeros(slopes.shape[0])

    def decays(self, part: CircuitContribution) -> TermDecays:
        """Each term's decay by the learned rates, which may be many times the reported ones."""
        counts = self._noise.circuits[part.circuit].counts
        rates = (2 * counts.anticommutations @ self._fitted).clip(0)
        return TermDecays(rates, counts.unforeseen @ self._used**2)

    def metadata(self) -> dict[str, Any]:
        """The model in Runtime's form, and for PEC the share of the noise that each pub keeps."""
        model = self._noise.model
        pubs = self._recipe.pubs
        pairs = zip(model, (self._used[place] for place in generator_slices(model)), strict=True)
        metadata: dict[str, Any] = {
            "layer_noise_model": [(n.layer.box(), n.as_map(rates.clip(0))) for n, rates in pairs]
        }
        if pubs[0].variants == 1:
            first = (next(iter(pub.contributions), None) for pub in pubs)
            metadata["pec_noise_gains"] = [
                self._noise_scales[p.circuit] if p else 0.0 for p in first
            ]
        return metadata

    def warnings(self, pub: int, stds: Floats, slopes: Floats, to_ideal: bool) -> list[str]:
        """Noise that the limit on the overhead has left."""
        circuit = self._recipe.pubs[pub].contributions[0].circuit
        if self._noise.circuits[circuit].noise_scale is not None or not self._noise_scales[circuit]:
            return []
        return [
            f"To keep within pec.max_overhead = {self._noise.max_overhead:g}, pub {pub} keeps "
            f"{self._noise_scales[circuit]:.0%} of its gate noise, which is not in stds. Raise "
            f"that limit, or {PEA_INSTEAD}."
        ]

    def _moves(self, slopes: csr_array | Floats) -> Floats:
        """Shape (values, independent sources of noise)."""
        own = [np.empty((slopes.shape[0], 0))]
        by_readout_circuit = dict[int | None, Floats]()
        places = generator_slices(self._noise.model)
        for place, fit, learning_circuits in zip(
            places, self._fits, self._noise.learning_circuits, strict=True
        ):
            own.append(slopes[:, place] @ fit.noise)
            earlier = by_readout_circuit.get(learning_circuits.get(0), 0)
            by_readout_circuit[learning_circuits.get(0)] = (
                earlier + slopes[:, place] @ fit.readout_noise
            )
        return np.hstack([*own, *by_readout_circuit.values()])
