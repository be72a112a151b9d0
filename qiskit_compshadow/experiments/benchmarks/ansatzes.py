"""The energies of ordinary ansatzes, as a user would hand them to an estimator."""

from itertools import product

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp

from .molecules import molecule


def heisenberg_chain(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """`efficient_su2`, and XX + YY + ZZ on each pair of neighbours."""
    terms = [(2 * letter, [q, q + 1], 1) for q in range(size - 1) for letter in "XYZ"]
    return efficient_su2(size), SparsePauliOp.from_sparse_list(terms, size)


def hydrogen(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """`efficient_su2`, and H2 on eight of its qubits."""
    return efficient_su2(size), molecule("H2").apply_layout(range(8), size)


def hydrogen_uccsd(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """One Trotter step of UCCSD for H2, with all but its lowest `size` spin orbitals left empty."""
    orbitals, whole = size // 2, molecule("H2")
    place = {spin * 4 + k: spin * orbitals + k for spin in (0, 1) for k in range(orbitals)}
    terms = []
    for letters, qubits, weight in whole.to_sparse_list():
        factors = dict(zip(qubits, letters, strict=True))
        if all(letter == "Z" for qubit, letter in factors.items() if qubit not in place):
            kept = [qubit for qubit in qubits if qubit in place]
            terms.append(("".join(factors[q] for q in kept), [place[q] for q in kept], weight))
    up, down = ([_hop(low, low + k, size) for k in range(1, orbitals)] for low in (0, orbitals))
    excitations = [*up, *down, *(a @ b for a, b in product(up, down))]
    circuit = QuantumCircuit(size)
    circuit.x([0, orbitals])
    for angle, move in zip(ParameterVector("t", len(excitations)), excitations, strict=True):
        generator = (1j * (move - move.adjoint())).simplify()
        circuit.append(PauliEvolutionGate(generator, angle), circuit.qubits)
    return circuit, SparsePauliOp.from_sparse_list(terms, size).simplify()


def _hop(source: int, target: int, size: int) -> SparsePauliOp:
    """Moves an electron, in the Jordan-Wigner encoding."""
    empty, fill = (
        SparsePauliOp.from_sparse_list(
            [("Z" * q + "X", range(q + 1), 0.5), ("Z" * q + "Y", range(q + 1), 0.5j * sign)], size
        )
        for q, sign in ((source, 1), (target, -1))
    )
    return fill @ empty
