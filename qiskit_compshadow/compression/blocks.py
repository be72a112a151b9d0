"""Entangled bases: for a few qubits in a row, the circuit of fewest CNOTs that reads some Paulis.

A basis of n qubits reads a group of 2^n commuting Paulis, and four qubits have 2,295 such groups.
So all are listed once, by a search that goes backwards from the measurements.

A Pauli's code has the letter of qubit j as its digit j in base 4, where 0 to 3 are I, Z, X and Y.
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
"""What the layer before a tail does for each basis."""


@dataclass(frozen=True, eq=False)
class BlockBasis:
    """A way to read qubits 0, 1 and so on. The arrays have an entry for each code.

    Attributes:
        bases: The basis of each qubit, in the layer before the gates.
        gates: Between neighbours.
        masks: The measured qubits whose parity a Pauli is, as bits, or -1 if it is not read.
        signs: Of that parity.
        meets: Shape (CNOTs, codes): whether a Pauli is on either qubit of each.
    """

    bases: tuple[int, ...]
    gates: tuple[TailGate, ...]
    masks: Indices
    signs: Floats
    meets: np.ndarray


def cheapest_basis(size: int, codes: Collection[int]) -> BlockBasis | None:
    """The one that reads these Paulis, if they commute. Among equals it is the one of most Z."""
    reading = reduce(and_, map(_readers(size).__getitem__, codes))
    return _basis(size, (reading & -reading).bit_length() - 1) if reading else None


@cache
def _readers(size: int) -> list[int]:
    """For each code, the bases that read it, as the bits of an integer."""
    packed = np.packbits(_every_basis(size)[0].T, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in packed]


@cache
def _images(size: int, gate: TailGate) -> tuple[Indices, Floats]:
    """The code that a gate turns each code into, and its sign."""
    digits = np.arange(4**size)[:, None] >> 2 * np.arange(size)
    circuit = QuantumCircuit(size)
    getattr(circuit, gate.name)(*gate.qubits)
    moved = PauliList.from_symplectic(digits & 1, digits >> 1 & 1).evolve(circuit, frame="s")
    return (moved.z + 2 * moved.x) @ 4 ** np.arange(size), 1.0 - moved.phase


def _layer(bases: tuple[int, ...]) -> list[TailGate]:
    named = ((name, qubit) for qubit, basis in enumerate(bases) for name in _TO_Z[basis])
    return [TailGate(name, (qubit,)) for name, qubit in named]  # type: ignore[arg-type]


@cache
def _basis(size: int, index: int) -> BlockBasis:
    """The basis number `index` of a block of `size` qubits, and what it does to every Pauli.

    A Pauli is a code with two bits for each qubit. All the codes are carried through the gates. One
    that ends as a string of Z can be read, and its mask has the bits whose parity it then is.
    """
    bases, gates = _every_basis(size)[1][index]
    codes = np.arange(4**size)
    signs = np.ones(4**size)
    meets = []
    for gate in (*_layer(bases), *gates):
        if gate.name == "cx":
            meets.append(codes & sum(3 << 2 * qubit for qubit in gate.qubits) > 0)
        images, flips = _images(size, gate)
        codes, signs = images[codes], signs * flips[codes]
    letters = codes[:, None] >> 2 * np.arange(size) & 3
    masks = np.where((letters <= 1).all(axis=1), letters @ 2 ** np.arange(size), -1)
    return BlockBasis(bases, gates, masks, signs, np.reshape(meets, (len(meets), 4**size)))


_Circuit = tuple[tuple[int, ...], tuple[TailGate, ...]]


@cache
def _every_basis(size: int) -> tuple[np.ndarray, list[_Circuit]]:
    """The codes that each reads, and its bases and gates. The cheapest come first."""
    reads, tails = _every_tail(size)
    # A tail that needs no one-qubit gates before its first CNOTs serves the most bases.
    order = sorted(range(len(tails)), key=lambda i: (_cnots(tails[i]), len(tails[i])))
    layers = list(product(_TO_Z, repeat=size))
    numbers = _numbers(size)
    moved = np.tile(np.arange(4**size), (len(layers), 1))
    for row, bases in enumerate(layers):
        for gate in _layer(bases):
            moved[row] = _images(size, gate)[0][moved[row]]
    keys = reads[order] @ numbers[moved.argsort(axis=1)].T
    tail, layer = np.divmod(np.unique(keys, return_index=True)[1], len(layers))
    tail = np.take(order, tail)
    found = np.take_along_axis(reads[tail], moved[layer], axis=1)
    diagonal = found[:, reads[0]].sum(axis=1)
    ranked = np.lexsort([-diagonal, [_cnots(tails[index]) for index in tail]])
    return found[ranked], [(layers[layer[i]], tails[tail[i]]) for i in ranked]


def _numbers(size: int) -> Floats:
    """A number for each Pauli's code. Their sums are exact, and tell the groups apart."""
    return np.random.default_rng(0).integers(2**48, size=4**size).astype(float)


def _cnots(gates: tuple[TailGate, ...]) -> int:
    return sum(gate.name == "cx" for gate in gates)


def _every_tail(size: int) -> tuple[np.ndarray, list[tuple[TailGate, ...]]]:
    """For each group, the codes in it and a tail of fewest CNOTs. The first has no gates."""
    local = [TailGate(name, (q,)) for q in range(size) for name in ("h", "s")]
    pairs = [(q, q + 1) for q in range(size - 1)]
    cnots = [TailGate("cx", pair[::step]) for pair in pairs for step in (1, -1)]
    diagonal = np.arange(4**size) & int("2" * size, 4) == 0
    images = {gate: _images(size, gate)[0] for gate in local + cnots}
    found: dict[bytes, tuple[TailGate, ...]] = {}
    waiting = [(diagonal.tobytes(), tuple[TailGate, ...]())]
    while waiting:  # Each pass finds the groups that need one more CNOT.
        level = sorted(waiting, key=lambda entry: len(entry[1]))
        waiting = []
        for group, gates in level:  # It grows meanwhile.
            if group in found:
                continue
            found[group] = gates
            reads = np.frombuffer(group, bool)
            for gate, image in images.items():
                if (moved := reads[image].tobytes()) not in found:
                    queue = waiting if gate.name == "cx" else level
                    queue.append((moved, (gate, *gates)))
    return np.array([np.frombuffer(group, bool) for group in found]), list(found.values())
