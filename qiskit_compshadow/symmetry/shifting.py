"""Shifts a Hamiltonian by its symmetries.

If every state of an ansatz has the eigenvalue n of N, then H + {N - n, P} has the same value as H
in each of them, whatever P is. A **move** is such a term whose Paulis are all in H already. The
moves are chosen so that no single bit flip of the reference string changes its diagonal energy.
One error then costs little, where it looked like the loss of a core electron.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse import csr_array, hstack, identity
from scipy.sparse.linalg import splu

from ..common.arrays import Floats
from ..exceptions import warn
from .conserving import Ansatz
from .finding import Symmetries, find_symmetries
from .terms import Terms

_RIDGE = 1e-3
"""The weight of the squared coefficients, beside that of the flips. It settles the other moves."""

_CONSERVED = 1e-11
"""The most variance of a conserved symmetry, for each of its strings. Rounding leaves less."""

_DEPENDENT = 1e-9
"""A ridge on the moves themselves, as some may be sums of others."""


def symmetry_shift(hamiltonian: SparsePauliOp, state: QuantumCircuit | str) -> SparsePauliOp:
    """A Hamiltonian with the same energy in each state of an ansatz, which noise harms less.

    It adds multiples of N - n, where N is a symmetry such as the electrons of one spin, and n is
    its value in the ansatz. The symmetries are found from the terms, in any encoding. The result
    takes fewer shots, and keeps far less of the error from gate noise.

    Use it only with that ansatz: other states can lie far below the ground energy. A noisy value
    can lie a little below it too.

    Args:
        hamiltonian: With real coefficients.
        state: The ansatz, with its initial state, on the same qubits. Only the symmetries that it
            conserves at all parameter values are used. Or its reference bitstring, such as that of
            Hartree-Fock, with qubit 0 at the right. You then vouch that the ansatz conserves them.

    Returns:
        The same terms with new coefficients, and the identity if it was missing. A Hamiltonian
        that has no such symmetry comes back unchanged, with a warning.

    Raises:
        ValueError: If the ansatz conserves none of the symmetries.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> hopping = SparsePauliOp(["IZ", "ZI", "XX", "YY"], [1.0, 0.6, 0.2, 0.2])
        >>> shifted = symmetry_shift(hopping, "01")
        >>> [round(Statevector.from_label("01").expectation_value(h).real, 6)
        ...  for h in (hopping, shifted)] == [-0.4, -0.4]
        True
    """
    whole = _with_each_pauli_once(hamiltonian)
    _check_state(state, whole.num_qubits)
    terms = Terms(whole)
    if not terms.x.any():
        warn(
            "The Hamiltonian is diagonal, so every Z string commutes with it, and none stands out "
            "as a number of electrons would. So it comes back unchanged."
        )
        return hamiltonian.copy()
    symmetries = find_symmetries(terms)
    if not len(symmetries.weights):
        warn(
            "No sum of the Hamiltonian's Z strings is conserved as a number of electrons would be. "
            "A single string that commutes with it does not count. So it comes back unchanged."
        )
        return hamiltonian.copy()
    if isinstance(state, str):
        reference = np.array([bit == "1" for bit in reversed(state)])
    else:
        symmetries, reference = _conserved(terms, symmetries, state)
    moves = _moves(terms, symmetries, _eigenvalues(terms, symmetries, reference))
    return SparsePauliOp(whole.paulis, _shifted(terms, moves, reference))


def _with_each_pauli_once(hamiltonian: SparsePauliOp) -> SparsePauliOp:
    """Each Pauli once, in the order of first appearance, and then the identity if it has none."""
    if not isinstance(hamiltonian, SparsePauliOp):
        raise TypeError(
            f"The Hamiltonian is a {type(hamiltonian).__name__}. Give a SparsePauliOp, such as a "
            "qubit mapper returns."
        )
    weights = hamiltonian.coeffs
    if weights.dtype == object or not np.isfinite(weights).all():
        raise ValueError(
            "The Hamiltonian has coefficients that are not numbers. Assign them first."
        )
    totals: dict[str, complex] = {}
    for label, weight in [*hamiltonian.to_list(), ("I" * hamiltonian.num_qubits, 0)]:
        totals[label] = totals.get(label, 0) + weight
    weights = np.array(list(totals.values()))
    if not np.allclose(weights.imag, 0, atol=1e-8 * np.abs(weights).max()):
        raise ValueError("The Hamiltonian is not Hermitian. Give one with real coefficients.")
    return SparsePauliOp(list(totals), weights.real)


def _check_state(state: QuantumCircuit | str, qubits: int) -> None:
    """Raise unless `state` is an ansatz or a bitstring on the Hamiltonian's qubits."""
    if isinstance(state, str):
        if len(state) != qubits or set(state) - {"0", "1"}:
            raise ValueError(
                f"The state is {state!r:.60}. Give a 0 or a 1 for each of the Hamiltonian's "
                f"{qubits} qubits, with qubit 0 at the right."
            )
    elif not isinstance(state, QuantumCircuit):
        raise TypeError(
            f"The state is a {type(state).__name__}. Give the ansatz as a QuantumCircuit, or its "
            "reference as a bitstring such as '0101'."
        )
    elif state.num_qubits != qubits:
        raise ValueError(
            f"The ansatz has {state.num_qubits} qubits and the Hamiltonian {qubits}. Give the "
            "ansatz before it is transpiled, or hamiltonian.apply_layout(ansatz.layout)."
        )


