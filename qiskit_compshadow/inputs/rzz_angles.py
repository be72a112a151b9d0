"""Brings the angles of `rzz` gates into the range that fractional-gate hardware takes.

That range is 0 to pi/2. Half a turn of `rzz` is a Z on both qubits, and an X on one qubit before
and after the gate reverses its angle. So any `rzz` becomes five gates whose angles are worked out
for each binding.
"""

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from ..common.arrays import Floats
from ..common.circuits import by_parameter, evaluate, unused_name


def wrap_rzz(circuit: QuantumCircuit, values: Floats) -> tuple[QuantumCircuit, Floats] | None:
    """An equal circuit with every `rzz` in range, and its values. None if they all are already."""
    columns = by_parameter(circuit, values)
    angles = {}
    for position, step in enumerate(circuit.data):
        if step.name == "rzz":
            given = np.broadcast_to(evaluate(step.params[0], columns), len(values))
            if given.min() < 0 or given.max() > np.pi / 2:
                angles[position] = given
    if not angles:
        return None
    fresh = iter(ParameterVector(unused_name("rzz", columns), 3 * len(angles)))
    wrapped = circuit.copy_empty_like()
    for position, step in enumerate(circuit.data):
        if position not in angles:
            wrapped.append(step, copy=False)
            continue
        turns = np.round(angles[position] / np.pi)
        rest = angles[position] - np.pi * turns
        phase = next(fresh)
        flip = next(fresh)
        angle = next(fresh)
        columns[phase] = np.pi * (turns % 2)
        columns[flip] = np.where(rest < 0, np.pi, 0)
        columns[angle] = np.minimum(np.abs(rest), np.pi / 2)
        wrapped.rz(phase, step.qubits)
        wrapped.rx(flip, step.qubits[0])
        wrapped.rzz(angle, *step.qubits)
        wrapped.rx(flip, step.qubits[0])
    return wrapped, np.column_stack([columns[parameter] for parameter in wrapped.parameters])
