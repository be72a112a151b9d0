"""An application measures the state that was made, unless it is told to extrapolate."""

import numpy as np
import pytest
from qiskit_aer.noise import depolarizing_error

import qiskit_compshadow as cs
from tests.helpers import assert_matches, circuit_of, ghz, make_estimator, noisy_aer

BACKEND = noisy_aer(cx=depolarizing_error(0.15, 2))
ZEROS = circuit_of(2, ("cx", 0, 1))
ENTROPY = -np.log2((1 + 0.85**2) / 2)

# Each with its value in the noisy state, and in the ideal one.
APPLICATIONS = {
    "local_density": (lambda own: cs.local_density(own, ZEROS, [0]), 0.925, 1),
    "population": (lambda own: cs.population(own, ZEROS, "00", 0.02), 0.8875, 1),
    "populations": (lambda own: cs.populations(own, ZEROS, [0]), [0.925, 0.075], [1, 0]),
    "renyi_entropy": (lambda own: cs.renyi_entropy(own, ZEROS, [0]), ENTROPY, 0),
    "mutual_information": (
        lambda own: cs.mutual_information(own, ghz(2), [0], [1]),
        2 + np.log2((1 + 3 * 0.85**2) / 4),
        2,
    ),
}


@pytest.mark.parametrize(
    "options", [{"resilience_level": 2}, {"resilience": {"zne_mitigation": True}}]
)
def test_a_fidelity_and_a_transmission_are_never_extrapolated(options):
    estimator = make_estimator(BACKEND, **options)
    # Of the eight stabilizers, one is the identity, one meets one CNOT's error, and six meet both.
    assert_matches(cs.fidelity(estimator, ghz(3)), (1 + 0.85 + 6 * 0.85**2) / 8, most=0.03)
    sent = cs.transmission(estimator, ZEROS, "IZ", loss=0, copies=20_000)
    assert_matches(sent, 0.85, most=0.01)


@pytest.mark.parametrize("name", APPLICATIONS)
def test_the_others_extrapolate_only_when_told_to(name):
    measure, noisy, ideal = APPLICATIONS[name]
    estimator = make_estimator(BACKEND, resilience_level=2, default_precision=0.005)
    with pytest.warns(cs.CompShadowWarning, match="zne_mitigation=True"):
        assert_matches(measure(estimator), noisy, most=0.02)
    estimator.options.resilience.zne_mitigation = True
    assert_matches(measure(estimator), ideal, most=0.04)
