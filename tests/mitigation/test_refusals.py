"""What a method cannot take is listed by `plan()`, and raised by `run()`."""

import pytest
from qiskit_aer.noise import depolarizing_error

from tests.helpers import PEC, circuit_of, ghz, make_estimator, noisy_aer


def dynamic():
    circuit = ghz(2)
    circuit.measure_active()
    with circuit.if_test((0, 1)):
        circuit.x(0)
    return circuit


CAPPED = PEC | {"pec": {"noise_gain": 0, "max_overhead": 1.01}}
CLOSE_FACTORS = {"zne": {"noise_factors": [1, 1.5, 2], "extrapolator": "polynomial_degree_2"}}
WITH_A_RESET = circuit_of(2, ("cx", 0, 1), ("reset", 0), ("cx", 0, 1))


@pytest.mark.parametrize(
    ("circuit", "options", "cause"),
    [
        (dynamic(), {"resilience_level": 2}, "control flow cannot be amplified"),
        (dynamic(), {"twirling": {"enable_gates": True}}, "control flow cannot be twirled"),
        (dynamic(), {"resilience": PEC}, "control flow cannot be twirled"),
        (WITH_A_RESET, {"resilience": PEC}, "cannot be cut into layers"),
        (ghz(2), {"resilience": CAPPED}, "allows a pec.noise_gain"),
        (ghz(2), {"resilience": PEC | {"layer_noise_model": []}}, "has no layer"),
        (ghz(2), {"resilience_level": 2, "resilience": CLOSE_FACTORS}, "too few layers"),
    ],
)
def test_the_plan_lists_what_the_run_raises(circuit, options, cause):
    estimator = make_estimator(noisy_aer(cx=depolarizing_error(0.05, 2)), **options)
    refusal, *others = estimator.plan([(circuit, "ZZ")]).notes
    assert refusal.startswith("run() will refuse this.")
    assert cause in refusal
    assert "The plan's figures are those of a run with no gate mitigation." in others
    with pytest.raises(ValueError, match=cause):
        estimator.run([(circuit, "ZZ")])
