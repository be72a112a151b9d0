import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_compshadow import CompShadowEstimator, FakeZuchongzhi21
from qiskit_compshadow.common.pieces import join_bits, whole_pubs
from qiskit_compshadow.experiments.limit import ExactRun
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.noise_models.aer_errors import run_settings
from qiskit_compshadow.simulation.local_sampling import check_circuit, sample_pieces
from qiskit_compshadow.simulation.noise.readout_model import Readout
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from qiskit_compshadow.simulation.noise.snapshot_noise import SnapshotNoise, snapshot_simulator
from tests.helpers import (
    ReadoutOnly,
    assert_agrees,
    estimate,
    fake,
    flip,
    flipped,
    ghz,
    line,
    make_target,
)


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


@pytest.mark.parametrize("kind", ["noise model", "device"])
def test_separate_parts_that_are_each_wide_run_one_by_one(kind):
    """Together, three scrambled parts of 13 qubits would fit no method."""
    rng = np.random.default_rng(1)
    part = QuantumCircuit(13)
    for layer in range(14):
        for qubit in range(13):
            part.sx(qubit)
            part.rz(rng.uniform(0, 6), qubit)
        for qubit in range(layer % 2, 12, 2):
            part.cx(qubit, qubit + 1)
    part.compose(transpile(part.inverse(), basis_gates=["rz", "sx", "cx"]), inplace=True)
    circuit = QuantumCircuit(39, 3)
    angle = Parameter("angle")
    for copy in range(3):
        circuit.compose(part, range(13 * copy, 13 * copy + 13), inplace=True)
    circuit.sx([12, 13])
    circuit.rz(angle, 13)
    circuit.sx([12, 13])
    circuit.measure([12, 13, 38], range(3))
    if kind == "device":
        readout = Readout([np.eye(2)] * 39, couplers=[(12, 38)], crosstalk=1.0)
        target = make_target(39, line(39))
        simulator = NoisySimulator("wide", ReadoutOnly(target, readout, schedules=False))
    else:
        simulator = AerSimulator()
    simulator.set_options(method="statevector")
    pubs = [(circuit, np.array([[0.0], [np.pi]]), 50)]
    check_circuit(circuit, lambda: pubs[0][1], simulator)
    [bits] = join_bits(pubs, sample_pieces(simulator, whole_pubs(pubs), rng, lambda _: None))
    # That crosstalk takes the readings 1 and 0 to 0 and 1, or to 1 and 1.
    expected = [{0b110, 0b111}, {0b100, 0b101}] if kind == "device" else [{0b011}, {0b001}]
    assert [set(row.ravel().tolist()) for row in bits] == expected
