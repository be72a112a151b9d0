from itertools import product

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from scipy.sparse import csr_array

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.common.arrays import make_masks, pack_bits
from qiskit_compshadow.estimation import samples as samples_module
from qiskit_compshadow.estimation.samples import CircuitOutcomes
from qiskit_compshadow.noise.clifford import CliffordSampler
from tests.helpers import (
    STRATEGIES,
    StrictDevice,
    assert_agrees,
    assert_standard_normal,
    circuit_of,
    flipped,
    ghz,
    line,
    line_device,
    make_target,
    readout_only_zuchongzhi,
)


def repeated(backend, pub, repeats, **options):
    # No result is read before the last run is sent, so there would be nothing to learn from.
    options = {"seed": 1, "calibration_max_age": 0, "adaptive": False, **options}
    estimator = CompShadowEstimator(backend, options, sampler=CliffordSampler(backend.noise, 2))
    jobs = [estimator.run([pub]) for _ in range(repeats)]
    data = [job.result()[0].data for job in jobs]
    return np.array([d.evs for d in data]), np.array([d.stds for d in data]), jobs


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "single"},
        {"strategy": "direct"},
        {"strategy": "direct", "twirling": {"design": "random"}, "default_shots": 40_000},
    ],
    ids=["single", "direct", "random"],
)
def test_error_bars_match_the_scatter_under_correlated_readout(options):
    backend = readout_only_zuchongzhi(crosstalk=0.02)
    values, stds, _ = repeated(backend, (flipped(10, 0, 3, 4), "Z" * 10), 150, **options)
    assert_standard_normal((values + 1) / stds)


