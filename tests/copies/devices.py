"""Small chips on which a few copies fit, and the work that the tests run on them."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow.simulation.noise.model import DeviceNoise
from qiskit_compshadow.simulation.noise.readout_model import Readout, flip_matrix
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.helpers import line, make_target

HAMILTONIAN = SparsePauliOp(["III", "ZZI", "IZZ", "XIX", "IYY", "IIZ"], [2, 1, 1, 0.5, 0.3, -0.4])


class LineNoise(DeviceNoise):
    """Depolarising CZs as reported, but five times worse among the `spoiled` qubits."""

    def __init__(self, size, error, spoiled, errors):
        edges = [pair for a, b in line(size) for pair in ((a, b), (b, a))]
        errors = {edge: errors.get(min(edge), error) for edge in edges}
        target = make_target(size, edges, "cz", readout=0.02, errors=errors)
        super().__init__(target, Readout([flip_matrix(0.01, 0.03)] * size), schedules=False)
        self._spoiled = set(spoiled)

    def _gate_error(self, name, qubits):
        if name != "cz":
            return None
        factor = 5 if self._spoiled.issuperset(qubits) else 1
        return depolarizing_error(min(1, factor * self.target[name][qubits].error * 4 / 3), 2)

    def _idle_error(self, qubit, seconds):
        return None


def noisy_line(size=15, error=0.004, spoiled=(), errors=None):
    """Four copies of three qubits fit on 15. `errors` has other CZ errors, by the lower qubit."""
    return NoisySimulator("line", LineNoise(size, error, spoiled, errors or {}))


def kicked(kick=0.5, steps=3, size=3):
    """A native circuit on the first qubits, which is not Clifford."""
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.sx(range(size))
        circuit.rz(kick + np.pi, range(size))
        circuit.sx(range(size))
        for pair in line(size):
            circuit.cz(*pair)
    return circuit
