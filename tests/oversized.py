"""Inputs that are far too large, tried under a cap on this process's memory.

    python -m tests.oversized FOLDER

It prints what became of each and how long that took, as JSON.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError, depolarizing_error

from qiskit_compshadow.experiments.benchmarks.hamiltonian_files import read_hamiltonian
from qiskit_compshadow.experiments.benchmarks.kicked_ising import kicked_ising
from tests.helpers import PEC, circuit_of, estimate, ghz, make_estimator, noisy_aer

CAP = 2 * 2**30
NOISY = noisy_aer(cz=depolarizing_error(0.01, 2))


def large_json(folder):
    """500 MB, of which all but the ends is a hole in the file."""
    with (folder / "foreign.json").open("wb") as file:
        file.write(b'{"data": [' + b"1, " * 2**20)
        file.seek(500 * 10**6)
        file.write(b"1]}")
    return folder / "foreign.json"


def wide_placed_error(options, nested=False):
    """The error of a value over its std. Only the X on the last qubit can change that value."""
    circuit = QuantumCircuit(8)
    circuit.ry(0.3, range(8))
    circuit.cx(range(7), range(1, 8))
    exact = Statevector(circuit).expectation_value(Pauli("ZIIIIIII")).real
    generators = ["XIIIIIII", "Z" * 8, *("I" * q + "ZZ" + "I" * (6 - q) for q in range(7))]
    circuit.append(PauliLindbladError(generators, [0.05] * 9), range(8))
    if nested:
        circuit = circuit_of(8, ("append", circuit.to_instruction(), range(8)))
    data = estimate(NOISY, circuit, "ZIIIIIII", precision=0.05, **options).data
    return float((data.evs - exact * (1 if options else np.exp(-0.1))) / data.stds)


def cases(folder):
    chain, swept = kicked_ising(4, [0.3] * 3), kicked_ising(4, [Parameter("kick")] * 3)
    many = np.linspace(1, 2, 100_000).tolist()
    return {
        "bindings": lambda: estimate(NOISY, swept, "IZZI", np.ones((10**6, 1)), resilience=PEC),
        "noise factors": lambda: make_estimator(NOISY, resilience={"zne": {"noise_factors": many}}),
        "fine PEC": lambda: estimate(NOISY, chain, "IZZI", precision=1.5e-4, resilience=PEC),
        "fine level 1": lambda: estimate(AerSimulator(), ghz(2), "XX", precision=5e-5),
        "1e-300": lambda: estimate(NOISY, chain, "IZZI", precision=1e-300, resilience_level=2),
        "1e-300 under PEC": lambda: estimate(
            NOISY, chain, "IZZI", precision=1e-300, resilience=PEC
        ),
        "1e-300 planned": lambda: make_estimator(NOISY).plan([(chain, "IZZI")], precision=1e-300),
        "job file": lambda: make_estimator(NOISY).load_job(large_json(folder)),
        "Hamiltonian file": lambda: read_hamiltonian(large_json(folder)),
        "placed error": lambda: wide_placed_error({}),
        "placed error in a sub-circuit": lambda: wide_placed_error({}, nested=True),
        "placed error at level 2": lambda: wide_placed_error({"resilience_level": 2}),
    }


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    outcomes = {}
    for name, case in cases(Path(sys.argv[1])).items():
        start = time.perf_counter()
        try:
            outcome = case()
        except ValueError as refusal:
            outcome = str(refusal)
        outcomes[name] = outcome, round(time.perf_counter() - start, 2)
    print(json.dumps(outcomes, indent=1))
