import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, random_statevector
from scipy.linalg import hadamard

from qiskit_compshadow import compression_circuit


@pytest.mark.parametrize("size", range(1, 7))
def test_shadows_are_the_walsh_transform(size):
    state = random_statevector(2**size, seed=size)
    shadows = [
        state.evolve(compression_circuit(size, j)).probabilities([0])[0] for j in range(1, 2**size)
    ]
    walsh = (hadamard(2**size) + 1) / 2
    np.testing.assert_allclose([1, *shadows], walsh @ state.probabilities(), atol=1e-12)


def printed_circuit(size, j):
    circuit = QuantumCircuit(size)
    for i in range(size - 1, 0, -1):
        if j >= 2**i:
            circuit.cx(i - 1, i)
            if (j - 2**i + 1) % 2**i <= 2 ** (i - 1):
                circuit.cx(i, i - 1)
    return circuit


def test_erratum_1_the_printed_exponents_read_other_parities():
    def reads_its_mask(circuit, j):
        wanted = Pauli(f"{j:03b}".replace("0", "I").replace("1", "Z"))
        return Pauli("IIZ").evolve(circuit) == wanted

    assert all(reads_its_mask(compression_circuit(3, j), j) for j in range(1, 8))
    assert not all(reads_its_mask(printed_circuit(3, j), j) for j in range(1, 8))


def test_indices_past_64_bits():
    circuit = compression_circuit(70, 2**69 + 2)
    assert Pauli("I" * 69 + "Z").evolve(circuit) == Pauli("Z" + "I" * 67 + "ZI")
    assert circuit.size() <= 2 * 69


@pytest.mark.parametrize(("size", "j"), [(3, 0), (3, 8), (3, -1), (0, 1), (3, 1.5)])
def test_bad_arguments(size, j):
    with pytest.raises(ValueError, match="whole number"):
        compression_circuit(size, j)
