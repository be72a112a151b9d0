"""A user's own gate does what its definition says, whatever its name."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate, Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_compshadow import symmetry_shift
from tests.helpers import (
    PEC,
    assert_agrees,
    circuit_of,
    estimate,
    fake,
    line_device,
    make_estimator,
)


def rotation(name, angle=0.8):
    circuit = QuantumCircuit(1, name=name)
    circuit.ry(angle, 0)
    return circuit


def holding(operation):
    return circuit_of(operation.num_qubits, ("append", operation, range(operation.num_qubits)))


class OwnX(Gate):
    def __init__(self):
        super().__init__("x", 1, [])

    def _define(self):
        self.definition = rotation("definition")


@pytest.mark.parametrize("backend", [AerSimulator(), line_device(2)], ids=["Aer", "device"])
@pytest.mark.parametrize(
    "operation",
    [
        *(rotation(name).to_gate() for name in ("x", "h", "rz", "unitary")),
        *(
            rotation(name).to_instruction()
            for name in ("x", "reset", "measure", "barrier", "delay")
        ),
        holding(rotation("sx").to_gate()).to_gate(),
        OwnX(),
    ],
    ids=lambda operation: operation.name.partition("-")[0],
)
def test_a_sub_circuit_with_the_name_of_a_standard_instruction(backend, operation):
    assert_agrees(estimate(backend, holding(operation), "Z").data, np.cos(0.8), most=0.04)


def test_a_swept_one_under_pec():
    circuit = holding(rotation("rz", Parameter("angle")).to_gate())
    result = estimate(AerSimulator(), circuit, "Z", [0.8], resilience=PEC)
    assert_agrees(result.data, np.cos(0.8), most=0.04)


def test_a_standard_gate_that_was_read_as_a_custom_one_is_still_native():
    text = """OPENQASM 2.0; gate sx a { U(pi/2, -pi/2, pi/2) a; } qreg q[5]; sx q[0];"""
    plan = make_estimator(fake("ManilaV2"), strategy="direct").plan([(qasm2.loads(text), "IIIIY")])
    assert plan.circuits[0].support == (0,)


def test_the_shift_sees_through_the_name_too():
    hopping = SparsePauliOp(["IZ", "ZI", "XX", "YY"], [1.0, 0.6, 0.2, 0.2])
    with pytest.raises(ValueError, match="does not conserve"):
        symmetry_shift(hopping, circuit_of(2, ("append", rotation("x").to_gate(), [0])))


@pytest.mark.parametrize("nested", [False, True])
def test_an_empty_gate_does_nothing_whatever_its_name(nested):
    gate = QuantumCircuit(1, name="x").to_gate()
    if nested:
        outer = holding(gate)
        outer.name = "h"
        gate = outer.to_gate()
    assert_agrees(estimate(AerSimulator(), holding(gate), "Z").data, 1)
