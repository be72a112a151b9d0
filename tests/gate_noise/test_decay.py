"""What a plan predicts of gate noise, and what level 2 makes of a signal that it shrinks."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, Statevector, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow import (
    CompShadowEstimator,
    CompShadowWarning,
    FakeZuchongzhi21,
    plot_extrapolation,
)
from qiskit_compshadow.baselines import Problem
from qiskit_compshadow.experiments.benchmarks.kicked_ising import kicked_ising
from qiskit_compshadow.experiments.benchmarks.whole_error import ghz_parity, prepared_value
from qiskit_compshadow.experiments.devices import native, simulator
from qiskit_compshadow.gate_noise.ideal_values import ideal_squares
from qiskit_compshadow.gate_noise.layers import cut_into_layers
from tests import decaying
from tests.helpers import (
    Recorder,
    assert_agrees,
    circuit_of,
    estimate,
    fake,
    ghz,
    make_estimator,
    noisy_aer,
)


def depolarising(chance):
    return noisy_aer(cx=depolarizing_error(chance, 2))


def cnots(count, angle=0.0):
    return circuit_of(2, ("ry", angle, 0), *[("cx", 0, 1)] * count)


@pytest.mark.parametrize("seed", range(4))
def test_the_decay_of_a_clifford_circuit_is_within_5_per_cent(seed):
    backend = fake("ManilaV2")
    gates = random_clifford(4, seed).to_circuit()
    circuit = transpile(gates, backend, initial_layout=range(4), optimization_level=0)
    stabilizers = [Pauli(label) for label in Clifford(circuit).to_labels(mode="S")[:4]]
    [predicted] = CompShadowEstimator(backend).plan([(circuit, stabilizers)]).decays
    saving = circuit.copy()
    saving.append(SaveDensityMatrix(5), range(5))
    state = AerSimulator.from_backend(backend).run(saving).result().data()["density_matrix"]
    exact = [state.expectation_value(pauli).real for pauli in stabilizers]
    assert min(exact) < 0.9
    assert predicted == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
def test_the_decay_of_a_wide_state_counts_its_waits(rng):
    backend, (circuit, parity) = simulator("Boston"), ghz_parity("Boston", 50)
    circuit = native(circuit, backend, scheduled=True)
    [predicted] = CompShadowEstimator(backend).plan([(circuit, parity)]).decays
    exact = prepared_value(Problem(backend, circuit, parity), rng, clifford=True)
    assert predicted == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_every_level_prints_the_decay(level):
    estimator = make_estimator(depolarising(0.1), resilience_level=level)
    plan = estimator.plan([(cnots(4), ["ZZ", "II"])])
    assert plan.decays[0] == pytest.approx([0.9**4, 1])
    assert "Signal that gate noise leaves: 0.656, 1\n" in str(plan)


def test_a_device_that_reports_no_errors_gets_no_prediction():
    backend = GenericBackendV2(2, noise_info=False)
    plan = CompShadowEstimator(backend, sampler=Recorder()).plan([(ghz(2), "ZZ")])
    assert np.isnan(plan.decays[0]) and "unknown, as no errors are reported" in str(plan)


def test_level_2_sizes_its_factors_and_shots_by_the_decay():
    pubs = [(cnots(10), "IZ", None, 0.03)]
    mild, strong = (make_estimator(depolarising(p), resilience_level=2) for p in (0.002, 0.1))
    assert max(circuit.noise_factor for circuit in mild.plan(pubs).circuits) == 5
    plan, data = strong.plan(pubs), strong.run(pubs).result()[0].data
    assert max(circuit.noise_factor for circuit in plan.circuits) < 5
    assert (data.evs_noise_factors > 5 * data.stds_noise_factors).all()
    assert plan.total_shots > 10 * mild.plan(pubs).total_shots
    assert_agrees(data, 1, most=0.036)
    assert plan.stds[0] == pytest.approx(data.stds, rel=0.25)


@pytest.mark.slow
def test_a_signal_that_cannot_be_recovered_is_warned_of_before_any_shot():
    backend, sampler = FakeZuchongzhi21(gate_scale=3), Recorder()
    options = {"resilience_level": 2, "default_shots": 256}
    pubs = [(kicked_ising(10, [np.pi / 2] * 15), "Z" * 10)]
    estimator = CompShadowEstimator(backend, options | {"optimization_level": 0}, sampler=sampler)
    assert any("cannot recover" in note for note in estimator.plan(pubs).notes)
    with pytest.raises(CompShadowWarning, match="cannot recover"):  # Warnings are errors here.
        estimator.run(pubs)
    assert not sampler.jobs


def test_a_small_value_keeps_its_decay():
    circuit = cnots(4, np.arccos(0.15))
    data = estimate(depolarising(0.2), circuit, "IZ", total_shots=400_000, resilience_level=2).data
    assert_agrees(data, 0.15, most=0.08)
    assert abs(data.evs - 0.15) < abs(data.evs_noise_factors[0] - 0.15) / 2


def test_no_shots_are_added_for_the_choice_of_curve():
    circuit = circuit_of(2, *[("ry", 0.3, 0), ("cx", 0, 1), ("ry", 0.2, 1)] * 3)
    estimator = make_estimator(depolarising(0.1), resilience_level=2, precision_scope="observable")
    pubs = [(circuit, "IZ", None, 0.004)]
    plan = estimator.plan(pubs)
    with pytest.warns(CompShadowWarning, match="choice of the fitted curve"):
        result = estimator.run(pubs).result()
    assert result.metadata["total_shots"] == plan.total_shots


@pytest.mark.slow
def test_random_circuits_are_seldom_silently_wrong():
    trials = [decaying.trial(seed) for seed in range(6)]
    assert sum(trial.silent for trial in trials) <= 1
    assert sum(trial.warned for trial in trials if trial.strength <= decaying.MILD) <= 1


def test_the_plot_shows_the_points_and_the_curve_through_zero():
    energy = SparsePauliOp(["IZ", "II"], [2, 5])
    result = estimate(depolarising(0.03), cnots(4), [energy, "ZZ"], resilience_level=2)
    ax = plot_extrapolation(result, 0)
    along, curve = ax.lines[0].get_data()
    assert curve[0] == pytest.approx(result.data.evs[0])
    assert curve == pytest.approx(5 + 2 * 0.97 ** (4 * along), abs=4.5 * result.data.stds[0])
    assert ax.lines[1].get_ydata().tolist() == result.data.evs_noise_factors[0].tolist()
    band = ax.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(result.data.evs[0] + result.data.stds[0])
    assert len(plot_extrapolation(result).get_legend().texts) == 2


def test_the_plot_says_what_it_needs():
    job = make_estimator(AerSimulator()).run([(QuantumCircuit(1), "Z")])
    with pytest.raises(TypeError, match=r"job.result\(\)\[0\]"):
        plot_extrapolation(job.result())
    with pytest.raises(ValueError, match="resilience_level=2"):
        plot_extrapolation(job.result()[0])
    with pytest.raises(ValueError, match="Choose some with index"):
        plot_extrapolation(estimate(AerSimulator(), ghz(2), ["ZZ"] * 11, resilience_level=2))


def test_the_ideal_squares_that_size_the_learning_are_exact(rng):
    angle, circuit = Parameter("angle"), QuantumCircuit(4)
    for gate in ("cx", "ecr", "cz", "cx"):
        circuit.ry(angle, [0, 1])
        circuit.rx(rng.normal(), [1, 3])
        getattr(circuit, gate)(*rng.choice([0, 1, 3], 2, replace=False).tolist())
    angles, letters = np.array([0.3, 1.1]), rng.integers(4, size=(4, 20), dtype=np.uint8)
    paulis = [Pauli("".join("IXZY"[letter] for letter in term[::-1])) for term in letters.T]
    states = [Statevector(circuit.assign_parameters([value])) for value in angles]
    exact = [np.mean([state.expectation_value(p).real ** 2 for state in states]) for p in paulis]
    found = ideal_squares(cut_into_layers(circuit), {angle: angles}, letters)
    np.testing.assert_allclose(found, exact, atol=1e-12)
    assert max(exact) > 0.01
