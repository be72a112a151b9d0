"""What PEA and PEC need of a run's sweeps: their unique layers, and how each term feels those."""

from collections.abc import Sequence

import numpy as np
from qiskit.transpiler import Target
from scipy.sparse import csr_array

from ..common.arrays import TINY, Floats, by_entry, row_maxima, with_entries
from ..common.circuits import by_parameter
from ..gate_noise.cones import trace_cones
from ..gate_noise.errors import GateErrors
from ..gate_noise.given_models import GivenLayer, given_noise, read_model
from ..gate_noise.layers import CLIFFORD_ENTANGLERS
from ..gate_noise.models import LayerNoise, UniqueLayer, expected_noise, unique_layer
from ..gate_noise.paths import Paths
from ..gate_noise.scaling import CERTAIN, NoiseScaling
from ..gate_noise.twirling import GateTwirl
from ..options import CompShadowOptions
from .pubs import ParsedPub
from .sweeps import ObservableSweep

_TWIRLED_SHOTS, _INJECTED_SHOTS = 64, 32
"""In one instance. What differs between instances averages out only over their number, so they are
as short as a device runs well: Runtime's least, and half of it where Paulis are put in."""

LEAST_SQUARE = 0.1
"""The learning is sized for a squared value of at least this, as parts that cancel in a value
still feel the rates."""
_LARGEST_LOG = 100
"""Of a factor on a term. It keeps shot counts finite."""

RunNoise = tuple[list[LayerNoise], dict[GateTwirl | None, tuple[int, ...]]]
"""Each unique layer of a run, and for each circuit the index of each of its layers."""


def given_model(pubs: Sequence[ParsedPub], options: CompShadowOptions) -> list[GivenLayer] | None:
    """The user's `layer_noise_model`, if the run has a use for one."""
    model = options.resilience.layer_noise_model
    if model is None or not options.scales_noise:
        return None
    return read_model(model, [pub.circuit for pub in pubs])


def instance_shots(options: CompShadowOptions, injects: bool) -> int:
    """The most shots in one instance of a twirl of the gates."""
    asked = options.twirling.shots_per_randomization
    return (_INJECTED_SHOTS if injects else _TWIRLED_SHOTS) if asked == "auto" else asked


def layers_of(sweep: ObservableSweep, target: Target) -> list[UniqueLayer]:
    """Each layer of the sweep's twirled circuit. ValueError if it holds anything else."""
    if (twirl := sweep.state.twirl) is None:
        return []
    gates = [gate for layer in twirl.layers for gate in (*layer.others, *layer.entanglers)]
    foreign = {
        step.name for step, qubits in gates if len(qubits) > 1 or not step.is_standard_gate()
    }
    if foreign := foreign.difference(CLIFFORD_ENTANGLERS):
        raise ValueError(
            f"Pub {sweep.pub} cannot be cut into layers of cx, cz or ecr, as PEA and PEC need, "
            f"because of its {sorted(foreign)}. Write it without those, and do not schedule it. "
            "Or use resilience_level=2 with neither PEA nor PEC, which folds any gates."
        )
    # Where any pair can interact, those that do are taken to be the neighbours.
    couplers = {qubits for _, qubits in gates}.union(target.build_coupling_map() or ())
    return [unique_layer(*each, couplers) for each in zip(twirl.layers, twirl.qubits, strict=False)]


def layer_noise(
    sweeps: Sequence[ObservableSweep], given: Sequence[GivenLayer] | None, errors: GateErrors
) -> RunNoise:
    """The user's model of the layers of these sweeps, or else the one that is to be learned."""
    index: dict[UniqueLayer, int] = {}
    sequences = {
        twirl: tuple(index.setdefault(each, len(index)) for each in layers_of(sweep, errors.target))
        for twirl, sweep in {sweep.state.twirl: sweep for sweep in sweeps}.items()
    }
    if given is not None:
        return [given_noise(layer, given) for layer in index], sequences
    return [expected_noise(layer, errors) for layer in index], sequences


def noise_scaling(
    sweep: ObservableSweep, run: RunNoise, paths: Paths
) -> tuple[NoiseScaling, Paths]:
    """That of a sweep at a gain of 1, and its paths with the penalties that the model gives."""
    model, sequence, twirl = run[0], run[1][sweep.state.twirl], sweep.state.twirl
    chances, penalties = [], np.zeros(paths.weights.shape)
    for index, letters in zip(sequence, paths.after_layers, strict=True):
        felt = model[index].felt_by(letters).reshape(-1, *paths.weights.shape)
        steps = CERTAIN * np.einsum("ktp,tp->kt", felt, paths.weights)
        chances.append(steps.round().astype(np.uint8))
        penalties += 2 * np.einsum("k,ktp->tp", model[index].rates, felt)
    columns = by_parameter(sweep.state.circuit, sweep.values)
    cones = trace_cones([] if twirl is None else twirl.layers, columns, sweep.letters)
    scaling = NoiseScaling(model=model, sequence=sequence, cones=cones, chances=chances, gain=1.0)
    return scaling, paths._replace(penalties=penalties, after_layers=[])


def variance_factors(sweep: ObservableSweep, gain: float, shots: int) -> Floats:
    """By how much this gain multiplies each observable's variance, at `shots` in an instance."""
    scaling, decay, weights = sweep.scaling, sweep.decay, sweep.weights
    if scaling is None or decay is None:
        return np.ones(weights.shape[0])
    rates, counts = scaling.expected_rates, scaling.counts
    noisy_square = decay.squares * np.exp(-4 * counts.felt @ rates)
    between_instances = noisy_square * -np.expm1(-abs(gain - 1) * counts.unforeseen @ rates)
    logs = np.clip(scaling.log_factors(rates, gain), -_LARGEST_LOG, _LARGEST_LOG)
    by_term = np.exp(2 * logs) * (1 + shots * between_instances)
    return _by_observable(weights, by_term)


def learning_exposures(sweep: ObservableSweep, variances: Floats) -> Floats:
    """`ObservableSweep.exposures` under PEC, which multiplies the data's variances by these."""
    if sweep.scaling is None:
        return np.ones(len(variances))
    sensitivities = (sweep.scaling.counts.felt**2).sum(axis=1) + TINY
    expected, sized_for = (
        _by_observable(sweep.weights, squares * sensitivities) / variances
        for squares in (sweep.ideal_squares, np.maximum(sweep.ideal_squares, LEAST_SQUARE))
    )
    return expected / sized_for.mean()


def _by_observable(weights: csr_array, by_term: Floats) -> Floats:
    """The mean over each observable's terms, weighted by their squared coefficients."""
    squares = with_entries(weights, (weights.data / by_entry(weights, row_maxima(weights))) ** 2)
    totals = squares.sum(axis=1)
    return np.where(totals > 0, squares @ by_term / np.maximum(totals, 1), by_term.min())