def _eigenvalues(terms: Terms, symmetries: Symmetries, bits: np.ndarray) -> Floats:
    return symmetries.weights @ (-1.0) ** (terms.z[symmetries.strings] & bits).sum(axis=1)


def _conserved(
    terms: Terms, symmetries: Symmetries, circuit: QuantumCircuit
) -> tuple[Symmetries, np.ndarray]:
    """The symmetries that an ansatz conserves, and a string that has their eigenvalues."""
    ansatz = Ansatz(circuit, (terms.x | terms.z).any(axis=0))
    means, products = ansatz.moments(terms.z[symmetries.strings], symmetries.weights)
    variances, directions = np.linalg.eigh(products - np.outer(means, means))
    directions = directions[:, variances < _CONSERVED * len(symmetries.strings)]
    if not directions.size:
        raise ValueError(
            "The ansatz does not conserve the Hamiltonian's symmetries, such as its number of "
            f"electrons: the steadiest has a std of {variances[0] ** 0.5 / 2:.2g}. An optimiser "
            "would then find energies below the true ground state's. Use an ansatz that conserves "
            "them, such as UCCSD or LUCJ, or use the Hamiltonian as it is."
        )
    for candidates in (lambda: [ansatz.first_flips()], ansatz.likely_strings):
        for bits in candidates():
            reference = np.zeros(circuit.num_qubits, dtype=bool)
            reference[ansatz.qubits] = bits
            difference = _eigenvalues(terms, symmetries, reference) - means
            if np.allclose(difference @ directions, 0, atol=1e-4):
                return symmetries.combined(directions), reference
    raise ValueError("No reference string of the ansatz was found. Give that bitstring instead.")


def _moves(terms: Terms, symmetries: Symmetries, eigenvalues: Floats) -> csr_array:
    """Shape (terms, moves): the coefficients of {N - n, P} / 2, for each N and each term P."""
    products = terms.times(symmetries.strings)
    count = len(terms.weights)
    found = terms.find(products.keys)
    moves = []
    for weights, eigenvalue in zip(symmetries.weights, eigenvalues, strict=True):
        entries = weights * products.signs * products.commute
        allowed = ~((entries != 0) & (found < 0)).any(axis=1)
        term, string = np.nonzero(entries * allowed[:, None])
        of_strings = csr_array((entries[term, string], (found[term, string], term)), (count, count))
        moves.append((of_strings - eigenvalue * identity(count, format="csr"))[:, allowed])
    return csr_array(hstack(moves))


def _shifted(terms: Terms, moves: csr_array, reference: np.ndarray) -> Floats:
    """The coefficients after the best moves, by least squares."""
    values = terms.diagonal * (-1.0) ** (terms.z & reference).sum(axis=1)
    flips = csr_array(-2 * terms.z.T * values)  # What each term adds to the change of each flip.
    measured = (terms.x | terms.z).any(axis=1)[:, None]  # The identity takes no shots.
    of_flips = flips @ moves
    of_terms = csr_array(moves * measured)
    normal = of_flips.T @ of_flips + _RIDGE * of_terms.T @ of_terms
    normal += _DEPENDENT * identity(moves.shape[1])
    slope = of_flips.T @ (flips @ terms.weights) + _RIDGE * of_terms.T @ terms.weights
    return terms.weights - moves @ splu(normal.tocsc()).solve(slope)
