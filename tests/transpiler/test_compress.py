import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, Statevector
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator

from qiskit_compshadow import CompressParity, FakeZuchongzhi21
from qiskit_compshadow.common.circuits import first_foreign
from tests.helpers import Recorder, fake, flipped, ghz, line, make_target

SHOTS = 4000


def parities(circuit):
    """The mean parity of each register, without noise."""
    data = Recorder().run([circuit], shots=SHOTS).result()[0].data
    return {name: 1 - 2 * np.mean(bits.bitcount() % 2) for name, bits in data.items()}


def compress(circuit, backend=None, **kwargs):
    return transpile(
        circuit, backend, optimization_method="compshadow", seed_transpiler=3, **kwargs
    )


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("name", ["ManilaV2", "Torino", "Sherbrooke"])
def test_the_plugin_keeps_the_parity_through_routing_and_scheduling(name, level):
    circuit = QuantumCircuit(4)
    for qubit in range(4):
        circuit.ry(0.3 + 0.2 * qubit, qubit)
    for pair in ((0, 1), (0, 2), (0, 3), (1, 3), (2, 3)):
        circuit.cx(*pair)
    circuit.swap(0, 2)
    circuit.x(1)
    exact = Statevector(circuit).expectation_value(Pauli("ZIZZ")).real
    assert abs(exact) > 0.4
    circuit.add_register(ClassicalRegister(3, "c"))
    circuit.measure([0, 1, 3], range(3))
    native = compress(circuit, fake(name), optimization_level=level, scheduling_method="alap")
    assert first_foreign(native, fake(name).target) is None
    assert native.count_ops()["measure"] == 1
    assert native.layout is not None
    assert native.op_start_times
    assert parities(native)["c"] == pytest.approx(exact, abs=4.5 / SHOTS**0.5)


@pytest.mark.parametrize("seed", range(5))
def test_interleaved_registers_each_keep_their_parity(seed):
    state = random_circuit(6, 2, max_operands=2, seed=seed)
    circuit = QuantumCircuit(
        QuantumRegister(6), ClassicalRegister(3, "a"), ClassicalRegister(3, "b")
    )
    circuit.compose(state, inplace=True)
    circuit.measure([0, 2, 3, 1, 4, 5], range(6))
    native = compress(circuit, FakeZuchongzhi21(), initial_layout=range(6))
    assert native.count_ops()["measure"] < 6
    found = parities(native)
    for name, label in (("a", "IIZZIZ"), ("b", "ZZIIZI")):
        exact = Statevector(state).expectation_value(Pauli(label)).real
        assert found[name] == pytest.approx(exact, abs=4.5 / SHOTS**0.5)


def test_bits_that_are_used_earlier_are_left_alone():
    circuit = QuantumCircuit(QuantumRegister(4), ClassicalRegister(4, "c"))
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x([0, 1])
    circuit.measure(range(4), range(4))
    native = compress(circuit, fake("ManilaV2"))
    assert native.count_ops()["measure"] == 3
    assert parities(native) == {"c": -1}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"backend": AerSimulator()},
        {"basis_gates": ["u", "cx"]},
        {"coupling_map": CouplingMap.from_line(4)},
        {"basis_gates": ["rx", "ry", "rz", "rxx"], "coupling_map": CouplingMap.from_line(4)},
        {
            "backend": GenericBackendV2(
                4, ["u", "ecr"], coupling_map=[list(e) for e in line(4)], seed=1
            )
        },
    ],
)
def test_the_plugin_on_sparse_descriptions_of_a_device(settings):
    circuit = flipped(4, 2)
    circuit.measure_all()
    native = compress(circuit, **settings)
    assert native.count_ops()["measure"] == 1
    assert parities(native) == {"meas": -1}
    if "basis_gates" in settings:
        assert set(native.count_ops()) <= {*settings["basis_gates"], "measure", "barrier"}


@pytest.mark.parametrize(
    ("settings", "measured"),
    [({"readout_qubit": 2}, [2]), ({"readout_qubit": "ancilla"}, [4]), ({"max_depth": 1}, None)],
)
def test_the_pass_takes_options_from_arguments_or_metadata(settings, measured):
    target = make_target(5, line(5), "cz")
    circuit = QuantumCircuit(5, 4)
    circuit.x(1)
    circuit.measure(range(4), range(4))
    by_argument = PassManager([CompressParity(target, **settings)]).run(circuit)
    circuit.metadata = {"compshadow": settings}
    assert CompressParity(target)(circuit) == by_argument
    roots = [
        by_argument.find_bit(s.qubits[0]).index for s in by_argument.get_instructions("measure")
    ]
    assert roots == measured if measured else len(roots) == 2
    assert parities(by_argument) == {"c": -1}


def test_a_circuit_without_measurements_is_only_optimised():
    manager = generate_preset_pass_manager(
        2, fake("ManilaV2"), optimization_method="compshadow", seed_transpiler=1
    )
    assert manager.run(ghz(3)) == transpile(ghz(3), fake("ManilaV2"), seed_transpiler=1)


def test_unknown_metadata_is_refused():
    circuit = flipped(2, 0)
    circuit.measure_all()
    circuit.metadata = {"compshadow": {"depth": 1}}
    with pytest.raises(ValueError, match="max_depth"):
        compress(circuit, fake("ManilaV2"))
