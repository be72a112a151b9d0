"""Follows Pauli terms back through a circuit whose angles have been rounded to Clifford ones.

Carried backwards through a circuit, a term becomes a sum over paths, each of which is one Pauli at
each moment. Under a rounding only one of those paths is left. If it starts as I and Z alone, the
term's ideal value is 1 or -1, and otherwise it is 0. `clifford_angles.py` defines a rounding and a
block, and `nearest_clifford.py` a residue. `letters` have a row for each qubit, as in `paulis.py`.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import TINY, Bytes, Floats
from ..common.grouping import grouped
from .clifford_angles import Block, MovableAngles, block_roundings, block_transfer
from .nearest_clifford import Residue, nearest_roundings, residues
from .paulis import X, Y, pauli_matrices

_BINDINGS_AT_ONCE = 512
"""All their residues are held in memory, at 256 bytes for each binding and two-qubit gate."""

_BEAM = 256
"""The paths that a search keeps at each block. It then takes about as long as a prediction of the
decay does."""
_LEAST_AMPLITUDE = 1e-6
"""A smaller entry of a transfer matrix is no way through its block."""


class CliffordPaths(NamedTuple):
    """The one path of each term under a rounding.

    Attributes:
        values: Each term's ideal value under the rounding: 1, -1 or 0.
        amplitudes: Shape (bindings, terms): the factor on the path at the circuit's own angles. The
            path then adds `amplitudes * values` to the term's ideal value, and the square of an
            amplitude is the path's share among all of the term's paths.
    """

    values: Floats
    amplitudes: Floats


def clifford_paths(
    circuit: MovableAngles, rounding: Floats, angles: Floats, letters: Bytes
) -> CliffordPaths:
    """The paths of the terms in `letters` under `rounding`, and their amplitudes at `angles`.

    `angles` has a row of the circuit's movable angles for each binding.
    """
    batches = np.split(angles, range(_BINDINGS_AT_ONCE, len(angles), _BINDINGS_AT_ONCE))
    paths = [_clifford_paths(circuit, rounding, batch, letters) for batch in batches]
    return CliffordPaths(paths[0].values, np.concatenate([each.amplitudes for each in paths]))


def _clifford_paths(
    circuit: MovableAngles, rounding: Floats, angles: Floats, letters: Bytes
) -> CliffordPaths:
    """`clifford_paths` for a few bindings. Each term is carried back block by block."""
    letters = letters.copy()
    signs = np.ones(letters.shape[1])
    amplitudes = np.ones((len(angles), letters.shape[1]))
    residues_before = grouped(residues(circuit, angles, rounding), lambda residue: residue.before)
    for place in reversed(range(len(circuit.blocks))):
        for residue in residues_before.get(place + 1, ()):
            amplitudes *= _kept_by(residue, letters)
        block = circuit.blocks[place]
        codes_after = _codes(letters, block.qubits)
        if codes_after.any():
            clifford = block_transfer(block, rounding)
            codes_before = np.abs(clifford).argmax(axis=1)[codes_after]
            signs *= clifford[codes_after, codes_before].round()
            _set_codes(letters, block.qubits, codes_before)
    return CliffordPaths(signs * _starts_on_axis(letters), amplitudes)


def _kept_by(residue: Residue, letters: Bytes) -> Floats | float:
    """Shape (bindings, terms): Tr(P D P D^-1) / Tr(1), the part of a Pauli P that passes D as P."""
    codes = _codes(letters, residue.qubits)
    if not codes.any():
        return 1.0
    distinct_codes, places = np.unique(codes, return_inverse=True)
    paulis = pauli_matrices(len(residue.qubits))[distinct_codes]
    unitaries = residue.unitaries[:, None]
    by_code = ((paulis @ unitaries) * (unitaries @ paulis).conj()).real.sum(axis=(2, 3))
    return by_code[:, places] / paulis.shape[-1]


def rounding_for_term(circuit: MovableAngles, angles: Floats, letters: Bytes) -> Floats | None:
    """A rounding under which one term has the value 1 or -1, or None if none is found.

    It is a beam search for the term's largest path that adds to its value. Each block on the way
    then takes the rounding that keeps this path, and moves its angles the least.

    Args:
        circuit: The circuit.
        angles: One row of its movable angles.
        letters: The term, with one letter for each qubit.
    """
    beam = letters[:, None].copy()
    log_amplitudes = np.zeros(1)
    history = []
    for block in reversed(circuit.blocks):
        codes_after = _codes(beam, block.qubits)
        if not codes_after.any():
            continue
        steps, choices = _ways_through(block, angles)
        scores = log_amplitudes[:, None] + steps[codes_after]
        parents, codes_before = np.nonzero(np.isfinite(scores))
        best = np.argsort(-scores[parents, codes_before], kind="stable")[:_BEAM]
        parents = parents[best]
        codes_before = codes_before[best]
        log_amplitudes = scores[parents, codes_before]
        history.append((block, parents, choices[codes_after[parents], codes_before]))
        beam = beam[:, parents]
        _set_codes(beam, block.qubits, codes_before)
    if not (with_values := np.flatnonzero(_starts_on_axis(beam))).size:
        return None
    path = with_values[log_amplitudes[with_values].argmax()]
    [rounding] = nearest_roundings(circuit, angles[None])
    for block, parents, chosen in reversed(history):
        if block.angles:
            rounding[list(block.angles)] = block_roundings(block, angles).angles[chosen[path]]
        path = parents[path]
    return rounding


def _ways_through(block: Block, angles: Floats) -> tuple[Floats, np.ndarray]:
    """How a path can pass a block. Both arrays have the shape (Pauli after, Pauli before).

    Returns:
        The log of the size of the amplitude, which is -inf where no rounding leads. And the index
        of the first rounding that leads there.
    """
    true_transfer = np.abs(block_transfer(block, angles))
    cliffords = block_roundings(block, angles).transfers if block.angles else true_transfer[None]
    leads_there = np.abs(cliffords) > 0.5
    is_open = leads_there.any(axis=0) & (true_transfer > _LEAST_AMPLITUDE)
    return np.where(is_open, np.log(true_transfer + TINY), -np.inf), leads_there.argmax(axis=0)


def _codes(letters: Bytes, qubits: tuple[int, ...]) -> Bytes:
    """The code of each column's Pauli on these qubits."""
    codes = letters[qubits[0]].copy()
    for digit, qubit in enumerate(qubits[1:], 1):
        codes |= letters[qubit] << 2 * digit
    return codes


def _set_codes(letters: Bytes, qubits: tuple[int, ...], codes: np.ndarray) -> None:
    """Write the Paulis of these codes into `letters`, on these qubits."""
    for digit, qubit in enumerate(qubits):
        letters[qubit] = codes >> 2 * digit & 3


def _starts_on_axis(letters: Bytes) -> np.ndarray:
    """For each column, whether it has only I and Z, and so has a value in |0...0>."""
    return ~((letters == X) | (letters == Y)).any(axis=0)
