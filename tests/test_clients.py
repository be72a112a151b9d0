"""Real clients, with only the estimator swapped and no transpiler."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import LinCombEstimatorGradient, ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import NFT
from qiskit_machine_learning.gradients import ParamShiftEstimatorGradient as QnnGradient
from qiskit_machine_learning.neural_networks import EstimatorQNN

from qiskit_compshadow.experiments.benchmarks.vqe import descend
from qiskit_compshadow.inputs import states
from tests.helpers import SIGMAS, line_device, make_estimator

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.5, -0.5])
ANSATZ = real_amplitudes(2, reps=1)
BAR = SIGMAS / 64 * np.linalg.norm(HAMILTONIAN.coeffs)


@pytest.fixture
def estimator():
    """Unmitigated, this device would lose a third of ZZ."""
    return make_estimator(line_device(4, "ecr", readout=0.09))


@pytest.mark.slow
def test_vqe(estimator):
    found = VQE(estimator, ANSATZ, NFT(maxiter=20), initial_point=[0.3] * 4)
    found = found.compute_minimum_eigenvalue(HAMILTONIAN, aux_operators=[SparsePauliOp("XX")])
    state = Statevector(ANSATZ.assign_parameters(found.optimal_point))
    assert state.expectation_value(HAMILTONIAN).real == pytest.approx(-(2**0.5), abs=0.05)
    assert found.eigenvalue == pytest.approx(-(2**0.5), abs=0.05 + BAR)
    [(value, _)] = found.aux_operators_evaluated
    assert value == pytest.approx(state.expectation_value(SparsePauliOp("XX")).real, abs=BAR)


@pytest.mark.parametrize("kind", [ParamShiftEstimatorGradient, LinCombEstimatorGradient])
def test_gradients(estimator, kind):
    ours, exact = (
        kind(each).run([ANSATZ], [HAMILTONIAN], [[0.4, 1.0, -0.6, 0.9]]).result().gradients[0]
        for each in (estimator, StatevectorEstimator())
    )
    assert abs(exact).max() > 0.5
    np.testing.assert_allclose(ours, exact, atol=BAR)


def network(estimator, **kwargs):
    inputs, circuit = ParameterVector("x", 2), QuantumCircuit(2)
    for qubit, angle in enumerate(inputs):
        circuit.ry(angle, qubit)
    return EstimatorQNN(
        circuit=circuit.compose(ANSATZ),
        estimator=estimator,
        observables=HAMILTONIAN,
        input_params=inputs,
        weight_params=ANSATZ.parameters,
        **kwargs,
    )


def test_a_neural_network_forward_and_backward(estimator, rng, monkeypatch):
    transpiled, transpile = [], states.to_native
    monkeypatch.setattr(
        states, "to_native", lambda *a, **k: transpiled.append(a) or transpile(*a, **k)
    )
    reference = StatevectorEstimator()
    ours, exact = (
        network(estimator),
        network(reference, gradient=QnnGradient(reference), default_precision=0),
    )
    inputs, weights = rng.normal(size=(3, 2)), rng.normal(size=4)
    np.testing.assert_allclose(
        ours.forward(inputs, weights), exact.forward(inputs, weights), atol=BAR
    )
    np.testing.assert_allclose(
        ours.backward(inputs, weights)[1], exact.backward(inputs, weights)[1], atol=BAR
    )
    # The backward pass is 24 pubs of one circuit, which share a transpilation and their circuits.
    assert len(transpiled) <= 2
    assert len({id(circuit) for circuit in estimator.backend.jobs[-1]}) <= 4


@pytest.mark.slow
def test_a_loop_of_fifty_steps_calibrates_once():
    estimator, spent = make_estimator(line_device(2)), np.zeros(2)
    for angle in np.linspace(0, 1, 50):
        metadata = estimator.run([(ANSATZ, HAMILTONIAN, [angle] * 4)]).result().metadata
        spent += metadata["calibration_shots"], metadata["total_shots"]
    assert 0 < spent[0] / spent[1] < 0.02


def test_descent_reads_a_lower_energy_than_with_qiskits_estimator(rng):
    """Readout costs this energy 0.2 or more, against a std of 0.04."""
    ours, theirs = (descend(rng, method, 2) for method in ("CompShadow", "BackendEstimatorV2"))
    assert 0 < ours["errors"][-1] < ours["errors"][0]
    assert ours["errors"][-1] < theirs["errors"][-1]
