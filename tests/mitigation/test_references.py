"""Reference circuits, and the allowance for a real device that has none."""

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow import (
    CompShadowEstimator,
    CompShadowWarning,
    IncompleteJobError,
    plot_extrapolation,
)
from qiskit_compshadow.experiments.benchmarks.ansatzes import uccsd_at_optimum
from qiskit_compshadow.experiments.benchmarks.dynamics import heisenberg_quench, hubbard_quench
from qiskit_compshadow.experiments.benchmarks.gate_cases import Case, problem_of, sampler_of
from qiskit_compshadow.experiments.benchmarks.kicked_ising import kicked_ising
from tests.cloud import Cloud
from tests.helpers import PEA, PEC, assert_agrees, fake, ghz, make_estimator, noisy_aer

REFERENCES = {"reference_mitigation": True}
METHODS = {"level 1": {}, "level 2": {"zne_mitigation": True}, "PEA": PEA, "PEC": PEC}
CHAIN = kicked_ising(3, [0.2] * 4)


def device(error=0.02):
    return noisy_aer(cz=depolarizing_error(error, 2))


def ideal(*pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def reference_of(result):
    return result.metadata["resilience"]["reference"]


def on_case(case, seed, shots, **resilience):
    """The error of one run on a device that reports only its target, and the run's result."""
    problem, exact = problem_of(case)
    options = {"seed": seed, "total_shots": shots, "resilience": resilience}
    sampler = sampler_of(case, np.random.default_rng(seed))
    estimator = CompShadowEstimator(problem.backend, options, sampler=sampler)
    [result] = estimator.run([(problem.circuit, problem.observable)]).result()
    return float(result.data.evs - exact), result


@pytest.mark.parametrize("name", METHODS)
def test_a_reference_is_planned_run_shown_and_saved_under_each_method(name, tmp_path):
    pub = CHAIN, ["IZI", SparsePauliOp(["ZZI", "IIZ", "III"], [1, -2, 5])]
    estimator = make_estimator(device(), resilience=METHODS[name] | REFERENCES, total_shots=30_000)
    plan = estimator.plan([pub])
    job = estimator.run([pub])
    [result] = job.result()
    assert plan.method == job.result().metadata["method"] == f"{name} with references"
    assert plan.total_shots == job.result().metadata["total_shots"]
    assert {circuit.reference for circuit in plan.circuits} == {False, True}
    assert_agrees(result.data, ideal(*pub), most=0.1)
    np.testing.assert_allclose(reference_of(result)["ideal_evs"], [1, 4])
    np.testing.assert_allclose(job.covariance().diagonal(), result.data.stds**2)
    job.save(tmp_path / "job.json")
    [loaded] = estimator.load_job(tmp_path / "job.json").result()
    np.testing.assert_array_equal(loaded.data.evs, result.data.evs)
    np.testing.assert_array_equal(loaded.data.stds, result.data.stds)


def test_at_level_1_a_reference_removes_most_of_the_gate_noise_near_clifford():
    estimator = make_estimator(device(), resilience=REFERENCES)
    [result] = estimator.run([(CHAIN, "ZZZ")], precision=0.004).result()
    exact = ideal(CHAIN, "ZZZ")
    assert exact - reference_of(result)["uncorrected_evs"] > 0.12
    assert_agrees(result.data, exact, most=0.07)
    assert abs(result.data.evs - exact) < 0.025


def test_a_reference_differs_from_the_circuit_only_in_its_rz_angles():
    plan = make_estimator(device(), resilience=REFERENCES, strategy="direct").plan([(CHAIN, "ZZZ")])
    own, reference = (plan.quantum_circuit(index) for index in range(2))
    assert [(s.name, s.qubits) for s in own.data] == [(s.name, s.qubits) for s in reference.data]
    assert own != reference


def test_a_sweep_shares_a_few_references_and_their_noise():
    kick = Parameter("kick")
    pub = kicked_ising(3, [kick] * 2), "ZZZ", np.linspace(0.05, 0.2, 12)[:, None]
    estimator = make_estimator(device(0.04), resilience=REFERENCES)
    plan = estimator.plan([pub], precision=0.01)
    assert sum(circuit.bindings for circuit in plan.circuits if circuit.reference) == 1
    job = estimator.run([pub], precision=0.01)
    assert_agrees(job.result()[0].data, ideal(*pub), most=0.04)
    assert job.covariance()[0, 1] > 0


def test_a_term_of_value_zero_at_the_nearest_angles_gets_its_own_reference():
    circuit = kicked_ising(2, [0.3] * 2)
    estimator = make_estimator(device(), resilience=REFERENCES)
    [result] = estimator.run([(circuit, ["IZ", "IY"])], precision=0.01).result()
    np.testing.assert_allclose(np.abs(reference_of(result)["ideal_evs"]), 1)
    assert_agrees(result.data, ideal(circuit, ["IZ", "IY"]), most=0.08)


def test_a_wide_circuit_gets_a_reference_too():
    circuit = kicked_ising(40, [0.1] * 3)
    options = {"resilience_level": 2, "default_precision": 0.002}
    plan = make_estimator(fake("Torino"), **options).plan([(circuit, "I" * 20 + "ZZ" + "I" * 18)])
    assert plan.method == "level 2 with references"


def test_a_clifford_circuit_is_never_its_own_reference():
    estimator = make_estimator(noisy_aer(cx=depolarizing_error(0.1, 2)), resilience=REFERENCES)
    with pytest.warns(CompShadowWarning, match="gets no reference, as it is Clifford already"):
        result = estimator.run([(ghz(3), "XXX")], precision=0.01).result()
    assert result.metadata["method"] == "level 1"
    assert_agrees(result[0].data, 0.9**2)


@pytest.mark.parametrize(
    ("asked", "precision", "taken"),
    [("auto", 0.003, True), ("auto", 0.1, False), (False, 0.003, False), (True, 0.1, True)],
)
def test_auto_takes_references_only_where_they_are_worth_their_shots(asked, precision, taken):
    estimator = make_estimator(device(), resilience_level=2)
    estimator.options.resilience.reference_mitigation = asked
    plan = estimator.plan([(CHAIN, "ZZZ")], precision=precision)
    assert any(circuit.reference for circuit in plan.circuits) == taken


def test_references_need_a_mitigated_readout():
    with pytest.raises(ValueError, match="needs the readout to be mitigated"):
        make_estimator(device(), resilience_level=0, resilience=REFERENCES).run([(CHAIN, "ZZZ")])


def test_a_loop_learns_from_the_circuit_and_not_from_its_reference():
    """The reference has no variance. Learning from it would starve the circuit of shots."""
    circuit = kicked_ising(2, [0.7] * 2)
    pubs = [(circuit, SparsePauliOp(["IZ", "ZI"]), None, 0.01)]
    options = {"precision_scope": "observable", "calibration_max_age": 0}
    shots = []
    for resilience in ({}, REFERENCES):
        estimator = make_estimator(device(0.001), resilience=resilience, **options)
        estimator.run(pubs).result()
        plain = estimator.with_options(resilience={"reference_mitigation": False})
        shots.append(plain.plan(pubs).total_shots)
    assert shots[1] == pytest.approx(shots[0], rel=0.3)


def test_a_reference_is_retried_with_the_data(offline):
    cloud = Cloud()
    estimator = make_estimator(cloud.backend(), resilience=REFERENCES)
    cloud.fates = ["Failed"]
    job = estimator.run([(CHAIN, "ZZZ")], precision=0.05)
    with pytest.raises(IncompleteJobError):
        job.result()
    [result] = estimator.retry(job).result()
    assert_agrees(result.data, ideal(CHAIN, "ZZZ"), most=0.08)
    assert reference_of(result)["ideal_evs"] == 1


def test_the_plot_shows_the_reference():
    estimator = make_estimator(device(), resilience_level=2, resilience=REFERENCES)
    ax = plot_extrapolation(estimator.run([(CHAIN, "ZZZ")]).result()[0])
    [star] = [line for line in ax.lines if line.get_marker() == "*" and len(line.get_xdata())]
    assert star.get_xydata().tolist() == [[0, 1]]


def test_with_no_reference_a_real_device_gets_a_fifth_of_the_correction_as_an_allowance():
    case = Case("Kicks of 0.2", "underamplifying")
    error, result = on_case(case, 1, 300_000, zne_mitigation=True, reference_mitigation=False)
    correction = result.data.evs - result.data.evs_noise_factors[0]
    assert 0.2 * correction < result.data.stds < 0.4 * correction
    assert 0.02 < abs(error) < 3 * result.data.stds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "spoiled"), [("level 2", "underamplifying"), ("PEA", "drifting"), ("PEC", "drifting")]
)
def test_references_keep_the_error_bars_true_on_a_spoiled_device(name, spoiled):
    case = Case("Kicks of 0.2", spoiled)
    runs = [on_case(case, seed, 200_000, **METHODS[name]) for seed in range(4)]
    errors = np.array([error for error, _ in runs])
    stds = np.array([result.data.stds for _, result in runs])
    moves = [result.data.evs - reference_of(result)["uncorrected_evs"] for _, result in runs]
    assert np.sqrt(np.mean((errors / stds) ** 2)) < 2  # Chance passes that once in 300.
    assert np.abs(errors).mean() < 0.5 * np.abs(errors - moves).mean()


