"""PEA and PEC on random small circuits, under noise that is far from depolarising.

    python -m tests.learned_noise_search 300 [--first SEED] [--layers FILE ...]

A file of `--layers` holds noise that was learned on a device, as JSON. Each of its "layers" has the
"pairs" of its ECR gates, and its "rates": a Pauli, its qubits and its Lindblad rate.
"""

import argparse
import json
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.simulation.noise.model import Crosstalk, DeviceNoise, PlacedInstruction
from qiskit_compshadow.simulation.noise.readout_model import Readout, flip_matrix
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.helpers import PEA, PEC, line, make_target
from tests.searching import judge, report

PAIRS = ["".join(letters) for letters in product("IXYZ", repeat=2)][1:]
FEWEST_SHOTS, MOST_SHOTS = 2000, 200_000


class LayerNoise(DeviceNoise):
    """Pauli-Lindblad noise that follows each run of two-qubit gates, as `rates_after` gives it."""

    def __init__(self, target, rates_after, **settings):
        flips = [flip_matrix(0.01, 0.03)] * target.num_qubits
        super().__init__(target, Readout(flips), schedules=False, **settings)
        self._rates_after, self._known = rates_after, {}

    def _gate_error(self, name, qubits):
        return None

    def _idle_error(self, qubit, seconds):
        return None

    def timeline(self, circuit, disturbed=()):
        gates = []
        for event in super().timeline(circuit, disturbed):
            if isinstance(event, PlacedInstruction) and len(event.qubits) == 2:
                gates.append(event.qubits)
            elif gates:
                yield from self._after(frozenset(gates), circuit.num_qubits)
                gates = []
            yield event

    def _after(self, gates, width):
        if gates not in self._known:
            by_qubits = {}
            for label, qubits, rate in self._rates_after(gates):
                by_qubits.setdefault(tuple(qubits), []).append((label, rate))
            self._known[gates] = [Crosstalk(q, lindblad_error(r)) for q, r in by_qubits.items()]
        return [noise for noise in self._known[gates] if max(noise.qubits) < width]


def lindblad_error(rates):
    """Aer's error for pairs of a label, with its first qubit at the left, and a rate."""
    identity = SparsePauliOp("I" * len(rates[0][0]))
    chances = {identity.paulis[0]: 1.0}

    def with_generator(chances, generator):
        label, rate = generator
        chance = -np.expm1(-2 * rate) / 2
        changed = dict.fromkeys(chances, 0.0)
        for pauli, weight in chances.items():
            moved = pauli.dot(SparsePauliOp(label[::-1]).paulis[0])
            moved.phase = 0
            changed[pauli] += (1 - chance) * weight
            changed[moved] = changed.get(moved, 0.0) + chance * weight
        return changed

    return pauli_error(list(reduce(with_generator, rates, chances).items()))


def uneven_rates(total, rng):
    """Those of one gate. A third of the time, nearly all of its error is one Pauli."""
    shares = rng.dirichlet(np.full(len(PAIRS), rng.choice([0.02, 0.2, 1])))
    return list(zip(PAIRS, total * shares, strict=True))


def random_layers(size, rng):
    """Two layers of gates on a line, each gate in either direction. A qubit may be in neither."""
    edges = line(size - int(size > 3 and rng.random() < 0.3))
    layers = [edges[::2], edges[1::2] or edges]
    return [[edge[:: rng.choice([1, -1])] for edge in layer] for layer in layers]


def aer_device(size, gate, rng, by_direction):
    """An Aer model, whose errors the estimator can see."""
    model = NoiseModel(["rz", "sx", "x", gate])
    for edge in line(size):
        for pair in (edge, edge[::-1]):
            total = rng.choice([0.001, 0.04]) if by_direction else rng.uniform(0.003, 0.025)
            model.add_quantum_error(lindblad_error(uneven_rates(total, rng)), gate, pair)
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    return AerSimulator(noise_model=model)


def hidden_device(size, gate, rates_after, rng):
    """A device that reports 1% on each gate. On half of them, qubits may start in |1>."""
    edges = [pair for edge in line(size) for pair in (edge, edge[::-1])]
    target = make_target(size, edges, gate, readout=0.02, errors=dict.fromkeys(edges, 0.01), t1=1)
    starts = 1e-5 if rng.random() < 0.5 else None
    return NoisySimulator(
        "hidden", LayerNoise(target, rates_after, preparation_probabilities=starts)
    )


