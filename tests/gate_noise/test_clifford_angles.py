"""Rounding a circuit to Clifford angles, against state vectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Clifford, Pauli, Statevector

from qiskit_compshadow.gate_noise.clifford_angles import MovableAngles, NoCliffordFormError
from qiskit_compshadow.gate_noise.clifford_paths import clifford_paths, rounding_for_term
from qiskit_compshadow.gate_noise.nearest_clifford import nearest_roundings
from tests.helpers import circuit_of

NO_BINDINGS = np.empty((1, 0))


def letters_of(labels):
    return np.array([["IXZY".index(letter) for letter in label[::-1]] for label in labels], "u1").T


def value_of(circuit, label):
    return Statevector(circuit).expectation_value(Pauli(label)).real


def random_native_circuit(rng, reach):
    """Three qubits, with each angle within `reach` of a quarter turn before it is transpiled."""
    circuit = QuantumCircuit(3)
    for _ in range(5):
        pair = rng.choice(3, 2, replace=False).tolist()
        for qubit in pair:
            angles = rng.integers(4, size=3) * np.pi / 2 + rng.uniform(-reach, reach, 3)
            circuit.u(*angles, qubit)
        circuit.cx(*pair)
    return transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=1)


def nearest(circuit):
    movable = MovableAngles(circuit)
    angles = movable.at(NO_BINDINGS)
    return movable, angles, nearest_roundings(movable, angles)[0]


@given(st.integers(0, 2**32), st.lists(st.text("IXYZ", min_size=3, max_size=3), min_size=1))
def test_a_rounding_is_clifford_has_the_same_gates_and_has_the_values_that_are_computed(
    seed, labels
):
    circuit = random_native_circuit(np.random.default_rng(seed), reach=np.pi)
    movable, angles, rounding = nearest(circuit)
    rounded = movable.rounded(rounding)
    Clifford(rounded)  # It raises for any other circuit.
    assert [(s.name, s.qubits) for s in rounded.data] == [(s.name, s.qubits) for s in circuit.data]
    paths = clifford_paths(movable, rounding, angles, letters_of(labels))
    np.testing.assert_allclose(paths.values, [value_of(rounded, x) for x in labels], atol=1e-9)
    assert np.abs(paths.amplitudes).max() <= 1 + 1e-9


@given(st.integers(0, 2**32))
def test_a_nearly_clifford_circuit_is_rounded_to_a_nearby_state(seed):
    """Its Euler angles may each be far from a quarter turn."""
    circuit = random_native_circuit(np.random.default_rng(seed), reach=0.03)
    movable, _, rounding = nearest(circuit)
    assert abs(Statevector(circuit).inner(Statevector(movable.rounded(rounding)))) > 0.95


def test_the_amplitude_of_a_path_is_the_product_of_its_cosines():
    circuit = circuit_of(2, ("rx", 0.3, 0), ("cz", 0, 1), ("rx", 0.5, 0), ("ry", 0.2, 1))
    movable, angles, rounding = nearest(circuit)
    paths = clifford_paths(movable, rounding, angles, letters_of(["IZ", "ZI"]))
    np.testing.assert_allclose(paths.amplitudes, [[np.cos(0.3) * np.cos(0.5), np.cos(0.2)]])


def test_a_term_that_plain_rounding_leaves_at_zero_gets_a_rounding_of_its_own():
    circuit = circuit_of(2, ("ry", 0.2, 0), ("cx", 0, 1), ("rz", 0.1, 1))
    movable, angles, rounding = nearest(circuit)
    assert value_of(movable.rounded(rounding), "XX") == pytest.approx(0)
    own = rounding_for_term(movable, angles[0], letters_of(["XX"])[:, 0])
    assert value_of(movable.rounded(own), "XX") == pytest.approx(1)
    assert rounding_for_term(movable, angles[0], letters_of(["IX"])[:, 0]) is None


@pytest.mark.parametrize("step", [("t", 0), ("ccx", 0, 1, 2), ("measure", 0, 0)])
def test_a_step_that_no_angle_makes_clifford_is_named(step):
    with pytest.raises(NoCliffordFormError, match=step[0]):
        MovableAngles(circuit_of(3, step))
