"""Finds which symmetries an ansatz conserves, and the basis state that it starts from.

An ansatz U conserves S, with the eigenvalue n, if (S - n) U|0> is 0 for all its parameter values.
That is analytic in them. So unless it always holds, it fails at nearly every point, and a few
random points settle it.

S is carried backwards through the gates, as a sum of Paulis. Where it is conserved, what one gate
adds to the sum the next few take away, at any width. If the sum grows too long, the state is
simulated instead.

Each symmetry S is a weighted sum of Z strings, which are Paulis of only I and Z. A *reference
string* is a basis state that has the same eigenvalues of the symmetries as the ansatz.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile

from ..common.arrays import Bytes, Floats
from ..common.custom_gates import with_true_names
from ..gate_noise.paulis import GATES, X, Y, Z, transfer

_DRAWS = 2
"""The random draws of the parameters. One shows a state that has no eigenvalue, and two an
eigenvalue that moves."""

_ROUNDING = 1e-9
"""A smaller coefficient is what a cancellation leaves."""

_LONGEST_SUM = 20_000
"""The most Paulis that are carried through the gates. Each gate then takes some milliseconds."""

_WIDEST_SIMULATION = 24
"""The most qubits to simulate. Their state and the symmetries' values take about a gigabyte."""

_BOND_DIMENSION = 32
_SAMPLES = 200
"""The samples of the rough simulation that finds a reference string. A poor one costs only
shots."""

_UNROLLED = [name for name, gate in GATES.items() if gate.num_qubits in (1, 2)]


class Moments(NamedTuple):
    """The first and second moments of some symmetries in a state.

    Attributes:
        means: Shape (symmetries,): each <S_i>.
        products: Shape (symmetries, symmetries): each <S_i S_j>.
    """

    means: Floats
    products: Floats


class Ansatz:
    """A circuit of unitary gates, on just the qubits that it or a Hamiltonian uses.

    Attributes:
        qubits: The indices of those qubits in the original circuit, in ascending order.
    """

    def __init__(self, circuit: QuantumCircuit, observed: np.ndarray) -> None:
        """Unroll a circuit into one- and two-qubit gates, and drop the qubits that are not needed.

        Final measurements, barriers, delays and resets before a qubit's first gate are left out.

        Args:
            circuit: The ansatz, which may have parameters.
            observed: For each qubit of the circuit, whether the Hamiltonian acts on it.

        Raises:
            ValueError: If any other instruction is not a unitary gate.
        """
        unrolled_circuit = transpile(
            with_true_names(circuit), basis_gates=_UNROLLED, optimization_level=0
        )
        unrolled_circuit.remove_final_measurements()
        steps = []
        used_qubits = set[int]()
        for step in unrolled_circuit.data:
            qubits = [unrolled_circuit.find_bit(qubit).index for qubit in step.qubits]
            is_initial_reset = step.name == "reset" and used_qubits.isdisjoint(qubits)
            if is_initial_reset or step.name in ("barrier", "delay"):
                continue
            if not step.is_standard_gate():
                raise ValueError(
                    f"The ansatz has a {step.name}, and only unitary gates can be checked. If it "
                    "conserves the symmetries, give its reference bitstring in its place."
                )
            steps.append((step.operation, qubits))
            used_qubits.update(qubits)
        self.qubits = sorted(used_qubits.union(np.flatnonzero(observed).tolist()))
        self._circuit = QuantumCircuit(len(self.qubits))
        for gate, qubits in steps:
            self._circuit.append(gate, [self.qubits.index(qubit) for qubit in qubits], copy=False)

    def moments(self, strings: np.ndarray, weights: Floats) -> Moments:
        """The moments of some symmetries in the ansatz's state, averaged over random parameters.

        The parameter values come from a fixed seed, so the result is repeatable.

        Args:
            strings: Shape (strings, qubits of the original circuit): where each Z string has a Z.
            weights: Shape (symmetries, strings): each symmetry as a sum of the strings.

        Raises:
            ValueError: If the state has to be simulated, and has too many qubits for that.
        """
        strings = strings[:, self.qubits]
        rng = np.random.default_rng(0)
        moments_by_draw = []
        for _ in range(_DRAWS if self._circuit.num_parameters else 1):
            values = rng.uniform(0, 2 * np.pi, self._circuit.num_parameters)
            bound_circuit = self._circuit.assign_parameters(values)
            moments_by_draw.append(
                _carried(bound_circuit, strings, weights)
                or _simulated(bound_circuit, strings, weights)
            )
        return Moments(
            *(
                np.mean(moment_by_draw, axis=0)
                for moment_by_draw in zip(*moments_by_draw, strict=True)
            )
        )

    def first_flips(self) -> np.ndarray:
        """The basis state that the opening X gates prepare, as a bit for each of `qubits`.

        An X gate counts if no other kind of gate has yet acted on its qubit.
        """
        bits = np.zeros(len(self.qubits), dtype=bool)
        changed_qubits = set[int]()
        for step in self._circuit.data:
            qubits = [self._circuit.find_bit(qubit).index for qubit in step.qubits]
            if step.name == "x" and changed_qubits.isdisjoint(qubits):
                bits[qubits] ^= True
            else:
                changed_qubits.update(qubits)
        return bits

    def likely_strings(self) -> np.ndarray:
        """Sample the ansatz with every parameter 0, to get candidates for its reference string.

        The simulation is a rough one, by a matrix product state of limited bond dimension.

        Returns:
            Shape (distinct outcomes, `qubits`): their bits, with the most frequent outcome first.
        """
        from qiskit_aer import AerSimulator

        circuit = _for_aer(self._circuit.assign_parameters(np.zeros(self._circuit.num_parameters)))
        circuit.measure_all()
        simulator = AerSimulator(
            method="matrix_product_state", matrix_product_state_max_bond_dimension=_BOND_DIMENSION
        )
        counts = simulator.run(circuit, shots=_SAMPLES, seed_simulator=0).result().get_counts()
        strings = sorted(counts, key=counts.get, reverse=True)
        return np.array([[bit == "1" for bit in reversed(string)] for string in strings])


