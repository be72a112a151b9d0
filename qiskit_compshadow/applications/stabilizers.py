"""The stabilizers of the state that a Clifford circuit prepares.

A circuit C takes |0...0> to the state that is stabilized by C Z C† for each product Z of Pauli Zs.
A stabilizer is therefore named by a bit mask, and multiplying two is an exclusive or of their
masks. Subgroups, such as that which leaves some qubits alone, are found by Gaussian elimination.
"""

from collections.abc import Sequence
from functools import reduce
from operator import xor

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

from ..common.circuits import final_measurements
from .cliffords import multiply_gates


class Stabilizers:
    """The group of a circuit's ideal state, on those of some qubits that the circuit acts on.

    Attributes:
        generators: Masks of the whole group. The first `diagonal` have only Is and Zs, and
            generate all that do.
        diagonal: How many those are.
    """

    def __init__(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
        """Raise ValueError if the circuit is not Clifford."""
        final = final_measurements(circuit)
        gates = []
        for position, step in enumerate(circuit.data):
            if step.name not in ("barrier", "delay") and step.qubits and position not in final:
                gates.append((step, [circuit.find_bit(qubit).index for qubit in step.qubits]))
        self._active = sorted({qubit for _, wires in gates for qubit in wires})
        if not (wanted := set(qubits).intersection(self._active)):
            raise ValueError("The circuit has no gates, so there is no state to check. Add some.")
        place = {qubit: index for index, qubit in enumerate(self._active)}
        self._clifford = multiply_gates(
            [(s.operation, [place[q] for q in wires]) for s, wires in gates], len(place)
        )
        x = self._clifford.stab_x
        z = self._clifford.stab_z
        # Routing may pass through other qubits, and leaves them in |0>.
        spare = [qubit not in wanted for qubit in self._active]
        every = [1 << index for index in range(len(place))]
        inside, _ = _split(every, np.hstack([x[:, spare], z[:, spare]]))
        if len(inside) != len(wanted):
            raise ValueError(
                "The circuit leaves its qubits entangled with ancillas, so their ideal state is "
                "not pure. Give the circuit as it was before it was transpiled."
            )
        diagonal, others = _split(inside, x)
        self.generators = diagonal + others
        self.diagonal = len(diagonal)

    def term(self, number: int) -> tuple[str, list[int], float]:
        """The letters, qubits and sign of the product of the generators in `number`'s bits."""
        mask = _combine(self.generators, number)
        bits = np.array([mask >> index & 1 for index in range(len(self._active))], dtype=bool)
        pauli = Pauli((bits, np.zeros_like(bits))).evolve(self._clifford, frame="s")
        support = np.flatnonzero(pauli.x | pauli.z)
        letters = "".join("IZXY"[int(pauli.z[i]) + 2 * int(pauli.x[i])] for i in support)
        return letters, [self._active[i] for i in support], 1.0 - pauli.phase


def _combine(numbers: Sequence[int], chosen: int) -> int:
    return reduce(xor, (number for index, number in enumerate(numbers) if chosen >> index & 1), 0)


def _split(masks: Sequence[int], table: np.ndarray) -> tuple[list[int], list[int]]:
    """New generators of the same group: those whose rows of `table` cancel, and the rest."""
    rows = [int.from_bytes(row.tobytes(), "big") for row in np.packbits(table, axis=1)]
    cancelling = []
    pivots = dict[int, tuple[int, int]]()
    for mask in masks:
        row = _combine(rows, mask)
        while row and (pivot := pivots.get(row.bit_length())):
            row = row ^ pivot[0]
            mask = mask ^ pivot[1]
        if row:
            pivots[row.bit_length()] = row, mask
        else:
            cancelling.append(mask)
    return cancelling, [mask for _, mask in pivots.values()]