def synthetic_rates(size, rng, on_idle_qubits):
    of_gates = {
        pair: uneven_rates(rng.uniform(0.003, 0.03), rng)
        for edge in line(size)
        for pair in (edge, edge[::-1])
    }
    of_idle = rng.uniform(0, 0.04, (size, 1)) * [0.05, 0.05, 0.9] * on_idle_qubits

    def rates_after(gates):
        rates = [(label, pair, rate) for pair in sorted(gates) for label, rate in of_gates[pair]]
        for qubit in sorted(set(range(size)).difference(*gates)):
            rates += [(*each,) for each in zip("XYZ", [[qubit]] * 3, of_idle[qubit], strict=True)]
        return rates

    return rates_after


def measured_window(device, size, rng):
    """The gates of a device's layers on a random line of its qubits, and their noise there."""
    couplers = sorted({tuple(pair) for layer in device["layers"] for pair in layer["pairs"]})
    couplers += [pair[::-1] for pair in couplers]
    path = []
    while len(path) < size:
        onward = [b for a, b in couplers if path and a == path[-1] and b not in path]
        path = (
            [*path, rng.choice(onward)] if onward else list(couplers[rng.integers(len(couplers))])
        )
    place = {qubit: index for index, qubit in enumerate(path)}
    noise = {}
    for layer in device["layers"]:
        gates = [tuple(map(place.get, p)) for p in layer["pairs"] if set(p) <= place.keys()]
        rates = [
            (label, [place[qubit] for qubit in qubits], rate)
            for label, qubits, rate in layer["rates"]
            if set(qubits) <= place.keys()
        ]
        if gates:
            noise[frozenset(gates)] = rates
    return [sorted(gates) for gates in noise], lambda gates: noise.get(gates, [])


def random_circuit(size, gate, layers, rng):
    """Layers by turns, between Clifford gates, small rotations from those, or any rotations."""
    circuit, reach = QuantumCircuit(size), rng.choice([0, 0.4, np.pi])
    for step in range(rng.integers(2, 9)):
        for qubit in range(size):
            first, middle, last = (
                np.pi / 2 * rng.integers(4, size=3) + rng.uniform(-1, 1, 3) * reach
            )
            circuit.rz(first, qubit)
            circuit.sx(qubit)
            circuit.rz(middle, qubit)
            circuit.sx(qubit)
            circuit.rz(last, qubit)
        for pair in layers[step % len(layers)]:
            getattr(circuit, gate)(*pair)
        circuit.barrier()
    return circuit


def random_observable(state, rng):
    """One term or three, drawn by the squares of their values, so that noise has work to do."""
    labels = ["".join(letters) for letters in product("IXYZ", repeat=state.num_qubits)][1:]
    squares = np.array([state.expectation_value(SparsePauliOp(p)).real ** 2 for p in labels])
    chosen = rng.choice(labels, rng.choice([1, 1, 3]), replace=False, p=squares / squares.sum())
    weights = rng.normal(size=len(chosen))
    return SparsePauliOp(chosen.tolist(), weights / np.hypot.reduce(weights))


def make_case(seed, measured=()):
    """The kind of a case, its estimator, its pub and its exact value."""
    rng = np.random.default_rng(seed)
    kinds = ["uneven", "by direction", "hidden uneven", "idle", *["measured"] * 2 * bool(measured)]
    kind, size = rng.choice(kinds), int(rng.integers(2, 5))
    gate, layers = rng.choice(["cz", "cx", "ecr"]), random_layers(size, rng)
    if kind == "measured":
        gate = "ecr"
        layers, rates_after = measured_window(measured[rng.integers(len(measured))], size, rng)
        backend = hidden_device(size, gate, rates_after, rng)
    elif kind in ("hidden uneven", "idle"):
        backend = hidden_device(size, gate, synthetic_rates(size, rng, kind == "idle"), rng)
    else:
        backend = aer_device(size, gate, rng, kind == "by direction")
    circuit = random_circuit(size, gate, layers, rng)
    state = Statevector(circuit)
    observable = random_observable(state, rng)
    method = "PEA" if seed % 2 else "PEC"
    options = {
        "seed": seed,
        "resilience": PEA if seed % 2 else PEC,
        "total_shots": round(FEWEST_SHOTS * (MOST_SHOTS / FEWEST_SHOTS) ** rng.random()),
    }
    estimator = CompShadowEstimator(backend, options)
    exact = state.expectation_value(observable).real
    return f"{method}, {kind}", estimator, (circuit, observable), exact


def trial(seed, measured=()):
    return judge(seed, *make_case(seed, measured))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--layers", type=Path, nargs="*", default=[])
    arguments = parser.parse_args()
    devices = [json.loads(path.read_text(encoding="utf-8")) for path in arguments.layers]
    seeds = range(arguments.first, arguments.first + arguments.count)
    report([trial(seed, devices) for seed in seeds])
