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
    """PySCF's solved mean field, whose orbitals the Hamiltonian is written in."""
    known = MOLECULES | LARGER_MOLECULES | SMALL_MOLECULES
    if name not in known:
        raise ValueError(f"There is no molecule {name!r}. Choose from: {', '.join(known)}.")
    try:
        from pyscf import gto, scf
    except ImportError as error:
        raise ImportError(
            'Molecules need PySCF: pip install "qiskit-compshadow[benchmark]"'
        ) from error
    atoms, basis = known[name]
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
    """The ground state by PySCF's full CI, which reaches further than a matrix of qubits."""
    from pyscf import fci

    field = hartree_fock(name)
    _, amplitudes = fci.FCI(field).kernel(tol=1e-12)
    size = len(field.mo_occ)
    strings = fci.cistring.make_strings(range(size), field.mol.nelectron // 2)
    state = np.zeros((2**size, 2**size))
    state[np.ix_(strings, strings)] = np.transpose(amplitudes)
    return Statevector(state.ravel())


def active_space(name: str, orbitals: range) -> SparsePauliOp:
    """The Hamiltonian of these orbitals, with those below them full and those above them empty."""
    whole = molecule(name)
    terms = []
    size = whole.num_qubits // 2
    place = {qubit: i for i, qubit in enumerate([*orbitals, *(size + k for k in orbitals)])}
    for letters, qubits, weight in whole.to_sparse_list():
        factors = dict(zip(qubits, letters, strict=True))
        frozen = [qubit for qubit in qubits if qubit not in place]
        if all(factors.pop(qubit) == "Z" for qubit in frozen):
            sign = (-1) ** sum(qubit % size < orbitals.start for qubit in frozen)
            terms.append(("".join(factors.values()), [place[q] for q in factors], sign * weight))
    return SparsePauliOp.from_sparse_list(terms, len(place)).simplify()


@cache
def _hamiltonian(name: str) -> SparsePauliOp:
    """The molecule's Hamiltonian on qubits, from its one- and two-electron integrals."""
    field = hartree_fock(name)
    orbitals = np.array(field.mo_coeff)
    one = orbitals.T @ field.get_hcore() @ orbitals
    two = np.einsum(
        "abcd,ap,bq,cr,ds->pqrs", field.mol.intor("int2e"), *[orbitals] * 4, optimize=True
    )
    one -= np.einsum("prrq->pq", two) / 2  # What reordering a product of two E leaves behind.
    size = len(one)
    pairs = list(combinations_with_replacement(range(size), 2))
    hops = [_hop(p, q, size) for p, q in pairs]
    parts = [SparsePauliOp("I" * 2 * size, field.energy_nuc())]
    for pair, hop in zip(pairs, hops, strict=True):
        partners = [two[pair][other] / 2 * h for other, h in zip(pairs, hops, strict=True)]
        parts += [one[pair] * hop, hop @ SparsePauliOp.sum(partners)]
    whole = SparsePauliOp.sum(parts).simplify(atol=0, rtol=0)
    weights = whole.coeffs.real.round(_DECIMALS)
    return SparsePauliOp(whole.paulis[weights != 0], weights[weights != 0]).sort()


def _signed(orbitals: Floats) -> Floats:
    """Fix each orbital's arbitrary sign: its first sizeable entry is positive."""
    first = (np.abs(orbitals) > 1e-3).argmax(axis=0)
    return orbitals * np.sign(orbitals[first, np.arange(orbitals.shape[1])])


def _hop(p: int, q: int, size: int) -> SparsePauliOp:
    """E_pq + E_qp for p < q, and E_pp for p = q."""
    terms: list[tuple[str, Any, float]] = []
    for spin in (0, size):
        if p == q:
            terms += [("", [], 0.5), ("Z", [spin + p], -0.5)]
        else:
            between = "Z" * (q - p - 1)
            qubits = range(spin + p, spin + q + 1)
            terms += [(end + between + end, qubits, 0.5) for end in "XY"]
    return SparsePauliOp.from_sparse_list(terms, 2 * size)
