"""Trotter circuits of small lattices, far from Clifford, with observables that users measure."""

from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp


class Quench(NamedTuple):
    """A circuit of lattice dynamics, with some sums of Pauli terms, and some single terms."""

    circuit: QuantumCircuit
    sums: list[SparsePauliOp]
    terms: list[SparsePauliOp]


def hubbard_quench(steps: int, hop: float = 0.5, repulsion: float = 1.0, size: int = 6) -> Quench:
    """A chain of sites in a Néel state, with spin up on the first half of the `size` qubits.

    `hop` and `repulsion` are the angles of one step. The sums are the double occupancy of the last
    site and of the first, the spin of the second, and the hopping on the first bond.
    """
    sites = size // 2
    circuit = QuantumCircuit(size)
    circuit.x([site + sites * (site % 2) for site in range(sites)])
    for _ in range(steps):
        for qubit in (*range(sites - 1), *range(sites, size - 1)):
            circuit.append(XXPlusYYGate(-hop), [qubit, qubit + 1])
        circuit.cp(-repulsion, range(sites), range(sites, size))
    sums = [
        *(_double_occupancy(size, site) for site in (sites - 1, 0)),
        _sum(size, ("Z", [1], -0.5), ("Z", [sites + 1], 0.5)),
        _sum(size, ("XX", [0, 1], 0.5), ("YY", [0, 1], 0.5)),
    ]
    single = ("Z", [0], 1), ("Z", [sites + 1], 1), ("ZZ", [sites - 1, size - 1], 1)
    return Quench(circuit, sums, [_sum(size, term) for term in single])


def heisenberg_quench(steps: int, angle: float = 0.4, size: int = 6) -> Quench:
    """A Néel state, and steps of XX + YY + ZZ by `angle` on each bond.

    The sums are the staggered magnetisation, and the energy of the middle bond.
    """
    circuit = QuantumCircuit(size)
    circuit.x(range(1, size, 2))
    for _ in range(steps):
        for qubit in (*range(0, size - 1, 2), *range(1, size - 1, 2)):
            circuit.rxx(angle, qubit, qubit + 1)
            circuit.ryy(angle, qubit, qubit + 1)
            circuit.rzz(angle, qubit, qubit + 1)
    middle = [size // 2 - 1, size // 2]
    sums = [
        _sum(size, *(("Z", [qubit], (-1) ** qubit / size) for qubit in range(size))),
        _sum(size, *((2 * letter, middle, 1 / 3) for letter in "XYZ")),
    ]
    terms = [_sum(size, term) for term in (("Z", [0], 1), ("Z", middle[:1], 1), ("ZZ", [0, 1], 1))]
    return Quench(circuit, sums, terms)


def ising_quench(steps: int, kick: float = 0.7, coupling: float = 1.0, size: int = 6) -> Quench:
    """From |0...0>, steps of rx by `kick` on each site and then rzz by `coupling` on each bond.

    The sums are the mean of Z, and the mean of ZZ over the bonds.
    """
    circuit = QuantumCircuit(size)
    bonds = [*range(0, size - 1, 2), *range(1, size - 1, 2)]
    for _ in range(steps):
        circuit.rx(kick, range(size))
        circuit.rzz(-coupling, bonds, [qubit + 1 for qubit in bonds])
    sums = [
        _sum(size, *(("Z", [qubit], 1 / size) for qubit in range(size))),
        _sum(size, *(("ZZ", [qubit, qubit + 1], 1 / len(bonds)) for qubit in bonds)),
    ]
    middle = size // 2
    single = ("Z", [middle], 1), ("X", [middle], 1), ("ZZ", [0, 1], 1)
    return Quench(circuit, sums, [_sum(size, term) for term in single])


def _double_occupancy(size: int, site: int) -> SparsePauliOp:
    up = site
    down = site + size // 2
    return _sum(size, ("", [], 1), ("Z", [up], -1), ("Z", [down], -1), ("ZZ", [up, down], 1)) / 4


def _sum(size: int, *terms: tuple[str, list[int], float]) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list(terms, size)
