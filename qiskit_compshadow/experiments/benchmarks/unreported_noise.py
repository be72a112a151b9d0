"""Noise that is not what a device's target reports: stronger, uneven, and with crosstalk."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit_aer.noise import QuantumError, coherent_unitary_error, pauli_error

from ...common.circuits import walk
from ...simulation.noise.model import Crosstalk, DeviceNoise, Event, Idle

_WORSE = 1.5
_SCATTER = 0.5
"""A true error is the reported one times `_WORSE`, times a log-normal factor of this width."""

_MOST_CHANCE = 0.75
"""A dead gate reports an error of 1, and a chance cannot be larger."""

_CROSSTALK = 0.5
"""The chance of ZZ on a CZ's lower qubit and a neighbour, as a share of the CZ's own error."""
_FAR_CROSSTALK = 0.25
"""The chance of Z on a qubit two couplers from a CZ, as such a share. It is an assumption."""
_READOUT_CROSSTALK = 0.005
"""The chance of a joint error on two nearby readouts. That is half of a usual readout error."""

_CZ_ANGLE = 0.04
_SX_ANGLE = 0.005
"""In radians: the mean ZZ rotation that follows a CZ, and the mean excess of a pulse."""


class UnevenNoise(DeviceNoise):
    """Pauli errors with random weights, crosstalk, and perhaps coherent errors.

    The readout and the waits are those of the device whose errors the target reports.
    """

    def __init__(self, reported: DeviceNoise, coherent: bool) -> None:
        super().__init__(reported.target, reported.readout, schedules=False)
        self._reported = reported
        self.coherent = coherent
        self.label = f"uneven {coherent}"
        self._crosstalk = cache(self._beside)
        self._distances = self.target.build_coupling_map().distance_matrix

    def crosstalk(self, name: str, qubits: tuple[int, ...]) -> list[Crosstalk]:
        """A CZ disturbs the other couplers of its lower qubit."""
        return self._crosstalk(*sorted(qubits)) if name == "cz" else []

    def timeline(self, circuit: QuantumCircuit, disturbed: Collection[int] = ()) -> Iterator[Event]:
        """The usual events, less crosstalk with unused qubits, which would widen the simulation."""
        used = {qubit for step, qubits in walk(circuit) if step.name != "delay" for qubit in qubits}
        for event in super().timeline(circuit, disturbed):
            if not isinstance(event, Crosstalk) or used.issuperset(event.qubits):
                yield event

    def _beside(self, low: int, high: int) -> list[Crosstalk]:
        """The errors that a CZ on these two qubits causes beyond them."""
        chance = _CROSSTALK * self._chance("cz", (low, high))
        error = pauli_error([("ZZ", chance), ("II", 1 - chance)])
        neighbours = np.flatnonzero(self._distances[low] == 1).tolist()
        return [Crosstalk((other, low), error) for other in neighbours if other != high]

    def _chance(self, name: str, qubits: tuple[int, ...]) -> float:
        """The true chance of a Pauli error in a gate. Its random factor is fixed by the qubits."""
        dimension = 2 ** len(qubits)
        rng = np.random.default_rng([0, *sorted(qubits)])
        # An average gate infidelity r in dimension d is a Pauli error of chance r (d + 1) / d.
        reported_chance = self.target[name][qubits].error * (dimension + 1) / dimension
        return min(reported_chance * _WORSE * rng.lognormal(0, _SCATTER), _MOST_CHANCE)

    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        """A fixed, random Pauli error for one gate, with a small rotation if noise is coherent.

        The gate's chance of error is shared at random among the Paulis other than the identity. The
        draws are seeded by the qubits, so every call gives the same error. Only cz, sx and x have
        one.
        """
        if name not in ("cz", "sx", "x"):
            return None
        chance = self._chance(name, qubits)
        rng = np.random.default_rng([1, *sorted(qubits)])
        labels = ["".join(letters) for letters in product("IXYZ", repeat=len(qubits))]
        weights = [1 - chance, *chance * rng.dirichlet(np.ones(len(labels) - 1))]
        # A CZ has the same physical error in whichever order its qubits are named.
        ordered_labels = [label if qubits[0] <= qubits[-1] else label[::-1] for label in labels]
        error = pauli_error(list(zip(ordered_labels, weights, strict=True)))
        if not self.coherent:
            return error
        angle_factor = rng.uniform(0.5, 1.5)
        rotation = (
            RZZGate(angle_factor * _CZ_ANGLE) if name == "cz" else RXGate(angle_factor * _SX_ANGLE)
        )
        return error.compose(coherent_unitary_error(rotation.to_matrix()))

    def _idle_error(self, qubit: int, seconds: float) -> QuantumError | None:
        return self._reported.error_of(Idle(qubit, seconds))


class CrowdedNoise(UnevenNoise):
    """Uneven Pauli noise, with crosstalk that reaches across the free qubit between two copies.

    Each CZ dephases the qubits two couplers away. Readouts up to two couplers apart err together.
    """

    def __init__(self, reported: DeviceNoise) -> None:
        super().__init__(reported, coherent=False)
        self.label = "crowded"
        near_pairs = np.argwhere(np.triu((self._distances > 0) & (self._distances <= 2)))
        couplers = [(first, second) for first, second in near_pairs.tolist()]
        self.readout = replace(self.readout, couplers=couplers, crosstalk=_READOUT_CROSSTALK)

    def _beside(self, low: int, high: int) -> list[Crosstalk]:
        chance = _FAR_CROSSTALK * self._chance("cz", (low, high))
        error = pauli_error([("Z", chance), ("I", 1 - chance)])
        victims = np.flatnonzero(self._distances[[low, high]].min(axis=0) == 2).tolist()
        return [*super()._beside(low, high), *(Crosstalk((qubit,), error) for qubit in victims)]
