"""Pauli twirls of a tail.

Averaging over random Pauli layers turns any noise into a plain attenuation, but a few random layers
leave a remainder. A balanced design chooses them so that every gate and every measurement sees each
Pauli equally often, which cancels that remainder to first order with as few as 16 layers.

A Pauli is coded as x + 2z, so 0 to 3 are I, X, Z, Y, and XOR multiplies them. The last axis of an
array of Paulis runs over `Tail.qubits`.
"""

from collections.abc import Callable, Iterable, Sequence
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .tail import Tail

Paulis = NDArray[np.uint8]


def design_size(num_qubits: int, roots_per_term: int) -> int:
    """The number of instances in a balanced design, a power of two."""
    if num_qubits == 1:
        return 4
    return 16 if roots_per_term <= 8 else 32 if roots_per_term <= 16 else 64


def balanced_design(
    tail: Tail, size: int, neighbours: Callable[[int], Iterable[int]], rng: np.random.Generator
) -> Paulis:
    """Draw `size` Pauli layers that twirl each gate and each measurement of `tail` exactly.

    Each wire has two vectors over GF(2), and instance s applies X or Z to it where the product of
    s with the vector is odd. The vectors are chosen at the measurements and carried backwards.
    In a forest each gate then meets at most one new wire, which gets vectors independent of its
    partner's, so that the pair sees all 16 two-qubit Paulis equally often. A gate between two
    measured qubits may be balanced only in part.

    Args:
        tail: The circuit to twirl.
        size: From `design_size`. A smaller power of two still flips each root in half of the
            instances, which cancels asymmetric readout, and twirls the gates only in part.
        neighbours: Gives the qubits whose readout may disturb that of a qubit.
        rng: The source of randomness.

    Returns:
        An array of shape (size, qubits).
    """
    draw = Random(int(rng.integers(2**63)))

    def outside(span: set[int]) -> int:
        avoided = span if len(span) < size else {0}
        while (vector := draw.getrandbits(size.bit_length() - 1)) in avoided:
            pass
        return vector

    x = _root_vectors(tail.roots, size, neighbours, draw)
    z = {root: outside({0, vector}) for root, vector in x.items()}
    for name, qubits in reversed(tail.gates):
        for wire, partner in zip(qubits, reversed(qubits), strict=True):
            if wire not in x:
                span = {0, x[partner], z[partner], x[partner] ^ z[partner]}
                x[wire] = outside(span)
                z[wire] = outside(span | {x[wire] ^ vector for vector in span})
        _carry(x, z, name, qubits)
    vectors = np.array([(x[q], z[q]) for q in tail.qubits], dtype=np.uint8)
    odd = np.bitwise_count(np.arange(size, dtype=np.uint8)[:, None, None] & vectors) & 1
    return odd[..., 0] | odd[..., 1] << 1


def _root_vectors(
    roots: tuple[int, ...], size: int, neighbours: Callable[[int], Iterable[int]], draw: Random
) -> dict[int, int]:
    """A bit vector for each measured qubit, for a design of `size` instances.

    Instance i flips a qubit if i and its vector share an odd number of bits.
    """
    # Distinct vectors cancel every pair of readout errors. Those of odd weight cancel every
    # triple too. If they run out, coupled qubits at least get different ones.
    odd_only = len(roots) <= size // 2
    queue = [v for v in range(1, size) if v.bit_count() % 2 or not odd_only]
    draw.shuffle(queue)
    vectors: dict[int, int] = {}
    for root in roots:
        near = {vectors.get(other) for other in neighbours(root)}
        place = next((i for i, vector in enumerate(queue) if vector not in near), 0)
        vectors[root] = queue.pop(place)
        queue.append(vectors[root])
    return vectors


def repeat_design(design: Paulis, count: int, rng: np.random.Generator) -> Paulis:
    """Repeat a design `count` times, each times a fresh random Pauli layer.

    The random layer makes whatever the design leaves over average to zero. A design of identities
    gives the paper's random twirl.

    Returns:
        An array of shape (count * len(design), qubits).
    """
    offsets = rng.integers(4, size=(count, 1, design.shape[1]), dtype=np.uint8)
    return (design ^ offsets).reshape(-1, design.shape[1])


def outcome_flips(tail: Tail, paulis: Paulis) -> NDArray[np.uint8]:
    """Shape (layers, roots): 1 where a layer of Paulis, put before the tail, flips a root."""
    column = {qubit: index for index, qubit in enumerate(tail.qubits)}
    x = paulis.T & 1
    z = paulis.T >> 1
    for name, qubits in tail.gates:
        _carry(x, z, name, [column[qubit] for qubit in qubits])
    return x[[column[root] for root in tail.roots]].T.astype(np.uint8)


def _carry(x: Any, z: Any, gate: str, wires: Sequence[int]) -> None:
    """Move the X and Z parts of Paulis through a gate, in place. Both ways are alike."""
    first = wires[0]
    last = wires[-1]
    if gate == "cx":
        x[last] ^= x[first]
        z[first] ^= z[last]
    elif gate == "s":
        z[first] ^= x[first]
    else:  # A Hadamard swaps the two.
        differ = x[first] ^ z[first]
        x[first] ^= differ
        z[first] ^= differ
