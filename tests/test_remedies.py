"""Each remedy that a message names is followed here, and the message is then gone."""

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

from qiskit_compshadow.experiments.benchmarks.kicked_ising import kicked_ising
from tests.helpers import PEA, PEC, circuit_of, fake, ghz, make_estimator, noisy_aer

MANILA, AER = fake("ManilaV2"), AerSimulator()
NOISY = noisy_aer(cz=depolarizing_error(0.05, 2))
CHAIN = kicked_ising(2, [0.3] * 6)
LEVEL_2, TWIRLED = {"resilience_level": 2}, {"twirling": {"enable_gates": True}}
UNTWIRLED = {"twirling": {"enable_gates": False}}
CAPPED_PEC = {"resilience": PEC | {"pec": {"max_overhead": 1.5}}}
SCHEDULED = transpile(ghz(5), MANILA, scheduling_method="alap", seed_transpiler=1)
RZZ = circuit_of(2, ("rzz", 0.3, 0, 1))
WITH_A_RESET = circuit_of(2, ("cx", 0, 1), ("reset", 0), ("cx", 0, 1))
MANY_ANGLES = {**LEVEL_2, **TWIRLED, "total_shots": 10**8}


def feed_forward():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


def zne(**options):
    return {**LEVEL_2, "resilience": {"zne": options}}


# The words of the advice, the backend, the circuit and options that get it, and those that heed it.
CASES = [
    ("Raise that limit", NOISY, (CHAIN, CAPPED_PEC), (CHAIN, {"resilience": PEC})),
    ("pec_mitigation off", NOISY, (CHAIN, CAPPED_PEC), (CHAIN, zne(amplifier="pea"))),
    ("shorten the circuit", NOISY, (CHAIN, CAPPED_PEC), (kicked_ising(2, [0.3]), CAPPED_PEC)),
    (
        "or use resilience_level=3",
        NOISY,
        (CHAIN, LEVEL_2 | {"default_precision": 0.002}),
        (CHAIN, {"default_precision": 0.002, "resilience_level": 3}),
    ),
    ("neither PEA nor PEC", AER, (WITH_A_RESET, {"resilience": PEA}), (WITH_A_RESET, LEVEL_2)),
    ("leave out zne_mitigation", AER, (feed_forward(), {"resilience": PEC}), (feed_forward(), {})),
    ("leave out zne_mitigation", AER, (feed_forward(), LEVEL_2), (feed_forward(), {})),
    (
        "Turn off dynamical_decoupling",
        MANILA,
        (feed_forward(), {"dynamical_decoupling": {"enable": True}}),
        (feed_forward(), {}),
    ),
    ("Give the circuit unscheduled", MANILA, (SCHEDULED, TWIRLED), (ghz(5), TWIRLED)),
    ("enable_gates to False", MANILA, (SCHEDULED, TWIRLED), (SCHEDULED, UNTWIRLED)),
    (
        "circuit.decompose('rzz')",
        AER,
        (RZZ, LEVEL_2 | TWIRLED),
        (RZZ.decompose("rzz"), LEVEL_2 | TWIRLED),
    ),
    (
        "Use odd factors",
        NOISY,
        (CHAIN, zne(amplifier="gate_folding_back", noise_factors=[1, 2, 3])),
        (CHAIN, zne(amplifier="gate_folding_back", noise_factors=[1, 3, 5])),
    ),
    (
        "raise twirling.shots_per_randomization",
        AER,
        (kicked_ising(6, [0.3] * 20), MANY_ANGLES),
        (
            kicked_ising(6, [0.3] * 20),
            MANY_ANGLES | {"twirling": {"enable_gates": True, "shots_per_randomization": 16384}},
        ),
    ),
    (
        "Leave that option out",
        MANILA,
        (ghz(3), {"resilience": PEC, "twirling": {"strategy": "active"}}),
        (ghz(3), {"resilience": PEC}),
    ),
    ("set total_shots", AER, (RZZ, {"default_precision": 1e-5}), (RZZ, {"total_shots": 10**4})),
    (
        "or raise the limit",
        MANILA,
        (ghz(2), {"max_qpu_seconds": 3}),
        (ghz(2), {"max_qpu_seconds": 30}),
    ),
    (
        "optimization_level=0",
        MANILA,
        (circuit_of(2, ("h", 0), *[("cx", 0, 1)] * 5), {}),
        (circuit_of(2, ("h", 0), *[("cx", 0, 1)] * 5), {"optimization_level": 0}),
    ),
    (
        "Give each delay a pub of its own",
        AER,
        (circuit_of(2, ("cx", 0, 1), ("delay", Parameter("t"), 0)), TWIRLED),
        (circuit_of(2, ("cx", 0, 1), ("delay", 16, 0)), TWIRLED),
    ),
]


def complaints(backend, circuit, options):
    """All that `run` would refuse or warn of."""
    pubs = [(circuit, "Z" * circuit.num_qubits, [16] * circuit.num_parameters or None)]
    try:
        notes = make_estimator(backend, **options).plan(pubs).notes
    except ValueError as refusal:
        return [str(refusal)]
    return [note for note in notes if not note.startswith("run() waits")]


@pytest.mark.parametrize(("advice", "backend", "before", "after"), CASES, ids=[c[0] for c in CASES])
def test_following_the_advice_leaves_no_complaint(advice, backend, before, after):
    assert any(advice in complaint for complaint in complaints(backend, *before))
    assert complaints(backend, *after) == []