def _carried(circuit: QuantumCircuit, strings: np.ndarray, weights: Floats) -> Moments | None:
    """The moments of some symmetries, by carrying them backwards through a circuit U.

    This is Pauli propagation: each symmetry S becomes U† S U, as a sum of Paulis. With v_i = U† S_i
    U |0>, the means are <0|v_i> and the products are <v_i|v_j>.

    Args:
        circuit: Gates on one or two qubits, with no free parameters.
        strings: Shape (strings, qubits): where each Z string has a Z.
        weights: Shape (symmetries, strings): each symmetry as a sum of the strings.

    Returns:
        The moments, or None if the sum grows past `_LONGEST_SUM` Paulis.
    """
    # `letters` has the shape (Paulis, qubits), with a two-bit code for each of I, X, Z and Y.
    # `coefficients` has the shape (Paulis, symmetries).
    letters = (Z * strings).astype(np.uint8)
    coefficients = weights.T
    for step in reversed(circuit.data):
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        gate = step.matrix
        bit_shifts = 2 * np.arange(len(qubits), dtype=np.uint8)
        # Each Pauli's letters on the gate's qubits, as one number in base 4.
        codes_after_gate = (letters[:, qubits] << bit_shifts).sum(axis=1)
        parts = _transfer(gate.tobytes(), len(gate))[codes_after_gate]
        # Each Pauli becomes one Pauli for each entry in its row of the matrix that is not 0.
        rows, codes = np.nonzero(parts)
        has_branched = len(rows) > len(letters)
        letters = letters[rows]
        coefficients = coefficients[rows] * parts[rows, codes, None]
        letters[:, qubits] = codes[:, None] >> bit_shifts & 3
        if has_branched:
            letters, coefficients = _merged(letters, coefficients)
        if len(letters) > _LONGEST_SUM:
            return None
    # On |0>, a Pauli flips the bits of its X and Y, and each Y gives a factor i.
    flips = ((letters == X) | (letters == Y)).astype(np.uint8)
    phases = 1j ** (letters == Y).sum(axis=1)
    flips, amplitudes = _merged(flips, coefficients * phases[:, None])
    means = amplitudes[~flips.any(axis=1)].sum(axis=0).real
    return Moments(means, (amplitudes.conj().T @ amplitudes).real)


@lru_cache(256)
def _transfer(matrix: bytes, size: int) -> Floats:
    """The Pauli transfer matrix of a gate G, with rounding errors set to 0.

    Row a holds the Pauli coefficients of G† P_a G. The gate's `size` by `size` complex matrix is
    given as bytes, so that the result can be cached.
    """
    [parts] = transfer(np.frombuffer(matrix, dtype=complex).reshape(1, size, size))
    return np.where(np.abs(parts) > _ROUNDING**1.5, parts, 0)


def _merged(letters: Bytes, coefficients: np.ndarray) -> tuple[Bytes, np.ndarray]:
    """Add up the coefficients of equal rows of `letters`, and drop the rows that cancel.

    `coefficients` has the shape (rows, symmetries). Returns the remaining rows and their totals.
    """
    # View each row as one opaque item, which np.unique can compare whole.
    rows = np.ascontiguousarray(letters).view(f"V{letters.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    totals = np.zeros((len(first), coefficients.shape[1]), dtype=coefficients.dtype)
    np.add.at(totals, inverse, coefficients)
    is_nonzero = np.abs(totals).max(axis=1) > _ROUNDING
    return letters[first[is_nonzero]], totals[is_nonzero]


def _simulated(circuit: QuantumCircuit, strings: np.ndarray, weights: Floats) -> Moments:
    """The mean of each sum of Z `strings`, and of each product of two, from a state vector.

    `strings` has a row of bits for each string, and `weights` a row for each sum.

    Raises:
        ValueError: If the circuit has more than `_WIDEST_SIMULATION` qubits.
    """
    if circuit.num_qubits > _WIDEST_SIMULATION:
        raise ValueError(
            "The ansatz's gates do not show that it conserves the Hamiltonian's symmetries, and "
            f"its {circuit.num_qubits} qubits are too many to simulate. Give it before it is "
            "transpiled. Or, if you know that it conserves them, give its reference bitstring."
        )
    from qiskit_aer import AerSimulator

    circuit = _for_aer(circuit)
    circuit.save_probabilities()
    chances = AerSimulator(method="statevector").run(circuit).result().data()["probabilities"]
    states = np.arange(len(chances))
    values = np.zeros((len(weights), len(chances)))  # Of each sum, in each basis state.
    masks = strings @ (1 << np.arange(circuit.num_qubits))
    for mask, column in zip(masks, weights.T, strict=True):
        # A Z string is -1 in the states that have an odd number of 1s under its mask.
        values += column[:, None] * (1.0 - 2 * (np.bitwise_count(states & mask) & 1))
    return Moments(values @ chances, (values * chances) @ values.T)


def _for_aer(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(circuit, basis_gates=["u", "cx", "cp"], optimization_level=0)
