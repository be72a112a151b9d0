"""Finds the Clifford circuit that stays nearest to a circuit, and what is left between the two.

Rounding each block on its own is not enough. A transpiler may put a large rotation before some
two-qubit gates and undo it after them, and the two must then be rounded alike. So the difference
between the circuit and its rounding is carried forwards, and each block is rounded so as to leave
the least difference.

While two-qubit gates follow each other on one pair, the difference is a unitary W on that pair.
When the pair parts, W is split into (A x B) D, where A x B is the nearest product of one-qubit
gates. A and B are carried on, and the residue D stays behind. The circuit is exactly its rounding
with those residues put in. `clifford_angles.py` defines a block, a movable angle and a rounding.
"""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from .clifford_angles import Block, MovableAngles, block_roundings, block_unitaries
from .paulis import Unitaries

_DECIMALS = 9
"""Roundings that are equally near to so many decimals tie, and the first of them is taken."""

_POWER_STEPS = 2
"""A difference that is nearly a product needs no more, and any split of another is exact too."""

_IDENTITY = np.eye(2)[None]


class Residue(NamedTuple):
    """A gate that a circuit has beyond its rounding.

    Attributes:
        before: The index of the block before which it acts. At the end, the number of blocks.
        qubits: Its one qubit, or its two.
        unitaries: Its matrix at each binding.
    """

    before: int
    qubits: tuple[int, ...]
    unitaries: Unitaries


def nearest_roundings(circuit: MovableAngles, angles: Floats) -> Floats:
    """For each row of the circuit's movable `angles`, the rounding that stays nearest to it."""
    roundings = np.empty(angles.shape)

    def round_block(block: Block, wanted: Unitaries) -> Unitaries:
        """Choose the Clifford C of each row that has the largest |Tr(C^-1 wanted)|."""
        cliffords = []
        for row, unitary in enumerate(wanted):
            choices = block_roundings(block, angles[row])
            nearness = np.abs((choices.unitaries.conj() * unitary).sum(axis=(1, 2)))
            best = nearness.round(_DECIMALS).argmax()
            roundings[row, list(block.angles)] = choices.angles[best]
            cliffords.append(choices.unitaries[best])
        return np.array(cliffords)

    for _ in _carry_forwards(circuit, angles, round_block):
        pass  # Only the choices are wanted, and not the residues.
    return roundings


def residues(circuit: MovableAngles, angles: Floats, rounding: Floats) -> Iterator[Residue]:
    """What the circuit has beyond one `rounding`, at each row of its movable `angles`."""
    return _carry_forwards(circuit, angles, lambda block, _: block_unitaries(block, rounding[None]))


def _carry_forwards(
    circuit: MovableAngles, angles: Floats, round_block: Callable[[Block, Unitaries], Unitaries]
) -> Iterator[Residue]:
    """Carry the difference from a rounding through the circuit, and yield what stays behind.

    Args:
        circuit: The circuit.
        angles: Its movable angles, with a row for each binding.
        round_block: Gives the Clifford gates that stand for a block with movable angles. It is told
            the gate that would leave no difference on the block's qubits.
    """
    differences = _Differences()
    for place, block in enumerate(circuit.blocks):
        if not block.gates:  # Nothing is carried through a reset.
            yield from differences.leave_behind(block.qubits[0], place)
            continue
        if not block.angles and not differences.touch(block.qubits):
            continue
        qubits = yield from differences.gather(block.qubits, place)
        difference = differences.on[qubits]
        true_gates = clifford_gates = block_unitaries(block, angles)
        if block.angles:
            wanted = true_gates @ _part_on(difference, qubits, block.qubits)
            clifford_gates = round_block(block, wanted)
        true_gates = _widened(true_gates, block.qubits, qubits)
        clifford_gates = _widened(clifford_gates, block.qubits, qubits)
        differences.on[qubits] = true_gates @ difference @ _inverse(clifford_gates)
    for qubits, difference in differences.on.items():
        yield Residue(len(circuit.blocks), qubits, difference)


