"""A kicked Ising chain, and a device for it whose noise is not what its target reports."""

from functools import cache
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import QuantumError, coherent_unitary_error, pauli_error

from ...baselines import Problem
from ...simulation.noise.model import Crosstalk, DeviceNoise, Idle
from ...simulation.noise.simulator import NoisySimulator
from ..devices import native, start_of_line

STEPS = 6
_KICK = 0.3
"""In radians. Both observables of eight qubits are then far from 0 and from 1."""

_WORSE = 1.5
_SCATTER = 0.5
"""A true error is the reported one times `_WORSE`, times a log-normal factor of this width."""

_CROSSTALK = 0.5
"""The chance of ZZ on a CZ's lower qubit and the qubit below, as a share of the CZ's own error."""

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

    def crosstalk(self, name: str, qubits: tuple[int, ...]) -> list[Crosstalk]:
        """A CZ disturbs the coupler below it."""
        return self._crosstalk(min(qubits)) if name == "cz" else []

    def _beside(self, low: int) -> list[Crosstalk]:
        """The ZZ error on qubits (low - 1, low) from a CZ on (low, low + 1). Qubit 0 has none."""
        chance = _CROSSTALK * self._chance("cz", (low, low + 1))
        error = pauli_error([("ZZ", chance), ("II", 1 - chance)])
        return [Crosstalk((low - 1, low), error)] if low else []

    def _chance(self, name: str, qubits: tuple[int, ...]) -> float:
        """The true chance of a Pauli error in a gate. Its random factor is fixed by the qubits."""
        dimension = 2 ** len(qubits)
        rng = np.random.default_rng([0, *sorted(qubits)])
        # An average gate infidelity r in dimension d is a Pauli error of chance r (d + 1) / d.
        reported_chance = self.target[name][qubits].error * (dimension + 1) / dimension
        return reported_chance * _WORSE * rng.lognormal(0, _SCATTER)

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


def kicked_ising(size: int, kicks: list[float]) -> QuantumCircuit:
    """A kicked Ising circuit on a line of `size` qubits, in the gates rz, sx and cz.

    For each angle in `kicks`, it applies rx of that angle to every qubit, and then rzz(-pi/2) to
    every bond, the even bonds first.
    """
    circuit = QuantumCircuit(size)
    for kick in kicks:
        # Up to a phase, rx(kick) is rz(pi/2), sx, rz(kick + pi), sx, rz(pi/2).
        for angle in (np.pi / 2, kick + np.pi):
            circuit.rz(angle, range(size))
            circuit.sx(range(size))
        circuit.rz(np.pi / 2, range(size))
        for start in (0, 1):
            for qubit in range(start, size - 1, 2):
                # Up to a phase, these two make rzz(-pi/2).
                circuit.rz(-np.pi / 2, [qubit, qubit + 1])
                circuit.cz(qubit, qubit + 1)
            circuit.barrier()
    return circuit


@cache
def deep_problem(size: int, wide: bool) -> tuple[Problem, float]:
    """A kicked Ising chain on a device with `UnevenNoise`, as a problem and its ideal value.

    Up to a dozen qubits the kicks are small, and the noise has coherent errors. A longer chain must
    be Clifford to be simulated, and a local value then soon vanishes. So the longer chain takes
    half its steps with kicks of pi/2 and then undoes them, which makes the ideal value 1.

    Args:
        size: The number of qubits.
        wide: Whether the observable is Z on every qubit, and not Z on the middle one.
    """
    clifford = size > 12
    noise = UnevenNoise(start_of_line("Kingston", size).noise, coherent=not clifford)
    qubits = list(range(size)) if wide else [size // 2]
    observable = SparsePauliOp.from_sparse_list([("Z" * len(qubits), qubits, 1)], size)
    backend = NoisySimulator("uneven", noise)
    if not clifford:
        circuit = kicked_ising(size, [_KICK] * STEPS)
        ideal = float(Statevector(circuit).expectation_value(observable).real)
        return Problem(backend, circuit, observable), ideal
    forward = kicked_ising(size, [np.pi / 2] * (STEPS // 2))
    return Problem(backend, forward.compose(native(forward.inverse(), backend)), observable), 1.0
