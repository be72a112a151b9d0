"""Devices with dead gates, islands, no reset, or gates of their own."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning
from qiskit_compshadow.common.circuits import walk
from qiskit_compshadow.simulation.noise.readout_model import Readout
from qiskit_compshadow.simulation.noise.simulator import NoisySimulator
from tests.device_search import DeadOrPerfect
from tests.helpers import (
    PEA,
    PEC,
    StrictDevice,
    assert_agrees,
    circuit_of,
    estimate,
    fake,
    ghz,
    line,
    make_estimator,
    make_target,
    noise_model,
)

METHODS = pytest.mark.parametrize(
    "options",
    [{}, {"resilience_level": 2}, {"resilience": PEA}, {"resilience": PEC}],
    ids=["level 1", "level 2", "pea", "pec"],
)


def cluster_state(size):
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for first in (0, 1):
        circuit.cz(range(first, size - 1, 2), range(first + 1, size, 2))
    return circuit, ["I" * (size - q - 3) + "ZXZ" + "I" * q for q in range(size - 2)]


def test_a_wide_circuit_is_routed_around_dead_couplers():
    backend = fake("Brisbane")
    plan = make_estimator(backend).plan([cluster_state(60)])
    steps = walk(plan.quantum_circuit())
    assert max(backend.target["ecr"][pair].error for s, pair in steps if s.name == "ecr") < 0.5
    assert plan.decays[0].min() > 0.7


def ring_with_a_dead_coupler():
    target = make_target(5, [*line(5), (4, 0)], "cz", errors={(1, 2): 1.0})
    return NoisySimulator("ring", DeadOrPerfect(target, Readout([np.eye(2)] * 5), False))


@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_routing_goes_the_long_way_round_a_dead_coupler(level):
    circuit = ghz(5)
    circuit.cx(4, 0)
    result = estimate(ring_with_a_dead_coupler(), circuit, "XXXXI", optimization_level=level)
    assert_agrees(result.data, 1, most=0.03)


def test_a_dead_gate_of_the_users_own_is_warned_of_where_it_reaches_a_term():
    backend, native = ring_with_a_dead_coupler(), circuit_of(5, ("cz", 1, 2))
    assert_agrees(estimate(backend, native, "ZIIII").data, 1)
    with pytest.warns(CompShadowWarning, match=r"dead.*cz on \(1, 2\).*untranspiled"):
        estimate(backend, native, "IIIZI")
    untranspiled = circuit_of(2, ("h", 0), ("cx", 0, 1))
    assert_agrees(estimate(backend, untranspiled, "XX").data, 1)


def test_a_tail_keeps_to_the_direction_of_a_gate_that_works():
    data = estimate(fake("RochesterV2"), ghz(3), "XXX", precision=0.016).data
    assert data.stds < 0.02 and 0.8 < data.evs < 1


@pytest.mark.parametrize("level", [0, 2])
def test_parts_that_need_two_islands(level):
    backend = StrictDevice(make_target(6, [(0, 1), (1, 2), (3, 4), (4, 5)]))
    pairs = ghz(2).tensor(ghz(2))
    result = estimate(backend, pairs, ["XXXX", "IIYY"], optimization_level=level)
    assert_agrees(result.data, [1, -1], most=0.05)


@METHODS
@pytest.mark.parametrize("nested", [False, True], ids=["plain", "in a sub-circuit"])
def test_a_leading_initialize_needs_no_reset(options, nested):
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8], [0, 1])
    if nested:
        circuit = circuit_of(2, ("append", circuit.to_instruction(), [0, 1]))
    data = estimate(fake("Miami"), circuit, "XX", precision=0.05, **options).data
    assert_agrees(data, 0.96, most=0.06)


def test_an_initialize_that_comes_later_still_resets():
    circuit = circuit_of(1, ("x", 0), ("initialize", [0.6, 0.8], [0]))
    assert_agrees(estimate(StrictDevice(make_target(2, line(2))), circuit, "Z").data, -0.28)


@pytest.mark.parametrize("resilience", [PEA, PEC], ids=["pea", "pec"])
def test_a_native_rzz_is_rewritten_where_it_lies_and_the_plan_says_so(resilience):
    backend = FakeFez()
    entries = dict.fromkeys(backend.target["cz"], InstructionProperties(68e-9, 0.003))
    backend.target.add_instruction(RZZGate(Parameter("angle")), entries)
    circuit = circuit_of(156, ("sx", 1), ("sx", 2), *[("rzz", 0.4, 1, 2), ("sx", 1)] * 5)
    pubs = [(circuit, "I" * 153 + "YYI")]
    plan = make_estimator(backend, resilience=resilience, optimization_level=1).plan(pubs)
    assert {row.support for row in plan.circuits} == {(1, 2)}
    [note] = [note for note in plan.notes if "rzz" in note]
    assert "5 two-qubit gates become 10" in note and f"leaves {plan.decays[0]:.2g} of" in note
    assert (
        "rzz"
        in make_estimator(backend, resilience_level=2).plan(pubs).quantum_circuit().count_ops()
    )


def test_pec_on_a_device_whose_only_entangler_is_a_rotation():
    model = noise_model(["rz", "sx", "rxx"], rxx=depolarizing_error(0.05, 2))
    backend = AerSimulator(noise_model=model, basis_gates=["rz", "sx", "rxx"])
    result = estimate(backend, ghz(3), "XXX", precision=0.015, resilience=PEC)
    assert result.metadata["raw_evs"] < 0.93
    assert_agrees(result.data, 1, most=0.02)


@pytest.mark.parametrize("through_sampler", [False, True])
def test_a_mid_circuit_measure_is_simulated_as_a_measurement(through_sampler):
    circuit = QuantumCircuit(2, 1)
    circuit.sx(0)
    circuit.append(MidCircuitMeasure(), [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    sampler = SamplerV2(seed=1) if through_sampler else None
    estimator = CompShadowEstimator(fake("Boston"), {"seed": 1}, sampler=sampler)
    assert estimator.run([(circuit, "ZZ")], precision=0.03).result()[0].data.evs > 0.9


def test_a_measure_reset_both_writes_its_bit_and_resets_its_qubit():
    backend = FakeBoston()
    backend.target.add_instruction(MeasureReset(), {(0,): InstructionProperties()})
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.append(MeasureReset(), [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    assert estimate(backend, circuit, ["IZ", "ZI"]).data.evs == pytest.approx([1, -1], abs=0.1)


def test_decoupling_on_a_wide_snapshot_is_simulated_on_the_qubits_in_use(monkeypatch):
    from qiskit_compshadow.simulation import local_sampling as sampling

    seen, sample = [], sampling.sample_pieces

    def spy(simulator, pieces, *rest):
        seen.extend(piece.circuit for piece in pieces)
        return sample(simulator, pieces, *rest)

    monkeypatch.setattr(sampling, "sample_pieces", spy)
    options = {"dynamical_decoupling": {"enable": True}, "strategy": "direct"}
    data = estimate(fake("Fez"), ghz(4), "XXXX", **options).data
    assert 0.85 < data.evs < 1.05
    assert max(circuit.count_ops().get("x", 0) for circuit in seen) >= 2
    assert max(len({q for _, qubits in walk(c) for q in qubits}) for c in seen) == 4
