"""Level 2 on random small circuits, from mild noise to a lost signal.

python -m tests.decaying 300
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, random_pauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error

from qiskit_compshadow import CompShadowEstimator

STRENGTHS = (0.003, 0.01, 0.02, 0.07, 0.15, 0.4)
MILD = 0.02
"""The chance of an error after a CNOT."""

PAIRS = [a + b for a in "IXYZ" for b in "IXYZ"]


class Trial(NamedTuple):
    strength: float
    error: float
    std: float
    warned: bool

    @property
    def silent(self):
        return not self.warned and abs(self.error) > 3 * self.std


def random_circuit(rng):
    size = rng.integers(2, 5)
    circuit = QuantumCircuit(size)
    reach = rng.choice([0.5, np.pi])  # Small angles leave large values, and large ones small.
    for _ in range(rng.integers(3, 9)):
        pair = rng.choice(size, 2, replace=False).tolist()
        for qubit in pair:
            circuit.ry(rng.uniform(-reach, reach), qubit)
            circuit.rz(rng.uniform(-reach, reach), qubit)
        circuit.cx(*pair)
    return circuit


def random_observable(size, rng):
    count = rng.choice([1, 1, 4])
    paulis = [random_pauli(size, seed=rng) for _ in range(20)]
    for pauli in paulis[::2]:
        pauli.x = np.zeros(size, dtype=bool)
    paulis = [pauli for pauli in paulis if pauli.x.any() or pauli.z.any()][:count]
    weights = rng.normal(size=count)
    return SparsePauliOp(
        [p.to_label().lstrip("-i") for p in paulis], weights / np.hypot.reduce(weights)
    )


def random_model(strength, rng):
    error = depolarizing_error(strength, 2)
    if rng.random() < 0.5:
        error = pauli_error(
            list(zip(PAIRS, [1 - strength, *strength * rng.dirichlet([1] * 15)], strict=True))
        )
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error, "cx")
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    return model


def trial(seed):
    rng, strength = np.random.default_rng(seed), STRENGTHS[seed % len(STRENGTHS)]
    circuit = random_circuit(rng)
    observable = random_observable(circuit.num_qubits, rng)
    backend = AerSimulator(noise_model=random_model(strength, rng))
    estimator = CompShadowEstimator(backend, {"seed": seed, "resilience_level": 2})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job = estimator.run([(circuit, observable)], precision=rng.choice([0.02, 0.005]))
        data = job.result()[0].data
    ideal = Statevector(circuit).expectation_value(observable).real
    return Trial(strength, float(data.evs - ideal), float(data.stds), bool(caught))


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    trials = [trial(seed) for seed in range(first, first + count)]
    groups = {f"{p:g}": [t for t in trials if t.strength == p] for p in STRENGTHS}
    groups |= {"mild": [t for t in trials if t.strength <= MILD], "all": trials}
    print("noise   silent  warned  rms error  rms error/std, unwarned")
    for name, group in groups.items():
        scores = [t.error / t.std for t in group if not t.warned] or [np.nan]
        print(
            f"{name:6} {np.mean([t.silent for t in group]):7.1%} "
            f"{np.mean([t.warned for t in group]):7.1%} "
            f"{np.sqrt(np.mean([t.error**2 for t in group])):10.4f} "
            f"{np.sqrt(np.mean(np.square(scores))):7.2f}"
        )
