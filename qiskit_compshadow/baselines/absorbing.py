"""Propagated noise absorption: the inverse of the learned noise goes into the observable."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from ..estimator import CompShadowEstimator
from ..gate_noise.layers import cut_into_layers
from .problem import Outcome, Problem

_PROPAGATED_TERMS = 1000


def absorbed(
    problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator, terms: int
) -> Iterator[Outcome]:
    """qiskit-addon-pna makes the observable, and our estimator measures its largest `terms`.

    The noise is learned as our PEC learns it, and only those shots of that run are charged.
    """
    pubs = [(problem.circuit, problem.observable)]
    options = {"seed": int(rng.integers(2**62)), "total_shots": shots, "calibration_max_age": 0}
    plain = CompShadowEstimator(problem.backend, options | {"adaptive": False}, sampler=sampler)
    cancelling = plain.with_options(resilience={"pec_mitigation": True})
    learning = cancelling.plan(pubs).learning_shots
    measuring = plain.with_options(twirling={"enable_gates": True}, total_shots=shots - learning)
    while True:
        model = cancelling.run(pubs).result().metadata["layer_noise_model"]
        observable = _absorbing(problem, model)
        largest = observable[np.argsort(-np.abs(observable.coeffs))[:terms]]
        result = measuring.run([(problem.circuit, largest)]).result()
        data = result[0].data
        yield Outcome(float(data.evs), float(data.stds), learning + result.metadata["total_shots"])


def _absorbing(problem: Problem, model: list[tuple[Any, Any]]) -> SparsePauliOp:
    """The problem must fill a device that is a line."""
    from qiskit_addon_pna import generate_noise_mitigating_observable
    from qiskit_aer.noise import PauliLindbladError

    def gates(steps: Any, circuit: QuantumCircuit) -> frozenset[int]:
        return frozenset(min(circuit.find_bit(q).index for q in step.qubits) for step in steps)

    maps = {gates(box.operation.body, box.operation.body): noise for box, noise in model}
    noisy = problem.circuit.copy_empty_like()
    for layer in cut_into_layers(problem.circuit):
        entanglers = [step for step, _ in layer.entanglers]
        for step in [*(gate for run in layer.rotations.values() for gate in run), *entanglers]:
            noisy.append(step)
        if entanglers:
            noise = maps[gates(entanglers, noisy)].simplify()
            paulis = noise.get_qubit_sparse_pauli_list_copy().to_pauli_list()
            noisy.append(PauliLindbladError(paulis, noise.rates), noisy.qubits)
    observable = generate_noise_mitigating_observable(
        noisy, problem.observable, max_err_terms=_PROPAGATED_TERMS, max_obs_terms=_PROPAGATED_TERMS
    )
    return SparsePauliOp(observable.paulis, observable.coeffs.real)
