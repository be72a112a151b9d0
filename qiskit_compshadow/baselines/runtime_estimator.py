"""Runtime's own Estimator, in local mode."""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit.result import Result
from qiskit_aer import AerSimulator

from ..common.circuits import walk
from .problem import Outcome, Problem

_SHOTS_PER_MASK = 64
_SHOTS_PER_DRAW = 32
"""Runtime's least for a twirl, and for PEA and PEC half of that, as our estimator takes."""

_READOUT_SHARE = 0.5
"""The readout calibration's share of the shots of one data circuit. Under PEA and PEC the data is
the noisier."""

_LEARNING_DEPTHS = (0, 1, 4, 16)
"""In pairs of layers. The default goes on to 32, and spreads few shots over six depths."""


class _Relay(AerSimulator):
    """Passes compact circuits to a sampler, on their physical qubits, and counts the shots.

    Runtime's local mode takes only Aer backends, and it measures every qubit of a circuit.
    """

    def __init__(self, sampler: BaseSamplerV2, qubits: list[int]) -> None:
        super().__init__(method="stabilizer")
        self._sampler = sampler
        self._qubits = qubits
        self.spent = 0

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        """Run narrow circuits on their physical qubits by the sampler, and answer as Aer does."""
        experiments = []
        shots = options["shots"]
        done = {"success": True, "status": "DONE"}
        for circuit, binds in zip(circuits, parameter_binds, strict=True):
            wide = QuantumCircuit(self._qubits[-1] + 1, circuit.num_clbits)
            wide.compose(circuit, self._qubits, inplace=True)
            values = np.array([binds[parameter] for parameter in wide.parameters]).T
            [result] = self._sampler.run([(wide, values, shots)]).result()
            for row in result.data.c.array:
                memory = [f"0x{shot.tobytes().hex()}" for shot in row]
                experiments.append({**done, "shots": shots, "data": {"memory": memory}})
        self.spent += shots * len(experiments)
        names = dict.fromkeys(("backend_name", "backend_version", "job_id"), "relay")
        answer = Result.from_dict({**names, **done, "results": experiments, "metadata": {}})
        return SimpleNamespace(result=lambda: answer)


class _Compact(NamedTuple):
    """A problem on just the qubits that it uses, which are `qubits` on the device."""

    circuit: QuantumCircuit
    observable: SparsePauliOp
    qubits: list[int]


def _compact(problem: Problem) -> _Compact:
    """The problem on just the qubits that it uses, renumbered from 0."""
    qubits = sorted({q for _, used in walk(problem.circuit) for q in used}.union(problem.qubits))
    place = {qubit: index for index, qubit in enumerate(qubits)}
    circuit = QuantumCircuit(len(qubits))
    for step in problem.circuit.data:
        used = [place.get(problem.circuit.find_bit(qubit).index) for qubit in step.qubits]
        if None not in used:
            circuit.append(step.operation, used)
    circuit.barrier()
    terms = problem.observable.to_sparse_list()
    observable = SparsePauliOp.from_sparse_list(
        [(label, [place[q] for q in used], weight) for label, used, weight in terms], len(qubits)
    )
    return _Compact(circuit, observable, qubits)


def _options(
    masks: int, per_mask: int, twirl_gates: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Runtime's options for `masks` twirl instances of `per_mask` shots each."""
    return {
        "default_shots": masks * per_mask,
        "twirling": {
            "num_randomizations": masks,
            "shots_per_randomization": per_mask,
            "enable_gates": twirl_gates,
            "strategy": "active-circuit",
        },
        "resilience": {"measure_noise_learning": {"num_randomizations": masks}},
        "simulator": {"seed_simulator": int(rng.integers(2**31))},
    }


def runtime_estimator(
    problem: Problem,
    sampler: BaseSamplerV2,
    shots: int,
    rng: np.random.Generator,
    level: int = 1,
    most_masks: int | None = None,
    twirl_gates: bool = False,
    noise_factors: Sequence[float] = (1, 3, 5),
) -> Iterator[Outcome]:
    """Runtime's TREX. It divides by a product of one-qubit rates, which leaves a bias.

    At `level` 2 it extrapolates too. Where no error is coherent, `twirl_gates` only adds noise.
    """
    from qiskit_ibm_runtime import Estimator

    circuit, observable, qubits = _compact(problem)
    # It gives the calibration as many shots as each setting.
    each = shots // (len(problem.settings) * (len(noise_factors) if level == 2 else 1) + 1)
    per_mask = max(_SHOTS_PER_MASK, each // (most_masks or each))
    while True:
        relay = _Relay(sampler, qubits)
        options = _options(max(1, each // per_mask), per_mask, twirl_gates, rng)
        options["resilience"]["zne"] = {"noise_factors": noise_factors}
        estimator = Estimator(relay, {"resilience_level": level, **options})
        data = estimator.run([(circuit, observable)]).result()[0].data
        yield Outcome(float(data.evs), float(data.stds), relay.spent)


def runtime_with_layer_noise(
    problem: Problem,
    sampler: BaseSamplerV2,
    shots: int,
    rng: np.random.Generator,
    noise_factors: Sequence[float] | None = None,
    learning_share: float = 0.3,
) -> Iterator[Outcome]:
    """Runtime's PEA at these factors, or with none its PEC, on a problem that fills its device."""
    from qiskit_ibm_runtime import Estimator

    circuit, observable, qubits = _compact(problem)
    pubs = [(circuit, observable)]
    circuits = len(problem.settings) * len(noise_factors or [1])
    # With a gain of 0 it cancels all the noise, and with a limit of 1 it keeps to its shots.
    method: dict[str, Any] = {"pec_mitigation": True, "pec": {"noise_gain": 0, "max_overhead": 1}}
    if noise_factors:
        zne = {"amplifier": "pea", "noise_factors": noise_factors}
        method = {"zne_mitigation": True, "zne": zne}
    masks = int((1 - learning_share) * shots / (circuits + _READOUT_SHARE) / _SHOTS_PER_DRAW)
    while True:
        relay = _Relay(sampler, qubits)
        options = _options(masks, _SHOTS_PER_DRAW, True, rng)
        calibration = {"num_randomizations": int(_READOUT_SHARE * masks)}
        options["resilience"] = {**method, "measure_noise_learning": calibration}
        estimator = Estimator(relay, options)
        layers = estimator.find_unique_layers(pubs)
        maps = learn_as_runtime_does(
            layers, problem.backend, relay, int(learning_share * shots), rng
        )
        estimator.options.resilience.layer_noise_model = list(zip(layers, maps, strict=True))
        estimator.options.simulator.layer_noise_model = []  # Or it would add that to the device's.
        data = estimator.run(pubs).result()[0].data
        yield Outcome(float(data.evs), float(data.stds), relay.spent)


def learn_as_runtime_does(
    layers: Sequence[Any], device: BackendV2, mode: Any, shots: int, rng: np.random.Generator
) -> list[PauliLindbladMap]:
    """The protocol of Runtime's `NoiseLearnerV3`, which cannot itself run in local mode."""
    from qiskit_ibm_runtime import Executor
    from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result

    circuits = 9 * len(_LEARNING_DEPTHS) * len(layers) + 1
    draws = max(2, shots // (circuits * _SHOTS_PER_MASK))
    program = prepare_vanilla_program(device, layers, draws, _SHOTS_PER_MASK, _LEARNING_DEPTHS)
    executor = Executor(mode, {"simulator": {"seed_simulator": int(rng.integers(2**31))}})
    return process_vanilla_result(executor.run(program).result())[0]
