"""The paper's compression circuits."""

from numbers import Integral

from qiskit import QuantumCircuit

from .forest import Forest


def mask_qubits(mask: int) -> list[int]:
    """The positions of the set bits of `mask`, lowest first."""
    return [qubit for qubit, bit in enumerate(reversed(f"{mask:b}")) if bit == "1"]


def compression_circuit(num_qubits: int, j: int) -> QuantumCircuit:
    """Build U_j, which leaves on qubit 0 the parity of the qubits in the bit mask `j`.

    Args:
        num_qubits: The length of the line of qubits.
        j: The index of the shadow, from 1 to `2**num_qubits - 1`. Its lowest bit is qubit 0.

    Returns:
        A circuit of at most `2 * (num_qubits - 1)` nearest-neighbour CNOTs.

    Example:
        >>> circuit = compression_circuit(3, 0b101)
        >>> [tuple(circuit.find_bit(q).index for q in gate.qubits) for gate in circuit]
        [(1, 2), (2, 1), (1, 0)]
    """
    if not isinstance(num_qubits, Integral) or num_qubits < 1:
        raise ValueError(f"num_qubits is {num_qubits!r}; give a whole number of at least 1.")
    if not isinstance(j, Integral) or not 0 < int(j) < 1 << int(num_qubits):
        raise ValueError(f"j is {j!r}; give a whole number from 1 to 2**{num_qubits} - 1.")
    line = {qubit: qubit - 1 if qubit else None for qubit in range(num_qubits)}
    circuit = QuantumCircuit(int(num_qubits), name=f"U_{j}")
    for control, target in Forest.from_parents(line, mask_qubits(int(j))).cnots:
        circuit.cx(control, target)
    return circuit
