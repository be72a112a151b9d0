"""Finds which symmetries an ansatz conserves, and the basis state that it starts from.

An ansatz U conserves S, with the eigenvalue n, if (S - n) U|0> is 0 for all its parameter values.
That is analytic in them. So unless it always holds, it fails at nearly every point, and a few
random points settle it.

S is carried backwards through the gates, as a sum of Paulis. Where it is conserved, what one gate
adds to the sum the next few take away, at any width. If the sum grows too long, the state is
simulated instead.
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
"""In Paulis. Each gate then takes some milliseconds."""

_WIDEST_SIMULATION = 24
"""In qubits. Its state and the symmetries' values take about a gigabyte."""

_BOND_DIMENSION = 32
_SAMPLES = 200
"""The samples of the rough simulation that finds a reference string. A poor one costs only
shots."""

_UNROLLED = [name for name, gate in GATES.items() if gate.num_qubits in (1, 2)]


class Moments(NamedTuple):
    """The means of some symmetries, and the means of their products."""

    means: Floats
    products: Floats


class Ansatz:
    """A circuit of unitary gates, on just the qubits that it or a Hamiltonian uses."""

    def __init__(self, circuit: QuantumCircuit, observed: np.ndarray) -> None:
        """`observed` marks the Hamiltonian's qubits."""
        unrolled = transpile(with_true_names(circuit), basis_gates=_UNROLLED, optimization_level=0)
        unrolled.remove_final_measurements()
        steps = []
        used = set[int]()
        for step in unrolled.data:
            qubits = [unrolled.find_bit(qubit).index for qubit in step.qubits]
            is_idle = step.name == "reset" and used.isdisjoint(qubits)
            if is_idle or step.name in ("barrier", "delay"):
                continue
            if not step.is_standard_gate():
                raise ValueError(
                    f"The ansatz has a {step.name}, and only unitary gates can be checked. If it "
                    "conserves the symmetries, give its reference bitstring in its place."
                )
            steps.append((step.operation, qubits))
            used.update(qubits)
        self.qubits = sorted(used.union(np.flatnonzero(observed).tolist()))
        self._circuit = QuantumCircuit(len(self.qubits))
        for gate, qubits in steps:
            self._circuit.append(gate, [self.qubits.index(qubit) for qubit in qubits], copy=False)

    def moments(self, strings: np.ndarray, weights: Floats) -> Moments:
        """Over random parameter values, those of the sums of Z `strings` that have `weights`."""
        strings = strings[:, self.qubits]
        rng = np.random.default_rng(0)
        found = []
        for _ in range(_DRAWS if self._circuit.num_parameters else 1):
            values = rng.uniform(0, 2 * np.pi, self._circuit.num_parameters)
            bound = self._circuit.assign_parameters(values)
            found.append(_carried(bound, strings, weights) or _simulated(bound, strings, weights))
        return Moments(*(np.mean(each, axis=0) for each in zip(*found, strict=True)))

    def first_flips(self) -> np.ndarray:
        """The bits of `qubits` after the X gates that it starts with."""
        bits = np.zeros(len(self.qubits), dtype=bool)
        changed = set[int]()
        for step in self._circuit.data:
            qubits = [self._circuit.find_bit(qubit).index for qubit in step.qubits]
            if step.name == "x" and changed.isdisjoint(qubits):
                bits[qubits] ^= True
            else:
                changed.update(qubits)
        return bits

    def likely_strings(self) -> np.ndarray:
        """Bits of `qubits` that it gives with every parameter 0, the most frequent row first."""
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
    """The moments of sums of Z `strings`, carried back through the circuit; None if too long."""
    letters = (Z * strings).astype(np.uint8)
    coefficients = weights.T
    for step in reversed(circuit.data):
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        gate = step.matrix
        digits = 2 * np.arange(len(qubits), dtype=np.uint8)
        parts = _transfer(gate.tobytes(), len(gate))[(letters[:, qubits] << digits).sum(axis=1)]
        rows, codes = np.nonzero(parts)
        branched = len(rows) > len(letters)
        letters = letters[rows]
        coefficients = coefficients[rows] * parts[rows, codes, None]
        letters[:, qubits] = codes[:, None] >> digits & 3
        if branched:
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
    [parts] = transfer(np.frombuffer(matrix, dtype=complex).reshape(1, size, size))
    return np.where(np.abs(parts) > _ROUNDING**1.5, parts, 0)


def _merged(letters: Bytes, coefficients: np.ndarray) -> tuple[Bytes, np.ndarray]:
    """The Paulis with equal rows added up, and with those that cancel left out."""
    rows = np.ascontiguousarray(letters).view(f"V{letters.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    totals = np.zeros((len(first), coefficients.shape[1]), dtype=coefficients.dtype)
    np.add.at(totals, inverse, coefficients)
    kept = np.abs(totals).max(axis=1) > _ROUNDING
    return letters[first[kept]], totals[kept]


def _simulated(circuit: QuantumCircuit, strings: np.ndarray, weights: Floats) -> Moments:
    """The mean of each sum of Z `strings`, and of each product of two, from a state vector.

    `strings` has a row of bits for each string, and `weights` a row for each sum.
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
    values = np.zeros((len(weights), len(chances)))
    for mask, column in zip(strings @ (1 << np.arange(circuit.num_qubits)), weights.T, strict=True):
        values += column[:, None] * (1.0 - 2 * (np.bitwise_count(states & mask) & 1))
    return Moments(values @ chances, (values * chances) @ values.T)


def _for_aer(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(circuit, basis_gates=["u", "cx", "cp"], optimization_level=0)
