"""The ideal values of a narrow circuit's terms. They only size a run, and reach no result.

A term is a column of letters, one for each qubit: 0 to 3 are I, X, Z, Y. A binding is one choice of
values for the circuit's parameters.
"""

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import CircuitInstruction

from ..common.arrays import Bytes, Floats
from .layers import Layer, has_matrix
from .paulis import Columns, Unitaries, X, Y, Z, unitaries_of

_WIDEST = 12
"""Up to so many qubits, a state vector takes no longer than the rest of the planning."""


def ideal_squares(layers: Sequence[Layer], columns: Columns, terms: Bytes) -> Floats | None:
    """The square of each term's `ideal_values`, averaged over the bindings, or None."""
    values = ideal_values(layers, columns, terms)
    return None if values is None else (values**2).mean(axis=0)


def ideal_values(layers: Sequence[Layer], columns: Columns, terms: Bytes) -> Floats | None:
    """Each term's ideal value, by state-vector simulation.

    Args:
        layers: The circuit.
        columns: The values of each parameter, by binding.
        terms: Shape (qubits, terms): their letters.

    Returns:
        Shape (bindings, terms), with one row if nothing depends on the binding. None if the gates
        and terms use more than `_WIDEST` qubits, or if a step is neither a gate nor a delay.
    """
    steps: list[tuple[list[CircuitInstruction], tuple[int, ...]]] = []
    for layer in layers:
        steps += [([step], on) for step, on in layer.others if step.name != "delay"]
        steps += [(gates, (qubit,)) for qubit, gates in layer.rotations.items()]
        steps += [([gate], pair) for gate, pair in layer.entanglers]
    gate_qubits = (qubit for _, on in steps for qubit in on)
    qubits = sorted({*gate_qubits, *np.flatnonzero(terms.any(axis=1)).tolist()})
    if len(qubits) > _WIDEST or not all(has_matrix(gates[0]) for gates, _ in steps):
        return None
    axis = {qubit: -1 - place for place, qubit in enumerate(qubits)}
    states = np.zeros((1, *[2] * len(qubits)), dtype=complex)
    states.flat[0] = 1
    for gates, on in steps:
        states = _applied(unitaries_of(gates, columns), [axis[qubit] for qubit in on], states)
    return _expectation_values(states.reshape(len(states), -1), terms[qubits])


def _applied(gates: Unitaries, axes: list[int], states: Unitaries) -> Unitaries:
    """The `states`, of shape (bindings, 2, ..., 2), after a gate on the qubits with these `axes`.

    `gates` has a matrix for each binding, or one for all. `axes[0]` is the matrix's lowest bit.
    """
    last = [-1 - place for place in range(len(axes))]
    moved = np.moveaxis(states, axes, last)
    changed = moved.reshape(len(moved), -1, gates.shape[-1]) @ gates.swapaxes(1, 2)
    return np.moveaxis(changed.reshape(-1, *moved.shape[1:]), last, axes)


def _expectation_values(states: Unitaries, letters: Bytes) -> Floats:
    """Shape (bindings, terms): the expectation value of each Pauli term in each state.

    A Pauli takes the basis state s to i^popcount(x & z) (-1)^popcount(s & z) times the basis state
    s ^ x. Here x marks its X and Y letters, and z its Z and Y letters.

    Args:
        states: Shape (bindings, amplitudes).
        letters: Shape (qubits of the states, terms). The first row is the lowest bit.
    """
    bits = 1 << np.arange(len(letters))
    x_masks = bits @ np.isin(letters, (X, Y))
    z_masks = bits @ np.isin(letters, (Z, Y))
    basis_states = np.arange(states.shape[1])
    values = []
    for x_mask, z_mask in zip(x_masks, z_masks, strict=True):
        signs = (-1.0) ** np.bitwise_count(basis_states & z_mask)
        overlaps = (states[:, basis_states ^ x_mask].conj() * states) @ signs
        values.append((1j ** int(x_mask & z_mask).bit_count() * overlaps).real)
    return np.transpose(values)
