"""The simulated devices, and the qubits that the workloads use on them."""

import heapq
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import QuantumError

from ..estimator import CompShadowEstimator
from ..planning.device import DEAD, Device
from ..simulation.fake_backends import fake_backend
from ..simulation.noise.model import IDEAL, DeviceNoise, Idle
from ..simulation.noise.readout_model import Readout
from ..simulation.noise.simulator import NoisySimulator
from ..simulation.noise.snapshot_noise import snapshot_simulator
from ..simulation.noise.zuchongzhi import FakeZuchongzhi21

DEVICES = ("Zuchongzhi", "Torino", "Sherbrooke", "Kingston", "Boston")

Edge = tuple[int, int]


@cache
def simulator(name: str) -> NoisySimulator:
    """The Zuchongzhi model, or an IBM snapshot with asymmetric readout and idle decay."""
    return FakeZuchongzhi21() if name == "Zuchongzhi" else snapshot_simulator(fake_backend(name))


def noiseless_estimator(rng: np.random.Generator, **options: Any) -> CompShadowEstimator:
    """An estimator on plain Aer. There is nothing to mitigate, so it spends nothing on that."""
    settings = {"seed": rng.integers(2**62), "resilience_level": 0, **options}
    return CompShadowEstimator(AerSimulator(), settings)


def ghz(size: int, edges: Sequence[Edge] | None = None) -> QuantumCircuit:
    """A GHZ state along a line, or along edges that each start from a qubit already reached."""
    edges = list(pairwise(range(size))) if edges is None else edges
    circuit = QuantumCircuit(size)
    circuit.h(edges[0][0] if edges else 0)
    for edge in edges:
        circuit.cx(*edge)
    return circuit


@cache
def line(name: str, size: int) -> tuple[int, ...]:
    """The qubits that Qiskit's level-2 transpiler picks for a measured GHZ chain, with seed 1."""
    chain = ghz(size).measure_all(inplace=False)
    native = transpile(chain, simulator(name), optimization_level=2, seed_transpiler=1)
    return tuple(native.layout.final_index_layout())


class _PartNoise(DeviceNoise):
    """The noise of some qubits of a device with no crosstalk, numbered from 0."""

    def __init__(self, whole: DeviceNoise, qubits: Sequence[int]) -> None:
        self._whole = whole
        self._qubits = qubits
        source = whole.target
        properties = [source.qubit_properties[qubit] for qubit in qubits]
        target = Target(num_qubits=len(qubits), dt=source.dt, qubit_properties=properties)
        for name in sorted(source.operation_names):
            entries = {
                tuple(map(qubits.index, place)): entry
                for place, entry in source[name].items()
                if place is not None and set(place) <= set(qubits)
            }
            if entries:
                target.add_instruction(source.operation_from_name(name), entries, name=name)
        super().__init__(target, Readout([whole.readout.flips[q] for q in qubits]), whole.schedules)

    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        return self._whole.gate_error(name, tuple(self._qubits[qubit] for qubit in qubits))

    def _idle_error(self, qubit: int, seconds: float) -> QuantumError | None:
        return self._whole.error_of(Idle(self._qubits[qubit], seconds))


@cache
def start_of_line(name: str, size: int) -> NoisySimulator:
    """A device of just the first qubits of a snapshot's line of 50, in the line's order."""
    whole = simulator(name)
    part = NoisySimulator(f"{whole.name}_line", _PartNoise(whole.noise, line(name, 50)[:size]))
    part.default_rep_delay = whole.default_rep_delay
    return part


@cache
def region(name: str, size: int) -> tuple[Edge, ...]:
    """A tree on `size` qubits: the transpiler's line if all of it works, or else a grown one."""
    device = Device(simulator(name).target)
    if size <= 50 and all(edge in device.links for edge in pairwise(line(name, size))):
        return tuple(pairwise(line(name, size)))
    start = line(name, 4)[0]
    reached = set[int]()
    edges = []
    frontier = [(0.0, start, start)]
    while len(reached) < size:
        _, parent, qubit = heapq.heappop(frontier)
        if qubit not in reached:
            reached.add(qubit)
            edges.append((parent, qubit))
            for other in device.neighbours[qubit]:
                if (
                    neg_log_fidelity := device.readout[other]
                    + device.links[qubit, other].neg_log_fidelity
                ) < DEAD:
                    heapq.heappush(frontier, (neg_log_fidelity, qubit, other))
    return tuple(edges[1:])


def native(circuit: QuantumCircuit, backend: BackendV2, scheduled: bool = False) -> QuantumCircuit:
    """Translate a circuit that is already on coupled physical qubits. Cliffords stay Cliffords."""
    return transpile(
        circuit,
        backend,
        initial_layout=range(circuit.num_qubits),
        optimization_level=1,
        scheduling_method="alap" if scheduled else None,
        seed_transpiler=1,
    )


def flawless(circuit: QuantumCircuit) -> QuantumCircuit:
    """Mark the gates of a native circuit as noiseless, so that only the readout stage errs."""
    marked = QuantumCircuit(circuit.num_qubits)
    for step in circuit.data:
        gate = step.operation.to_mutable()
        gate.label = IDEAL
        marked.append(gate, [circuit.find_bit(qubit).index for qubit in step.qubits], copy=False)
    return marked


def basis_state(width: int, ones: Sequence[int]) -> QuantumCircuit:
    """Prepare a basis state without error."""
    circuit = QuantumCircuit(width)
    for qubit in ones:
        circuit.x(qubit, label=IDEAL)
    return circuit
