"""What docs/architecture.md promises to whoever adds a noise scaler or a combiner."""

from dataclasses import dataclass

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow.estimation.combiner import Combination, Combiner
from qiskit_compshadow.mitigation import COMBINERS, SCALERS
from qiskit_compshadow.runs.job import record_of
from tests.helpers import assert_agrees, assert_standard_normal, ghz, make_estimator, noisy_aer
from tests.mitigation.toy_combiner import ALLOWANCE, WEIGHTS, StraightLine
from tests.mitigation.toy_scaler import RepeatedCnots

KEPT = 0.9
"""Of the signal, by each CX."""
ON_THE_LINE = WEIGHTS @ [KEPT, KEPT**3]
PUBS = [(ghz(2), ["ZZ", SparsePauliOp(["XX", "II"], [2, 5])])]


@pytest.fixture(autouse=True)
def restored_lists():
    scalers = list(SCALERS)
    combiners = list(COMBINERS)
    yield
    SCALERS[:] = scalers
    COMBINERS[:] = combiners


@pytest.fixture
def toys():
    SCALERS.insert(0, RepeatedCnots())
    COMBINERS.append(StraightLine)


def estimator(**options):
    return make_estimator(noisy_aer(cx=depolarizing_error(1 - KEPT, 2)), **options)


def test_they_are_planned_and_run(toys):
    planned = estimator(default_precision=0.02)
    plan = planned.plan(PUBS)
    result = planned.run(PUBS).result()
    assert {circuit.noise_factor for circuit in plan.circuits} == {1, 3}
    assert plan.total_shots == result.metadata["total_shots"]
    data = result[0].data
    assert_agrees(data, [ON_THE_LINE, 2 * ON_THE_LINE + 5], most=0.04)
    assert data.evs == pytest.approx(data.evs_on_the_line @ WEIGHTS)
    # A plan is for the least favourable values.
    np.testing.assert_array_less(data.stds, plan.stds[0])
    np.testing.assert_array_less(plan.stds[0], 2 * data.stds)


def test_they_are_saved_and_loaded(toys, tmp_path):
    job = estimator().run(PUBS)
    job.save(tmp_path / "job.json")
    loaded = estimator().load_job(tmp_path / "job.json")
    for name, values in job.result()[0].data.items():
        np.testing.assert_array_equal(loaded.result()[0].data[name], values)
    assert record_of(loaded).recipe.scaler[:2] == ("repeated_cnots", {"gate": "cx"})
    COMBINERS.remove(StraightLine)
    with pytest.raises(ValueError, match="unknown combiner 'straight_line'"):
        estimator().load_job(tmp_path / "job.json")


def test_the_shot_noise_and_the_allowance_both_count_in_the_stds(toys):
    repeated = estimator(calibration_max_age=0, default_precision=0.03)
    runs = [repeated.run([(ghz(2), "ZZ")]).result()[0].data for _ in range(40)]
    scores = [(data.evs - ON_THE_LINE) / np.sqrt(data.stds**2 - ALLOWANCE**2) for data in runs]
    assert_standard_normal(scores)
    [result] = estimator(default_precision=0.002).run([(ghz(2), "ZZ")]).result()
    assert ALLOWANCE < result.data.stds < np.hypot(ALLOWANCE, 0.002)


def test_each_toy_works_with_the_other_half_of_level_2():
    SCALERS.insert(0, RepeatedCnots())
    odd_factors = {"zne": {"noise_factors": [1, 3, 5]}}
    [result] = estimator(resilience_level=2, resilience=odd_factors).run([(ghz(2), "ZZ")]).result()
    assert_agrees(result.data, 1, most=0.02)
    del SCALERS[0]
    COMBINERS[:] = [StraightLine]
    [result] = estimator(resilience_level=2).run([(ghz(2), "ZZ")]).result()
    assert_agrees(result.data, ON_THE_LINE, most=0.02)


@dataclass(frozen=True)
class Doubling(Combiner):
    name = "doubling"
    noise_factors = (0.0,)

    @classmethod
    def is_chosen(cls, options):
        return True

    @classmethod
    def for_pub(cls, pub, variants, options):
        return cls()

    def combine(self, inputs, facts):
        twice = np.full(inputs.covariance.shape, 2.0)
        return Combination(2 * inputs.values, twice, np.zeros(inputs.values.shape))


def test_a_further_combiner_carries_on_the_values_and_all_their_covariance(tmp_path):
    pubs = [(ghz(3), ["ZZI", SparsePauliOp(["ZZI", "IZZ"])])]
    plain = estimator(resilience_level=2).run(pubs)
    plain.result()
    COMBINERS.append(Doubling)
    estimator(resilience_level=2).run(pubs).save(tmp_path / "job.json")
    chained = estimator().load_job(tmp_path / "job.json")
    assert chained.result()[0].data.evs == pytest.approx(2 * plain.result()[0].data.evs)
    assert chained.result()[0].data.stds == pytest.approx(2 * plain.result()[0].data.stds)
    assert chained.covariance() == pytest.approx(4 * plain.covariance())
