"""Entangled bases: for a few qubits in a row, the circuit of fewest CNOTs that reads some Paulis.

A block is up to four qubits on a line. A basis of a block is a layer of one-qubit basis changes,
then a tail of H, S and nearest-neighbour CNOT gates, and then a measurement of every qubit. The
basis reads a Pauli if its gates turn that Pauli into a string of I and Z, up to a sign.

A basis of n qubits reads a group of 2^n commuting Paulis, and four qubits have 2,295 such groups.
So all are listed once, by a search that goes backwards from the measurements.

A Pauli's code has the letter of qubit j as its digit j in base 4, where 0 to 3 are I, Z, X and Y.
The low bit of a digit is thus its Z part, and the high bit its X part.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from operator import and_

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList

from ..common.arrays import Floats, Indices
from .tail import TailGate

WIDEST_BLOCK = 4
"""Wider ones gain little more, and five qubits have 75,735 bases."""

_TO_Z = {1: (), 2: ("h",), 3: ("s", "s", "s", "h")}
"""The gates that turn Z, X and Y into Z, by the letter's digit."""


@dataclass(frozen=True, eq=False)
class BlockBasis:
    """A way to measure qubits 0, 1 and so on. The arrays have an entry for each Pauli's code.

    Attributes:
        bases: The basis of each qubit in the layer before the gates: 1, 2 or 3 for Z, X or Y.
        gates: The gates after that layer. Their CNOTs are between neighbours.
        masks: The measured qubits whose parity gives the Pauli, as a bit mask, or -1 if the basis
            does not read the Pauli.
        signs: The factor, 1 or -1, between that parity and the Pauli.
        meets: Shape (CNOTs, codes): whether the Pauli, when it reaches each CNOT, acts on either of
            that CNOT's qubits.
    """

    bases: tuple[int, ...]
    gates: tuple[TailGate, ...]
    masks: Indices
    signs: Floats
    meets: np.ndarray


def cheapest_basis(size: int, codes: Collection[int]) -> BlockBasis | None:
    """The basis of fewest CNOTs that reads all these Paulis, or None if they do not commute.

    Among bases with equally few CNOTs, it is the one that reads the most strings of I and Z.

    Args:
        size: The number of qubits in the block.
        codes: The codes of the Paulis, of which there must be at least one.
    """
    # Bit i is set if basis i reads every one of the Paulis. The cheapest basis is the lowest bit.
    suitable_bases = reduce(and_, map(_readers(size).__getitem__, codes))
    if not suitable_bases:
        return None
    lowest_bit = suitable_bases & -suitable_bases
    return _basis(size, lowest_bit.bit_length() - 1)


@cache
def _readers(size: int) -> list[int]:
    """For each code, the bases that read it, as the bits of an integer."""
    packed = np.packbits(_every_basis(size)[0].T, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in packed]


@cache
def _images(size: int, gate: TailGate) -> tuple[Indices, Floats]:
    """For each Pauli P by its code, the code and the sign of G P G^dagger, where G is `gate`."""
    digits = np.arange(4**size)[:, None] >> 2 * np.arange(size)
    circuit = QuantumCircuit(size)
    getattr(circuit, gate.name)(*gate.qubits)
    evolved_paulis = PauliList.from_symplectic(digits & 1, digits >> 1 & 1).evolve(
        circuit, frame="s"
    )
    return (evolved_paulis.z + 2 * evolved_paulis.x) @ 4 ** np.arange(
        size
    ), 1.0 - evolved_paulis.phase


def _layer(bases: tuple[int, ...]) -> list[TailGate]:
    """The one-qubit gates that turn each qubit's basis into Z."""
    named = ((name, qubit) for qubit, basis in enumerate(bases) for name in _TO_Z[basis])
    return [TailGate(name, (qubit,)) for name, qubit in named]  # type: ignore[arg-type]


@cache
def _basis(size: int, index: int) -> BlockBasis:
    """Build basis number `index` of a block of `size` qubits, with its effect on every Pauli.

    All 4^size Paulis are conjugated by the basis's gates in turn. A Pauli that ends as a string of
    I and Z is read, as the parity of the qubits on which it ends as Z.
    """
    bases, gates = _every_basis(size)[1][index]
    codes = np.arange(4**size)
    signs = np.ones(4**size)
    meets = []
    for gate in (*_layer(bases), *gates):
        if gate.name == "cx":
            gate_digits = sum(3 << 2 * qubit for qubit in gate.qubits)
            meets.append((codes & gate_digits) > 0)
        images, flips = _images(size, gate)
        codes, signs = images[codes], signs * flips[codes]
    letters = (codes[:, None] >> 2 * np.arange(size)) & 3  # Shape (codes, qubits).
    is_diagonal = (letters <= 1).all(axis=1)
    return BlockBasis(
        bases=bases,
        gates=gates,
        masks=np.where(is_diagonal, letters @ 2 ** np.arange(size), -1),
        signs=signs,
        meets=np.reshape(meets, (len(meets), 4**size)),
    )


