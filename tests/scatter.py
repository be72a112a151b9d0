"""The scatter of functions of several pubs over many runs, beside their propagated stds.

python -m tests.scatter 100
"""

import sys

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import ReadoutError, depolarizing_error
from scipy.linalg import eigh

from tests.helpers import PEC, make_estimator, noise_model

METHODS = {"level 1": {}, "level 2": {"zne_mitigation": True}, "PEC": PEC}
MAGNETISATION = SparsePauliOp(["IZ", "ZI"], [0.5, 0.5])
HAMILTONIAN = SparsePauliOp(["ZZ", "IX", "XI", "IZ"], [-0.5, -1, -1, -0.3])
TIMES = 4


def trotter(steps):
    circuit = QuantumCircuit(2)
    for _ in range(steps):
        circuit.ry(0.15, [0, 1])
        circuit.cz(0, 1)
    return circuit


def make_pubs():
    """A time series, and then the powers of H that a Krylov space of |psi> and H|psi> needs."""
    powers = [HAMILTONIAN.power(power).simplify() for power in (1, 2, 3)]
    series = [(trotter(steps), MAGNETISATION) for steps in range(1, TIMES + 1)]
    return [*series, *((trotter(1), power) for power in powers)]


def krylov_energy(evs):
    first, second, third = evs[TIMES:]
    return eigh([[first, second], [second, third]], [[1, first], [first, second]])[0][0]


FUNCTIONS = {
    "time average": lambda evs: np.mean(evs[:TIMES]),
    "difference": lambda evs: evs[0] - evs[TIMES - 1],
    "ratio": lambda evs: evs[TIMES - 1] / evs[0],
    "Krylov energy": krylov_energy,
}


def scatter_over_std(resilience, runs):
    """For each function, the std of its values over the runs, over the rms of their stds."""
    model = noise_model(cz=depolarizing_error(0.02, 2))
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.1, 0.9]]))
    options = {"resilience": resilience, "total_shots": 100_000, "calibration_max_age": 0}
    estimator = make_estimator(AerSimulator(noise_model=model), adaptive=False, **options)
    pubs = make_pubs()
    found = [
        estimator.run(pubs).propagate(lambda evs: [each(evs) for each in FUNCTIONS.values()])
        for _ in range(runs)
    ]
    evs, stds = np.swapaxes(found, 0, 1)
    ratios = evs.std(axis=0, ddof=1) / np.sqrt((stds**2).mean(axis=0))
    return dict(zip(FUNCTIONS, ratios, strict=True))


if __name__ == "__main__":
    for name, resilience in METHODS.items():
        ratios = scatter_over_std(resilience, int(sys.argv[1]))
        print(name, *(f"{function}: {ratio:.2f}" for function, ratio in ratios.items()), sep=", ")
