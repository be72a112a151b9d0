"""The energies of ordinary ansatzes, as a user would hand them to an estimator."""

from functools import reduce
from itertools import combinations, product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.optimize import minimize
from scipy.sparse.linalg import expm_multiply

from ...common.arrays import Floats
from .molecules import active_space, hartree_fock, hartree_fock_circuit, molecule


def heisenberg_chain(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """`efficient_su2`, and XX + YY + ZZ on each pair of neighbours."""
    terms = [(2 * letter, [q, q + 1], 1) for q in range(size - 1) for letter in "XYZ"]
    return efficient_su2(size), SparsePauliOp.from_sparse_list(terms, size)


def hydrogen(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """`efficient_su2`, and H2 on eight of its qubits."""
    return efficient_su2(size), molecule("H2").apply_layout(range(8), size)


def hydrogen_uccsd(size: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """One Trotter step of UCCSD for H2, with all but its lowest `size` spin orbitals left empty."""
    orbitals = size // 2
    up, down = ([_hop(low, low + k, size) for k in range(1, orbitals)] for low in (0, orbitals))
    excitations = [*up, *down, *(a @ b for a, b in product(up, down))]
    circuit = QuantumCircuit(size)
    circuit.x([0, orbitals])
    for angle, move in zip(ParameterVector("t", len(excitations)), excitations, strict=True):
        generator = (1j * (move - move.adjoint())).simplify()
        circuit.append(PauliEvolutionGate(generator, angle), circuit.qubits)
    return circuit, active_space("H2", range(orbitals))


def uccsd_at_optimum(name: str) -> tuple[QuantumCircuit, SparsePauliOp]:
    """One Trotter step of UCCSD, at the angles of least energy. LiH keeps only two orbitals."""
    frozen = 1 if name == "LiH" else 0
    occupations = hartree_fock(name).mo_occ[frozen:]
    orbitals = 2 if name == "LiH" else len(occupations)
    size = 2 * orbitals
    up = np.flatnonzero(occupations > 0)
    down = orbitals + np.flatnonzero(occupations > 1)
    filled = [*up.tolist(), *down.tolist()]
    empty = [qubit for qubit in range(size) if qubit not in filled]
    excitations = []
    for count in (1, 2):
        for sources, targets in product(combinations(filled, count), combinations(empty, count)):
            if [q // orbitals for q in sources] == [q // orbitals for q in targets]:  # Same spins.
                hops = (_hop(*move, size) for move in zip(sources, targets, strict=True))
                excitations.append(reduce(SparsePauliOp.dot, hops))
    hamiltonian = active_space(name, range(frozen, frozen + orbitals))
    return _at_optimum(filled, excitations, hamiltonian), hamiltonian


def hydrogen_double_excitation() -> tuple[QuantumCircuit, SparsePauliOp]:
    """H2 on eight qubits, with just its main double excitation, at the angle of least energy."""
    hamiltonian = molecule("H2")
    return _at_optimum([0, 4], [_hop(0, 1, 8) @ _hop(4, 5, 8)], hamiltonian), hamiltonian


def _at_optimum(
    filled: list[int], excitations: list[SparsePauliOp], hamiltonian: SparsePauliOp
) -> QuantumCircuit:
    """The circuit that applies each excitation in turn to the state with `filled` orbitals."""
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.x(filled)
    generators = [(1j * (move - move.adjoint())).simplify() for move in excitations]
    matrices = [generator.to_matrix(sparse=True) for generator in generators]
    reference = Statevector(circuit).data

    def energy(angles: Floats) -> float:
        state = reference
        for angle, matrix in zip(angles, matrices, strict=True):
            state = expm_multiply(-1j * angle * matrix, state)
        return Statevector(state).expectation_value(hamiltonian).real

    best = minimize(energy, np.zeros(len(generators))).x.round(4)  # The same on every machine.
    for angle, generator in zip(best.tolist(), generators, strict=True):
        circuit.append(PauliEvolutionGate(generator, angle), circuit.qubits)
    return circuit


def hydrogen_givens(layers: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """H2 on eight qubits, and layers of Givens rotations between all neighbours."""
    circuit = hartree_fock_circuit("H2")
    angles = iter(ParameterVector("t", 7 * layers))
    for qubit in [*range(0, 7, 2), *range(1, 7, 2)] * layers:
        circuit.append(XXPlusYYGate(next(angles), np.pi / 2), [qubit, qubit + 1])
    return circuit, molecule("H2")


def lithium_hydride_lucj(of_cluster: bool) -> tuple[QuantumCircuit, SparsePauliOp]:
    """LiH with a frozen core, and one layer of ffsim's LUCJ.

    Its angles are those of coupled cluster, or else small random ones.
    """
    import ffsim
    from pyscf import cc

    orbitals = 5
    kind = ffsim.UCJOpSpinBalanced
    shape = {
        "n_reps": 1,
        "interaction_pairs": ([(p, p + 1) for p in range(orbitals - 1)], [(0, 0)]),
    }
    if of_cluster:
        cluster = cc.CCSD(hartree_fock("LiH"), frozen=1).run()
        lucj = kind.from_t_amplitudes(cluster.t2, t1=cluster.t1, **shape)
    else:
        angles = np.random.default_rng(0).normal(0, 0.05, kind.n_params(orbitals, **shape))
        lucj = kind.from_parameters(angles, norb=orbitals, **shape)
    circuit = QuantumCircuit(2 * orbitals)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(orbitals, (1, 1)), circuit.qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(lucj), circuit.qubits)
    return ffsim.qiskit.PRE_INIT.run(circuit), active_space("LiH", range(1, 1 + orbitals))


def _hop(source: int, target: int, size: int) -> SparsePauliOp:
    """Moves an electron, in the Jordan-Wigner encoding."""
    empty, fill = (
        SparsePauliOp.from_sparse_list(
            [("Z" * q + "X", range(q + 1), 0.5), ("Z" * q + "Y", range(q + 1), 0.5j * sign)], size
        )
        for q, sign in ((source, 1), (target, -1))
    )
    return fill @ empty
