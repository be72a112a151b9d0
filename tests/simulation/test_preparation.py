"""Preparation errors, and what a readout does to the readings after it."""

from itertools import pairwise, product

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_aer.primitives import SamplerV2

from qiskit_compshadow import FakeZuchongzhi21
from qiskit_compshadow.common.circuits import REGISTER
from qiskit_compshadow.execution.destination import Destination
from qiskit_compshadow.experiments.devices import flawless, line, native
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from qiskit_compshadow.simulation.noise.model import IDEAL
from qiskit_compshadow.simulation.noise.preparation_model import has_preparation_errors
from qiskit_compshadow.simulation.noise.readout_model import flip_matrix
from tests.helpers import SIGMAS, fake, ghz
from tests.simulation.test_dense import assert_drawn_from

MODELS = {
    "zuchongzhi": FakeZuchongzhi21,
    "snapshot": lambda **settings: snapshot_simulator(fake("ManilaV2"), **settings),
}


def sample(way, backend, circuit, shots, rng):
    """Each shot's bits, with bit 0 first."""
    if way == "aer":
        counts = backend.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
        return np.repeat([list(map(int, key[::-1])) for key in counts], list(counts.values()), 0)
    sampler = CliffordSampler(backend.noise, rng) if way == "stim" else None
    runner = Destination(backend, None, sampler).runner({})
    [[packed]] = runner.submit([(circuit, np.zeros((1, 0)), shots)], rng).bits()
    return np.unpackbits(packed[:, ::-1], axis=1, bitorder="little")[:, : circuit.num_clbits]


def readings(qubits, times, one=False):
    """Read each qubit so many times, into neighbouring bits."""
    circuit = QuantumCircuit(
        QuantumRegister(max(qubits) + 1), ClassicalRegister(len(qubits) * times, REGISTER)
    )
    if one:
        circuit.x(qubits, label=IDEAL)
    for time in range(times):
        circuit.measure(qubits, range(time, circuit.num_clbits, times))
        circuit.barrier(qubits)
    return circuit


@pytest.mark.parametrize("share", [0.3, 1])
def test_a_share_leaves_the_reported_error_true(share):
    plain = snapshot_simulator(fake("Torino")).noise
    noise = snapshot_simulator(fake("Torino"), preparation_share=share).noise
    unclipped = 0
    for before, after, p in zip(
        plain.readout.flips, noise.readout.flips, noise.preparation, strict=True
    ):
        seen, reported = after @ flip_matrix(p, p), 1 - before.trace() / 2
        assert after.min() >= 0
        assert seen.trace() == pytest.approx(before.trace())
        assert p == pytest.approx(share * reported if reported < 0.5 else 0)
        unclipped += np.allclose(seen, before)
    assert share == 1 or unclipped > 100


@pytest.mark.parametrize("one", [False, True])
@pytest.mark.parametrize("way", ["dense", "aer", "stim"])
@pytest.mark.parametrize("model", MODELS)
def test_three_readings_follow_a_hidden_chain(model, way, one, rng):
    """Each readout is a window with a reading in the middle. Decay and excitation span it."""
    p, up = 0.04, 0.02
    backend = MODELS[model](preparation_probabilities={1: p}, readout_excitation=up)
    seconds = 1e-6 if model == "zuchongzhi" else backend.target["measure"][1,].duration
    down = 1 - np.exp(-seconds / backend.target.qubit_properties[1].t1)
    reported = MODELS[model]().noise.readout.flips[1]
    early = flip_matrix(*np.minimum([up / 2, down / 2], [reported[1, 0], reported[0, 1]]))
    misread, late = (m @ np.linalg.inv(early) for m in (reported, flip_matrix(up, down)))
    exact = np.zeros(8)
    for bits in product((0, 1), repeat=3):
        state = np.array([p, 1 - p] if one else [1 - p, p])
        for bit in bits:
            state = late @ (misread[bit] * (early @ state))
        exact[np.dot(bits, [1, 2, 4])] = state.sum()
    found = sample(way, backend, readings([1], 3, one), 10_000 if way == "aer" else 200_000, rng)
    assert_drawn_from(np.bincount(found @ [1, 2, 4], minlength=8)[None], exact[None])


