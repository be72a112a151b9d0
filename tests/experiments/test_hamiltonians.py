import json
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector, random_statevector
from qiskit_aer.noise import pauli_error
from scipy.stats import chisquare

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.baselines import Problem, matrix_corrections
from qiskit_compshadow.baselines.trex import grouped_trex
from qiskit_compshadow.baselines.tuned_m3 import m3_values, tuned_m3
from qiskit_compshadow.baselines.untwirled import tally
from qiskit_compshadow.cli import main
from qiskit_compshadow.common.circuits import measured_qubits
from qiskit_compshadow.experiments import workers
from qiskit_compshadow.experiments.benchmarks.lattices import heisenberg, hubbard, ising
from qiskit_compshadow.experiments.devices import line, simulator, start_of_line
from qiskit_compshadow.experiments.exact_state_sampler import HeldStateSampler, held_state_circuit
from qiskit_compshadow.simulation.noise.exact import exact_probabilities
from qiskit_compshadow.simulation.noise.model import IDEAL, DeviceNoise
from qiskit_compshadow.simulation.noise.readout_model import Readout, flip_matrix
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.helpers import SIGMAS, make_target


def ground_energy(hamiltonian):
    return np.linalg.eigvalsh(hamiltonian.to_matrix())[0]


def test_the_lattices_have_their_known_energies():
    assert ground_energy(heisenberg(4)) == pytest.approx(-3 - 2 * 3**0.5)
    assert ground_energy(ising(5)) == pytest.approx(1 - 1 / np.sin(np.pi / 22))
    assert ground_energy(hubbard(2)) == pytest.approx(-(8**0.5))
    free = -2 * np.cos(np.pi * np.arange(1, 5) / 5)
    assert ground_energy(hubbard(4, repulsion=0)) == pytest.approx(2 * free[free < 0].sum())


def test_the_start_of_a_line_keeps_the_snapshots_errors():
    whole, part, qubits = simulator("Kingston"), start_of_line("Kingston", 3), line("Kingston", 50)
    assert sorted(part.target["cz"]) == [(0, 1), (1, 0), (1, 2), (2, 1)]
    assert part.target["measure"][2,].error == whole.target["measure"][qubits[2],].error
    assert part.noise.gate_error("cz", (1, 2)) == whole.noise.gate_error("cz", qubits[1:3])
    np.testing.assert_array_equal(part.noise.readout.flips[1], whole.noise.readout.flips[qubits[1]])


class Harsh(DeviceNoise):
    """Large Pauli errors that tell every letter and qubit from the others."""

    def _gate_error(self, name, qubits):
        if name == "cz":
            return pauli_error([("II", 0.87), ("XZ", 0.07), ("IY", 0.04), ("ZI", 0.02)])
        return pauli_error([("I", 0.94), ("X", 0.01), ("Y", 0.05)]) if name == "sx" else None

    def _idle_error(self, qubit, seconds):
        return pauli_error([("I", 0.97), ("Z", 0.03)])


def device(kind):
    readout = Readout([flip_matrix(0.02, 0.05 + 0.02 * q) for q in range(4)])
    target = make_target(4, [(0, 1), (1, 2), (2, 3)], gate="cz", readout=0.05)
    return NoisySimulator("test", kind(target, readout, schedules=False))


@pytest.mark.parametrize("strategy", ["single", "direct"])
def test_the_held_state_gives_the_outcomes_of_density_matrices(strategy, rng):
    backend, state = device(Harsh), random_statevector(16, seed=1)
    sampler, pubs = HeldStateSampler(backend.noise, state, rng), []
    run = sampler.run
    sampler.run = lambda given: (pubs.extend(given), run(given))[1]
    estimator = CompShadowEstimator(backend, {"strategy": strategy, "seed": 1}, sampler=sampler)
    estimator.run([(held_state_circuit(4), ["XYZY", "YIIX"])], precision=0.1)
    assert len(pubs) >= 2
    for circuit, values, _ in pubs:
        values, tail = values[rng.choice(len(values), 4)], circuit.copy_empty_like()
        for step in (step for step in circuit.data if step.label != IDEAL):
            tail.append(step)
        start = state if len(tail.data) < len(circuit.data) else Statevector.from_int(0, 16)
        exact = exact_probabilities(backend.noise, tail, values, start)
        exact = exact @ backend.noise.readout.matrix(measured_qubits(tail)).T
        outcomes = sampler.sample(circuit, values, 40_000) @ 2 ** np.arange(circuit.num_clbits)
        for own, chances in zip(outcomes, exact, strict=True):
            counts = np.bincount(own, minlength=len(chances))
            assert chisquare(counts, len(own) * chances / chances.sum()).pvalue > 1e-5


