"""The symmetry shift keeps the energy of every state of its ansatz, and refuses any other."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate, efficient_su2
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector

from qiskit_compshadow import CompShadowWarning, symmetry_shift
from qiskit_compshadow.experiments.benchmarks.ansatzes import hydrogen_givens, hydrogen_uccsd
from qiskit_compshadow.experiments.benchmarks.lattices import hubbard, ising
from qiskit_compshadow.experiments.benchmarks.molecules import (
    active_space,
    ground_state,
    hartree_fock_circuit,
    molecule,
)
from qiskit_compshadow.symmetry import conserving
from tests.helpers import circuit_of, fake, flipped, make_estimator

pytest.importorskip("pyscf")


def energies(ansatz, hamiltonians, rng):
    bound = ansatz.assign_parameters(rng.uniform(-3, 3, ansatz.num_parameters))
    state = Statevector(transpile(bound, basis_gates=["u", "cx"], optimization_level=0))
    return [state.expectation_value(hamiltonian).real for hamiltonian in hamiltonians]


def depolarised_error(hamiltonian, state, chance=0.03):
    values = np.array([state.expectation_value(pauli).real for pauli in hamiltonian.paulis])
    weights = (hamiltonian.paulis.x | hamiltonian.paulis.z).sum(axis=1)
    return abs(hamiltonian.coeffs.real @ (values * ((1 - chance) ** weights - 1)))


@pytest.mark.parametrize(
    ("make", "size"), [(hydrogen_uccsd, 4), (hydrogen_uccsd, 6), (hydrogen_givens, 2)]
)
@pytest.mark.parametrize("simulated", [False, True])
def test_the_energy_is_the_same_at_any_parameters(make, size, simulated, rng, monkeypatch):
    if simulated:
        monkeypatch.setattr(conserving, "_LONGEST_SUM", 0)
    ansatz, hamiltonian = make(size)
    shifted = symmetry_shift(hamiltonian, ansatz)
    assert shifted.paulis == hamiltonian.paulis
    assert np.abs(shifted.coeffs - hamiltonian.coeffs).max() > 0.1
    plain, moved = energies(ansatz, [hamiltonian, shifted], rng)
    assert moved == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("name", ["H2", "LiH"])
def test_it_cuts_the_error_of_noise_eightfold(name):
    hamiltonian, state = molecule(name), ground_state(name)
    shifted = symmetry_shift(hamiltonian, hartree_fock_circuit(name))
    assert 8 * depolarised_error(shifted, state) < depolarised_error(hamiltonian, state)


def test_and_so_it_does_for_a_transpiled_ansatz_on_a_fake_device(rng):
    (ansatz, hamiltonian), backend = hydrogen_givens(4), fake("Torino")
    bound = ansatz.assign_parameters(rng.normal(0, 0.1, ansatz.num_parameters))
    circuit = transpile(bound, backend, seed_transpiler=1)
    both = [
        h.apply_layout(circuit.layout) for h in (hamiltonian, symmetry_shift(hamiltonian, ansatz))
    ]
    estimator = make_estimator(backend, total_shots=10**6, strategy="direct")
    values = estimator.run([(circuit, both)]).result()[0].data.evs
    plain, shifted = np.abs(values - Statevector(bound).expectation_value(hamiltonian).real)
    assert 8 * shifted < plain


def test_a_bitstring_is_in_qiskits_order_and_vouches_only_for_the_electrons(rng):
    """Single excitations break the point group's parities, which also commute with it."""
    ansatz, hamiltonian = hydrogen_uccsd(4)
    shifted = symmetry_shift(hamiltonian, "0101")
    assert shifted.equiv(symmetry_shift(hamiltonian, ansatz))
    assert not shifted.equiv(symmetry_shift(hamiltonian, "1010"))
    plain, moved = energies(ansatz, [hamiltonian, shifted], rng)
    assert moved == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("tapered", [False, True])
