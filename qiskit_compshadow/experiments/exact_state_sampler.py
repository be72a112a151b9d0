"""A sampler that holds an exact state, and runs only the noisy circuits that measure it.

The held state is a state vector that the sampler is given, so no circuit has to prepare it. The
circuits that measure it are Clifford. So each measured Z is carried back through the gates (the
Heisenberg picture), for all parameter sets at once, until it is a Pauli on the held state. The
joint outcomes of these Paulis are drawn from the state's amplitudes. On the way, each gate error is
replaced by its Pauli twirl, and flips the bits whose operators it anticommutes with. Readout errors
are not twirled, so they stay asymmetric.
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
    """A placeholder of noiseless X gates, which `HeldStateSampler` reads as its held state.

    In a circuit without the placeholder, such as a calibration, qubits start in |0>.
    """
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
        """Sample a circuit with gate, idle and readout noise, and append it to `sent`.

        Args:
            circuit: Optionally `held_state_circuit`, then Clifford gates, then measurements.
            values: Shape (parameter sets, parameters), in the order of `circuit.parameters`.
            shots: The shots of each parameter set.

        Returns:
            The classical bits, of shape (parameter sets, shots, bits).

        Raises:
            ValueError: If a measurement is not at the end, a gate is not sx, x, cz or a Clifford
                rz, or a circuit without the held state does not end in a basis state.
        """
        self.sent.append((circuit, len(values), shots))
        bit_of_qubit = dict(final_measurements(circuit).values())
        if len(bit_of_qubit) != circuit.count_ops()["measure"]:
            raise ValueError("A measurement is not at the end; simulate this circuit on Aer.")
        operators = _Operators(bit_of_qubit, self._state.num_qubits, len(values))
        # An integer for each shot. Errors, signs and the state's own outcomes are XORed into it.
        outcomes = np.zeros((len(values), shots), dtype=np.int64)
        values_of_parameter = dict(zip(circuit.parameters, values.T, strict=True))
        starts_in_held_state = False
        for event in reversed(list(self.noise.timeline(circuit))):
            if not isinstance(event, PlacedInstruction):
                self._apply_error(self.noise.error_of(event), event.qubits, operators, outcomes)
            elif (step := event.instruction).label == IDEAL:
                starts_in_held_state = True
            elif step.name != "measure":
                error = self.noise.gate_error(step.name, event.qubits)
                self._apply_error(error, event.qubits, operators, outcomes)
                angles = [
                    values_of_parameter[angle] if isinstance(angle, ParameterExpression) else angle
                    for angle in step.params
                ]
                operators.carry_back(step.name, event.qubits, *angles)
        outcomes ^= operators.signs[:, None]
        # Parameter sets that differ only in their twirl measure the same operators, but for their
        # signs. So each such group draws all its shots from the state at once.
        distinct_operators, group_of_row = np.unique(
            np.vstack([operators.x, operators.z]).T, axis=0, return_inverse=True
        )
        for index, masks in enumerate(distinct_operators if starts_in_held_state else ()):
            rows = np.flatnonzero(group_of_row == index)
            x, z = np.split(masks, 2)
            state_outcomes = self._state.sample(x, z, len(rows) * shots, self._random)
            outcomes[rows] ^= state_outcomes.reshape(len(rows), shots)
        if not starts_in_held_state and operators.x.any():
            raise ValueError("A circuit with no held state must leave |0...0> in a basis state.")
        # Unpack the integers to shape (bits, all shots), and add readout errors in place.
        bits = np.array(
            [(outcomes.ravel() >> b).astype(np.uint8) & 1 for b in range(len(bit_of_qubit))]
        )
        misread(bits, bit_of_qubit, self.noise.readout.channels(bit_of_qubit), self._random)
        return bits.T.reshape(len(values), shots, -1)

    def _apply_error(
        self,
        error: QuantumError | None,
        qubits: tuple[int, ...],
        operators: _Operators,
        outcomes: Masks,
    ) -> None:
        """Apply the Pauli twirl of an error to random shots, by flipping `outcomes` in place.

        Each shot that has an error draws one Pauli other than the identity. The Pauli flips every
        classical bit whose operator anticommutes with it.

        Args:
            error: The error channel, or None for no error.
            qubits: The qubits that the error acts on.
            operators: What each classical bit measures, carried back to the time of the error.
            outcomes: Shape (parameter sets, shots): the classical bits of each shot, as an integer.
        """
        if error is None:
            return
        chances = _pauli_chances(error)
        error_chance = chances[1:].sum()  # Entry 0 is the identity.
        if not error_chance:
            return
        count = self._random.binomial(outcomes.size, min(error_chance, 1))
        shots_with_error = self._random.choice(outcomes.size, count, replace=False, shuffle=False)
        rows, shots = np.divmod(shots_with_error, outcomes.shape[1])
        paulis = 1 + self._random.choice(len(chances) - 1, count, p=chances[1:] / error_chance)
        for place, qubit in enumerate(qubits):
            # A Pauli's index has a base-4 digit for each qubit, in the order I, X, Y, Z.
            letter = (paulis >> (2 * place)) & 3
            has_x = (letter == 1) | (letter == 2)
            has_z = letter >= 2
            flips = (has_x * operators.z[qubit, rows]) ^ (has_z * operators.x[qubit, rows])
            outcomes[rows, shots] ^= flips


class _Operators:
    """The Pauli operator that each classical bit measures, in each parameter set.

    This is a stabilizer tableau whose entries are bit masks. Bit b of an entry belongs to the
    operator of classical bit b.

    Attributes:
        x: Shape (qubits, parameter sets): the bits whose operators have X or Y on each qubit.
        z: Shape (qubits, parameter sets): the bits whose operators have Z or Y on each qubit.
        signs: For each parameter set, the bits whose operators are negative.
    """

    def __init__(self, bit_of_qubit: dict[int, int], size: int, sets: int) -> None:
        self.x, self.z = np.zeros((2, size, sets), dtype=np.int64)
        self.signs = np.zeros(sets, dtype=np.int64)
        for qubit, bit in bit_of_qubit.items():
            self.z[qubit] = 1 << bit

    def carry_back(self, gate: str, qubits: tuple[int, ...], angle: Any = 0.0) -> None:
        """Replace each operator P by G^dagger P G in place, which moves it from after G to before.

        Args:
            gate: The name of G: "rz", "sx", "x" or "cz".
            qubits: The qubits of G.
            angle: For rz, a multiple of pi/2, or an array with one for each parameter set.

        Raises:
            ValueError: For any other gate or angle.
        """
        x = self.x
        z = self.z
        a = qubits[0]
        b = qubits[-1]
        quarter_turns = np.rint(angle / (np.pi / 2)).astype(int)
        if gate == "rz" and np.abs(angle - quarter_turns * np.pi / 2).max() < 1e-8:
            # A quarter turn takes X to -Y and Y to X. A half turn negates both.
            xy_swaps = x[a] * (quarter_turns & 1)
            self.signs ^= (x[a] * ((quarter_turns >> 1) & 1)) ^ (xy_swaps & ~z[a])
            z[a] ^= xy_swaps
        elif gate == "sx":
            # Z becomes Y, and Y becomes -Z.
            self.signs ^= x[a] & z[a]
            x[a] ^= z[a]
        elif gate == "x":
            # Y and Z change sign.
            self.signs ^= z[a]
        elif gate == "cz":
            # X or Y on one qubit puts a Z on the other. XY becomes -YX, and YX becomes -XY.
            self.signs ^= x[a] & x[b] & (z[a] ^ z[b])
            z[a] ^= x[b]
            z[b] ^= x[a]
        else:
            raise ValueError(f"This {gate} is not one of the Clifford gates that can be followed.")


def _twirl(error: QuantumError) -> Floats:
    """The chance of each Pauli in an error's Pauli twirl: the diagonal of its chi matrix."""
    chances = np.maximum(Chi(error.to_quantumchannel()).data.diagonal().real, 0)
    return chances / chances.sum()


_pauli_chances = memoized(_twirl, 4096, key=lambda error: error.id)
