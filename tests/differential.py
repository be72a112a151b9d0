"""Random small circuits under random hand-written noise models, against density matrices.

The suite runs a few cases. For more: python -m tests.differential 500
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    random_unitary,
)
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import SamplerV2

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning

GATES = get_standard_gate_name_mapping()
NAMES = [
    "id", "x", "y", "z", "h", "s", "sdg", "t", "sx", "sxdg", "rx", "ry", "rz", "p", "u",
    "cx", "cy", "cz", "swap", "ecr", "rzz", "cp", "csx", "ccx",
]  # fmt: skip
MEASURE = Kraus([np.diag([1, 0]), np.diag([0, 1])])
STRONGEST = {1: 0.15, 2: 0.02}
"""By level. Level 2 extrapolates, which holds only while the noise is mild."""

LIMIT = 4
"""In stds."""


class Outcome(NamedTuple):
    """The error of a value in its stds, and the start of any warning that came with it."""

    level: int
    score: float
    warned: str

    @property
    def silently_wrong(self):
        return abs(self.score) > LIMIT and not self.warned


def random_error(size, level, rng):
    chance = rng.uniform(0.2, 1) * STRONGEST[level]
    kinds = ["depolarising"] * 2 + ["flip", "pauli", "damping", "dephasing", "thermal"]
    kind = rng.choice(kinds + ["coherent"] * (level == 1))
    if kind == "depolarising":
        return noise.depolarizing_error(chance, size)
    if kind == "pauli":
        label = rng.choice(list("XYZ")) + "".join(rng.choice(list("IXYZ"), size - 1))
        return noise.pauli_error([(label, chance), ("I" * size, 1 - chance)])
    one = {
        "flip": lambda: noise.pauli_error([("X", chance / size), ("I", 1 - chance / size)]),
        "damping": lambda: noise.amplitude_damping_error(chance / size),
        "dephasing": lambda: noise.phase_damping_error(chance / size),
        "thermal": lambda: noise.thermal_relaxation_error(1, rng.uniform(0.5, 2), chance / size),
        "coherent": lambda: noise.coherent_unitary_error(GATES["rx"].base_class(2 * chance)),
    }[kind]()
    error = one
    for _ in range(size - 1):
        error = error.expand(one)
    return error


def random_circuit(size, level, rng):
    circuit = QuantumCircuit(size, 1)
    for qubit in range(size):
        circuit.ry(rng.choice([0, np.pi / 2, rng.uniform(0, 3)]), qubit)
    for _ in range(rng.integers(1, 8)):
        kind = rng.choice(["gate"] * 8 + ["labelled", "unitary", "placed", "delay", "collapse"])
        qubits = rng.permutation(size).tolist()
        if kind in ("gate", "labelled"):
            gate = GATES[rng.choice([name for name in NAMES if GATES[name].num_qubits <= size])]
            gate = gate.base_class(*rng.uniform(-3, 3, len(gate.params))).to_mutable()
            gate.label = f"label{gate.num_qubits}" if kind == "labelled" else None
            circuit.append(gate, qubits[: gate.num_qubits])
        elif kind == "unitary":
            width = rng.integers(1, min(size, 2) + 1)
            gate = UnitaryGate(random_unitary(2**width, seed=rng), f"unitary{width}")
            circuit.append(gate, qubits[:width])
        elif kind == "placed":
            circuit.append(random_error(1, level, rng), qubits[:1])
        elif kind == "delay":
            circuit.delay(100, qubits[0])
        elif rng.integers(2):
            circuit.reset(qubits[0])
        else:  # A measurement that nothing follows would be dropped.
            circuit.measure(qubits[0], 0)
            circuit.ry(0.4, qubits[0])
    return circuit


def random_errors(circuit, level, rng):
    """By label and qubits, where None is all of them. Some are for steps that never run."""
    sizes = {"sx": 1, "rz": 1, "cx": 2, "reset": 1, "measure": 1, "delay": 1}
    sizes |= {s.label or s.name: len(s.qubits) for s in circuit if s.name != "quantum_channel"}
    errors = {}
    for label, size in sizes.items():
        if label.startswith("unitary") or rng.random() < 0.4:
            local = size == 1 and not label.startswith("unitary") and rng.random() < 0.25
            place = (int(rng.integers(circuit.num_qubits)),) if local else None
            errors[label, place] = random_error(size, level, rng)
    return errors


def make_model(circuit, errors, rng):
    """Its basis has the circuit's standard gates, so that none is translated into noisy others."""
    basis = {"id", "rz", "sx", "cx"} | set(NAMES).intersection(circuit.count_ops())
    model = noise.NoiseModel(sorted(basis))
    for (label, place), error in errors.items():
        if place is None:
            model.add_all_qubit_quantum_error(error, label)
        else:
            model.add_quantum_error(error, label, place)
    for qubit in range(circuit.num_qubits):
        zero, one = rng.uniform(0, 0.1, 2) * rng.integers(2)
        model.add_readout_error(noise.ReadoutError([[1 - zero, zero], [one, 1 - one]]), [qubit])
    return model


