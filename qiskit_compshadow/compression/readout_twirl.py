"""Pauli twirls of a tail.

A tail is the Clifford gates just before a circuit's measurements, and its roots are the measured
qubits. A forest is a tail of CNOTs that form trees. An instance of a twirl is one layer of Paulis
before the tail, and a design is a list of instances.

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
    """The number of instances in a balanced design, which is a power of two.

    One qubit needs its 4 Paulis, and a two-qubit gate its 16. The size doubles, up to 64, until it
    is at least twice the roots of a term. Half of a design's vectors have odd weight, and those
    cancel readout errors best: see `_root_vectors`.

    Args:
        num_qubits: The number of qubits in the tail.
        roots_per_term: The most roots whose parity any one Pauli term is read from.
    """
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
        """A random vector outside `span`, or any but 0 if `span` is the whole space."""
        avoided_vectors = span if len(span) < size else {0}
        while (vector := draw.getrandbits(size.bit_length() - 1)) in avoided_vectors:
            pass
        return vector

    x = _root_vectors(tail.roots, size, neighbours, draw)
    z = {root: outside({0, vector}) for root, vector in x.items()}
    for name, qubits in reversed(tail.gates):
        for wire, partner in zip(qubits, reversed(qubits), strict=True):
            # A wire that is met for the first time gets vectors independent of its partner's.
            if wire not in x:
                span = {0, x[partner], z[partner], x[partner] ^ z[partner]}
                x[wire] = outside(span)
                z[wire] = outside(span | {x[wire] ^ vector for vector in span})
        _carry(x, z, name, qubits)
    vectors = np.array([(x[q], z[q]) for q in tail.qubits], dtype=np.uint8)
    # Shape (instances, qubits, 2): the products over GF(2) of each instance with the two vectors.
    products = np.bitwise_count(np.arange(size, dtype=np.uint8)[:, None, None] & vectors) & 1
    return products[..., 0] | products[..., 1] << 1


def _root_vectors(
    roots: tuple[int, ...], size: int, neighbours: Callable[[int], Iterable[int]], draw: Random
) -> dict[int, int]:
    """Choose a nonzero bit vector for each root, which says in which instances it is flipped.

    Instance i flips a root if i and the root's vector share an odd number of bits.

    Args:
        roots: The measured qubits.
        size: The number of instances, a power of two. Every vector is an integer below it.
        neighbours: Gives the qubits whose readout may disturb that of a qubit.
        draw: The source of randomness.
    """
    # Distinct vectors cancel every pair of readout errors. Those of odd weight cancel every
    # triple too. If they run out, coupled qubits at least get different ones.
    odd_only = len(roots) <= size // 2
    queue = [v for v in range(1, size) if v.bit_count() % 2 or not odd_only]
    draw.shuffle(queue)
    vectors: dict[int, int] = {}
    for root in roots:
        # Take the least recently used vector that no neighbour has, and move it to the back.
        neighbour_vectors = {vectors.get(other) for other in neighbours(root)}
        place = next((i for i, vector in enumerate(queue) if vector not in neighbour_vectors), 0)
        vectors[root] = queue.pop(place)
        queue.append(vectors[root])
    return vectors


def repeat_design(design: Paulis, count: int, rng: np.random.Generator) -> Paulis:
    """Repeat a design `count` times, and multiply each repeat by a fresh random Pauli layer.

    The random layer makes whatever the design leaves over average to zero. A design of identities
    gives the paper's random twirl.

    Returns:
        An array of shape (count * len(design), qubits).
    """
    offsets = rng.integers(4, size=(count, 1, design.shape[1]), dtype=np.uint8)
    return (design ^ offsets).reshape(-1, design.shape[1])


def outcome_flips(tail: Tail, paulis: Paulis) -> NDArray[np.uint8]:
    """Which measured bits each layer of Paulis flips, when the layer is put before the tail.

    Args:
        tail: The gates and the measured qubits.
        paulis: Shape (layers, the tail's qubits).

    Returns:
        Shape (layers, roots): 1 where the layer reaches the root as X or Y, and otherwise 0.
    """
    column = {qubit: index for index, qubit in enumerate(tail.qubits)}
    x = paulis.T & 1
    z = paulis.T >> 1
    for name, qubits in tail.gates:
        _carry(x, z, name, [column[qubit] for qubit in qubits])
    return x[[column[root] for root in tail.roots]].T.astype(np.uint8)


def _carry(x: Any, z: Any, gate: str, wires: Sequence[int]) -> None:
    """Conjugate Paulis by one gate, in place, and ignore their signs.

    Without signs each gate is its own inverse, so this moves Paulis forwards or backwards alike.

    Args:
        x: The X parts, indexed by wire. Each is an integer or an array that holds many Paulis'
            bits.
        z: The Z parts, in the same form.
        gate: "cx", "s" or "h".
        wires: The gate's indices into `x` and `z`, with a CNOT's control first.
    """
    first = wires[0]
    last = wires[-1]
    if gate == "cx":
        x[last] ^= x[first]
        z[first] ^= z[last]
    elif gate == "s":
        z[first] ^= x[first]
    else:  # A Hadamard swaps X and Z. XOR does so safely for views of an array too.
        difference = x[first] ^ z[first]
        x[first] ^= difference
        z[first] ^= difference
