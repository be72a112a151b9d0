from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning, FakeZuchongzhi21
from tests.helpers import (
    STRATEGIES,
    Recorder,
    assert_agrees,
    estimate,
    fake,
    flipped,
    ghz,
    line_device,
)


def plan(backend, *pub, **options):
    return CompShadowEstimator(backend, options).plan([pub])


def operator(size, terms):
    return SparsePauliOp.from_sparse_list([(*term, 1.0)[:3] for term in terms], size)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_plan_is_what_the_run_sends(strategy):
    recorder = Recorder()
    estimator = CompShadowEstimator(fake("ManilaV2"), {"strategy": strategy}, sampler=recorder)
    pubs = [(ghz(4), ["XXXX", "ZZII"]), (ghz(3), {"ZIZ": 2, "IXI": 0.1}, None, 0.05)]
    planned = estimator.plan(pubs)
    assert not recorder.jobs
    metadata = estimator.run(pubs).result().metadata
    assert planned.total_shots == metadata["total_shots"] == recorder.shots
    assert planned.calibration_shots == metadata["calibration_shots"]
    assert len({shots for job in recorder.jobs for *_, shots in job}) == len(recorder.jobs) == 1


@pytest.mark.parametrize("name", ["Torino", "Sherbrooke"])
def test_predictions_match_the_simulated_device(name):
    estimator = CompShadowEstimator(fake(name), {"seed": 3, "strategy": "single"})
    pubs = [(ghz(5), "XXXXX")]
    planned, [result] = estimator.plan(pubs), estimator.run(pubs).result()
    [factor] = result.metadata["calibration_factors"].values()
    noise = np.sqrt((1 - factor**2) / planned.calibration_shots)
    assert planned.circuits[0].attenuation == pytest.approx(factor, abs=4.5 * noise)
    assert result.data.stds < planned.stds[0] <= 1 / 64


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_precision_holds_after_mitigation(strategy):
    result = estimate(
        line_device(6, readout=0.06), flipped(6, 0), ["ZZZZZZ", "XZZZZZ"], strategy=strategy
    )
    assert_agrees(result.data, [-1, 0], most=0.03 * 1.15)


def test_the_cap_limits_shots_and_warns():
    with pytest.warns(CompShadowWarning, match="max_overhead = 4"):
        result = estimate(
            line_device(4, readout=0.12), flipped(4), "ZZZZ", strategy="direct", max_overhead=4
        )
    assert result.metadata["shots"] == pytest.approx(4 / 0.03**2, rel=0.05)
    assert result.data.stds > 0.045
    assert_agrees(result.data, 1)


def test_shots_follow_coefficients():
    big, small = plan(AerSimulator(), flipped(1), {"X": 10, "Z": 1}).circuits
    assert big.shots / small.shots == pytest.approx(10, rel=0.15)


def test_precision_can_be_that_of_the_whole_observable():
    result = estimate(
        line_device(2), flipped(2), {"XI": 3, "YI": 4}, precision=0.05, precision_scope="observable"
    )
    assert 0.04 < result.data.stds < 0.055


@pytest.mark.parametrize("budget", [2_000, 12_345, 10**6])
def test_a_total_budget_is_nearly_spent_and_never_passed(budget):
    observable = {"XXXX": 1, "ZZII": 0.3, "IYYI": 2}
    planned = plan(FakeZuchongzhi21(), ghz(4), observable, total_shots=budget)
    assert 0.93 * budget <= planned.total_shots <= budget


def test_impossible_budgets_are_refused():
    backend = line_device(2)
    with pytest.raises(ValueError, match="need at least"):
        estimate(backend, flipped(2), ["XX", "YY", "ZZ"], total_shots=10)
    with pytest.raises(ValueError, match="less precision"):
        estimate(backend, flipped(2), "ZZ", precision=1e-9)
    assert not backend.jobs


def test_a_sweep_shares_one_calibration():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    planned = plan(AerSimulator(), circuit, "Z", np.zeros((100, 1)))
    assert planned.calibration_shots == pytest.approx(10 * planned.circuits[0].shots, rel=0.1)


def test_local_terms_share_direct_readout():
    pairs = operator(10, [("ZZ", pair) for pair in combinations(range(10), 2)])
    assert len(plan(FakeZuchongzhi21(), flipped(10), pairs).circuits) == 1
    ising = operator(10, [("ZZ", (q, q + 1)) for q in range(9)] + [("X", (q,)) for q in range(10)])
    assert len(plan(FakeZuchongzhi21(), flipped(10), ising).circuits) == 2


def test_disjoint_strings_are_compressed_in_one_circuit():
    backend, strings = line_device(8), ["ZZZZIIII", "IIIIZZZX"]
    [only] = plan(backend, flipped(8, 7), strings).circuits
    assert len(only.measured) == 2
    assert_agrees(estimate(backend, flipped(8, 7), strings).data, [-1, 0])


def test_all_terms_share_a_relay_past_a_dead_readout():
    backend = line_device(5, readout=[0.01, 0.01, 0.01, 0.5, 0.01])
    pairs = operator(4, [("ZZ", pair) for pair in combinations(range(4), 2)])
    [only] = plan(backend, flipped(4, 3), pairs).circuits
    assert only.measured == (0, 1, 2, 4)
    assert_agrees(estimate(backend, flipped(4, 3), pairs).data, 0)


@pytest.mark.parametrize("seed", range(6))
def test_auto_never_plans_more_shots_than_the_others(seed):
    rng = np.random.default_rng(seed)
    terms = []
    for _ in range(rng.integers(1, 12)):
        start, weight = rng.integers(12), rng.integers(1, 14)
        qubits = range(start, start + weight) if seed % 2 else rng.choice(30, weight, replace=False)
        terms.append(("".join(rng.choice(list("XZZZ"), weight)), list(qubits), rng.normal()))
    shots = {
        strategy: plan(
            fake("Kingston"), flipped(30), operator(30, terms), strategy=strategy, max_overhead=1e30
        ).total_shots
        for strategy in STRATEGIES
    }
    assert shots["auto"] <= 1.1 * min(shots.values())


def test_the_plan_prints_and_draws():
    estimator = CompShadowEstimator(fake("Torino"))
    pubs = [(ghz(20), "X" * 20)]
    planned, direct = (
        estimator.plan(pubs),
        estimator.with_options(strategy="direct", max_overhead=1e9).plan(pubs),
    )
    assert planned.gain == pytest.approx(direct.total_shots / planned.total_shots, rel=0.1)
    assert planned.gain > 2
    assert f"{planned.total_shots:,}" in str(planned)
    assert "weight 20" in str(planned)
    for drawn in (planned, plan(AerSimulator(), ghz(3), "ZZZ", strategy="single")):
        ax = drawn.draw()
        arrows = [text for text in ax.texts if getattr(text, "arrow_patch", None)]
        assert len(arrows) == len({frozenset(pair) for pair in drawn.circuits[0].cnots})
        plt.close(ax.figure)
