from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from scipy.linalg import hadamard
from scipy.stats import chisquare

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning, population, populations
from qiskit_compshadow.applications.bitstring import paper_shots
from qiskit_compshadow.applications.distribution import nearest_probabilities, walsh
from qiskit_compshadow.applications.inner_product import sample_walsh_row
from qiskit_compshadow.applications.sampled_shadows import draw_distinct
from tests.helpers import (
    STRATEGIES,
    Recorder,
    assert_matches,
    assert_standard_normal,
    flipped,
    ghz,
    line_device,
    make_estimator,
    random_state,
    readout_only_zuchongzhi,
)


def stabilizer(**options):
    """Aer would build a target of 10,000 qubits several times in each run."""
    return make_estimator(AerSimulator(method="stabilizer", n_qubits=64), **options)


@pytest.mark.parametrize("size", range(6))
def test_the_fast_transform_is_the_hadamard_matrix(size, rng):
    array = rng.normal(size=(2**size, 3))
    np.testing.assert_allclose(walsh(array), hadamard(2**size) @ array, atol=1e-12)


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=8))
def test_the_projection_is_the_nearest_distribution(values):
    found = nearest_probabilities(np.array(values))
    assert found.min() >= 0
    assert found.sum() == pytest.approx(1)
    # No corner of the simplex lies in a direction that leads nearer.
    assert ((np.eye(len(values)) - found) @ (values - found)).max() < 1e-9


@given(st.integers(1, 2**80), st.integers(1, 30))
def test_draws_are_distinct_and_in_range(total, count):
    drawn = draw_distinct(total, count, Random(0))
    assert len(set(drawn)) == min(total, count)
    assert 0 <= min(drawn) <= max(drawn) < total


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_all_populations(device, strategy, rng):
    circuit, exact = random_state(3, rng)
    found = populations(make_estimator(device, strategy=strategy), circuit)
    assert_matches(found, exact.probabilities(), most=0.01)
    assert found.value.sum() == pytest.approx(1)


def test_a_marginal_of_a_transpiled_circuit_is_projected():
    backend, circuit = line_device(5), ghz(3)
    circuit.ry(0.8, 2)
    circuit.x(0)
    native = transpile(circuit, backend, initial_layout=[4, 1, 2], seed_transpiler=1)
    exact = Statevector(circuit).probabilities([2, 0])
    assert_matches(populations(make_estimator(backend), native, [2, 0]), exact, most=0.02)
    plain, projected = (
        populations(make_estimator(backend), flipped(3, 1), project=project).value
        for project in (False, True)
    )
    assert plain.min() < 0 == projected.min()
    assert np.linalg.norm(projected - np.eye(8)[2]) < np.linalg.norm(plain - np.eye(8)[2])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["single", "direct"])
def test_the_error_bars_of_populations_are_true(strategy, rng):
    backend = readout_only_zuchongzhi()
    circuit, exact = random_state(2, rng)
    estimator = make_estimator(backend, strategy=strategy, calibration_max_age=0)
    runs = [populations(estimator, circuit, precision=0.05) for _ in range(50)]
    assert_standard_normal([((r.value - exact.probabilities()) / r.std)[0] for r in runs])


def test_single_reads_one_qubit_per_circuit():
    sampler = Recorder()
    estimator = CompShadowEstimator(line_device(3), {"strategy": "single"}, sampler=sampler)
    shots = populations(estimator, ghz(3)).shots + population(estimator, ghz(3), "111").shots
    assert {circuit.num_clbits for job in sampler.jobs for circuit, _, _ in job} == {1}
    assert shots == sampler.shots