@pytest.mark.parametrize("way", ["dense", "stim"])
def test_a_default_snapshot_decays_between_readings_but_not_before_the_first(way, rng):
    backend, shots = MODELS["snapshot"](), 400_000
    ones = sample(way, backend, readings([0], 3, one=True), shots, rng).mean(axis=0)
    target, matrix = backend.target, backend.noise.readout.flips[0]
    kept = np.exp(-target["measure"][0,].duration / target.qubit_properties[0].t1) ** np.arange(3)
    np.testing.assert_allclose(ones, matrix[1] @ [1 - kept, kept], atol=SIGMAS * 0.35 / shots**0.5)
    assert ones[0] - ones[2] > 0.03


@pytest.mark.parametrize("way", ["dense", "stim"])
def test_repeated_readings_of_a_hundred_qubits_show_their_preparation(way, rng):
    chances, shots = rng.uniform(0, 0.02, 156), 40_000
    backend = snapshot_simulator(fake("Kingston"), preparation_probabilities=chances)
    qubits = [q for q in range(156) if backend.target["measure"][q,].error < 0.02][:100]
    first, second = sample(way, backend, readings(qubits, 2), shots, rng).reshape(shots, -1, 2).T
    covariance = (first * second).mean(axis=1) - first.mean(axis=1) * second.mean(axis=1)
    assert len(qubits) == 100
    np.testing.assert_allclose(covariance, 0.93 * chances[qubits], rtol=0.07, atol=0.003)


def test_a_wide_parity_loses_what_its_preparation_errors_predict(rng):
    """GHZ's X parity depends on the start of just its first qubit, and |0...0>'s Z on all."""
    qubits, shots = list(line("Kingston", 50)), 100_000
    backend = snapshot_simulator(fake("Kingston"), preparation_probabilities=0.004)
    backend.noise.readout.flips[:] = [np.eye(2)] * 156
    state = ghz(156, list(pairwise(qubits)))
    state.h(qubits)
    idle = sample("stim", backend, readings(qubits, 1), shots, rng)
    wide = flawless(native(state, backend))
    wide.add_register(ClassicalRegister(50, REGISTER))
    wide.measure(qubits, wide.clbits)
    for bits, exact in ((idle, 0.992**50), (sample("stim", backend, wide, shots, rng), 0.992)):
        parity = 1 - 2 * (bits.sum(axis=1) % 2).mean()
        assert abs(parity - exact) < SIGMAS * np.sqrt((1 - exact**2) / shots)


def test_which_models_have_preparation_errors():
    def resetting(letter):
        model = NoiseModel()
        model.add_quantum_error(pauli_error([(letter, 0.01), ("I", 0.99)]), "reset", [1])
        return AerSimulator(noise_model=model)

    faulty = FakeZuchongzhi21(preparation_share=0.2)
    clean = FakeZuchongzhi21(readout_excitation=0.01)
    for backend, answer in ((faulty, True), (clean, False), (resetting("X"), False)):
        for source in (backend, SamplerV2.from_backend(backend), BackendSamplerV2(backend=backend)):
            assert has_preparation_errors(source) is answer
    assert has_preparation_errors(CliffordSampler(faulty.noise, 1))
    for source in (resetting("Z"), AerSimulator(), fake("ManilaV2"), StatevectorSampler(), None):
        assert not has_preparation_errors(source)


@pytest.mark.parametrize("way", ["backend", "stim"])
@pytest.mark.parametrize("model", MODELS)
def test_calibrations_are_not_shared_across_the_settings(model, way):
    def conditions(**settings):
        backend = MODELS[model](**settings)
        sampler = CliffordSampler(backend.noise, 1) if way == "stim" else None
        return Destination(backend, None, sampler).runner({}).conditions()

    settings = [
        {},
        {"preparation_share": 0.1},
        {"preparation_share": 0.2},
        {"preparation_probabilities": 0.01},
        {"readout_excitation": 0.01},
    ]
    assert len({str(conditions(**own)) for own in settings}) == len(settings)
    assert conditions(preparation_probabilities=0) == conditions()
    assert len(conditions()[-1]) == 1  # As in the files of 0.1.0.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preparation_share": 1.5}, "from 0 to 1"),
        ({"preparation_share": 0.1, "preparation_probabilities": 0.1}, "not both"),
        ({"preparation_share": 0.1, "readout_matrices": {(0,): np.eye(2)}}, "in place of"),
        ({"preparation_probabilities": [0.1, 0.1]}, "2 entries for 66"),
        ({"preparation_probabilities": {66: 0.1}}, "qubits from 0 to 65"),
        ({"preparation_probabilities": float("nan")}, "from 0 to 0.5"),
        ({"readout_excitation": -0.1}, "readout_excitation"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        FakeZuchongzhi21(**settings)