@pytest.mark.slow
def test_level_2_has_true_error_bars_for_sums_and_terms_of_lattice_dynamics():
    scores = []
    for seed, quench in enumerate([hubbard_quench(6), heisenberg_quench(8)] * 2):
        pub = quench.circuit, quench.sums + quench.terms
        options = {"seed": seed, "resilience_level": 2, "total_shots": 10**6}
        backend = fake("Torino" if seed < 2 else "Fez")
        data = CompShadowEstimator(backend, options).run([pub]).result()[0].data
        scores.extend((data.evs - ideal(*pub)) / data.stds)
    # An rms of these 24 scores is uncertain by a seventh, and by more as some share their shots.
    assert 0.45 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2 STO-3G", "H2 stretched"])
def test_hydrogen_reaches_chemical_accuracy(name):
    pytest.importorskip("pyscf")
    pub = uccsd_at_optimum(name)
    options = {"resilience_level": 2, "resilience": REFERENCES, "total_shots": 3 * 10**7}
    estimator = make_estimator(fake("Kingston"), adaptive=False, calibration_max_age=0, **options)
    runs = [estimator.run([pub]).result()[0].data for _ in range(4)]
    # The stretched molecule keeps a bias of about 0.9 mHa, and one run scatters by 0.45.
    error = np.mean([data.evs for data in runs]) - ideal(pub[0].decompose(), pub[1])
    assert abs(error) < min(0.0016, 4 * np.mean([data.stds for data in runs]))