@pytest.mark.slow
def test_the_covariance_matches_the_scatter():
    observables = ["ZZI", "IZZ", "ZZZ", SparsePauliOp(["ZZI", "IIZ", "XXI"], [1, 2, 0.3])]
    backend = readout_only_zuchongzhi(readout_scale=3)
    values, _, jobs = repeated(
        backend, (flipped(3, 0), observables), 300, strategy="direct", default_shots=512
    )
    reported = np.mean([job.covariance() for job in jobs], axis=0)
    scale = np.sqrt(np.outer(*[reported.diagonal()] * 2))
    assert np.abs(reported / scale)[0].min() > 0.25
    np.testing.assert_allclose(
        np.cov(values.T) / scale, reported / scale, atol=4 * np.sqrt(2 / 300)
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_covariance_has_the_stds_on_its_diagonal(strategy, rng):
    observables = [[{"ZZ": 1, "XI": -3}], ["ZZ"], ["II"]]
    estimator = CompShadowEstimator(line_device(2), {"seed": 1, "strategy": strategy})
    job = estimator.run(
        [(efficient_su2(2, reps=0), observables, rng.random((2, 4)))], precision=0.05
    )
    np.testing.assert_allclose(job.covariance().diagonal(), job.result()[0].data.stds.ravel() ** 2)
    assert job.covariance()[2, 3] > 0  # Two bindings share one calibration.


@pytest.mark.slow
def test_few_calibration_shots_add_no_bias():
    """The plain ratio would be 4% too high here."""
    backend = line_device(2, readout=[0.22, 0.22])
    with pytest.warns(match="cannot be told from zero"):
        values, _, _ = repeated(
            backend, (flipped(1), "Z"), 1500, default_shots=64, strategy="direct"
        )
    assert abs(np.mean(values) - 1) < 3 * np.std(values) / 1500**0.5 < 0.03


def test_erratum_7_preparation_error_is_taken_for_readout_error():
    class FaultyPreparation(CliffordSampler):
        def sample(self, circuit, values, shots):
            faulty = circuit.copy_empty_like()
            faulty.id(range(4))
            return super().sample(faulty.compose(circuit), values, shots)

    backend = line_device(4, readout=0)
    flip = pauli_error([("X", 0.02), ("I", 0.98)])
    backend.noise._gate_error = lambda name, qubits: flip if name == "id" else None
    estimator = CompShadowEstimator(
        backend, {"seed": 1}, sampler=FaultyPreparation(backend.noise, 1)
    )
    [result] = estimator.run([(ghz(4), "XXXX")], precision=0.005).result()
    assert_agrees(result.data, 0.96 / 0.96**4, most=0.005)


@pytest.mark.parametrize("width", [3, 9, 20, 70, 130])
@pytest.mark.parametrize("sums", [2, 9])
def test_moments_match_a_plain_computation(width, sums, rng, monkeypatch):
    monkeypatch.setattr(samples_module, "_CHUNK", 100)
    bits = (rng.random((2, 1, 4, 10, width)) < 0.2).astype(np.uint8)
    positions = [np.flatnonzero(rng.integers(2, size=width)).tolist() for _ in range(4)]
    weights = rng.normal(size=(sums, 4))
    signs = np.stack([1.0 - 2 * (bits[..., p].sum(axis=-1) % 2) for p in positions], axis=-1)
    means, variances, _ = CircuitOutcomes(pack_bits(bits), False).measure(
        make_masks(positions, width), csr_array(weights)
    )
    np.testing.assert_allclose(means, signs.mean(axis=(1, 2, 3)), atol=1e-12)
    np.testing.assert_allclose(
        variances, (signs @ weights.T).var(axis=3, ddof=1).mean(axis=(1, 2)) / 40
    )


def test_spread_between_repeats_counts_and_spread_within_a_design_does_not():
    masks, bits = make_masks([[0]], 1), np.zeros((1, 8, 4, 50, 1), dtype=np.uint8)
    bits[:, :, 0] = 1
    assert CircuitOutcomes(bits, False).measure(masks, None)[1] == 0
    bits[:, ::2, 1] = 1
    assert CircuitOutcomes(bits, False).measure(masks, None)[1] == pytest.approx(
        np.var([0, 0.5] * 4, ddof=1) / 8
    )


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("entangled", [False, True])
def test_an_outcome_that_has_not_varied_still_has_an_error_bar(level, entangled):
    circuit = circuit_of(2, ("h", 1), ("cx", 1, 0)) if entangled else QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    observable, exact = "IZ", np.cos(0.37)
    if entangled:  # Each term varies, and their difference seldom does.
        observable, exact = {"ZI": 1, "IZ": -1}, 0
    pub = circuit, observable, np.full((2000, 1), 0.37)
    options = {"seed": 1, "default_shots": 32, "resilience_level": level}
    data = CompShadowEstimator(AerSimulator(), options).run([pub]).result()[0].data
    assert data.stds.min() > 0.05
    assert 0.6 < np.sqrt(np.mean(((data.evs - exact) / data.stds) ** 2)) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(("shots", "bindings"), [(32, 6), (32, 30), (60, 30)])
def test_error_bars_count_what_one_twirl_instance_leaves(shots, bindings):
    """Each of 27 settings has few shots, and reads Z on qubit 0, whose value is 0."""
    backend = StrictDevice(make_target(4, line(4)), flips=[(0.0, 0.25)] + [(0.0, 0.0)] * 3)
    circuit = circuit_of(4, ("sx", 0), ("rz", Parameter("angle"), 3))
    bases = ["".join(letters) for letters in product("XYZ", repeat=3)]
    labels = [f"{own}Z" for own in bases]  # They keep the settings apart.
    pub = circuit, [[label] for label in [*labels, "IIIZ", "IIIZ"]], np.zeros((bindings, 1))
    values, stds, jobs = repeated(
        backend, pub, 300 // bindings, strategy="direct", default_shots=shots
    )
    assert_standard_normal(values[:, -1] / stds[:, -1])
    covariance = jobs[0].covariance()
    np.testing.assert_allclose(covariance.diagonal(), stds[0].ravel() ** 2)
    assert covariance[-1, -1 - bindings] == pytest.approx(covariance[-1, -1], rel=0.02)  # Its twin.
