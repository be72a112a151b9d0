import math

import numpy as np
import pytest
from qiskit.quantum_info import Pauli, random_statevector
from qiskit_aer import AerSimulator

from qiskit_compshadow import (
    CompShadowEstimator,
    CompShadowWarning,
    compression_circuit,
    local_density,
    transmission,
)
from qiskit_compshadow.common.circuits import measured_qubits
from tests.helpers import (
    STRATEGIES,
    Recorder,
    assert_matches,
    assert_standard_normal,
    flipped,
    ghz,
    line_device,
    make_estimator,
    random_state,
)


@pytest.mark.parametrize(
    ("strategy", "probe"), [*((s, None) for s in STRATEGIES), ("direct", 1), ("auto", "ancilla")]
)
def test_local_density(device, strategy, probe, rng):
    circuit, state = random_state(3, rng)
    found = local_density(make_estimator(device, strategy=strategy), circuit, [0, 2], probe=probe)
    assert_matches(found, np.mean([state.probabilities([q])[0] for q in (0, 2)]), most=0.01)


@pytest.mark.parametrize(("probe", "measured"), [(1, 1), ("ancilla", 3)])
def test_only_the_probe_is_measured(probe, measured):
    sampler = Recorder()
    estimator = CompShadowEstimator(line_device(4), sampler=sampler)
    assert local_density(estimator, flipped(3, 0), range(3), probe=probe).value == pytest.approx(
        2 / 3
    )
    assert {tuple(measured_qubits(circuit)) for circuit, _, _ in sampler.jobs[0]} == {(measured,)}
    assert estimator.options.readout_qubit is None


def test_erratum_the_density_of_a_qubit_is_the_shadow_with_its_bit_set():
    state = random_statevector(16, seed=1)
    for qubit in range(4):
        shadow = state.evolve(compression_circuit(4, 2**qubit))
        np.testing.assert_allclose(shadow.probabilities([0]), state.probabilities([qubit]))


@pytest.mark.parametrize(("protocol", "width"), [("compressed", 1), ("direct", 3)])
def test_transmission(device, protocol, width, rng):
    circuit, state = random_state(4, rng)
    found = transmission(
        make_estimator(device), circuit, "XIZY", loss=0.3, copies=40_000, protocol=protocol
    )
    assert_matches(found, state.expectation_value(Pauli("XIZY")).real, most=0.02)
    survival = 0.7**width
    assert (
        abs(found.received - 40_000 * survival) < 4.5 * (40_000 * survival * (1 - survival)) ** 0.5
    )
    assert found.qubits_per_copy == width
    assert 0.95 * found.received < found.shots <= found.received


def send(estimator, size, copies, protocol):
    return transmission(
        estimator, ghz(size), "Z" * size, loss=0.3, copies=copies, protocol=protocol
    )


@pytest.mark.slow
def test_the_copies_needed_give_the_error_asked_for():
    estimator = make_estimator(AerSimulator(), resilience_level=0)
    copies = round(send(estimator, 5, 20_000, "direct").copies_needed(0.05))
    assert_standard_normal([send(estimator, 5, copies, "direct").value / 0.05 for _ in range(60)])


def test_erratum_the_ratio_of_copies_is_the_square_of_the_papers():
    estimator = make_estimator(AerSimulator(), resilience_level=0)
    direct, compressed = (send(estimator, 11, 10**5, p) for p in ("direct", "compressed"))
    ratio = direct.copies_needed(0.01) / compressed.copies_needed(0.01)
    assert ratio == pytest.approx(0.7**-10, rel=4.5 / direct.received**0.5)
    even = send(estimator, 4, 1000, "direct")  # It has no variance, and so the least error bar.
    assert (even.value, even.std) == (1, 2 / even.shots)


def test_too_few_copies_get_a_clear_answer():
    with pytest.warns(CompShadowWarning, match="Send more"):
        found = send(make_estimator(AerSimulator()), 11, 100, "direct")
    assert (found.value, found.std, found.shots, found.copies_needed(0.1)) == (0, 1, 0, math.inf)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("copies", [16, 17, 131, 300])
def test_few_copies_are_never_overspent(level, copies):
    estimator = make_estimator(AerSimulator(), resilience_level=level)
    assert 0 < transmission(estimator, ghz(3), "ZZZ", loss=0, copies=copies).shots <= copies


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pauli": "ZZ"}, "3 of the letters"),
        ({"pauli": "III"}, "not all of them I"),
        ({"pauli": "ZZ0"}, "letters IXYZ"),
        ({"loss": 30}, "probability"),
        ({"copies": 0}, "at least 1"),
        ({"protocol": "single"}, "'compressed' or 'direct'"),
    ],
)
def test_bad_input_spends_nothing(change, message):
    sampler = Recorder()
    estimator = CompShadowEstimator(AerSimulator(), sampler=sampler)
    with pytest.raises(ValueError, match=message):
        transmission(estimator, ghz(3), **{"pauli": "ZZZ", "loss": 0.1, "copies": 99, **change})
    with pytest.raises(ValueError, match="probe is"):
        local_density(estimator, ghz(3), [0], probe="outside")
    assert not sampler.jobs
