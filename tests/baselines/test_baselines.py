from functools import reduce
from itertools import islice

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_compshadow.baselines import BASELINES, Problem, compshadow, matrix_corrections
from qiskit_compshadow.baselines.tuned_m3 import m3_values
from qiskit_compshadow.baselines.untwirled import tally
from qiskit_compshadow.experiments.devices import flawless, native
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.simulation.noise.readout_model import flip_matrix
from tests.helpers import SIGMAS, ghz, readout_only_zuchongzhi

SHOTS = 20_000
OBSERVABLE = SparsePauliOp(["IYXY", "IZIZ", "ZIII", "IXXX"], [1, 0.5, -0.25, -0.5])
METHODS = {**BASELINES, "auto": compshadow({})}


class Counting(CliffordSampler):
    spent = 0

    def sample(self, circuit, values, shots):
        self.spent += len(values) * shots
        return super().sample(circuit, values, shots)


def solve(name, rng, crosstalk=0.0):
    backend, circuit = readout_only_zuchongzhi(crosstalk=crosstalk), ghz(4, [(0, 1), (1, 2)])
    circuit.x([0, 3])
    problem = Problem(
        backend, flawless(native(circuit, backend)), OBSERVABLE.apply_layout(None, 66)
    )
    sampler = Counting(backend.noise, rng)
    outcomes = list(islice(METHODS[name](problem, sampler, SHOTS, rng), 6))
    assert sampler.spent == sum(outcome.shots for outcome in outcomes)
    assert all(0.95 * SHOTS < outcome.shots <= SHOTS for outcome in outcomes)
    exact = Statevector(circuit).expectation_value(OBSERVABLE).real
    return np.mean([outcome.value for outcome in outcomes]) - exact


# The coefficients add up to 2.25, and half the shots are data.
BAR = SIGMAS * 2.25 * 0.6 / np.sqrt(6 * SHOTS / 2)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "unmitigated"])
def test_each_method_undoes_independent_readout_within_its_budget(name, rng):
    assert abs(solve(name, rng)) < BAR


def test_the_unmitigated_value_is_off(rng):
    assert abs(solve("unmitigated", rng)) > BAR


def test_only_joint_calibrations_survive_crosstalk(rng):
    errors = {name: abs(solve(name, rng, crosstalk=0.1)) for name in ("TREX", "TPN", "Runtime")}
    assert errors["TREX"] < BAR < min(errors["TPN"], errors["Runtime"])


@pytest.mark.parametrize(
    "correct", [matrix_corrections.tensor_product, matrix_corrections.m3, matrix_corrections.unfold]
)
def test_corrections_of_exact_frequencies(correct, rng):
    matrices = np.array([flip_matrix(0.01, 0.08), flip_matrix(0.05, 0.02), flip_matrix(0.1, 0.2)])
    true, outcomes = rng.dirichlet(np.full(8, 5)), matrix_corrections.all_outcomes(3)
    read = reduce(np.kron, matrices[::-1]) @ true
    assert correct(outcomes, read, matrices) == pytest.approx(
        matrix_corrections.parities(outcomes) @ true, abs=1e-4
    )


def test_unfolding_among_observed_strings_matches_the_whole_space(rng, monkeypatch):
    matrices = np.array([flip_matrix(0.01 * q, 0.1) for q in range(1, 5)])
    data = (*tally(rng.random((5000, 4)) < [0.2, 0.9, 0.3, 0.8]), matrices)
    whole = matrix_corrections.unfold(*data)
    monkeypatch.setattr(matrix_corrections, "_WHOLE_SPACE", 0)
    assert matrix_corrections.unfold(*data) == pytest.approx(whole, abs=1e-4)


def test_tuned_m3_reads_a_term_of_over_64_qubits():
    outcomes = np.zeros((3, 66), dtype=bool)
    outcomes[1, 65] = outcomes[2, [0, 64]] = True
    perfect = np.tile(np.eye(2), (66, 1, 1))
    values = m3_values(perfect)(outcomes, np.ones(66, dtype=bool))
    np.testing.assert_allclose(values, [1, -1, 1], atol=1e-6)
