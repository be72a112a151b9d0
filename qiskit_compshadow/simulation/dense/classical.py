"""Simulates circuits that only read and flip their qubits, at any width.

Aer goes through a circuit with repeated readings once for each shot. But if no gate or error can
make a superposition, each qubit is just a bit, and all the shots can be followed at once.
One `sx` on a qubit makes none that could interfere, and is the toss of a coin.
"""

from typing import Any

import numpy as np

from ...common.arrays import Bytes, pack_bits
from ...common.pieces import PubPiece
from ...noise_models.aer_errors import superoperator, transition_matrix
from ..noise.readout_model import Matrix, misread
from .events import NoiseReader, PlacedError, UnsupportedError

_CLASSICAL = {"measure", "x", "sx", "rz", "id", "delay", "barrier"}


def sample_classical(piece: PubPiece, simulator: Any, rng: np.random.Generator) -> Bytes | None:
    """The bits of a piece on a transparent simulator, or None if it is not such a circuit."""
    circuit = piece.circuit
    if not _CLASSICAL.issuperset(circuit.count_ops()) or len(circuit.cregs) != 1:
        return None
    tossed = [step.qubits for step in circuit.data if step.name == "sx"]
    if len(set(tossed)) < len(tossed):
        return None
    try:
        noisy = NoiseReader(simulator).read(circuit)
        events = [*noisy.head, *noisy.tail]
        matrices = [_transitions(e) if isinstance(e, PlacedError) else None for e in events]
    except UnsupportedError:
        return None
    rows = {qubit: row for row, qubit in enumerate({event.qubits[0] for event in events})}
    shots = len(piece.sets) * piece.shots
    states, bits = (np.zeros((size, shots), np.uint8) for size in (len(rows), circuit.num_clbits))
    for event, matrix in zip(events, matrices, strict=True):
        if matrix is not None:
            misread(states, rows, [(event.qubits, matrix)], rng)
        elif event[0].name == "measure":
            bits[circuit.find_bit(event[0].clbits[0]).index] = states[rows[event.qubits[0]]]
        elif event[0].name == "x":
            states[rows[event.qubits[0]]] ^= 1
        elif event[0].name == "sx":
            states[rows[event.qubits[0]]] = rng.integers(2, size=shots)
    misread(bits, range(len(bits)), noisy.readout, rng)
    return pack_bits(bits.T).reshape(len(piece.sets), piece.shots, -1)


def _transitions(placed: PlacedError) -> Matrix:
    """What an error does to a 0 and to a 1."""
    if len(placed.qubits) > 1:
        raise UnsupportedError
    channel = superoperator(placed.error).data
    if max(np.abs(channel[1:3, ::3]).max(), np.abs(channel[::3, 1:3]).max()) > 1e-9:
        raise UnsupportedError  # It turns a 0 or a 1 into a superposition, or the reverse.
    return transition_matrix(placed.error)
