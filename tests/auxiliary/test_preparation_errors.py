"""Qubits that start in |1>."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from scipy.stats import chi2_contingency

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning, FakeZuchongzhi21
from qiskit_compshadow.auxiliary.preparation_errors import (
    PreparationCorrection,
    PreparationMeasurement,
)
from qiskit_compshadow.common.arrays import pack_bits
from qiskit_compshadow.common.pieces import whole_pubs
from qiskit_compshadow.compression.forest import Forest
from qiskit_compshadow.estimation.samples import CircuitOutcomes
from qiskit_compshadow.experiments.devices import basis_state, flawless, line, native
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from qiskit_compshadow.planning.device import Device
from qiskit_compshadow.simulation.dense.classical import sample_classical
from tests.helpers import (
    STRATEGIES,
    assert_agrees,
    assert_standard_normal,
    estimate,
    fake,
    flipped,
    ghz,
    make_estimator,
)

CHANCES = np.array([0.02, 0.05, 0.01, 0.03])


def faulty(**more):
    chances = dict(enumerate(CHANCES))
    return FakeZuchongzhi21(preparation_probabilities=chances, readout_excitation=0.004, **more)


def on_stim(backend, **options):
    sampler = CliffordSampler(backend.noise, 5)
    return CompShadowEstimator(backend, {"seed": 3, **options}, sampler=sampler)


def readings(rng, start, before, after, misread=(0.02, 0.05), decay=0.01, shots=1_000_000):
    """Five readings of one qubit. `before` and `after` excite it around each of them."""
    state, bits = rng.random(shots) < start, []
    for reading in range(5):
        state ^= reading == 3
        state ^= rng.random(shots) < np.where(state, decay / 2, before)
        bits.append(state ^ (rng.random(shots) < np.take(misread, state)))
        state ^= rng.random(shots) < np.where(state, decay / 2, after)
    return CircuitOutcomes(pack_bits(np.stack(bits, axis=-1))[None, None, None], False)


@pytest.mark.parametrize(
    ("start", "before", "after", "found"),
    [
        (0, 0, 0, 0),
        (0.01, 0, 0, 0.01),
        (0.1, 0, 0, 0.1),
        (0.003, 0.002, 0.002, 0.003),
        # Where excitation does not strike evenly in time, up to half of its rate is left.
        (0.003, 0.004, 0, 0.005),
        (0.003, 0, 0.004, 0.001),
    ],
)
def test_repeated_readings_give_the_chance_of_a_wrong_start(start, before, after, found, rng):
    errors = PreparationCorrection(readings(rng, start, before, after), [7], [])
    assert errors.probabilities[7] == pytest.approx(found, abs=4.5 * errors.stds[7])
    assert errors.stds[7] < 4e-4


def test_repeated_readings_are_simulated_as_aer_does():
    backend, shots = faulty(), 20_000
    circuit = PreparationMeasurement(Forest.direct([0, 1])).contents(Device(backend.target)).circuit
    counts = backend.run(circuit.assign_parameters([0]), shots=shots, seed_simulator=1).result()
    theirs = np.zeros(2**12)
    for key, count in counts.get_counts().items():
        theirs[int(key, 2)] = count
    [piece] = whole_pubs([(circuit, np.zeros((1, 1)), shots)])
    bits = sample_classical(piece, backend, np.random.default_rng(1))[0].astype(int)
    ours = np.bincount(256 * bits[:, 0] + bits[:, 1], minlength=2**12)
    common = ours + theirs > 20
    assert chi2_contingency([ours[common], theirs[common]]).pvalue > 1e-3


def test_a_qubit_that_has_never_started_wrong_still_has_an_error_bar(rng):
    errors = PreparationCorrection(readings(rng, 0, 0, 0, (0, 0), shots=1000), [7], [])
    assert (errors.probabilities[7], errors.stds[7]) == (0, pytest.approx(1 / 1000))


def test_a_qubit_that_cannot_be_read_gets_a_warning(rng):
    with pytest.warns(CompShadowWarning, match=r"\[7\] read too poorly"):
        errors = PreparationCorrection(
            readings(rng, 0.01, 0, 0, (0.45, 0.5), shots=10_000), [7], []
        )
    assert errors.probabilities[7] == 0  # There is no other qubit to stand in.


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_values_are_those_of_the_state_that_was_prepared(strategy):
    backend = faulty()
    observables = ["XXXX", "IIZZ", SparsePauliOp(["ZZII", "IZZI", "IIII"], [2, -1, 3])]
    pub = (
        flawless(native(ghz(4), backend)),
        [SparsePauliOp(o).apply_layout(None, 66) for o in observables],
    )
    kept = 1 - 2 * CHANCES
    result = estimate(backend, *pub, precision=0.01, strategy=strategy)
    assert_agrees(result.data, [kept[0], kept[1], 2 * kept[3] - kept[2] + 3], most=0.03)
    assert result.metadata["preparation_factors"]["X0 X1 X2 X3"] == pytest.approx(
        kept.prod(), abs=0.03
    )
    ignored = estimate(backend, *pub, precision=0.01, preparation_errors="ignore").data
    assert abs(ignored.evs[0] - kept[0] / kept.prod()) < 4.5 * ignored.stds[0] < 0.07


@pytest.mark.parametrize("reader", [3, "ancilla"])
def test_relays_and_ancillas_do_not_count(reader):
    backend = FakeZuchongzhi21(preparation_probabilities=0.04)
    result = on_stim(backend, readout_qubit=reader).run([(QuantumCircuit(4), "IZIZ")]).result()
    assert_agrees(result[0].data, 0.92**2, most=0.02)
    assert list(result.metadata["preparation_errors"]) == [0, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "chance"), [(4, 0.01), (50, 0.003)])
def test_error_bars_count_the_measurement(weight, chance):
    backend = snapshot_simulator(
        fake("Kingston"), preparation_probabilities=chance, readout_excitation=0.001
    )
    qubits = list(line("Kingston", weight))
    parity = SparsePauliOp.from_sparse_list([("Z" * weight, qubits, 1)], backend.num_qubits)
    estimator = on_stim(backend, total_shots=6000, calibration_max_age=0)
    pubs = [(basis_state(backend.num_qubits, qubits[:1]), parity)]
    data = [estimator.run(pubs).result()[0].data for _ in range(50 if weight > 4 else 100)]
    assert_standard_normal([(own.evs + (1 - 2 * chance) ** weight) / own.stds for own in data])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_resets_that_remember_the_last_shot_add_no_bias(strategy):
    backend = snapshot_simulator(
        fake("Kingston"), preparation_probabilities=0.0005, reset_memory=0.005
    )
    qubits = list(line("Kingston", 20))
    parity = SparsePauliOp.from_sparse_list([("Z" * 20, qubits, 1)], backend.num_qubits)
    pubs = [(basis_state(backend.num_qubits, []), parity, None, 0.005)]
    # A twirled shot ends in |1> half of the time, so p is 0.3% in the data.
    assert_agrees(on_stim(backend, strategy=strategy).run(pubs).result()[0].data, 0.994**20, 0.008)


@pytest.mark.parametrize("way", ["aer", "stim"])
def test_a_model_starts_wrong_more_often_after_a_one(way):
    backend = FakeZuchongzhi21(gate_scale=0, idle_scale=0, readout_scale=0, reset_memory=0.2)
    estimator = on_stim(backend) if way == "stim" else make_estimator(backend)
    estimator.options.resilience_level = 0
    [result] = estimator.run([(flipped(2, 0), ["IZ", "ZI"])]).result()
    assert_agrees(result.data, [-0.6, 1], most=0.02)


def test_values_that_share_the_measurement_are_correlated():
    job = on_stim(faulty(), strategy="single").run([(QuantumCircuit(3), ["IZZ", "ZZI"])])
    covariance = job.covariance()
    np.testing.assert_allclose(covariance.diagonal(), job.result()[0].data.stds ** 2)
    # Nothing else is shared: each term has a forest and a calibration of its own.
    slopes = job.result()[0].data.evs * 2 / (1 - 2 * CHANCES[1])
    shared = slopes.prod() * job.result().metadata["preparation_error_stds"][1] ** 2
    assert covariance[0, 1] == pytest.approx(shared, rel=0.05)


def test_auto_measures_only_where_the_bias_could_matter():
    def shots(backend, precision, **options):
        pubs = [(ghz(2), "XX", None, precision)]
        return CompShadowEstimator(backend, options).plan(pubs).preparation_shots

    resetting = NoiseModel()
    resetting.add_all_qubit_quantum_error(pauli_error([("X", 0.01), ("I", 0.99)]), "reset")
    assert shots(faulty(), 0.01)
    assert not shots(AerSimulator(noise_model=resetting), 0.01)
    assert shots(AerSimulator(), 0.2, preparation_errors="measure")
    assert not shots(faulty(), 0.2)
    assert not shots(faulty(), 0.01, resilience_level=0)
    assert not shots(FakeZuchongzhi21(), 0.001)
    with pytest.raises(ValueError, match="bias only a calibration"):
        shots(faulty(), 0.01, resilience_level=0, preparation_errors="measure")


@pytest.mark.parametrize("options", [{}, {"total_shots": 30_000}, {"default_shots": 4000}])
def test_it_is_planned_reused_and_saved_like_a_calibration(options, tmp_path):
    pubs = [(flipped(3, 1), "ZZZ")]
    estimator = on_stim(faulty(), adaptive=False, **options)
    plan, job = estimator.plan(pubs), estimator.run(pubs)
    first = job.result()
    assert plan.total_shots == first.metadata["total_shots"] <= options.get("total_shots", np.inf)
    assert (
        plan.calibration_shots == first.metadata["calibration_shots"] > plan.preparation_shots > 0
    )
    job.save(tmp_path / "job.json")
    estimator.save_calibrations(tmp_path / "calibrations.json")
    other = on_stim(faulty(), **options)
    other.load_calibrations(tmp_path / "calibrations.json")
    later = other.run(pubs)
    assert later.result().metadata["calibration_shots"] == 0
    later.save(tmp_path / "later.json")
    for name, result in (("job.json", first), ("later.json", later.result())):
        loaded = make_estimator(AerSimulator()).load_job(tmp_path / name).result()
        assert (loaded[0].data.evs, loaded[0].data.stds) == (
            result[0].data.evs,
            result[0].data.stds,
        )
        assert loaded.metadata["preparation_errors"] == first.metadata["preparation_errors"]
