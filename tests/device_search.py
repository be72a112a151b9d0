"""Every level on random devices with dead qubits and couplers, islands, and other gate sets.

    python -m tests.device_search 300 [--first SEED]

Each device's working gates are perfect, so the exact value is the ideal one at every level but 0.
There the readout is perfect too. Its dead gates depolarise fully, and its dead readouts are random.
"""

import argparse

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Statevector, random_statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.simulation.noise.model import DeviceNoise
from qiskit_compshadow.simulation.noise.readout_model import Readout, flip_matrix
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.helpers import PEA, PEC
from tests.learned_noise_search import random_observable
from tests.searching import judge, report

GATES = get_standard_gate_name_mapping()
GATE_SETS = (
    (("rz", "sx", "x"), ("cz",)),
    (("rz", "sx", "x"), ("ecr",)),
    (("rz", "sx", "x"), ("cx",)),
    (("rz", "sx", "x", "rx"), ("cz", "rzz")),
    (("u1", "u2", "u3"), ("cx",)),
    (("u",), ("cz",)),
    (("rz", "rx", "ry"), ("rxx",)),
    (("rz", "r"), ("rzx",)),
)
LEVELS = {
    "level 0": {"resilience_level": 0},
    "level 1": {},
    "level 1, single": {"strategy": "single"},
    "level 2": {"resilience_level": 2},
    "PEA": {"resilience": PEA},
    "PEC": {"resilience": PEC},
}
DEAD, WORKING = 1.0, 1e-4


class DeadOrPerfect(DeviceNoise):
    def _gate_error(self, name, qubits):
        entry = self.target[name].get(qubits) if name in self.target else None
        is_dead = getattr(entry, "error", None) == DEAD
        return depolarizing_error(1, len(qubits)) if is_dead else None

    def _idle_error(self, qubit, seconds):
        return None


def random_couplers(size, rng):
    """A tree with a few more edges. A third of the time, it is cut into two islands."""
    cut = size // 2 if rng.random() < 1 / 3 else 0
    couplers = set()
    for low, high in ((0, cut), (cut, size)):
        for qubit in range(low + 1, high):
            for _ in range(1 + (rng.random() < 0.4)):
                couplers.add((int(rng.integers(max(low, qubit - 3), qubit)), qubit))
    return sorted(couplers)


def random_device(rng, perfect_readout):
    size = int(rng.integers(8, 13))
    one_qubit, two_qubit = GATE_SETS[rng.integers(len(GATE_SETS))]
    dead_pulses, dead_readouts = rng.random((2, size)) < 0.06
    target = Target(num_qubits=size, dt=1e-9)
    for name in one_qubit:
        errors = np.where(dead_pulses & (name not in ("rz", "u1")), DEAD, WORKING)
        entries = {(q,): InstructionProperties(3e-8, errors[q]) for q in range(size)}
        target.add_instruction(GATES[name], entries)
    one_way, errors = rng.random() < 0.5, {}
    for pair in random_couplers(size, rng):
        directions = [pair, pair[::-1]][:: rng.choice([1, -1])][: 2 - one_way]
        dead_directions = rng.choice(3, p=[0.75, 0.13, 0.12])
        errors |= {d: DEAD if n < dead_directions else WORKING for n, d in enumerate(directions)}
    for name in two_qubit:
        entries = {pair: InstructionProperties(1e-7, error) for pair, error in errors.items()}
        target.add_instruction(GATES[name], entries)
    misreads = np.where(dead_readouts, 0.5, 0 if perfect_readout else rng.uniform(0.01, 0.1, size))
    entries = {(q,): InstructionProperties(1e-6, misreads[q]) for q in range(size)}
    target.add_instruction(Measure(), entries)
    if rng.random() < 0.5:
        target.add_instruction(Reset(), dict.fromkeys(entries))
    flips = [flip_matrix(e, e) if e == 0.5 else flip_matrix(e / 2, 3 * e / 2) for e in misreads]
    return NoisySimulator("random", DeadOrPerfect(target, Readout(flips), schedules=False))


def random_circuit(rng):
    """Two to four qubits, with gates on any pairs. It may be in parts, or start with initialize."""
    size = int(rng.integers(2, 5))
    circuit = QuantumCircuit(size)
    if rng.random() < 0.25:
        circuit.initialize(random_statevector(2, seed=rng), [0])
    for _ in range(rng.integers(1, 5)):
        pair = rng.choice(size, 2, replace=False).tolist()
        circuit.ry(rng.uniform(-2, 2), pair)
        name = rng.choice(["cx", "cz", "rzz"])
        getattr(circuit, name)(*[rng.uniform(-2, 2)] * (name == "rzz"), *pair)
    return circuit


def make_case(seed):
    """The kind of a case, its estimator, its pub and its exact value."""
    rng = np.random.default_rng(seed)
    kind = list(LEVELS)[seed % len(LEVELS)]
    backend, circuit = random_device(rng, kind == "level 0"), random_circuit(rng)
    state = Statevector(circuit)
    observable = random_observable(state, rng)
    options = {"seed": seed, "total_shots": 20_000, "optimization_level": int(rng.integers(4))}
    estimator = CompShadowEstimator(backend, options | LEVELS[kind])
    return kind, estimator, (circuit, observable), state.expectation_value(observable).real


def trial(seed):
    return judge(seed, *make_case(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    report([trial(seed) for seed in range(arguments.first, arguments.first + arguments.count)])
