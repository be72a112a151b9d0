"""Models of the layers' noise that the user gives, in each form that Runtime has."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.quantum_info import PauliLindbladMap, PauliList, QubitSparsePauliList
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.results.noise_learner import (
    LayerError,
    NoiseLearnerResult,
    PauliLindbladError,
)
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results
from samplomatic import InjectNoise, Twirl

from qiskit_compshadow import CompShadowOptions
from tests.helpers import PEC, assert_agrees, circuit_of, estimate, fake, noisy_aer

CX = circuit_of(2, ("cx", 0, 1))
XX_ERROR = noisy_aer(cx=pauli_error([("XX", 0.03), ("II", 0.97)]))
RATE = -np.log(0.94) / 2


def boxed_cx(site):
    circuit = QuantumCircuit(2)
    with circuit.box([Twirl(), InjectNoise("noise", site=site)]):
        circuit.cx(0, 1)
    return circuit.data[0]


def cancelled(backend, circuit, observable, model):
    resilience = PEC | {"layer_noise_model": model}
    return estimate(backend, circuit, observable, precision=0.004, resilience=resilience)


@pytest.mark.parametrize(("site", "label"), [("before", "IX"), ("after", "XX")])
def test_noise_is_taken_to_act_where_its_box_says(site, label):
    model = [(boxed_cx(site), PauliLindbladMap.from_list([(label, RATE)]))]
    assert_agrees(cancelled(XX_ERROR, CX, "ZI", model).data, 1, most=0.005)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_result_of_the_older_learner(reverse):
    order = slice(None, None, -1 if reverse else 1)
    layer = circuit_of(2, ("cx", *[0, 1][order]))
    error = PauliLindbladError(PauliList(["IX"[order]]), [RATE])
    model = NoiseLearnerResult([LayerError(layer, [0, 1][order], error)])
    assert_agrees(cancelled(XX_ERROR, CX, "ZI", model).data, 1, most=0.005)


def test_the_results_of_the_newer_learner_need_their_layers():
    learned = NoiseLearnerV3Result.from_generators([QubitSparsePauliList(["XX"])], [RATE])
    results = NoiseLearnerV3Results([learned])
    with pytest.raises(ValueError, match=r"give list\(zip\(layers, results\)\)"):
        cancelled(XX_ERROR, CX, "ZI", results)
    model = list(zip([boxed_cx("after")], results, strict=True))
    assert_agrees(cancelled(XX_ERROR, CX, "ZI", model).data, 1, most=0.005)


@pytest.mark.parametrize("rate", [np.nan, np.inf, -0.01])
def test_a_rate_that_no_noise_can_have_is_refused(rate):
    model = [(boxed_cx("after"), PauliLindbladMap.from_list([("XX", rate)]))]
    with pytest.raises(ValueError, match=f"has a rate of {rate}"):
        CompShadowOptions(resilience={"layer_noise_model": model})


def two_registers():
    circuit = QuantumCircuit(QuantumRegister(2, "a"), QuantumRegister(3, "b"))
    circuit.cx(0, 1)
    circuit.cx(2, 3)
    return circuit


@pytest.mark.parametrize(
    "circuit",
    [circuit_of(5, ("barrier", 2, 3), ("cx", 0, 1), ("cx", 2, 3)), two_registers()],
    ids=["cut otherwise", "two registers"],
)
def test_runtimes_layers_serve_however_it_cuts_the_circuit(circuit):
    backend = fake("ManilaV2")
    theirs = Estimator(backend, {"resilience": PEC})
    layers = theirs.find_unique_layers([(circuit, "IZIII")], "gates")
    on_qubit_3 = [layer for layer in layers if circuit.qubits[3] in layer.qubits]
    model = [(layer, PauliLindbladMap.identity(len(layer.qubits))) for layer in layers]
    for layer in on_qubit_3:
        flip = [("X", [layer.qubits.index(circuit.qubits[3])], 0.05)]
        noise = PauliLindbladMap.from_sparse_list(flip, len(layer.qubits))
        model[layers.index(layer)] = layer, noise
    factors = cancelled(backend, circuit, "IZIII", model).metadata["gate_noise_factors"]
    assert factors == pytest.approx({"Z3": np.exp(0.1 * len(on_qubit_3))})


def test_a_cz_runs_in_the_direction_that_the_model_gives_it():
    noise = NoiseModel()
    noise.add_quantum_error(pauli_error([("XI", 0.03), ("II", 0.97)]), "cz", [0, 1])
    layer = QuantumCircuit(2)
    with layer.box([Twirl()]):
        layer.cz(0, 1)
    model = [(layer.data[0], PauliLindbladMap.from_list([("XI", RATE)]))]
    result = cancelled(AerSimulator(noise_model=noise), circuit_of(2, ("cz", 1, 0)), "ZI", model)
    assert_agrees(result.data, 1, most=0.005)
