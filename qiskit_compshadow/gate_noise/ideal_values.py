"""The ideal values of a narrow circuit's terms. They only size a run, and reach no result.

A term is a column of letters, one for each qubit: 0 to 3 are I, X, Z, Y. A binding is one choice of
values for the circuit's parameters.
"""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Bytes, Floats
from .layers import Layer
from .paulis import Columns, Unitaries, X, Y, Z, unitaries_of

_WIDEST = 12
"""Up to so many qubits, a state vector takes no longer than the rest of the planning."""


def ideal_squares(layers: Sequence[Layer], columns: Columns, terms: Bytes) -> Floats | None:
    """Each term's squared ideal value, by state-vector simulation, averaged over the bindings.

    Args:
        layers: The circuit, which has only one-qubit gates and two-qubit gates.
        columns: The values of each parameter, by binding.
        terms: Shape (qubits, terms): their letters.

    Returns:
        One square for each term, or None if the gates and terms use more than `_WIDEST` qubits.
    """
    gate_qubits = (qubit for layer in layers for qubit in (*layer.rotations, *layer.entangled))
    qubits = sorted({*gate_qubits, *np.flatnonzero(terms.any(axis=1)).tolist()})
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
    """The `states`, of shape (bindings, 2, ..., 2), after a gate on the qubits with these `axes`.

    `gates` has a matrix for each binding, or one for all. `axes[0]` is the matrix's lowest bit.
    """
    last = [-1 - place for place in range(len(axes))]
    moved = np.moveaxis(states, axes, last)
    changed = moved.reshape(len(moved), -1, gates.shape[-1]) @ gates.swapaxes(1, 2)
    return np.moveaxis(changed.reshape(-1, *moved.shape[1:]), last, axes)


def _squared_values(states: Unitaries, letters: Bytes) -> Floats:
    """The squared expectation value of each Pauli term, averaged over the states.

    Up to a phase, a Pauli takes the basis state s to (-1)^popcount(s & z) times the basis state s ^
    x. Here x marks its X and Y letters, and z its Z and Y letters.

    Args:
        states: Shape (bindings, amplitudes).
        letters: Shape (qubits of the states, terms). The first row is the lowest bit.
    """
    bits = 1 << np.arange(len(letters))
    x_masks = bits @ np.isin(letters, (X, Y))
    z_masks = bits @ np.isin(letters, (Z, Y))
    basis_states = np.arange(states.shape[1])
    squares = []
    for x_mask, z_mask in zip(x_masks, z_masks, strict=True):
        signs = (-1.0) ** np.bitwise_count(basis_states & z_mask)
        values = (states[:, basis_states ^ x_mask].conj() * states) @ signs
        squares.append(np.mean(np.abs(values) ** 2))
    return np.array(squares)