def test_the_values_of_m3s_shots_add_up_to_its_own_answer(rng):
    matrices = np.array([flip_matrix(0.02, 0.04 + 0.01 * q) for q in range(9)])
    outcomes, frequencies = tally(rng.random((300, 9)) < 0.2)
    mask = np.arange(9) % 4 != 1
    bits, merged = tally(np.repeat(outcomes, np.rint(300 * frequencies).astype(int), 0)[:, mask])
    assert m3_values(matrices)(outcomes, mask) @ frequencies == pytest.approx(
        matrix_corrections.m3(bits, merged, matrices[mask]), abs=1e-5
    )


class Clean(Harsh):
    def _gate_error(self, name, qubits):
        return None


@pytest.mark.slow
@pytest.mark.parametrize("method", [grouped_trex, tuned_m3])
def test_the_peers_are_unbiased_with_true_error_bars(method, rng):
    backend, hamiltonian, repeats = device(Clean), ising(4) + SparsePauliOp("YYZZ", 0.5), 200
    energies, states = np.linalg.eigh(hamiltonian.to_matrix())
    sampler = HeldStateSampler(backend.noise, Statevector(states[:, 0]), rng)
    problem = Problem(backend, held_state_circuit(4), hamiltonian)
    values, stds, shots = np.array(list(islice(method(problem, sampler, 20_000, rng), repeats))).T
    scores = (values - energies[0]) / stds
    assert abs(scores.mean()) < SIGMAS / repeats**0.5
    assert abs(scores.std() - 1) < 3.5 / (2 * repeats) ** 0.5
    assert np.all((shots > 19_900) & (shots <= 20_000))


def test_trex_gets_the_cost_of_its_best_share(rng):
    backend = device(Clean)
    sampler = HeldStateSampler(backend.noise, Statevector.from_int(0, 16), rng)
    problem = Problem(backend, held_state_circuit(4), SparsePauliOp("ZZZZ"))
    _, std, shots = next(grouped_trex(problem, sampler, 400_000, rng))
    signal = np.prod([0.93 - 0.02 * q for q in range(4)])
    assert shots * std**2 == pytest.approx(4 * (1 - signal**2) / signal**2, rel=0.03)


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(workers, "local_processes", lambda _: ThreadPoolExecutor(1))


@pytest.mark.usefixtures("in_process")
def test_the_command_measures_a_users_file(tmp_path, capsys):
    (tmp_path / "mine.txt").write_text("III 7\nZZI -1\nIZZ -1\nXII -1\nIXI -1\nIIX -1\n")
    arguments = ["--hamiltonian", str(tmp_path / "mine.txt"), "--out", str(tmp_path)]
    assert main(["benchmark", *arguments]) == 0
    assert "mine (3)" in capsys.readouterr().out
    rows = json.loads((tmp_path / "hamiltonians.json").read_text())["data"]
    assert [row["parameter_sets"] for row in rows[2:]] == [3 * 32, 2 + 2]
    for row in rows:
        assert abs(row["bias"]) < SIGMAS * row["bias_sem"] + 0.002  # M3 leaves the pulses' errors.
        assert 0.95e5 < row["shots"] <= 1e5
        assert 250e-6 < (row["qpu_seconds"] - 2) / row["shots"] < 260e-6


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    ("names", "content", "message"),
    [
        ([], "Z" * 17 + " 1", "17 qubits"),
        ([], "II 1", "nothing to measure"),
        ([], "ZZ one", "line 1"),
        (["shots"], "ZZ 1", "is for the benchmark 'hamiltonians'"),
    ],
)
def test_the_command_refuses_what_it_cannot_measure(names, content, message, tmp_path, capsys):
    (tmp_path / "mine.txt").write_text(content)
    arguments = ["--hamiltonian", str(tmp_path / "mine.txt"), "--out", str(tmp_path)]
    assert main(["benchmark", *names, *arguments]) == 1
    assert message in capsys.readouterr().err
