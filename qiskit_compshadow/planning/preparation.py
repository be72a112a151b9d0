"""Decides whether a run measures preparation errors, and with how many shots.

A qubit that starts in |1> with the chance p lowers a calibration by 1 - 2p, and so inflates every
term on it. IBM's devices report p as `init_error`. Where none is reported, the readout error
bounds it, since p is part of that.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..inputs.observables import PauliString
from .device import Device
from .sharing.allocation import LEAST_NOISE, UnroundedAllocation

LARGEST_START = 0.01
"""No qubit is expected to start wrong more often than this."""

START_MARGIN = 3
"""A reported p may be too low by this factor: it drifts, and depends on how the last shot ended."""

_WORST_READOUT = 0.2
"""No more shots are spent for a qubit that reads worse than this."""


class PreparationErrorQubits(NamedTuple):
    """The qubits whose preparation errors one circuit measures, in ascending order."""

    qubits: tuple[int, ...]

    @classmethod
    def of(cls, terms: Iterable[PauliString]) -> PreparationErrorQubits:
        """Those of these terms. A relay's start cannot change a parity, so relays are left out."""
        return cls(tuple(sorted(set[int]().union(*(term.qubits for term in terms)))))


def largest_starts(device: Device, reported: Mapping[int, float]) -> Floats:
    """For each qubit, the most that it is expected to start in |1>."""
    readout = _readout_errors(device)
    bounds = np.where(readout > 0, np.minimum(readout, LARGEST_START), LARGEST_START)
    return np.array(
        [START_MARGIN * reported[q] if q in reported else bound for q, bound in enumerate(bounds)]
    )


def _readout_errors(device: Device) -> Floats:
    return np.minimum(-np.expm1(-np.array(device.readout)) / 2, _WORST_READOUT)


class PreparationOutlook:
    """What is expected of a device's preparation errors, before they are measured."""

    def __init__(self, device: Device, reported: Mapping[int, float]) -> None:
        """`reported` has the p of the qubits that the device gives one for."""
        readout, bound = _readout_errors(device), largest_starts(device, reported)
        expected = np.array([reported.get(qubit, most / 2) for qubit, most in enumerate(bound)])
        self._bias = (2 * bound).tolist()
        # That of ln(1 - 2p) from one shot: from wrong starts, and from misreads that coincide.
        self._variance = (4 * (expected + 2.5 * readout**2 / (1 - 2 * readout) ** 4)).tolist()

    def could_matter(
        self, terms: Sequence[PauliString], allocation: UnroundedAllocation, variances: Floats
    ) -> bool:
        """Whether the bias of some observable could pass the std that these variances give it."""
        bias = np.expm1(_term_sums(terms, self._bias))
        return bool((allocation.goal.squares.sqrt() @ bias > np.sqrt(variances)).any())

    def shots(self, terms: Sequence[PauliString], allocation: UnroundedAllocation) -> float:
        """The best size of the measurement, on the scale of `allocation.calibration`.

        Both add variance in proportion to a term's squared value, so by Neyman's rule their shots
        go as the roots of their variances for one shot.
        """
        coverage = allocation.coverage
        weight = (allocation.goal.squares.T @ allocation.priority + 1e-300)[coverage.term]
        forest = coverage.forest[coverage.setting]
        own = np.bincount(forest, weight * _term_sums(terms, self._variance)[coverage.term])
        theirs = np.bincount(forest, weight * np.maximum(coverage.overhead - 1, LEAST_NOISE))
        return math.sqrt(allocation.calibration**2 @ (own / theirs))


def _term_sums(terms: Sequence[PauliString], by_qubit: Sequence[float]) -> Floats:
    return np.array([sum(map(by_qubit.__getitem__, term.qubits)) for term in terms])