class _Differences:
    """The differences that are being carried. A qubit is in at most one.

    Attributes:
        on: The unitary at each binding, by its one or two qubits. The first is the lowest bit.
    """

    def __init__(self) -> None:
        self.on: dict[tuple[int, ...], Unitaries] = {}
        self._group_of: dict[int, tuple[int, ...]] = {}

    def touch(self, qubits: tuple[int, ...]) -> bool:
        """Whether any of these qubits has a difference."""
        return any(qubit in self._group_of for qubit in qubits)

    def gather(
        self, qubits: tuple[int, ...], place: int
    ) -> Generator[Residue, None, tuple[int, ...]]:
        """Make one difference hold all of `qubits`, and return the qubits that it is on.

        It yields the residue of any other pair that one of them was in, as acting before `place`.
        """
        group = self._group_of.get(qubits[0], ())
        if set(qubits) <= set(group):
            return group
        factors = []
        for qubit in qubits:
            yield from self._part(qubit, place)
            factors.append(self.on.pop((qubit,), _IDENTITY))
        self._put(qubits, factors[0] if len(qubits) == 1 else _product(*factors))
        return qubits

    def leave_behind(self, qubit: int, place: int) -> Iterator[Residue]:
        """Yield all of a qubit's difference as residues that act before `place`."""
        yield from self._part(qubit, place)
        if self._group_of.pop(qubit, None):
            yield Residue(place, (qubit,), self.on.pop((qubit,)))

    def _part(self, qubit: int, place: int) -> Iterator[Residue]:
        """If the qubit is in a pair, give each of the two its own difference. Yield the residue."""
        pair = self._group_of.get(qubit, ())
        if len(pair) == 2:
            difference = self.on.pop(pair)
            low, high = _nearest_product(difference)
            self._put(pair[:1], low)
            self._put(pair[1:], high)
            yield Residue(place, pair, _inverse(_product(low, high)) @ difference)

    def _put(self, qubits: tuple[int, ...], difference: Unitaries) -> None:
        self.on[qubits] = difference
        self._group_of.update(dict.fromkeys(qubits, qubits))


def _inverse(unitaries: Unitaries) -> Unitaries:
    return unitaries.conj().swapaxes(1, 2)


def _product(low: Unitaries, high: Unitaries) -> Unitaries:
    """The Kronecker product of stacked one-qubit gates, on the lowest bit and on the highest."""
    return (high[:, :, None, :, None] * low[:, None, :, None, :]).reshape(-1, 4, 4)


def _widened(gates: Unitaries, qubits: tuple[int, ...], group: tuple[int, ...]) -> Unitaries:
    """Gates on `qubits`, written as gates on `group`, which holds those qubits in any order."""
    if qubits == group:
        return gates
    if len(qubits) == 2:
        swapped = [0, 2, 1, 3]
        return gates[:, swapped][:, :, swapped]
    return _product(gates, _IDENTITY) if qubits[0] == group[0] else _product(_IDENTITY, gates)


def _part_on(difference: Unitaries, group: tuple[int, ...], qubits: tuple[int, ...]) -> Unitaries:
    """The partial trace of a difference on `group`, over whatever is not among `qubits`."""
    if len(qubits) == len(group):
        return _widened(difference, group, qubits)
    by_bit = difference.reshape(-1, 2, 2, 2, 2)
    return np.einsum("naiaj->nij" if qubits[0] == group[0] else "niaja->nij", by_bit)


def _nearest_product(unitaries: Unitaries) -> tuple[Unitaries, Unitaries]:
    """The one-qubit gates, on the lowest bit and the highest, whose product is nearest to each.

    With its indices regrouped by qubit, a product is a matrix of rank 1. So the leading singular
    vectors give the two factors. Power iteration finds them, from the largest row, and is far
    quicker for a long sweep than a full decomposition.
    """
    by_qubit = unitaries.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
    largest_rows = (np.abs(by_qubit) ** 2).sum(axis=2).argmax(axis=1)
    low = by_qubit[np.arange(len(by_qubit)), largest_rows]
    for _ in range(_POWER_STEPS):
        high = np.einsum("nij,nj->ni", by_qubit, low.conj())
        low = np.einsum("ni,nij->nj", high.conj(), by_qubit)
    return _nearest_unitary(low), _nearest_unitary(high)


def _nearest_unitary(entries: Unitaries) -> Unitaries:
    """The unitary factor in the polar decomposition of each 2 by 2 matrix, given as four `entries`.

    It is in proportion to A + exp(i arg det A) adj(A)^dagger.
    """
    determinants = entries[:, 0] * entries[:, 3] - entries[:, 1] * entries[:, 2]
    cofactors = entries[:, ::-1].conj() * np.array([1, -1, -1, 1])
    scaled = entries + np.exp(1j * np.angle(determinants))[:, None] * cofactors
    norms = np.sqrt((np.abs(scaled) ** 2).sum(axis=1, keepdims=True) / 2)
    return (scaled / norms).reshape(-1, 2, 2)
