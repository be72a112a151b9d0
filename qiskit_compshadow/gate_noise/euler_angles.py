"""One-qubit gates as the three angles of rz(a) sx rz(b) sx rz(c), on the last axis of an array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Floats
from .paulis import Unitaries

_QUARTER = np.pi / 2

_ROUNDING = 1e-6
"""Twirled angles come in single precision, which leaves them a few times nearer than this."""


def snapped(angles: NDArray[Any]) -> Floats:
    """The angles in double precision, with exact quarter turns, as stabilizer simulation needs."""
    angles = angles.astype(float)
    nearest = np.rint(angles / _QUARTER) * _QUARTER
    return np.where(np.abs(angles - nearest) < _ROUNDING, nearest, angles)


def from_angles(angles: NDArray[Any]) -> Unitaries:
    """The matrices of shape (..., 2, 2) for angles of shape (..., 3), up to a global phase."""
    first, middle, last = np.moveaxis(snapped(angles), -1, 0)
    top = np.sin(middle / 2) * np.exp(-0.5j * (first + last))
    side = np.cos(middle / 2) * np.exp(0.5j * (first - last))
    return np.stack([top, side, side.conj(), -top.conj()], axis=-1).reshape(*top.shape, 2, 2)


def to_angles(unitaries: Unitaries) -> Floats:
    """The angles of shape (..., 3), from -pi to pi, for matrices of shape (..., 2, 2).

    This undoes `from_angles`. Clifford gates that differ by a Pauli get angles that differ by half
    turns. Scaled to a determinant of -1, the top row of rz(a) sx rz(b) sx rz(c), in circuit order,
    is sin(b / 2) exp(-i (a + c) / 2) and cos(b / 2) exp(i (a - c) / 2).
    """
    scaled = unitaries / np.sqrt(-np.linalg.det(unitaries) + 0j)[..., None, None]
    top = scaled[..., 0, 0]
    side = scaled[..., 0, 1]
    half_sum = -np.angle(top)
    half_difference = np.angle(side)
    # Where an entry vanishes its phase is free, and is chosen to make the last angle 0.
    half_sum = np.where(np.abs(top) < _ROUNDING, half_difference, half_sum)
    half_difference = np.where(np.abs(side) < _ROUNDING, half_sum, half_difference)
    middle = 2 * np.arctan2(np.abs(top), np.abs(side))
    angles = np.stack([half_sum + half_difference, middle, half_sum - half_difference], axis=-1)
    return (angles + np.pi) % (2 * np.pi) - np.pi
