"""Hamiltonians of small molecules, from PySCF's integrals.

With E_pq the operator that moves an electron of either spin from orbital q to orbital p, the energy
is a sum of E_pq and of products of two of them. Each E_pq is written in Paulis by the Jordan-Wigner
encoding, with the spin-up orbitals on the first half of the qubits, and Qiskit multiplies them out.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from ...common.arrays import Floats

MOLECULES = {
    "H2": ("H 0 0 0; H 0 0 0.7414", "6-31g"),
    "LiH": ("Li 0 0 0; H 0 0 1.5949", "sto-3g"),
    "BeH2": ("Be 0 0 0; H 0 0 1.3264; H 0 0 -1.3264", "sto-3g"),
    "H2O": ("O 0 0 0; H 0 0.7572 0.5865; H 0 -0.7572 0.5865", "sto-3g"),
    "N2": ("N 0 0 0; N 0 0 1.0977", "sto-3g"),
}
"""The atoms of each, in angstroms and near equilibrium, and its basis set."""

LARGER_MOLECULES = {
    "H2O 6-31G": (MOLECULES["H2O"][0], "6-31g"),
    "N2 6-31G": (MOLECULES["N2"][0], "6-31g"),
}
"""The atoms and the basis of molecules that are too large for an exact ground state."""

SMALL_MOLECULES = {
    "H2 STO-3G": ("H 0 0 0; H 0 0 0.7414", "sto-3g"),
    "H2 stretched": ("H 0 0 0; H 0 0 1.5", "sto-3g"),
    "H3": ("H 0 0 0; H 0 0 0.93; H 0 0 1.86", "sto-3g"),
}
"""The atoms and the basis of molecules whose whole UCCSD circuit is short enough for today's
devices."""

_DECIMALS = 8
"""Coefficients are rounded to this, well above what differs between runs of the solver."""


def molecule(name: str) -> SparsePauliOp:
    """The Hamiltonian in hartree, with the repulsion of the nuclei in its identity term."""
    return _hamiltonian(name).copy()


def hartree_fock(name: str) -> Any:
    """Solve a molecule by restricted Hartree-Fock, and return PySCF's mean-field object.

    The Hamiltonian is written in its orbitals, whose signs are fixed so that every run agrees.

    Raises:
        ValueError: If `name` is in none of this module's tables of molecules.
        ImportError: If PySCF is not installed.
    """
    known_molecules = MOLECULES | LARGER_MOLECULES | SMALL_MOLECULES
    if name not in known_molecules:
        raise ValueError(
            f"There is no molecule {name!r}. Choose from: {', '.join(known_molecules)}."
        )
    try:
        from pyscf import gto, scf
    except ImportError as error:
        raise ImportError(
            'Molecules need PySCF: pip install "qiskit-compshadow[benchmark]"'
        ) from error
    atoms, basis = known_molecules[name]
    # Symmetry fixes the mixing of degenerate orbitals, which would otherwise be arbitrary.
    field = scf.RHF(gto.M(atom=atoms, basis=basis, spin=None, symmetry=True, verbose=0))
    field.run(conv_tol=1e-13, conv_tol_grad=1e-10, chkfile=None)
    field.mo_coeff[:] = _signed(np.array(field.mo_coeff))
    return field


def hartree_fock_circuit(name: str) -> QuantumCircuit:
    """The circuit that fills the lowest orbitals with electrons of both spins."""
    occupied = hartree_fock(name).mo_occ > 0
    circuit = QuantumCircuit(2 * len(occupied))
    circuit.x(np.flatnonzero(np.tile(occupied, 2)).tolist())
    return circuit


def ground_state(name: str) -> Statevector:
    """A closed-shell molecule's ground state on the qubits, by PySCF's full CI.

    Full configuration interaction keeps only states with the right electrons, so it reaches larger
    molecules than diagonalizing the Hamiltonian on qubits does.
    """
    from pyscf import fci

    field = hartree_fock(name)
    _, amplitudes = fci.FCI(field).kernel(tol=1e-12)
    size = len(field.mo_occ)
    # A string is the occupations of one spin, as an integer. PySCF's amplitudes are indexed
    # [up, down], and the state is indexed [down, up], as spin up has the lower qubits.
    strings = fci.cistring.make_strings(range(size), field.mol.nelectron // 2)
    state = np.zeros((2**size, 2**size))
    state[np.ix_(strings, strings)] = np.transpose(amplitudes)
    return Statevector(state.ravel())


def active_space(name: str, orbitals: range) -> SparsePauliOp:
    """A molecule's Hamiltonian in `orbitals`, with those below them full and those above empty.

    The qubits of the other orbitals are frozen. A term with X or Y on one of them averages to 0 and
    is dropped. A Z on one becomes -1 if the orbital is full, and +1 if it is empty.

    Returns:
        An operator on `2 * len(orbitals)` qubits, with spin up on the first half.
    """
    full_hamiltonian = molecule(name)
    terms = []
    size = full_hamiltonian.num_qubits // 2
    new_index = {qubit: i for i, qubit in enumerate([*orbitals, *(size + k for k in orbitals)])}
    for letters, qubits, weight in full_hamiltonian.to_sparse_list():
        factors = dict(zip(qubits, letters, strict=True))
        frozen_qubits = [qubit for qubit in qubits if qubit not in new_index]
        # Popping the frozen qubits leaves only the active ones in `factors`.
        if all(factors.pop(qubit) == "Z" for qubit in frozen_qubits):
            sign = (-1) ** sum(qubit % size < orbitals.start for qubit in frozen_qubits)
            terms.append(
                ("".join(factors.values()), [new_index[q] for q in factors], sign * weight)
            )
    return SparsePauliOp.from_sparse_list(terms, len(new_index)).simplify()


@cache
def _hamiltonian(name: str) -> SparsePauliOp:
    """The molecule's Hamiltonian on qubits, from its one- and two-electron integrals.

        H = E_nuclei + sum_pq k_pq E_pq + 1/2 sum_pqrs (pq|rs) E_pq E_rs
        k_pq = h_pq - 1/2 sum_r (pr|rq)

    Here h and (pq|rs) are the integrals in the Hartree-Fock orbitals, in chemists' notation, and
    E_pq moves an electron from orbital q to p. The integrals are symmetric in p and q, so the sums
    run over p <= q with `_hop`.
    """
    field = hartree_fock(name)
    orbitals = np.array(field.mo_coeff)
    one_body = orbitals.T @ field.get_hcore() @ orbitals
    two_body = np.einsum(
        "abcd,ap,bq,cr,ds->pqrs", field.mol.intor("int2e"), *[orbitals] * 4, optimize=True
    )
    one_body -= np.einsum("prrq->pq", two_body) / 2  # h becomes k.
    size = len(one_body)
    pairs = list(combinations_with_replacement(range(size), 2))
    hops = [_hop(p, q, size) for p, q in pairs]
    parts = [SparsePauliOp("I" * 2 * size, field.energy_nuc())]
    for pair, hop in zip(pairs, hops, strict=True):
        partners = [
            two_body[pair][other_pair] / 2 * other_hop
            for other_pair, other_hop in zip(pairs, hops, strict=True)
        ]
        parts += [one_body[pair] * hop, hop @ SparsePauliOp.sum(partners)]
    hamiltonian = SparsePauliOp.sum(parts).simplify(atol=0, rtol=0)
    weights = hamiltonian.coeffs.real.round(_DECIMALS)
    return SparsePauliOp(hamiltonian.paulis[weights != 0], weights[weights != 0]).sort()


def _signed(orbitals: Floats) -> Floats:
    """Fix each orbital's arbitrary sign: its first sizeable entry is positive."""
    first = (np.abs(orbitals) > 1e-3).argmax(axis=0)
    return orbitals * np.sign(orbitals[first, np.arange(orbitals.shape[1])])


def _hop(p: int, q: int, size: int) -> SparsePauliOp:
    """E_pq + E_qp for p < q, and E_pp for p = q, in Paulis on the qubits of `size` orbitals.

    For each spin, the Jordan-Wigner encoding gives (X Z...Z X + Y Z...Z Y) / 2 from qubit p to q,
    and (I - Z) / 2 for the number operator.
    """
    terms: list[tuple[str, Any, float]] = []
    for spin_offset in (0, size):
        if p == q:
            terms += [("", [], 0.5), ("Z", [spin_offset + p], -0.5)]
        else:
            z_string = "Z" * (q - p - 1)
            qubits = range(spin_offset + p, spin_offset + q + 1)
            terms += [(end + z_string + end, qubits, 0.5) for end in "XY"]
    return SparsePauliOp.from_sparse_list(terms, 2 * size)
