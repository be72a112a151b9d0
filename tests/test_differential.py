import numpy as np
import pytest

from tests.differential import run_case


@pytest.mark.slow
def test_no_random_noise_model_gives_a_silently_wrong_value():
    outcomes = [run_case(seed) for seed in range(40)]
    assert [outcome for outcome in outcomes if outcome.silently_wrong] == []
    # Neither a warning on everything nor a wide error bar may pass for being right.
    scores = np.array([outcome.score for outcome in outcomes if not outcome.warned])
    assert len(scores) > 20
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 3.5 / np.sqrt(2 * len(scores))