def exact_state(circuit, errors):
    """With no errors, those that are placed in the circuit are left out too."""
    state = DensityMatrix.from_label("0" * circuit.num_qubits)
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        label, known = step.label or step.name, errors or {}
        error = known.get((label, tuple(qubits))) or known.get((label, None))
        channels = [] if error is None else [error.to_quantumchannel()]
        if step.name == "measure":
            channels.append(MEASURE)
        elif step.name == "quantum_channel":
            channels += [] if errors is None else [step.operation.definition]
        elif step.name != "delay":
            channels.insert(0, step.operation if step.name == "reset" else Operator(step.operation))
        for channel in channels:
            state = state.evolve(channel, qubits)
    return state


def random_options(level, rng):
    options = {
        "seed": int(rng.integers(2**31)),
        "resilience_level": level,
        "strategy": str(rng.choice(["auto", "auto", "single", "direct"])),
    }
    budgets = [{"default_precision": 0.01}] * 2 + [{"default_shots": 64}, {"total_shots": 30_000}]
    options |= budgets[rng.integers(len(budgets))]
    factors = [(1, 3, 5), (1, 3, 5), (1, 2), (1, 2, 3), (1, 1.5, 2)]
    return options | {"resilience": {"zne": {"noise_factors": factors[rng.integers(len(factors))]}}}


def run_case(seed):
    rng, level = np.random.default_rng([15, seed]), 1 + seed % 2
    size = int(rng.integers(1, 4))
    circuit = random_circuit(size, level, rng)
    errors = random_errors(circuit, level, rng)
    backend = AerSimulator(noise_model=make_model(circuit, errors, rng), seed_simulator=seed)
    # The largest expectation values of the ideal state, since a bias is in proportion to them.
    ideal = exact_state(circuit, None)
    terms = SparsePauliOp.from_operator(Operator(ideal.data))[1:]
    terms = terms.paulis[np.argsort(-abs(terms.coeffs))[:2]] if len(terms) else ["Z" * size]
    observable = SparsePauliOp(terms, rng.uniform(0.5, 1, len(terms)))
    samplers = [None] * 4 + [SamplerV2.from_backend(backend), BackendSamplerV2(backend=backend)]
    estimator = CompShadowEstimator(
        backend, random_options(level, rng), sampler=samplers[rng.integers(len(samplers))]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompShadowWarning)
        data = estimator.run([(circuit, observable)]).result()[0].data
    exact = (ideal if level == 2 else exact_state(circuit, errors)).expectation_value(observable)
    warned = "".join(str(warning.message)[:60] for warning in caught[:1])
    return Outcome(level, float((data.evs - exact.real) / data.stds), warned)


def main(count, first=0):
    outcomes = {seed: run_case(seed) for seed in range(first, first + count)}
    for level in (1, 2):
        own = [outcome for outcome in outcomes.values() if outcome.level == level]
        scores = np.array([outcome.score for outcome in own if not outcome.warned])
        print(
            f"Level {level}: {len(own)} cases. In the {len(scores)} with no warning, error/std has "
            f"an rms of {np.sqrt(np.mean(scores**2)):.2f}, and is at most {abs(scores).max():.2f}."
        )
        for start, times in Counter(outcome.warned for outcome in own if outcome.warned).items():
            print(f"  {times} warned: {start}")
    wrong = {seed: outcome for seed, outcome in outcomes.items() if outcome.silently_wrong}
    print(f"Silently beyond {LIMIT} stds: {wrong or 'none'}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
