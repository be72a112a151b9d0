"""A sampler that holds an exact state, and runs only the noisy circuits that measure it.

Those circuits are Clifford. So each measured Z is carried back through the gates, for all parameter
sets at once, until it is a Pauli on the held state. Their joint outcomes are
drawn from the state's amplitudes. On the way, each gate error is replaced by its Pauli twirl, and
flips the bits whose operators it anticommutes with. Readout stays asymmetric.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import Chi, Statevector
from qiskit_aer.noise import QuantumError

from ..common.arrays import Floats
from ..common.caching import memoized
from ..common.circuits import final_measurements
from ..simulation.noise.clifford_sampler import CliffordSampler
from ..simulation.noise.model import IDEAL, DeviceNoise, PlacedInstruction
from ..simulation.noise.readout_model import misread
from .sparse_state import SparseState

Masks = NDArray[np.int64]
"""Integers with a bit for each classical bit of a circuit."""


def held_state_circuit(size: int) -> QuantumCircuit:
    """The circuit that stands for the held state. Without it, qubits start in |0>."""
    circuit = QuantumCircuit(size)
    for qubit in range(size):
        circuit.x(qubit, label=IDEAL)
    return circuit


class HeldStateSampler(CliffordSampler):
    """Samples `held_state_circuit` as `state`, followed by rz, sx, x and cz gates.

    Attributes:
        sent: Each circuit so far, with its number of parameter sets and the shots of each.
    """

    def __init__(self, noise: DeviceNoise, state: Statevector, seed: Any) -> None:
        super().__init__(noise, seed)
        self.sent: list[tuple[QuantumCircuit, int, int]] = []
        self._state = SparseState(state.data)
        self._random = np.random.default_rng(seed)

    def sample(self, circuit: QuantumCircuit, values: Floats, shots: int) -> NDArray[np.uint8]:
        """The classical bits, of shape (rows of `values`, shots, bits)."""
        self.sent.append((circuit, len(values), shots))
        read = dict(final_measurements(circuit).values())
        if len(read) != circuit.count_ops()["measure"]:
            raise ValueError("A measurement is not at the end; simulate this circuit on Aer.")
        operators = _Operators(read, self._state.num_qubits, len(values))
        outcomes = np.zeros((len(values), shots), dtype=np.int64)
        columns = dict(zip(circuit.parameters, values.T, strict=True))
        held = False
        for event in reversed(list(self.noise.timeline(circuit))):
            if not isinstance(event, PlacedInstruction):
                self._err(self.noise.error_of(event), event.qubits, operators, outcomes)
            elif (step := event.instruction).label == IDEAL:
                held = True
            elif step.name != "measure":
                error = self.noise.gate_error(step.name, event.qubits)
                self._err(error, event.qubits, operators, outcomes)
                angles = [
                    columns[a] if isinstance(a, ParameterExpression) else a for a in step.params
                ]
                operators.carry_back(step.name, event.qubits, *angles)
        outcomes ^= operators.signs[:, None]
        # Sets that differ only in their twirl measure the same operators, but for their signs.
        distinct, rows_of = np.unique(
            np.vstack([operators.x, operators.z]).T, axis=0, return_inverse=True
        )
        for index, masks in enumerate(distinct if held else ()):
            rows = np.flatnonzero(rows_of == index)
            x, z = np.split(masks, 2)
            drawn = self._state.sample(x, z, len(rows) * shots, self._random)
            outcomes[rows] ^= drawn.reshape(len(rows), shots)
        if not held and operators.x.any():
            raise ValueError("A circuit with no held state must leave |0...0> in a basis state.")
        bits = np.array([(outcomes.ravel() >> b).astype(np.uint8) & 1 for b in range(len(read))])
        misread(bits, read, self.noise.readout.channels(read), self._random)
        return bits.T.reshape(len(values), shots, -1)

    def _err(
        self,
        error: QuantumError | None,
        qubits: tuple[int, ...],
        operators: _Operators,
        outcomes: Masks,
    ) -> None:
        """Let an error strike some of the shots."""
        if error is None or not (total := (chances := _pauli_chances(error))[1:].sum()):
            return
        count = self._random.binomial(outcomes.size, min(total, 1))
        struck = self._random.choice(outcomes.size, count, replace=False, shuffle=False)
        rows, shots = np.divmod(struck, outcomes.shape[1])
        paulis = 1 + self._random.choice(len(chances) - 1, count, p=chances[1:] / total)
        for place, qubit in enumerate(qubits):
            letter = paulis >> 2 * place & 3  # In the order I, X, Y, Z.
            has_x = (letter == 1) | (letter == 2)
            has_z = letter >= 2
            flips = has_x * operators.z[qubit, rows] ^ has_z * operators.x[qubit, rows]
            outcomes[rows, shots] ^= flips


class _Operators:
    """The Pauli operator that each classical bit measures, in each parameter set.

    Attributes:
        x: Shape (qubits, sets): the bits whose operators have X or Y on each qubit.
        z: The qubits on which it has Z or Y.
        signs: For each set, the bits whose operators are negative.
    """

    def __init__(self, read: dict[int, int], size: int, sets: int) -> None:
        self.x, self.z = np.zeros((2, size, sets), dtype=np.int64)
        self.signs = np.zeros(sets, dtype=np.int64)
        for qubit, bit in read.items():
            self.z[qubit] = 1 << bit

    def carry_back(self, gate: str, qubits: tuple[int, ...], angle: Any = 0.0) -> None:
        """Turn the operators after a gate into those before it."""
        x = self.x
        z = self.z
        a = qubits[0]
        b = qubits[-1]
        turns = np.rint(angle / (np.pi / 2)).astype(int)
        if gate == "rz" and np.abs(angle - turns * np.pi / 2).max() < 1e-8:
            odd = x[a] * (turns & 1)
            self.signs ^= x[a] * (turns >> 1 & 1) ^ odd & ~z[a]
            z[a] ^= odd
        elif gate == "sx":
            self.signs ^= x[a] & z[a]
            x[a] ^= z[a]
        elif gate == "x":
            self.signs ^= z[a]
        elif gate == "cz":
            self.signs ^= x[a] & x[b] & (z[a] ^ z[b])
            z[a] ^= x[b]
            z[b] ^= x[a]
        else:
            raise ValueError(f"This {gate} is not one of the Clifford gates that can be followed.")


def _twirl(error: QuantumError) -> Floats:
    chances = np.maximum(Chi(error.to_quantumchannel()).data.diagonal().real, 0)
    return chances / chances.sum()


_pauli_chances = memoized(_twirl, 4096, key=lambda error: error.id)
