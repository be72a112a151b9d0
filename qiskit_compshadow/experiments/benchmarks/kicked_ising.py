"""A kicked Ising chain, on a device whose noise is not what its target reports."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from ...baselines import Problem
from ...simulation.noise.simulator import NoisySimulator
from ..devices import native, start_of_line
from .unreported_noise import UnevenNoise

STEPS = 6
KICK = 0.3
"""In radians. Both observables of eight qubits are then far from 0 and from 1."""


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
        circuit = kicked_ising(size, [KICK] * STEPS)
        ideal = float(Statevector(circuit).expectation_value(observable).real)
        return Problem(backend, circuit, observable), ideal
    forward = kicked_ising(size, [np.pi / 2] * (STEPS // 2))
    return Problem(backend, forward.compose(native(forward.inverse(), backend)), observable), 1.0
