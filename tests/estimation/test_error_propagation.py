"""Error bars are propagated by formula. Here they meet plain resampling and plain sums."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error
from scipy.sparse import csr_array

from qiskit_compshadow import FakeZuchongzhi21
from qiskit_compshadow.auxiliary import KINDS
from qiskit_compshadow.auxiliary.readout_calibration import ReadoutCorrection
from qiskit_compshadow.common.arrays import make_masks, pack_bits
from qiskit_compshadow.estimation.results import ResultBuilder
from qiskit_compshadow.estimation.samples import CircuitOutcomes
from qiskit_compshadow.estimation.values import RunEstimates
from qiskit_compshadow.estimation.variance_allowances import rare_shift_of_sums
from tests.helpers import assert_agrees, circuit_of, flipped, make_estimator, noisy_aer

RESAMPLES = 400
LINEAR = {"resilience_level": 2, "resilience": {"zne": {"extrapolator": "linear"}}}


def outcomes(bits, random=False):
    return CircuitOutcomes(pack_bits(np.asarray(bits, dtype=np.uint8)), random)


def resampled(samples, rng):
    *sets, shots, _ = samples.bits.shape
    chosen = rng.integers(shots, size=(*sets, shots, 1))
    return replace(samples, bits=np.take_along_axis(samples.bits, chosen, axis=-2))


def assert_covariance(values, reported):
    scale = np.sqrt(np.outer(reported.diagonal(), reported.diagonal()))
    atol = 4 * np.sqrt(2 / len(values))
    np.testing.assert_allclose(np.cov(values.T) / scale, reported / scale, atol=atol)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_compshadow.CompShadowWarning")
@pytest.mark.parametrize("level", [{}, LINEAR], ids=["level 1", "level 2"])
def test_the_covariance_is_that_of_resampled_shots(level, rng):
    """The terms have opposite signs, and share common, hard-to-see preparation errors."""
    backend = FakeZuchongzhi21(preparation_probabilities={0: 0.15, 1: 0.1}, readout_scale=3)
    observables = ["ZZ", "IZ", "ZI", SparsePauliOp(["ZZ", "IZ"], [1, -1])]
    estimator = make_estimator(backend, strategy="direct", default_shots=4096, **level)
    job = estimator.run([(circuit_of(2, ("x", 1), ("cz", 0, 1)), observables)])
    recipe, samples = job._record.recipe, job._finish(None).samples
    results = (
        ResultBuilder(
            RunEstimates(recipe, [resampled(own, rng) for own in samples], KINDS)
        ).result()
        for _ in range(RESAMPLES)
    )
    values = np.array([result[0].data.evs for result in results])
    assert_covariance(values, job.covariance())
    np.testing.assert_allclose(job.covariance().diagonal(), job.result()[0].data.stds ** 2)


def test_wrong_starts_move_values_of_opposite_signs_opposite_ways():
    backend = FakeZuchongzhi21(preparation_probabilities={0: 0.1, 1: 0.1})
    job = make_estimator(backend, strategy="direct").run([(flipped(2, 1), ["IZ", "ZZ"])])
    parts = job._finish(None).estimates.parts(0)
    # A value is proportional to 1 - 2p of each of its qubits.
    expected = parts.values * [[1, 0], [1, 1]]
    [source] = job._record.recipe.shared_calibrations
    np.testing.assert_allclose(parts.calibrations[source].slopes.toarray(), expected, atol=0.01)


def test_a_relays_wrong_start_is_no_part_of_the_term_that_passes_through_it():
    backend = FakeZuchongzhi21(preparation_probabilities={1: 0.1})
    pubs = [(flipped(3), ["ZIZ", "IZI"])]
    estimator = make_estimator(backend, strategy="single", preparation_errors="measure")
    assert 1 in {q for own in estimator.plan(pubs).circuits for pair in own.cnots for q in pair}
    assert_agrees(estimator.run(pubs).result()[0].data, [1, 0.8], most=0.04)


def test_a_negative_calibration_factor_turns_its_slope():
    samples = outcomes(np.arange(100).reshape(1, 1, 1, 100, 1) < 90)
    part = Mock(masks=make_masks([[0]], 1), roots=(0,), blocks=None)
    assert ReadoutCorrection(samples, (), [part]).factors(part).slope == pytest.approx(-1 / 0.8)


@pytest.mark.parametrize("level", [{}, LINEAR], ids=["level 1", "level 2"])
def test_each_circuit_that_has_never_varied_allows_for_one_surprise(level):
    estimator = make_estimator(AerSimulator(), strategy="direct", default_shots=256, **level)
    job = estimator.run([(circuit_of(2, ("cx", 0, 1)), "IZ")])
    [result], builder = job.result(), job._finish(None)
    calibration_shots = job.result().metadata["calibration_shots"]
    each = np.hypot(2 / result.metadata["shots"], 2 / calibration_shots)
    assert np.sqrt(builder.estimates.parts(0).variance[0]) == pytest.approx(each)
    # The least-squares line through 1, 3 and 5 has weights of 13/12, 4/12 and -5/12 at zero.
    assert result.data.stds == pytest.approx(each * (np.sqrt(210) / 12 if level else 1))


def test_preparation_errors_that_were_never_seen_are_allowed_for():
    def allowance(mode):
        options = {"default_shots": 256, "preparation_errors": mode}
        job = make_estimator(AerSimulator(), **options).run([(flipped(1), "Z")])
        return job._finish(None).estimates

    without, with_them = allowance("ignore"), allowance("measure")
    step = 2 / with_them.auxiliary[1].shots
    added = with_them.parts(0).rare_outcomes - without.parts(0).rare_outcomes
    assert added[0] == pytest.approx(step**2)


def test_one_surprise_may_flip_every_term_that_has_not_varied():
    weights = csr_array([[1.0, -2.0, 3.0]])
    assert rare_shift_of_sums(np.ones((1, 3)), np.zeros((1, 1)), weights, 100) == pytest.approx(
        0.12
    )


def test_what_a_random_twirl_leaves_is_shared_between_sums():
    bits = np.zeros((1, 8, 1, 50, 2))
    bits[:, ::2] = 1
    masks, weights = make_masks([[0], [1]], 2), csr_array([[1.0, 0], [0, -1.0]])
    loadings = outcomes(bits, random=True).loadings(0, masks, weights)
    covariance = loadings @ loadings.T
    np.testing.assert_allclose(covariance, np.array([[1, -1], [-1, 1]]) / 7)


def test_the_moments_that_later_runs_plan_with_are_the_plain_ones(rng):
    bits = rng.random((2, 1, 4, 30, 2)) < 0.2
    signs = (1.0 - 2 * np.stack([bits[..., 0], bits[..., 0] ^ bits[..., 1]], 1)).reshape(2, 2, -1)
    shots, means, variances, covariance = outcomes(bits).moments(make_masks([[0], [0, 1]], 2), True)
    assert shots == 240
    np.testing.assert_allclose(means, signs.mean(axis=(0, 2)))
    np.testing.assert_allclose(covariance, np.mean([np.cov(own) for own in signs], 0), rtol=1e-5)
    np.testing.assert_allclose(variances, covariance.diagonal(), rtol=1e-5)


def test_raw_values_sum_every_basis_at_the_least_noise():
    backend = noisy_aer(cx=depolarizing_error(0.1, 2))
    bell = circuit_of(2, ("h", 0), ("cx", 0, 1))
    estimator = make_estimator(backend, strategy="direct", resilience_level=2)
    [result] = estimator.run([(bell, {"XX": 1, "ZZ": 2})], precision=0.02).result()
    assert result.metadata["raw_evs"] == pytest.approx(3 * 0.9, abs=0.08)


def test_a_factor_between_two_folds_is_fitted_as_their_mixture():
    """Taken for one circuit's, the value at a factor of 2 would put the fit 0.05 too low."""
    backend = noisy_aer(cx=depolarizing_error(0.3, 2))
    zne = {"noise_factors": (1, 2), "extrapolator": "exponential"}
    estimator = make_estimator(
        backend, strategy="direct", resilience_level=2, resilience={"zne": zne}
    )
    [result] = estimator.run([(circuit_of(2, ("cx", 0, 1)), "ZZ")], precision=0.003).result()
    assert result.data.evs == pytest.approx(1, abs=4 * result.data.stds)
    assert result.data.stds < 0.009
