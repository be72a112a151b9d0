"""Finds which noise can reach a term.

Carried backwards, a term becomes a sum of Paulis. Its light cone says which letters those can have
on each qubit: a set, as the bits of a number. A generator that commutes with all of them does
nothing to the term. One that anticommutes with all of them just shrinks it. In a Clifford circuit
each set has one letter, so those are the only two cases.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..common.arrays import Bytes
from .layers import Layer
from .models import LayerNoise
from .paulis import ANTICOMMUTE, Columns, clifford_images, transfer, unitaries_of

_MEMBERS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(bool)
"""Shape (sets, letters)."""

_BITS = (1 << np.arange(4)).astype(np.uint8)
_SOME_COMMUTE = _MEMBERS @ (ANTICOMMUTE == 0)
_SOME_ANTICOMMUTE = _MEMBERS @ (ANTICOMMUTE == 1)

_NEGLIGIBLE = 1e-7
"""A smaller coefficient is the rounding of a Clifford gate's angles."""


def trace_light_cones(layers: Sequence[Layer], columns: Columns, terms: Bytes) -> Bytes:
    """Shape (layers but the last, qubits, terms): the sets just after each layer's entanglers."""
    sets = _BITS[terms]
    light_cones = []
    for layer in reversed(layers):
        light_cones.append(sets.copy())
        for step, (a, b) in layer.entanglers:
            sets[a], sets[b] = _through_entangler(step.name)[:, sets[a], sets[b]]
        for qubit, gates in layer.rotations.items():
            possible = (np.abs(transfer(unitaries_of(gates, columns))) > _NEGLIGIBLE).any(axis=0)
            sets[qubit] = ((_MEMBERS @ possible) @ _BITS)[sets[qubit]]
    return np.array(light_cones[:0:-1], dtype=np.uint8).reshape(-1, *terms.shape)


@cache
def _through_entangler(name: str) -> Bytes:
    """Shape (2, sets, sets): those of its two qubits before it, for each pair of sets after it."""
    images, _ = clifford_images(name)
    held = (_MEMBERS[None, :, :, None] & _MEMBERS[:, None, None, :]).reshape(16, 16, 16)
    letters = images & 3, images >> 2
    return np.array([np.bitwise_or.reduce(held * _BITS[each], axis=2) for each in letters])


def effects(noise: LayerNoise, light_cone: Bytes) -> tuple[np.ndarray, np.ndarray]:
    """Shape (generators, terms): whether each just shrinks a term, and whether it changes it."""
    inside = noise.qubits < len(light_cone)  # The user's model may reach past the circuit.
    sets = np.where(inside[..., None], light_cone[noise.qubits * inside], _BITS[0])
    letters = noise.letters[..., None]
    anticommutes = _SOME_ANTICOMMUTE[sets, letters]
    changes = (anticommutes & _SOME_COMMUTE[sets, letters]).any(axis=1)
    return np.logical_xor.reduce(anticommutes, axis=1) & ~changes, changes
