"""Later runs of the same observables."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator

from qiskit_compshadow import symmetry_shift
from qiskit_compshadow.common.arrays import make_masks
from qiskit_compshadow.estimation.samples import CircuitOutcomes
from qiskit_compshadow.experiments.benchmarks.ansatzes import hydrogen_double_excitation
from qiskit_compshadow.experiments.devices import flawless
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.helpers import (
    SIGMAS,
    assert_agrees,
    assert_standard_normal,
    circuit_of,
    fake,
    line_device,
    make_estimator,
    random_state,
)

# Like a small molecule: heavy Z terms that are nearly certain, and light ones that are not.
HAMILTONIAN = SparsePauliOp.from_list(
    [
        *[("IIZ", 1.0), ("IZI", 0.9), ("ZII", -0.8), ("IZZ", 0.3), ("ZIZ", 0.2), ("ZZI", 0.3)],
        *[("IXX", 0.2), ("IYY", 0.2), ("ZXX", -0.15), ("XXI", 0.1), ("YYI", 0.1), ("XZX", 0.1)],
    ]
)


def nearly_classical():
    circuit = QuantumCircuit(3)
    circuit.x(2)
    circuit.ry(0.2, 0)
    circuit.cx(0, 1)
    native = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=1)
    return flawless(native), Statevector(circuit)


def learner(**options):
    backend = NoisySimulator("line", line_device(3, readout=0.01).noise)
    # Every state must stay on the same qubits, or each would have a history of its own.
    return make_estimator(backend, calibration_max_age=0, optimization_level=0, **options)


def measure(estimator, circuit, precision=None):
    result = estimator.run([(circuit, HAMILTONIAN)], precision=precision).result()
    data = result[0].data
    return data, result.metadata["total_shots"] * float(data.stds) ** 2


def test_learning_lowers_the_cost_and_can_be_turned_off():
    circuit, _ = nearly_classical()
    estimator = learner(total_shots=10**5)
    pubs = [(circuit, HAMILTONIAN)]
    first_plan = estimator.plan(pubs)
    first, _, third = (measure(estimator, circuit)[1] for _ in range(3))
    assert third < 0.8 * first
    assert estimator.plan(pubs).circuits != first_plan.circuits
    assert estimator.with_options(adaptive=False).plan(pubs).circuits == first_plan.circuits


def test_a_run_that_is_not_adaptive_teaches_nothing():
    circuit, _ = nearly_classical()
    estimator, pubs = learner(), [(circuit, HAMILTONIAN)]
    before = estimator.plan(pubs)
    measure(estimator.with_options(adaptive=False), circuit)
    assert estimator.plan(pubs).circuits == before.circuits


def test_a_look_at_the_plan_changes_no_seeded_result():
    circuit, _ = nearly_classical()
    curious, plain = (learner(precision_scope="observable") for _ in range(2))
    for _ in range(3):
        curious.plan([(circuit, HAMILTONIAN)])
        assert measure(curious, circuit)[0].evs == measure(plain, circuit)[0].evs


def test_the_plan_is_still_what_a_later_run_sends():
    circuit, _ = nearly_classical()
    estimator, pubs = learner(), [(circuit, HAMILTONIAN)]
    first = estimator.plan(pubs).total_shots
    for _ in range(3):
        plan, result = estimator.plan(pubs), estimator.run(pubs).result()
        assert plan.total_shots == result.metadata["total_shots"] <= 1.1 * first
        assert max(own.shots for own in plan.circuits) == result[0].metadata["shots"]
    assert plan.stds[0] == pytest.approx(result[0].data.stds, rel=0.15)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.slow
def test_later_runs_are_unbiased_with_true_error_bars(swapped, rng):
    states = [nearly_classical(), random_state(3, rng) if swapped else nearly_classical()]
    estimator, scores = learner(total_shots=8000), []
    for circuit, state in states * 100:
        data, _ = measure(estimator, circuit)
        scores.append((data.evs - state.expectation_value(HAMILTONIAN).real) / data.stds)
    assert_standard_normal(scores)


@pytest.mark.slow
def test_a_swapped_state_costs_little_more_than_a_first_run(rng):
    estimator, ratios = learner(total_shots=10**5), []
    for _ in range(9):
        for _ in range(3):
            measure(estimator, nearly_classical()[0])
        other, _ = random_state(3, rng)
        first = measure(estimator.with_options(adaptive=False), other)[1]
        ratios.append(measure(estimator, other)[1] / first)
    assert np.median(ratios) < 1.3  # In one run of 60, a twirl's false alarm triples a variance.


@pytest.mark.filterwarnings("ignore:In pub 0, a std is")
def test_a_later_run_has_the_std_that_was_asked(rng):
    estimator = learner(precision_scope="observable")
    later_stds = []
    for circuit, _ in (nearly_classical(), random_state(3, rng), nearly_classical()):
        later_stds += [float(measure(estimator, circuit, 0.01)[0].stds) for _ in range(3)][1:]
    # In one run of 60, a twirl's false alarm inflates the std, and so oversizes the next run.
    assert np.isclose(later_stds, 0.01, rtol=0.15, atol=0).sum() >= 4


def test_and_so_has_one_whose_noise_factors_are_mixtures():
    zne = {"noise_factors": (2, 6), "extrapolator": "linear"}
    estimator = learner(precision_scope="observable", resilience_level=2, resilience={"zne": zne})
    circuit = circuit_of(3, ("sx", 0), ("sx", 2), ("cx", 0, 1))
    measure(estimator, circuit, 0.02)
    plan = estimator.plan([(circuit, HAMILTONIAN)], precision=0.02)
    result = estimator.run([(circuit, HAMILTONIAN)], precision=0.02).result()
    assert result.metadata["total_shots"] == plan.total_shots  # It needed no top-up.
    assert result[0].data.stds == pytest.approx(0.02, rel=0.1)


def test_in_a_sweep_the_worst_binding_has_the_std_that_was_asked(rng):
    ansatz = efficient_su2(3, reps=1)
    values = rng.normal(size=(5, ansatz.num_parameters)) * np.linspace(0, 1, 5)[:, None]
    estimator = learner(precision_scope="observable")
    pubs = [(ansatz, [[HAMILTONIAN], [HAMILTONIAN[:3] * 1e-200]], values, 0.02)]
    for _ in range(3):
        stds = estimator.run(pubs).result()[0].data.stds
    assert stds.max() == pytest.approx(0.02, rel=0.15)


def test_an_outcome_that_has_never_varied_keeps_a_first_runs_shots():
    estimator = make_estimator(AerSimulator(), precision_scope="observable", resilience_level=0)
    for angle in (0, 0, np.pi / 2):
        circuit = QuantumCircuit(1)
        circuit.ry(angle, 0)
        data = estimator.run([(circuit, "Z")], precision=0.02).result()[0].data
    assert data.stds == pytest.approx(0.02, rel=0.1)


def test_threads_that_read_one_job_teach_it_once():
    circuit, _ = nearly_classical()
    threaded, plain = (learner(precision_scope="observable") for _ in range(2))
    pubs = [(circuit, HAMILTONIAN)]
    for _ in range(2):
        job, start = threaded.run(pubs), Barrier(4)
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda _, j=job, s=start: (s.wait(), j.result())[1], range(4)))
        assert all(result is results[0] for result in results)
        plain.run(pubs).result()
    assert threaded.plan(pubs).stds == plain.plan(pubs).stds


@pytest.mark.parametrize(("sets", "shots"), [(4, 2**15), (2**14, 16)])
def test_sorted_shots_teach_the_same(sets, shots, rng):
    bits = np.sort(rng.random((1, 1, sets, shots, 1)) < 0.3, axis=3).astype(np.uint8)
    seen, means, variances, _ = CircuitOutcomes(bits, False).moments(make_masks([[0]], 1), False)
    assert seen < bits.size
    assert [*means, *variances] == pytest.approx([0.4, 0.84], abs=SIGMAS / seen**0.5)


def test_a_short_run_of_a_new_state_outweighs_long_runs_of_the_old(rng):
    estimator, (other, _) = learner(precision_scope="observable"), random_state(3, rng)
    for _ in range(4):
        measure(estimator, nearly_classical()[0], 0.005)
    fresh = learner(precision_scope="observable")
    for each in (estimator, fresh):
        measure(each, other, 0.03)
    assert measure(estimator, other, 0.03)[1] < 1.15 * measure(fresh, other, 0.03)[1]


def test_small_values_leave_enough_calibration_for_large_ones():
    estimator, pubs = learner(total_shots=10**5), [(circuit_of(1, ("sx", 0)), "Z")]
    first = estimator.run([(QuantumCircuit(1), "Z")]).result()[0].data.stds
    for _ in range(3):
        estimator.run(pubs).result()
    assert estimator.run([(QuantumCircuit(1), "Z")]).result()[0].data.stds < 1.5 * first


def test_a_calibration_that_was_rounded_down_serves_the_same_run_again():
    estimator = make_estimator(line_device(3), total_shots=300, adaptive=False)
    pubs = [(QuantumCircuit(3), HAMILTONIAN)]
    estimator.run(pubs).result()
    assert estimator.plan(pubs).calibration_shots == 0


def trained(**options):
    estimator = learner(total_shots=10**5, **options)
    costs = [measure(estimator, nearly_classical()[0])[1] for _ in range(3)]
    return estimator, costs[0], costs[-1]


def test_learning_serves_new_coefficients_on_the_same_terms_in_any_order(rng):
    (estimator, first, third), (circuit, state) = trained(), nearly_classical()
    order = rng.permutation(len(HAMILTONIAN))
    stretched = SparsePauliOp(HAMILTONIAN.paulis, HAMILTONIAN.coeffs * rng.normal(1, 0.03, 12))[
        order
    ]
    data = estimator.run([(circuit, stretched)]).result()[0].data
    assert_agrees(data, state.expectation_value(stretched).real)
    assert 10**5 * data.stds**2 < (first + 3 * third) / 4


def test_learning_survives_a_recalibration():
    estimator, first, third = trained()
    errors = InstructionProperties(1e-6, 0.012)
    estimator.backend.target.update_instruction_properties("measure", (0,), errors)
    assert measure(estimator, nearly_classical()[0])[1] < (first + 3 * third) / 4


def test_learning_is_saved_and_serves_on_other_qubits_of_another_device(tmp_path):
    (estimator, first, third), (circuit, state) = trained(), nearly_classical()
    with pytest.raises(ValueError, match="Nothing has been learned"):
        learner().save_learning(tmp_path / "learning.json")
    estimator.save_learning(tmp_path / "learning.json")
    later = make_estimator(
        line_device(5, "cz", readout=[0.2, 0.2, 0.01, 0.01, 0.01]), total_shots=10**5
    )
    later.load_learning(tmp_path / "learning.json")
    data, cost = measure(later, circuit)
    assert_agrees(data, state.expectation_value(HAMILTONIAN).real)
    assert cost < (first + third) / 2
    with pytest.raises(ValueError, match="load_learning"):
        later.load_calibrations(tmp_path / "learning.json")


def test_a_pickled_estimator_keeps_its_learning():
    estimator, pubs = make_estimator(AerSimulator()), [(nearly_classical()[0], HAMILTONIAN)]
    first = estimator.plan(pubs).stds[0]
    estimator.run(pubs).result()
    assert pickle.loads(pickle.dumps(estimator)).plan(pubs).stds[0] < 0.8 * first


@pytest.mark.slow
def test_a_pub_of_six_nearby_hamiltonians_learns_as_much_as_one(rng):
    pytest.importorskip("pyscf")
    circuit, hamiltonian = hydrogen_double_excitation()
    shifted = symmetry_shift(hamiltonian, circuit)
    factors = rng.normal(1, 0.01, (6, len(shifted)))
    nearby = [SparsePauliOp(shifted.paulis, shifted.coeffs * each) for each in factors]
    shots = []
    for observables in (nearby[:1], nearby):
        estimator = make_estimator(fake("Kingston"), precision_scope="observable")
        for _ in range(3):
            result = estimator.run([(circuit, observables)], precision=0.003).result()
        shots.append(result.metadata["total_shots"])
    assert shots[1] < 1.15 * shots[0]
