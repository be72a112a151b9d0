"""Ordinary ansatzes with their Hamiltonians, as a user would hand them to an estimator.

Each public function returns (circuit, Hamiltonian). Molecules are in the Jordan-Wigner encoding,
with the spin-up orbitals on the first half of the qubits.
"""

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
    """One Trotter step of UCCSD for H2, and its Hamiltonian in the lowest `size` spin orbitals.

    The circuit starts from the Hartree-Fock state. It applies exp(t (T - T^dagger)), with a free
    parameter t, for each single and double excitation T that keeps the spins.
    """
    orbitals = size // 2
    up_singles, down_singles = (
        [_hop(low, low + k, size) for k in range(1, orbitals)] for low in (0, orbitals)
    )
    excitations = [
        *up_singles,
        *down_singles,
        *(a @ b for a, b in product(up_singles, down_singles)),
    ]
    circuit = QuantumCircuit(size)
    circuit.x([0, orbitals])
    for angle, excitation in zip(ParameterVector("t", len(excitations)), excitations, strict=True):
        generator = (1j * (excitation - excitation.adjoint())).simplify()
        circuit.append(PauliEvolutionGate(generator, angle), circuit.qubits)
    return circuit, active_space("H2", range(orbitals))


def uccsd_at_optimum(name: str) -> tuple[QuantumCircuit, SparsePauliOp]:
    """One Trotter step of UCCSD at the angles of least energy, and the molecule's Hamiltonian.

    The excitations are all singles and doubles from the Hartree-Fock state that keep the spins. LiH
    has its lowest orbital frozen and keeps only the next two. Other molecules keep them all.
    """
    num_frozen = 1 if name == "LiH" else 0
    occupations = hartree_fock(name).mo_occ[num_frozen:]
    orbitals = 2 if name == "LiH" else len(occupations)
    size = 2 * orbitals
    up_qubits = np.flatnonzero(occupations > 0)
    down_qubits = orbitals + np.flatnonzero(occupations > 1)
    filled_qubits = [*up_qubits.tolist(), *down_qubits.tolist()]
    empty_qubits = [qubit for qubit in range(size) if qubit not in filled_qubits]
    excitations = []
    for count in (1, 2):
        for sources, targets in product(
            combinations(filled_qubits, count), combinations(empty_qubits, count)
        ):
            # q // orbitals is the spin of qubit q, which an excitation must keep.
            if [q // orbitals for q in sources] == [q // orbitals for q in targets]:
                hops = (_hop(*move, size) for move in zip(sources, targets, strict=True))
                excitations.append(reduce(SparsePauliOp.dot, hops))
    hamiltonian = active_space(name, range(num_frozen, num_frozen + orbitals))
    return _at_optimum(filled_qubits, excitations, hamiltonian), hamiltonian


def hydrogen_double_excitation() -> tuple[QuantumCircuit, SparsePauliOp]:
    """H2 on eight qubits, with just its main double excitation, at the angle of least energy."""
    hamiltonian = molecule("H2")
    return _at_optimum([0, 4], [_hop(0, 1, 8) @ _hop(4, 5, 8)], hamiltonian), hamiltonian


def _at_optimum(
    filled: list[int], excitations: list[SparsePauliOp], hamiltonian: SparsePauliOp
) -> QuantumCircuit:
    """The circuit that applies exp(t (T - T^dagger)) for each excitation T, at the best angles t.

    The angles are found by a local search from zero, on exact state vectors.

    Args:
        filled: The qubits that start in |1>.
        excitations: The operators T, in the order that they are applied.
        hamiltonian: The energy to minimize.
    """
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.x(filled)
    generators = [
        (1j * (excitation - excitation.adjoint())).simplify() for excitation in excitations
    ]
    matrices = [generator.to_matrix(sparse=True) for generator in generators]
    reference = Statevector(circuit).data

    def energy(angles: Floats) -> float:
        state = reference
        for angle, matrix in zip(angles, matrices, strict=True):
            state = expm_multiply(-1j * angle * matrix, state)
        return Statevector(state).expectation_value(hamiltonian).real

    # Rounding makes the angles the same on every machine.
    best_angles = minimize(energy, np.zeros(len(generators))).x.round(4)
    for angle, generator in zip(best_angles.tolist(), generators, strict=True):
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
    """One layer of ffsim's local unitary cluster Jastrow (LUCJ) for LiH, and the Hamiltonian.

    The lowest orbital is frozen, which leaves two electrons in five orbitals, on ten qubits.

    Args:
        of_cluster: Whether the angles come from the amplitudes of coupled cluster (CCSD). Otherwise
            they are small random ones, from a fixed seed.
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
    """The operator a_target^dagger a_source on `size` qubits, which moves one electron.

    In the Jordan-Wigner encoding, a_q is (X + iY) / 2 on qubit q, times Z on every lower qubit.
    """
    annihilator, creator = (
        SparsePauliOp.from_sparse_list(
            [("Z" * q + "X", range(q + 1), 0.5), ("Z" * q + "Y", range(q + 1), 0.5j * sign)], size
        )
        for q, sign in ((source, 1), (target, -1))
    )
    return creator @ annihilator