@pytest.mark.parametrize("method", ["bounded", "paper"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_one_population(device, strategy, method, rng):
    circuit, exact = random_state(3, rng)
    estimator = make_estimator(device, strategy=strategy)
    for bitstring in ("000", "110"):
        found = population(estimator, circuit, bitstring, 0.1, method=method)
        assert_matches(found, exact.probabilities_dict()[bitstring], most=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("bit", "exact"), [("0", 0.5), ("1", 0.5), ("01", 0)])
def test_one_population_of_fifty_qubits(bit, exact):
    found = population(stabilizer(), ghz(50), bit * (50 // len(bit)))
    assert abs(found.value - exact) < 0.05
    assert_matches(found, exact, most=0.02)
    assert paper_shots(0.05, 0.05) == 14_400 * 32 * 400 > 100 * found.shots


def test_an_index_beyond_64_bits():
    circuit = flipped(70, 69, 2)
    circuit.h(66)
    assert_matches(population(stabilizer(), circuit, 2**69 + 2**66 + 4, 0.2), 0.5, most=0.1)
    assert_matches(population(stabilizer(), circuit, 2**66 + 4, 0.2), 0, most=0.1)


def test_shots_grow_as_the_inverse_square_of_epsilon():
    coarse, fine = (population(stabilizer(), ghz(14), 0, e).shots for e in (0.2, 0.1))
    assert 3 < fine / coarse < 5


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "repeats"), [("single", 25), ("direct", 60)])
def test_the_error_bar_of_a_sampled_population_is_true(strategy, repeats):
    estimator = stabilizer(strategy=strategy, resilience_level=int(strategy == "direct"))
    runs = [population(estimator, ghz(8), 0, 0.4, 0.1) for _ in range(repeats)]
    assert_standard_normal([(run.value - 0.5) / run.std for run in runs])


@pytest.mark.parametrize("row", [0, 5])
def test_the_papers_sampler_follows_the_squared_row(row):
    squares = np.linalg.inv((hadamard(8) + 1) / 2)[row] ** 2
    draw = Random(1)
    counts = np.bincount([sample_walsh_row(3, row, draw) for _ in range(4000)])
    assert chisquare(counts, 4000 * squares / squares.sum()).pvalue > 1e-4


def test_erratum_the_papers_sampler_fails_on_the_all_zeros_string():
    with pytest.warns(CompShadowWarning, match="too much for epsilon"):
        found = population(stabilizer(), flipped(20), 0, 0.1, method="paper")
    assert found.value == pytest.approx(-1, abs=1e-3)
    assert found.std > 2
    assert population(stabilizer(), flipped(20), 0, 0.1).value == pytest.approx(1)


def swept():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    return circuit


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: populations(e, ghz(13)), r"limit is 12.*population\(\)"),
        (lambda e: populations(e, ghz(3), [0, 0]), "distinct"),
        (lambda e: populations(e, ghz(3), [3]), "from 0 to 2"),
        (lambda e: populations(e, ghz(3), []), "at least one"),
        (lambda e: populations(e, swept()), "assign_parameters"),
        (lambda e: populations(e, QuantumCircuit()), "no qubits"),
        (lambda e: populations(e, "ghz"), "give a QuantumCircuit"),
        (lambda e: populations(StatevectorEstimator(), ghz(2)), "give a CompShadowEstimator"),
        (lambda e: population(e, ghz(3), "01"), "3 zeros and ones"),
        (lambda e: population(e, ghz(3), "0_1"), "3 zeros and ones"),
        (lambda e: population(e, ghz(3), 8), "below 2"),
        (lambda e: population(e, ghz(3), 0, epsilon=0), "epsilon is 0"),
        (lambda e: population(e, ghz(3), 0, eta=float("nan")), "eta is nan"),
        (lambda e: population(e, ghz(3), 0, method="ipe"), "'bounded' or 'paper'"),
        (lambda e: population(e, ghz(30), 0, epsilon=1e-3), "shadows.*Raise epsilon"),
        (lambda e: population(e, ghz(30), 1, method="paper"), "shadows.*Raise epsilon"),
        (lambda e: population(e, ghz(3), 1, 1e-3, method="paper"), "draws.*Raise epsilon"),
    ],
)
def test_bad_input_spends_nothing(call, message):
    sampler = Recorder()
    with pytest.raises((ValueError, TypeError), match=message):
        call(CompShadowEstimator(AerSimulator(), sampler=sampler))
    assert not sampler.jobs
