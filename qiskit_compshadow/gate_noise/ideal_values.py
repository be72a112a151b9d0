"""The ideal values of a narrow circuit's terms. They only size a run, and reach no result."""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Bytes, Floats
from .layers import Layer
from .paulis import Columns, Unitaries, X, Y, Z, unitaries_of

_WIDEST = 12
"""Up to so many qubits, a state vector takes no longer than the rest of the planning."""


def ideal_squares(layers: Sequence[Layer], columns: Columns, terms: Bytes) -> Floats | None:
    """Each term's squared value, averaged over the bindings, or None if the circuit is too wide.

    Args:
        layers: The circuit, which has only rotations and entanglers.
        columns: Its parameter values.
        terms: Shape (qubits, terms): their letters.
    """
    touched = (qubit for layer in layers for qubit in (*layer.rotations, *layer.entangled))
    qubits = sorted({*touched, *np.flatnonzero(terms.any(axis=1)).tolist()})
    if len(qubits) > _WIDEST:
        return None
    axis = {qubit: -1 - place for place, qubit in enumerate(qubits)}
    states = np.zeros((1, *[2] * len(qubits)), dtype=complex)
    states.flat[0] = 1
    for layer in layers:
        for qubit, gates in layer.rotations.items():
            states = _applied(unitaries_of(gates, columns), [axis[qubit]], states)
        for gate, pair in layer.entanglers:
            states = _applied(unitaries_of([gate], columns), [axis[q] for q in pair], states)
    return _squared_values(states.reshape(len(states), -1), terms[qubits])


def _applied(gates: Unitaries, axes: list[int], states: Unitaries) -> Unitaries:
    """`gates` has a matrix for each binding, or one for all. The first axis is its lowest bit."""
    last = [-1 - place for place in range(len(axes))]
    moved = np.moveaxis(states, axes, last)
    changed = moved.reshape(len(moved), -1, gates.shape[-1]) @ gates.swapaxes(1, 2)
    return np.moveaxis(changed.reshape(-1, *moved.shape[1:]), last, axes)


def _squared_values(states: Unitaries, letters: Bytes) -> Floats:
    """`states` has the shape (bindings, amplitudes), and `letters` a row for each of its qubits."""
    bits = 1 << np.arange(len(letters))
    flips = bits @ np.isin(letters, (X, Y))
    phases = bits @ np.isin(letters, (Z, Y))
    strings = np.arange(states.shape[1])
    squares = []
    for flip, phase in zip(flips, phases, strict=True):
        signs = (-1.0) ** np.bitwise_count(strings & phase)
        values = (states[:, strings ^ flip].conj() * states) @ signs
        squares.append(np.mean(np.abs(values) ** 2))
    return np.array(squares)
