import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_compshadow import CompShadowEstimator, FakeZuchongzhi21
from qiskit_compshadow.experiments.limit import ExactRun
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.noise_models.aer_errors import run_settings
from qiskit_compshadow.simulation.noise.snapshot_noise import SnapshotNoise, snapshot_simulator
from tests.helpers import assert_agrees, estimate, fake, flip, flipped, ghz


def test_snapshot_gate_errors_are_aers():
    backend = fake("ManilaV2")
    noise, errors = SnapshotNoise(backend), basic_device_gate_errors(backend.properties())
    assert len(errors) > 20
    for name, qubits, error in errors:
        np.testing.assert_allclose(
            SuperOp(noise.gate_error(name, tuple(qubits))).data, SuperOp(error).data, atol=1e-7
        )


def test_a_snapshot_samples_as_the_fake_itself_does():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(160_000, 1)
    circuit.measure_all()
    ours, theirs = (
        backend.run(circuit, shots=50_000, seed_simulator=seed).result().get_counts()
        for backend, seed in ((snapshot_simulator(fake("ManilaV2")), 1), (FakeManilaV2(), 10**8))
    )
    assert len(theirs) == 4
    for key, count in theirs.items():
        assert abs(ours[key] - count) < 4.5 * np.sqrt(2 * count)


def test_the_whole_model_of_a_fake_is_never_built():
    backend = FakeManilaV2()
    estimate(backend, ghz(2), "XX")
    assert backend.sim is None


def test_a_noise_model_set_on_a_fake_is_respected():
    backend = FakeManilaV2()
    backend.run(flipped(1).measure_all(inplace=False), shots=1).result()
    backend.set_options(noise_model=NoiseModel())
    assert estimate(backend, ghz(2), "XX").metadata["raw_evs"] == 1


def test_a_users_model_is_cut_down_and_left_unchanged():
    backend = AerSimulator.from_backend(fake("ManilaV2"))
    before = len(backend.options.noise_model.to_dict()["errors"])
    circuit = QuantumCircuit(2, 1)
    circuit.cx(0, 1)
    circuit.measure(1, 0)
    errors = run_settings(backend, [circuit])["noise_model"].to_dict()["errors"]
    assert {tuple(error["gate_qubits"][0]) for error in errors} == {(0,), (1,), (0, 1)}
    assert len(backend.options.noise_model.to_dict()["errors"]) == before


@pytest.mark.parametrize("strategy", ["single", "direct"])
@pytest.mark.parametrize("name", ["Zuchongzhi", "Torino", "Sherbrooke"])
def test_stim_agrees_with_aer(name, strategy, rng):
    """Stim's raw and mitigated values, against Aer's exact density matrices."""
    backend = FakeZuchongzhi21() if name == "Zuchongzhi" else snapshot_simulator(fake(name))
    native = transpile(ghz(5), backend, seed_transpiler=1, optimization_level=1)
    observable = SparsePauliOp("XYXYX").apply_layout(native.layout)
    for level in (0, 1):
        options = {"strategy": strategy, "resilience_level": level}
        sampler = CliffordSampler(backend.noise, rng)
        estimator = CompShadowEstimator(backend, {**options, "seed": 1}, sampler=sampler)
        [result] = estimator.run([(native, observable)], precision=0.003).result()
        assert_agrees(
            result.data, ExactRun(backend, native, observable, options, rng).value(), most=0.0035
        )


def test_stim_refuses_other_circuits():
    circuit = QuantumCircuit(1)
    circuit.rz(0.1, 0)
    circuit.measure_all()
    with pytest.raises(ValueError, match="on Aer"):
        CliffordSampler(FakeZuchongzhi21().noise, 1).run([circuit], shots=1)


def test_a_fake_has_one_noise_whether_or_not_it_has_run():
    backend, circuit = FakeManilaV2(), QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    # Newer devices, which are slow to load, list `measure` as a gate. Aer then gives it an error.
    backend._set_props_dict_from_json()
    gates = backend._props_dict["gates"]
    reset = next(gate for gate in gates if (gate["gate"], gate["qubits"]) == ("reset", [4]))
    gates.append({**reset, "gate": "measure", "name": "measure4"})
    pub = flipped(5, 4), "ZIIII"
    before = estimate(backend, *pub, resilience_level=0).data
    backend.run(circuit, shots=1).result()
    assert estimate(backend, *pub, resilience_level=0).data.evs == before.evs
    backend.options.noise_model.add_quantum_error(flip(0.5), "x", [4], warnings=False)
    assert abs(estimate(backend, *pub).data.evs) < 0.15
