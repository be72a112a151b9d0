"""Runtime's own Estimator, in local mode."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import Result
from qiskit_aer import AerSimulator

from ..common.circuits import walk
from .interface import Outcome, Problem

_SHOTS_PER_MASK = 64


class _Relay(AerSimulator):
    """Passes compact circuits to a sampler, on their physical qubits, and counts the shots.

    Runtime's local mode takes only Aer backends, and it measures every qubit of a circuit.
    """

    def __init__(self, sampler: BaseSamplerV2, qubits: list[int]) -> None:
        super().__init__(method="stabilizer")
        self._sampler, self._qubits, self.spent = sampler, qubits, 0

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        experiments, shots = [], options["shots"]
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


def runtime_estimator(
    problem: Problem,
    sampler: BaseSamplerV2,
    shots: int,
    rng: np.random.Generator,
    level: int = 1,
    most_masks: int | None = None,
) -> Iterator[Outcome]:
    """Runtime's TREX. It divides by a product of one-qubit rates, which leaves a bias.

    At `level` 2 it extrapolates too. It then leaves gates untwirled, which is its best setting
    here: the models have no coherent errors, so the twirl's pulses would only add noise.
    """
    from qiskit_ibm_runtime import Estimator

    qubits = sorted({q for _, used in walk(problem.circuit) for q in used}.union(problem.qubits))
    place = {qubit: index for index, qubit in enumerate(qubits)}
    circuit = QuantumCircuit(len(qubits))
    for step, used in walk(problem.circuit):
        circuit.append(step.operation, [place[qubit] for qubit in used])
    circuit.barrier()
    terms = problem.observable.to_sparse_list()
    observable = SparsePauliOp.from_sparse_list(
        [(label, [place[q] for q in used], weight) for label, used, weight in terms], len(qubits)
    )
    # It gives the calibration as many shots as each setting.
    each = shots // (len(problem.settings) * (3 if level == 2 else 1) + 1)
    per_mask = max(_SHOTS_PER_MASK, each // (most_masks or each))
    masks = max(1, each // per_mask)
    while True:
        relay = _Relay(sampler, qubits)
        options = {
            "resilience_level": level,
            "default_shots": masks * per_mask,
            "twirling": {
                "num_randomizations": masks,
                "shots_per_randomization": per_mask,
                "enable_gates": False,
            },
            "resilience": {"measure_noise_learning": {"num_randomizations": masks}},
            "simulator": {"seed_simulator": int(rng.integers(2**31))},
        }
        data = Estimator(relay, options).run([(circuit, observable)]).result()[0].data
        yield Outcome(float(data.evs), float(data.stds), relay.spent)