def test_the_parity_encoding(tapered):
    hamiltonian, encode = molecule("H2"), QuantumCircuit(8)
    encode.cx(range(7), range(1, 8))
    paulis = hamiltonian.paulis.evolve(Clifford(encode), frame="s")
    encoded, reference = SparsePauliOp(paulis, hamiltonian.coeffs), "00001111"
    state = ground_state("H2").evolve(encode)
    if tapered:  # Qubit 3 is always 1, and qubit 7 always 0.
        terms = [(p[1:4] + p[5:], w * (-1) ** (p[4] == "Z")) for p, w in encoded.to_list()]
        encoded, reference = SparsePauliOp.from_list(terms).simplify(), "000111"
        state = Statevector(state.data.reshape(2, 8, 2, 8)[0, :, 1].ravel())
    shifted = symmetry_shift(encoded, reference)
    assert state.expectation_value(shifted) == pytest.approx(state.expectation_value(encoded))
    assert depolarised_error(shifted, state) < depolarised_error(encoded, state)


def test_a_transpiled_ansatz_needs_its_layout():
    ansatz, hamiltonian = hydrogen_uccsd(4)
    circuit = transpile(ansatz.measure_all(inplace=False), fake("Torino"), seed_transpiler=1)
    with pytest.raises(ValueError, match="apply_layout"):
        symmetry_shift(hamiltonian, circuit)
    shifted = symmetry_shift(hamiltonian.apply_layout(circuit.layout), circuit)
    assert shifted.equiv(symmetry_shift(hamiltonian, ansatz).apply_layout(circuit.layout))


def test_a_wide_ansatz_is_checked_gate_by_gate():
    ansatz = flipped(60, *range(0, 60, 2))
    for qubit in [*range(29), *range(30, 59)] * 2:
        ansatz.append(XXPlusYYGate(Parameter(f"t{len(ansatz)}")), [qubit, qubit + 1])
    hamiltonian = hubbard(30) + SparsePauliOp.from_sparse_list(
        [("Z", [q], 1) for q in range(60)], 60
    )
    assert symmetry_shift(hamiltonian, ansatz).equiv(symmetry_shift(hamiltonian, "01" * 30))
    ansatz.ry(0.01, 7)
    ansatz.ry(0.01, 40)
    with pytest.raises(ValueError, match="does not conserve"):
        symmetry_shift(hamiltonian, ansatz)


def test_an_ansatz_that_conserves_only_at_zero_is_refused():
    ansatz = flipped(4, 0, 2).compose(efficient_su2(4, entanglement=[]))
    with pytest.raises(ValueError, match=r"does not conserve.*below the true ground"):
        symmetry_shift(active_space("H2", range(2)), ansatz)


def test_a_hamiltonian_with_no_symmetry_comes_back_unchanged():
    for hamiltonian in (ising(4), SparsePauliOp(["ZZII", "IIIZ"]), SparsePauliOp("XXXX")):
        with pytest.warns(CompShadowWarning, match="comes back unchanged"):
            assert symmetry_shift(hamiltonian, "0000") == hamiltonian


HOPPING = SparsePauliOp(["IZ", "ZI", "XX", "YY"], [1, 0.5, 0.2, 0.2])


@pytest.mark.parametrize(
    ("hamiltonian", "state", "message"),
    [
        (HOPPING, "011", "each of the Hamiltonian's 2 qubits"),
        (HOPPING, "0+", "a 0 or a 1"),
        (HOPPING, [0, 1], "as a bitstring"),
        (HOPPING, circuit_of(2, ("x", 0), ("reset", 0)), "has a reset"),
        ("ZZ", "01", "Give a SparsePauliOp"),
        (1j * HOPPING, "01", "not Hermitian"),
        (SparsePauliOp("ZZ", np.array([Parameter("a")])), "01", "Assign them"),
    ],
)
def test_bad_input_says_what_to_give(hamiltonian, state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        symmetry_shift(hamiltonian, state)


def test_a_diagonal_hamiltonian_is_not_told_that_nothing_commutes_with_it():
    ising = SparsePauliOp(["ZZ", "IZ"], [1.0, 0.5])
    with pytest.warns(CompShadowWarning, match="is diagonal, so every Z string commutes"):
        assert symmetry_shift(ising, "01") == ising
