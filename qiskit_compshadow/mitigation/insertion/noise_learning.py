"""The noise of each layer of gates, which PEA amplifies and PEC cancels.

A measurement is one learning circuit of one layer. All the learning circuits of a run are read
together, as one correction whose parameters are the rates. `gate_noise` has the physics.

A layer's noise is a list of generators, which are Pauli errors with rates. A learning circuit
repeats the twirled layer `depth` times, in several bases. It is an auxiliary measurement, which is
run only to correct the data, and its shots are kept as a calibration. The noise scale is the factor
by which inserted Paulis multiply the rates. A request is the shots that one task wants, and a
`part` is what one data circuit adds to a pub's values.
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
        """The learning circuits that a run needs, and the shots that each should get.

        Each task has a best number of shots for each layer. The layer gets the root of the sum of
        their squares, as `TaskRequest.squared_need` weighs them, and splits that among its depths
        in fixed shares. Layers on the same qubits share depth 0, which gets the most that any of
        them wants. Nothing is needed if the user has given the noise model.
        """
        data: TermScaling | None = run.requests[0].task.scaler_data
        if data is None or any(noise.given for noise in data.scaling.model):
            return AuxiliaryNeeds()
        scaling = data.scaling
        squared_needs = np.zeros(len(scaling.model))
        for request in run.requests:
            squared_needs += [request.squared_need(shots) for shots in _best_shots(request)]
        shots_by_circuit: defaultdict[LearningCircuit, float] = defaultdict(float)
        for noise, squared_need in zip(scaling.model, squared_needs, strict=True):
            shares = (_READOUT_SHARE, *_DEPTH_SHARES)
            for learning_circuit, share in zip(cls.of(noise), shares, strict=True):
                shots = share * math.sqrt(squared_need)
                shots_by_circuit[learning_circuit] = max(shots_by_circuit[learning_circuit], shots)
        fixed = all(request.fixed for request in run.requests)
        requests = []
        for learning_circuit, shots in shots_by_circuit.items():
            least_shots = _LEAST_SHOTS * learning_circuit.bindings
            size = AuxiliaryRequest(shots=shots, least_shots=least_shots, fixed=fixed, random=True)
            requests.append((learning_circuit, size))
        return AuxiliaryNeeds(requests)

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
        """What a stored measurement must match to be reused in place of this one.

        That is the layer, the depth, the prepared bases, and the error that the device reports for
        each of the layer's gates, in both directions.
        """
        entries = (
            device.target[native_name(device.target, gate.name)] for gate in self.layer.gates
        )
        reported_errors = [
            [getattr(table.get(pair), "error", None) for pair in (gate.qubits, gate.qubits[::-1])]
            for gate, table in zip(self.layer.gates, entries, strict=True)
        ]
        bases = learning_bases(self.layer, self.depth).prepared[list(self.layer.qubits)]
        return [self.name, self.layer, self.depth, bases.tolist(), reported_errors]


def _best_shots(request: TaskRequest) -> Floats:
    """For each unique layer, the shots that one task would best spend on learning its noise.

    By Neyman's rule, a layer's shots are to the data's as the std that one shot of its learning
    circuits leaves in the values is to that of one data shot. That std grows with how often the
    layer's generators anticommute with the terms, and falls with the greatest depth. All the layers
    together are limited by `_LARGEST_SHARE`. The shots are for one binding and a precision of 1.
    """
    data: TermScaling = request.task.scaler_data
    scaling = data.scaling
    allocation = request.allocation
    if not scaling.model:
        return np.zeros(0)
    # Each term's squared coefficient, summed over the observables by their weight in the plan.
    term_weights = allocation.goal.squares.T @ allocation.priority
    # An error in the rates moves each term in proportion to its value.
    weighted_squares = term_weights * np.maximum(data.ideal_squares, LEAST_SQUARE)
    squared_slopes = (
        weighted_squares @ scaling.counts.anticommutations**2 / max(term_weights.sum(), 1e-300)
    )
    depths = np.array([learning_depths(noise)[-1] for noise in scaling.model])
    stds = (
        np.sqrt([squared_slopes[place].sum() for place in generator_slices(scaling.model)]) / depths
    )
    shares = _SHOT_STD * stds
    largest_total_share = _LARGEST_SHARE * math.sqrt(max(request.task.cost.sampling_overhead, 1))
    return allocation.data.sum() * shares * min(1, largest_total_share / max(shares.sum(), 1e-300))


def layer_noise_recipe(
    recipe: EstimationRecipe,
    plan: RunPlan,
    stored: CalibrationFinder,
    exact_preparation: bool,
    rng: np.random.Generator,
) -> LayerNoiseRecipe | None:
    """What a run keeps of its layers' noise, or None if it has no data circuits.

    Args:
        recipe: Has the run's calibrations, among which the learning circuits are found by key.
        plan: Has the data circuits. Each keeps the scaling of just the terms that it reads.
        stored: Gives the key of a learning circuit, and the run's options.
        exact_preparation: Whether qubits are known to start in |0>.
        rng: Gives the seed from which the inserted Paulis will be drawn.
    """
    circuits = {
        place: measurement.planned.task.scaler_data.scaling.of_terms(measurement.setting.terms)
        for place, measurement in plan.data.items()
    }
    if not circuits:
        return None
    model = list(next(iter(circuits.values())).model)
    index_of_key = {source.key: place for place, source in enumerate(recipe.calibrations)}
    learning_circuits = [
        {}
        if noise.given
        else {
            circuit.depth: index_of_key[stored.key(circuit)]
            for circuit in LearningCircuit.of(noise)
        }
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
    """Fit the rates of each unique layer. Rates that the user gave are taken to be exact.

    `bits` has the untwirled bits of each learning circuit, by its index among the calibrations.
    """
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
        """The factor on each term of one data circuit that completes the scaling of its noise.

        Paulis were inserted at rates that cannot be negative, which biases them. The fitted rates
        have no such bias, so the log of each factor is corrected by its slopes times the
        difference. The multiplier is also divided by exp(v / 2), where v is that log's variance, up
        to 1.
        """
        scaling = self._noise.circuits[part.circuit]
        noise_scale = self._noise_scales[part.circuit]
        slopes = 2 * (1 - noise_scale) * scaling.counts.anticommutations
        bias_correction = slopes @ (self._fitted - self._used)
        log_factors = scaling.log_factors(self._used, noise_scale) + bias_correction
        # Noise in an exponent raises the mean of its exponential.
        unbiased_factors = np.exp(log_factors - np.minimum(self.variances(slopes), 1) / 2)
        return TermFactors(
            shown=np.exp(log_factors), multiplier=unbiased_factors, slope=np.exp(log_factors)
        )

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
        return (self.loadings(slopes) ** 2).sum(axis=1)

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
        if len(set(pubs[0].noise_factors)) == 1:
            first_parts = (next(iter(pub.contributions), None) for pub in pubs)
            metadata["pec_noise_gains"] = [
                self._noise_scales[p.circuit] if p else 0.0 for p in first_parts
            ]
        return metadata

    def warnings(self, pub: int, stds: Floats, slopes: Floats, to_ideal: bool) -> list[str]:
        """A warning if `pec.max_overhead` made the "auto" noise gain leave some gate noise."""
        circuit = self._recipe.pubs[pub].contributions[0].circuit
        if self._noise.circuits[circuit].noise_scale is not None or not self._noise_scales[circuit]:
            return []
        return [
            f"To keep within pec.max_overhead = {self._noise.max_overhead:g}, pub {pub} keeps "
            f"{self._noise_scales[circuit]:.0%} of its gate noise, which is not in stds. Raise "
            f"that limit, or {PEA_INSTEAD}."
        ]

    def loadings(self, slopes: csr_array | Floats) -> Floats:
        """Shape (values, independent sources of noise): how one std of each moves each value.

        `slopes` has the shape (values, rates). Each layer's own learning circuits are sources of
        their own. Layers on the same qubits share the circuit of depth 0, so their moves from that
        circuit are added up.
        """
        moves_by_layer = [np.empty((slopes.shape[0], 0))]
        by_readout_circuit = dict[int | None, Floats]()
        places = generator_slices(self._noise.model)
        for place, fit, learning_circuits in zip(
            places, self._fits, self._noise.learning_circuits, strict=True
        ):
            moves_by_layer.append(slopes[:, place] @ fit.noise)
            earlier_moves = by_readout_circuit.get(learning_circuits.get(0), 0)
            by_readout_circuit[learning_circuits.get(0)] = (
                earlier_moves + slopes[:, place] @ fit.readout_noise
            )
        return np.hstack([*moves_by_layer, *by_readout_circuit.values()])
