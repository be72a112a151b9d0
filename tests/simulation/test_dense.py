"""The dense simulator draws from the distributions that Aer would."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import SXGate, efficient_su2
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from scipy.stats import chi2

from qiskit_compshadow import CompShadowEstimator, FakeZuchongzhi21
from qiskit_compshadow.common.circuits import REGISTER, measured_qubits
from qiskit_compshadow.execution.destination import Destination
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from qiskit_compshadow.simulation import local_sampling as aer
from qiskit_compshadow.simulation.dense import contraction, sampling
from qiskit_compshadow.simulation.noise.exact import exact_probabilities
from tests.helpers import Recorder, assert_agrees, estimate, fake, ghz

SHOTS = 100_000


@pytest.fixture
def no_aer(monkeypatch):
    monkeypatch.setattr(aer, "call_aer", lambda *_: pytest.fail("The job went to Aer."))


def histograms(backend, pubs, rng):
    """For each pub and set, how often each outcome came up."""
    job = Destination(backend, None, None).runner({}).submit(pubs, rng)
    return [
        np.array([np.bincount(own[:, 0], minlength=2 ** len(c.cregs[-1])) for own in bits])
        for (c, _, _), bits in zip(pubs, job.bits(), strict=True)
    ]


def assert_drawn_from(counts, probabilities):
    expected = probabilities * counts.sum(axis=1, keepdims=True)
    seen = expected > 5
    assert counts[expected < 1e-6].sum() == 0
    statistic = ((counts - expected)[seen] ** 2 / expected[seen]).sum()
    assert chi2.sf(statistic, seen.sum() - len(counts)) > 1e-5


def estimators_pubs(backend, rng, **options):
    """A few sets of each circuit that the estimator sends, with relays and several bindings."""
    state = transpile(efficient_su2(4, reps=1), backend, seed_transpiler=1)
    layout = state.layout.final_index_layout()
    labels = [
        "".join(
            dict(zip(layout, own, strict=True)).get(q, "I")
            for q in reversed(range(state.num_qubits))
        )
        for own in ("XYZX", "ZIIY", "IXII")
    ]
    recorder, values = Recorder(), rng.uniform(0, 6, (2, 1, state.num_parameters))
    estimator = CompShadowEstimator(backend, {"seed": 1, **options}, sampler=recorder)
    estimator.run([(state, labels, values)], precision=0.1).result()
    return [
        (circuit, sets[rng.integers(len(sets), size=5)], SHOTS)
        for job in recorder.jobs
        for circuit, sets, _ in job
    ]


@pytest.mark.parametrize("strategy", ["single", "direct"])
@pytest.mark.parametrize("device", ["zuchongzhi", "snapshot"])
def test_our_models_against_density_matrices(device, strategy, rng, no_aer, monkeypatch):
    monkeypatch.setattr(contraction, "_BATCH", 2**9)
    monkeypatch.setattr(sampling, "_BITS", 8 * SHOTS)
    backend = (
        FakeZuchongzhi21(gate_scale=5, idle_scale=20, crosstalk=0.05, preparation_share=0.5)
        if device == "zuchongzhi"
        else snapshot_simulator(fake("ManilaV2"))
    )
    pubs = estimators_pubs(backend, rng, strategy=strategy)
    for (circuit, values, _), counts in zip(pubs, histograms(backend, pubs, rng), strict=True):
        true = exact_probabilities(backend.noise, circuit, values)
        assert_drawn_from(counts, true @ backend.noise.readout.matrix(measured_qubits(circuit)).T)


@pytest.mark.parametrize("wide", [1, 12])
def test_pure_states_against_statevector(wide, rng, no_aer, monkeypatch):
    monkeypatch.setattr(contraction, "_KEPT", 2)
    monkeypatch.setattr(contraction, "_WIDE", wide)
    a, b, c = ParameterVector("a", 3)
    head = QuantumCircuit(5)
    head.h(range(4))
    head.cry(a, 0, 2)
    head.unitary(random_unitary(8, seed=rng), [3, 0, 1])
    head.rzx(2 * a + b, 2, 1)
    head.u(b, 0.3, a, 3)
    head.barrier()
    pubs = []
    for measured in ([2, 0], [4, 1, 3]):
        circuit = head.copy()
        circuit.rx(c, measured)
        circuit.ecr(0, 1)
        circuit.add_register(ClassicalRegister(len(measured), REGISTER))
        circuit.measure(measured, circuit.clbits)
        pubs.append((circuit, rng.choice([0.4, 1.9], (6, 3)), SHOTS))
    found = histograms(AerSimulator(), pubs, rng)
    for (circuit, values, _), counts in zip(pubs, found, strict=True):
        bare = circuit.remove_final_measurements(inplace=False)
        states = [Statevector(bare.assign_parameters(row)) for row in values]
        exact = [state.probabilities(measured_qubits(circuit)) for state in states]
        assert_drawn_from(counts, np.array(exact))


def test_noiseless_twirls_share_one_simulation(rng, no_aer, monkeypatch):
    recorder, draw, simulated = Recorder(), sampling._draw, []
    estimator = CompShadowEstimator(AerSimulator(), {"seed": 1}, sampler=recorder)
    estimator.run([(efficient_su2(3, reps=1), "XYZ", np.arange(12))], precision=0.1).result()
    circuit, values, _ = max((pub for job in recorder.jobs for pub in job), key=lambda p: len(p[0]))
    monkeypatch.setattr(
        sampling, "_draw", lambda final, *rest: simulated.extend(final.states) or draw(final, *rest)
    )
    [counts] = histograms(AerSimulator(), [(circuit, values, 10_000)], rng)
    bare = circuit.remove_final_measurements(inplace=False)
    states = [Statevector(bare.assign_parameters(row)) for row in values]
    exact = np.array([state.probabilities(measured_qubits(circuit)) for state in states])
    assert_drawn_from(counts, exact)
    assert len(simulated) == 1 < len(np.unique(exact.round(6), axis=0))


def test_a_users_model_is_read_as_aer_reads_it(rng, no_aer):
    """Local and all-qubit errors, labels, delays, resets and measurements along the way."""
    model = NoiseModel.from_backend(fake("ManilaV2"), gate_error=False, readout_error=False)
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), ["h", "measure", "marked"])
    model.add_quantum_error(depolarizing_error(0.4, 1), "h", [1], warnings=False)
    model.add_all_qubit_quantum_error(coherent_unitary_error(random_unitary(4, 1).data), "cz")
    model.add_quantum_error(depolarizing_error(0.3, 1), "reset", [2], warnings=False)
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]))
    model.add_readout_error(ReadoutError([[1, 0], [0.3, 0.7]]), [1], warnings=False)
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(4, REGISTER))
    circuit.h(range(3))
    circuit.cz(2, 0)
    circuit.x(1, label="marked")
    circuit.reset(2)
    circuit.measure(0, 3)
    circuit.delay(60, 1, "us")
    circuit.barrier()
    circuit.ry(angle := Parameter("a"), [0, 1])
    circuit.append(SXGate(label="unmarked"), [2])
    circuit.cx(1, 2)
    circuit.measure([2, 0, 1], range(3))
    backend, shots = AerSimulator(noise_model=model), 20_000
    [[ours]] = histograms(backend, [(circuit, np.array([[1.0]]), 100 * shots)], rng)
    result = backend.run(circuit.assign_parameters({angle: 1.0}), shots=shots, seed_simulator=1)
    counts = result.result().get_counts().int_outcomes()
    assert_drawn_from(np.array([[counts.get(i, 0) for i in range(16)]]), ours[None] / ours.sum())


def test_the_state_is_prepared_once_for_each_binding(rng, no_aer, monkeypatch):
    backend, prepared = snapshot_simulator(fake("ManilaV2")), []
    pubs = estimators_pubs(backend, rng, strategy="single")
    run = contraction.Contraction.run

    def counted(self, start, pause):
        for final in run(self, start, pause):
            prepared.extend(final.states if min(final.wires, default=-1) >= 0 else ())
            yield final

    monkeypatch.setattr(contraction.Contraction, "run", counted)
    histograms(backend, pubs, rng)
    assert len({id(circuit) for circuit, _, _ in pubs}) >= 6
    assert len(prepared) == 2


def test_a_simulator_with_a_run_of_its_own_is_called():
    class Flipping(AerSimulator):
        def run(self, circuits, parameter_binds=None, **options):
            flip = QuantumCircuit(1)
            flip.x(0)
            circuits = [circuit.compose(flip, [0], front=True) for circuit in circuits]
            return super().run(circuits, parameter_binds, **options)

    assert estimate(Flipping(), QuantumCircuit(1), "Z", resilience_level=0).data.evs == -1


def test_a_method_that_approximates_is_left_to_do_so():
    backend = AerSimulator(method="matrix_product_state", matrix_product_state_max_bond_dimension=1)
    assert_agrees(estimate(backend, ghz(2), "XX").data, 0)


def test_a_seed_repeats_and_other_seeds_differ(no_aer):
    pub = efficient_su2(3, reps=1), ["XYZ", "ZZI"], np.linspace(0, 3, 12)
    first, again, other = (estimate(fake("ManilaV2"), *pub, seed=s).data.evs for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
