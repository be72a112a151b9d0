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
    """Sample a circuit whose qubits can be followed as classical bits, all shots at once.

    The circuit must have one register, and only measurements, x, rz, id, delays, barriers and at
    most one sx on each qubit. Each of its errors must be on one qubit, and make no superposition.

    Args:
        piece: The circuit, its parameter sets and the shots for each.
        simulator: Gives the noise. `is_transparent` must hold for it.
        rng: The source of randomness.

    Returns:
        Packed bits of shape (parameter sets, shots, bytes), or None for any other circuit.
    """
    circuit = piece.circuit
    if not _CLASSICAL.issuperset(circuit.count_ops()) or len(circuit.cregs) != 1:
        return None
    sx_qubits = [step.qubits for step in circuit.data if step.name == "sx"]
    if len(set(sx_qubits)) < len(sx_qubits):
        return None
    try:
        noisy_circuit = NoiseReader(simulator).read(circuit)
        events = [*noisy_circuit.head, *noisy_circuit.tail]
        matrices = [_transitions(e) if isinstance(e, PlacedError) else None for e in events]
    except UnsupportedError:
        return None
    row_of_qubit = {qubit: row for row, qubit in enumerate({event.qubits[0] for event in events})}
    shots = len(piece.sets) * piece.shots
    states = np.zeros((len(row_of_qubit), shots), np.uint8)
    bits = np.zeros((circuit.num_clbits, shots), np.uint8)
    for event, matrix in zip(events, matrices, strict=True):
        # An error flips its qubit at random, just as a readout error flips a bit. Any other event
        # is an instruction, which is `event[0]`.
        if matrix is not None:
            misread(states, row_of_qubit, [(event.qubits, matrix)], rng)
        elif event[0].name == "measure":
            bits[circuit.find_bit(event[0].clbits[0]).index] = states[row_of_qubit[event.qubits[0]]]
        elif event[0].name == "x":
            states[row_of_qubit[event.qubits[0]]] ^= 1
        elif event[0].name == "sx":
            states[row_of_qubit[event.qubits[0]]] = rng.integers(2, size=shots)
    misread(bits, range(len(bits)), noisy_circuit.readout, rng)
    return pack_bits(bits.T).reshape(len(piece.sets), piece.shots, -1)


def _transitions(placed: PlacedError) -> Matrix:
    """The 2 by 2 matrix of an error's transition probabilities, indexed [after, before].

    Raises:
        UnsupportedError: If the error is on several qubits, or is not classical.
    """
    if len(placed.qubits) > 1:
        raise UnsupportedError
    channel = superoperator(placed.error).data
    # Indices 0 and 3 of the superoperator are the populations, and 1 and 2 the coherences.
    if max(np.abs(channel[1:3, ::3]).max(), np.abs(channel[::3, 1:3]).max()) > 1e-9:
        raise UnsupportedError  # It turns a 0 or a 1 into a superposition, or the reverse.
    return transition_matrix(placed.error)
