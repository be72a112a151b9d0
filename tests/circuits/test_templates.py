import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.circuits.templates import TemplateBuilder, layer_angles, layer_rows
from qiskit_compshadow.common.circuits import first_foreign, measured_qubits, walk
from qiskit_compshadow.compression.readout_twirl import outcome_flips
from qiskit_compshadow.inputs.observables import BASES
from qiskit_compshadow.planning.device import Device
from qiskit_compshadow.transpiler.native import turned_qubits
from tests.helpers import Recorder, fake, ghz, line_device, make_target
from tests.strategies import forests


@settings(max_examples=200)
@given(forests(), st.sampled_from(["cx", "cz", "ecr"]), st.integers(0, 1000))
def test_any_forest_under_any_twirl_reads_the_intended_pauli(case, gate, seed):
    size, edges, support, forest = case
    rng = np.random.default_rng(seed)
    target = make_target(size, edges, gate)
    builder = TemplateBuilder(Device(target))
    circuit = builder.build([(None, forest)])[None, forest].circuit
    assert first_foreign(circuit, target) is None
    assert measured_qubits(circuit) == list(forest.roots)

    bases = rng.integers(1, 4, len(forest.qubits)).tolist()
    paulis = rng.integers(4, size=(1, len(forest.qubits)), dtype=np.uint8)
    [angles] = layer_angles(
        layer_rows(forest, bases, turned_qubits(forest, builder.device)), paulis
    )
    gates = QuantumCircuit(size)
    for step, qubits in walk(circuit.assign_parameters(angles)):
        if step.name not in ("measure", "delay"):
            gates.append(step.operation, qubits)

    def pauli(letters):
        return Pauli("".join(letters.get(q, "I") for q in reversed(range(size))))

    assert list(forest.support) == support
    for tree, flip in zip(forest.trees, outcome_flips(forest, paulis)[0], strict=True):
        wanted = pauli({q: BASES[bases[forest.qubits.index(q)]] for q in tree.support})
        assert pauli({tree.root: "Z"}).evolve(gates) == (-wanted if flip else wanted)


def sent(name, **options):
    recorder, backend = Recorder(), fake(name)
    estimator = CompShadowEstimator(backend, {"strategy": "single", **options}, sampler=recorder)
    estimator.run([(ghz(6), "XXXYYX")], precision=0.1).result()
    [[(calibration, *_), (data, *_)]] = recorder.jobs
    return backend, calibration, data


def by_wire(circuit):
    wires = {}
    for step in circuit.data:
        for qubit in step.qubits:
            wires.setdefault(circuit.find_bit(qubit).index, []).append((step.name, step.params))
    return wires


@pytest.mark.parametrize("name", ["Torino", "Sherbrooke"])
def test_the_calibration_is_the_tail_of_the_data_circuit(name):
    _, calibration, data = sent(name)
    whole = by_wire(data)
    for qubit, tail in by_wire(calibration).items():
        assert tail[0][0] == "barrier"
        assert whole[qubit][-len(tail) :] == tail


@pytest.mark.parametrize("name", ["Torino", "Sherbrooke"])
@pytest.mark.parametrize("method", ["alap", "asap"])
def test_the_tail_leaves_a_scheduler_nothing_to_move(name, method):
    backend, tail, _ = sent(name)
    delays = [step.params[0] for step in tail.data if step.name == "delay"]
    assert delays
    assert all(delay % backend.target.pulse_alignment == 0 for delay in delays)
    layout = list(range(tail.num_qubits))
    timed = transpile(
        tail, backend, optimization_level=0, initial_layout=layout, scheduling_method=method
    )

    def waits(steps):
        last = max(i for i, (name, _) in enumerate(steps) if name == "barrier")
        return sum(params[0] for name, params in steps[:last] if name == "delay")

    scheduled = by_wire(timed)
    assert all(waits(scheduled[q]) == waits(steps) for q, steps in by_wire(tail).items())


@pytest.mark.parametrize(
    ("design", "shots"), [("balanced", 4096), ("random", 4096), ("balanced", 32)]
)
def test_each_qubit_is_twirled_by_all_four_paulis(design, shots):
    """With X alone, coherent errors in the tail would not average out."""
    twirling = {"design": design, "num_randomizations": 64 if design == "random" else "auto"}
    options = {"seed": 1, "strategy": "single", "default_shots": shots, "twirling": twirling}
    circuit = ghz(3)
    circuit.rz(Parameter("angle"), 0)
    job = CompShadowEstimator(line_device(3), options).run([(circuit, "ZZZ", np.zeros((60, 1)))])
    job.result()
    for twirled in job._record.circuits:
        assert all(set(column) == {0, 1, 2, 3} for column in twirled.paulis.T)
