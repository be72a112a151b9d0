"""Hand-written Aer noise models give the noisy state's value, or a warning."""

from functools import partial

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, UnitaryGate, XGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    amplitude_damping_error,
    depolarizing_error,
    phase_damping_error,
    thermal_relaxation_error,
)
from qiskit_aer.primitives import SamplerV2

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning
from tests.helpers import (
    assert_agrees,
    circuit_of,
    estimate,
    flip,
    line,
    make_estimator,
    noise_model,
    noisy_aer,
)

ONE, TWO = (depolarizing_error(0.2, size) for size in (1, 2))
IDLING = circuit_of(1, ("h", 0), ("id", 0))


def conditional():
    circuit = circuit_of(2, ("h", 0), ("x", 1), ("measure", 1, 0))
    with circuit.if_test((0, 1)):
        circuit.id(0)
    return circuit


def test_an_error_on_a_reset_that_never_runs_changes_nothing():
    backend = noisy_aer(reset=flip(0.03), measure=flip(0.1))
    assert_agrees(estimate(backend, QuantumCircuit(3), "ZZZ", precision=0.01).data, 1, most=0.03)


def test_a_readout_that_flips_the_qubit_puts_measured_preparation_errors_in_doubt():
    with pytest.warns(CompShadowWarning, match="readout turns a 0 into a 1"):
        estimate(
            noisy_aer(measure=flip(0.1)), QuantumCircuit(3), "ZZZ",
            precision=0.01, preparation_errors="measure",
        )  # fmt: skip


@pytest.mark.parametrize("way", ["plain", "coupled", "sampler"])
@pytest.mark.parametrize(
    ("errors", "circuit", "label", "noisy"),
    [
        ({"id": ONE}, IDLING, "X", 0.8),
        ({"id": ONE}, circuit_of(1, ("append", IDLING.to_gate(), [0])), "X", 0.8),
        ({"id": ONE}, conditional(), "IX", 0.8),
        ({"x": ONE}, circuit_of(1, ("x", 0), ("x", 0), ("h", 0)), "X", 0.64),
        ({"x": ONE}, circuit_of(1, ("append", XGate(label="good"), [0]), ("h", 0)), "X", -1),
        ({"sx": ONE}, circuit_of(1, ("h", 0), ("t", 0), ("z", 0)), "X", -(0.5**0.5)),
        (
            {"mine": TWO},
            circuit_of(3, ("h", 0), ("append", UnitaryGate(CXGate(), "mine"), [0, 2])),
            "XIX",
            0.8,
        ),
    ],
    ids=["id", "inside", "conditional", "cancelling", "shielded", "beside", "labelled"],
)
def test_transpiling_keeps_the_gates_that_a_model_names(errors, circuit, label, noisy, way):
    model = noise_model(["h", "rz", "sx", "cx"] if "sx" in errors else None, **errors)
    backend = AerSimulator(noise_model=model)
    sampler = SamplerV2.from_backend(backend) if way == "sampler" else None
    if way == "coupled":
        backend = AerSimulator(noise_model=model, coupling_map=line(4))
    estimator = CompShadowEstimator(backend, {"seed": 1}, sampler=sampler)
    assert_agrees(estimator.run([(circuit, label)]).result()[0].data, noisy, most=0.04)


def test_a_kept_gate_keeps_its_parameter():
    circuit = circuit_of(1, ("ry", Parameter("angle"), 0), ("z", 0))
    assert_agrees(estimate(noisy_aer(ry=ONE), circuit, "Z", [[0], [3.14159]]).data, [0.8, -0.8])


def test_circuits_that_differ_only_in_a_label_are_not_confused():
    estimator = make_estimator(noisy_aer(x=ONE, loud=depolarizing_error(0.6, 1)))
    for label, noisy in ((None, -0.8), ("loud", -0.4)):
        circuit = circuit_of(1, ("append", XGate(label=label), [0]), ("h", 0))
        assert_agrees(estimator.run([(circuit, "X")]).result()[0].data, noisy, most=0.02)


def test_a_named_gate_that_aer_cannot_run_gets_a_warning():
    circuit = circuit_of(1, ("append", circuit_of(1, ("h", 0)).to_gate(label="mine"), [0]))
    with pytest.warns(CompShadowWarning, match=r"errors for \['mine'\].*do not apply"):
        estimate(noisy_aer(mine=ONE), circuit, "X")


@pytest.mark.parametrize("errors", [{"sx": flip(0.05)}, {"rz": phase_damping_error(0.1)}])
def test_errors_that_differ_between_bases_get_a_warning_that_bounds_them(errors):
    backend = AerSimulator(noise_model=noise_model(["h", "rz", "sx", "cx"], **errors))
    plus = circuit_of(1, ("h", 0))
    with pytest.warns(CompShadowWarning, match="differ between the axes") as caught:
        data = estimate(backend, plus, "X", precision=0.003).data
    bound = float(str(caught[0].message).partition("up to ")[2].partition(",")[0])
    assert abs(data.evs - 1) == pytest.approx(bound, abs=0.005 + 4.5 * data.stds)
    assert_agrees(estimate(backend, QuantumCircuit(1), "Z", precision=0.003).data, 1, most=0.004)


def test_relaxation_on_the_pulses_is_calibrated_in_every_basis():
    model = noise_model(["h", "rz", "sx", "cx"], sx=thermal_relaxation_error(50, 30, 1))
    backend = AerSimulator(noise_model=model)
    assert_agrees(estimate(backend, circuit_of(1, ("h", 0)), "X", precision=0.003).data, 1, 0.004)


@pytest.mark.parametrize("way", ["backend", "aer's sampler", "qiskit's sampler"])
def test_aer_may_change_its_method_within_a_call(way):
    """A mid-circuit measurement gets a state vector, and the circuit after it a density matrix."""
    backend = noisy_aer(x=amplitude_damping_error(0.05))
    backend.set_options(seed_simulator=1)
    backend.run = partial(backend.run)  # The estimator then leaves every circuit to Aer.
    sampler = {
        "backend": None,
        "aer's sampler": SamplerV2.from_backend(backend),
        "qiskit's sampler": BackendSamplerV2(backend=backend),
    }[way]
    pubs = [(circuit_of(1, ("measure", 0, 0), ("x", 0)), "Z"), (circuit_of(1, ("x", 0)), "Z")]
    options = {"seed": 1, "resilience_level": 0, "default_shots": 2000}
    for result in CompShadowEstimator(backend, options, sampler=sampler).run(pubs).result():
        assert_agrees(result.data, -0.9, most=0.02)


def test_and_so_it_may_under_qiskits_generic_backend():
    backend = GenericBackendV2(2, seed=1)
    for qubit in range(2):
        backend.target.update_instruction_properties("x", (qubit,), InstructionProperties(2e-5, 0))
    backend.target.qubit_properties = [QubitProperties(1e-4, 1.5e-4, 5e9)] * 2
    pubs = [(circuit_of(1, ("measure", 0, 0), ("x", 0)), "Z"), (circuit_of(1, ("x", 0)), "Z")]
    dynamic, plain = (
        make_estimator(backend, resilience_level=0, default_shots=2000).run(pubs).result()
    )
    assert_agrees(plain.data, dynamic.data.evs, most=0.02)
