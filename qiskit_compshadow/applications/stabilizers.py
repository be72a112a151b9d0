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
    """The stabilizer group of the ideal state that a Clifford circuit prepares on some qubits.

    Attributes:
        generators: Masks that generate the whole group. Bit i of a mask stands for the i-th qubit
            that has a gate. The first `diagonal` generators have only Is and Zs, and generate every
            stabilizer that does.
        diagonal: The number of generators that have only Is and Zs.
    """

    def __init__(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
        """Find the generators of the stabilizers that act only on `qubits`.

        Qubits with no gates are left out, and so are barriers, delays and final measurements.

        Raises:
            ValueError: If none of `qubits` has a gate, if the circuit is not Clifford, or if it
                leaves `qubits` entangled with its other qubits.
        """
        final_positions = final_measurements(circuit)
        gates = []
        for position, step in enumerate(circuit.data):
            if (
                step.name not in ("barrier", "delay")
                and step.qubits
                and position not in final_positions
            ):
                gates.append((step, [circuit.find_bit(qubit).index for qubit in step.qubits]))
        self._active = sorted({qubit for _, wires in gates for qubit in wires})
        if not (state_qubits := set(qubits).intersection(self._active)):
            raise ValueError("The circuit has no gates, so there is no state to check. Add some.")
        place = {qubit: index for index, qubit in enumerate(self._active)}
        self._clifford = multiply_gates(
            [(s.operation, [place[q] for q in wires]) for s, wires in gates], len(place)
        )
        x = self._clifford.stab_x
        z = self._clifford.stab_z
        # Routing may pass through other qubits, and leaves them in |0>.
        is_ancilla = [qubit not in state_qubits for qubit in self._active]
        single_z_masks = [1 << index for index in range(len(place))]
        # Keep the stabilizers that are the identity on every ancilla. A pure state has one such
        # generator for each of its qubits.
        state_generators, _ = _split(
            single_z_masks, np.hstack([x[:, is_ancilla], z[:, is_ancilla]])
        )
        if len(state_generators) != len(state_qubits):
            raise ValueError(
                "The circuit leaves its qubits entangled with ancillas, so their ideal state is "
                "not pure. Give the circuit as it was before it was transpiled."
            )
        diagonal_generators, other_generators = _split(state_generators, x)
        self.generators = diagonal_generators + other_generators
        self.diagonal = len(diagonal_generators)

    def term(self, number: int) -> tuple[str, list[int], float]:
        """One stabilizer: the product of the generators that the bits of `number` select.

        Returns:
            Its Pauli letters, the circuit's qubits that they act on, and its sign, +1 or -1.
        """
        mask = _combine(self.generators, number)
        bits = np.array([mask >> index & 1 for index in range(len(self._active))], dtype=bool)
        pauli = Pauli((bits, np.zeros_like(bits))).evolve(self._clifford, frame="s")
        support = np.flatnonzero(pauli.x | pauli.z)
        letters = "".join("IZXY"[int(pauli.z[i]) + 2 * int(pauli.x[i])] for i in support)
        # A stabilizer's `phase` is 0 for a plus sign, and 2 for a minus sign.
        return letters, [self._active[i] for i in support], 1.0 - pauli.phase


def _combine(numbers: Sequence[int], chosen: int) -> int:
    """The exclusive or of each `numbers[i]` for which bit i of `chosen` is set."""
    return reduce(xor, (number for index, number in enumerate(numbers) if chosen >> index & 1), 0)


def _split(masks: Sequence[int], table: np.ndarray) -> tuple[list[int], list[int]]:
    """Find new generators of a group, split by whether their rows of `table` cancel.

    A mask selects rows of the table, and its own row is their exclusive or. This is Gaussian
    elimination over GF(2) on those rows.

    Args:
        masks: Independent generators of the group.
        table: Bits, with one row for each bit of a mask.

    Returns:
        Generators of the subgroup whose rows are all 0, and further masks that complete them to
        generators of the whole group.
    """
    rows = [int.from_bytes(row.tobytes(), "big") for row in np.packbits(table, axis=1)]
    cancelling_masks = []
    # By the position of its highest bit: a reduced row, and the mask that gives it.
    pivots = dict[int, tuple[int, int]]()
    for mask in masks:
        row = _combine(rows, mask)
        while row and (pivot := pivots.get(row.bit_length())):
            row = row ^ pivot[0]
            mask = mask ^ pivot[1]
        if row:
            pivots[row.bit_length()] = row, mask
        else:
            cancelling_masks.append(mask)
    return cancelling_masks, [mask for _, mask in pivots.values()]
