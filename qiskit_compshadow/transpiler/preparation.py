"""The circuit that measures preparation errors.

It reads the untouched qubits three times, flips them, and reads them twice more. No pulse comes
before the first reading, as its error would count as one of preparation.

Last, it leaves each qubit in |0> or |1> at random. A reset does less well on a |1>, so the chance
of a wrong start depends on how the shot before ended, and twirled circuits end half and half.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister
from qiskit.transpiler import Target

from ..common.arrays import Bytes, Floats
from ..common.circuits import REGISTER, translated
from ..planning.preparation import PreparationErrorQubits
from .templates import CircuitTemplate

READINGS, READINGS_BEFORE_FLIP = 5, 3
"""Reading k of qubit number j, of n qubits, is bit k n + j. One more reading is not used."""


@dataclass(frozen=True, eq=False)
class PreparationErrorCircuit:
    """That circuit, with its parameter sets, which are all alike."""

    template: CircuitTemplate
    family: PreparationErrorQubits
    parameter_sets: int
    random: bool = False

    @property
    def circuit(self) -> QuantumCircuit:
        """The template's."""
        return self.template.circuit

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The circuit's parameter values for these sets."""
        return np.zeros((self.parameter_sets, 1))[start:stop]

    def untwirl(self, bits: Bytes) -> Bytes:
        """The bits in the shape that a twirled circuit's have. There is no twirl to undo."""
        return bits[None, None]


def repeated_readout(prepared: PreparationErrorQubits, target: Target) -> CircuitTemplate:
    """Build the circuit for these qubits."""
    qubits = list(prepared.qubits)
    bits = ClassicalRegister((READINGS + 1) * len(qubits), REGISTER)
    circuit = QuantumCircuit(QuantumRegister(qubits[-1] + 1, "q"), bits)
    for reading in range(READINGS + 1):
        if reading == READINGS_BEFORE_FLIP:
            circuit.x(qubits)
            # Every pub of a job has the same shots, so more shots need sets, and so a parameter.
            circuit.rz(Parameter("set"), qubits[0])
        if reading == READINGS:
            circuit.sx(qubits)  # A compiler might drop it, if no reading followed.
        if reading:
            circuit.barrier(qubits)
        circuit.measure(qubits, bits[reading * len(qubits) : (reading + 1) * len(qubits)])
    return CircuitTemplate(translated(circuit, target), 0)