_Circuit = tuple[tuple[int, ...], tuple[TailGate, ...]]


@cache
def _every_basis(size: int) -> tuple[np.ndarray, list[_Circuit]]:
    """List one basis for each group of commuting Paulis on `size` qubits, the cheapest first.

    Every tail is tried after every layer of one-qubit bases. For each group, the pair whose tail
    has the fewest CNOTs, and then the fewest gates, is kept. The bases are sorted by their CNOTs,
    and among equals those that read more strings of I and Z come first.

    Returns:
        A boolean array of shape (bases, codes) that says which Paulis each basis reads, and for
        each basis its layer of one-qubit bases and its tail.
    """
    reads, tails = _every_tail(size)
    # A tail that needs no one-qubit gates before its first CNOTs serves the most bases.
    order = sorted(range(len(tails)), key=lambda i: (_cnots(tails[i]), len(tails[i])))
    layers = list(product(_TO_Z, repeat=size))
    numbers = _numbers(size)
    # Shape (layers, codes): the code that each layer turns each Pauli into.
    layer_images = np.tile(np.arange(4**size), (len(layers), 1))
    for row, bases in enumerate(layers):
        for gate in _layer(bases):
            layer_images[row] = _images(size, gate)[0][layer_images[row]]
    # Shape (tails, layers): a hash of the group that each pair reads, which is the sum of its
    # Paulis' numbers. The argsort inverts each layer's permutation of the codes.
    keys = reads[order] @ numbers[layer_images.argsort(axis=1)].T
    first_pairs = np.unique(keys, return_index=True)[1]
    tail_indices, layer_indices = np.divmod(first_pairs, len(layers))
    tail_indices = np.take(order, tail_indices)
    basis_reads = np.take_along_axis(reads[tail_indices], layer_images[layer_indices], axis=1)
    # The first tail has no gates, so `reads[0]` picks out the strings of I and Z.
    diagonal_counts = basis_reads[:, reads[0]].sum(axis=1)
    ranking = np.lexsort([-diagonal_counts, [_cnots(tails[index]) for index in tail_indices]])
    return basis_reads[ranking], [
        (layers[layer_indices[i]], tails[tail_indices[i]]) for i in ranking
    ]


def _numbers(size: int) -> Floats:
    """A fixed random number for each Pauli's code, whose sum over a group is a hash of the group.

    The numbers are whole and below 2^48, so that a sum of 16 is exact in floating point.
    """
    return np.random.default_rng(0).integers(2**48, size=4**size).astype(float)


def _cnots(gates: tuple[TailGate, ...]) -> int:
    return sum(gate.name == "cx" for gate in gates)


def _every_tail(size: int) -> tuple[np.ndarray, list[tuple[TailGate, ...]]]:
    """Find a tail of fewest CNOTs for each group of commuting Paulis on `size` qubits.

    This is a breadth-first search in which a CNOT costs 1, and H and S cost nothing. It starts from
    the strings of I and Z, which need no gates, and puts one more gate in front at each move.

    Returns:
        A boolean array of shape (groups, codes) that says which Paulis are in each group, and the
        tail that reads each group. The first tail has no gates.
    """
    one_qubit_gates = [TailGate(name, (q,)) for q in range(size) for name in ("h", "s")]
    pairs = [(q, q + 1) for q in range(size - 1)]
    cnots = [TailGate("cx", pair[::step]) for pair in pairs for step in (1, -1)]
    x_bits = int("2" * size, 4)
    is_diagonal = (np.arange(4**size) & x_bits) == 0
    images = {gate: _images(size, gate)[0] for gate in one_qubit_gates + cnots}
    tail_of_group: dict[bytes, tuple[TailGate, ...]] = {}
    next_level = [(is_diagonal.tobytes(), tuple[TailGate, ...]())]
    while next_level:  # Each pass finds the groups that need one more CNOT.
        level = sorted(next_level, key=lambda entry: len(entry[1]))
        next_level = []
        for group, gates in level:  # One-qubit gates add to this list during the loop.
            if group in tail_of_group:
                continue
            tail_of_group[group] = gates
            reads = np.frombuffer(group, bool)
            for gate, image in images.items():
                # With the gate in front, a Pauli is read if its image under the gate was read.
                if (new_group := reads[image].tobytes()) not in tail_of_group:
                    queue = next_level if gate.name == "cx" else level
                    queue.append((new_group, (gate, *gates)))
    return np.array([np.frombuffer(group, bool) for group in tail_of_group]), list(
        tail_of_group.values()
    )
