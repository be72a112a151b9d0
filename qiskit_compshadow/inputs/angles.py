"""Brings the angles of `rzz` gates into the range that fractional-gate hardware takes.

That range is 0 to pi/2. Half a turn of `rzz` is a Z on both qubits, and an X on one qubit before
and after the gate reverses its angle. So any `rzz` becomes five gates whose angles are worked out
for each binding.
"""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit

from ..common.arrays import Floats


def wrap_rzz(circuit: QuantumCircuit, values: Floats) -> tuple[QuantumCircuit, Floats] | None:
    """An equal circuit with every `rzz` in range, and its values. None if they all are already."""
    column = {parameter: index for index, parameter in enumerate(circuit.parameters)}
    angles = {}
    for position, step in enumerate(circuit.data):
        if step.name == "rzz":
            own = _evaluate(step.params[0], column, values)
            if own.min() < 0 or own.max() > np.pi / 2:
                angles[position] = own
    if not angles:
        return None
    name = "rzz"
    while any(parameter.name.startswith(name) for parameter in column):
        name += "_"
    fresh, wrapped = iter(ParameterVector(name, 3 * len(angles))), circuit.copy_empty_like()
    columns = {parameter: values[:, index] for parameter, index in column.items()}
    for position, step in enumerate(circuit.data):
        if position not in angles:
            wrapped.append(step, copy=False)
            continue
        turns = np.round(angles[position] / np.pi)
        rest = angles[position] - np.pi * turns
        phase, flip, angle = next(fresh), next(fresh), next(fresh)
        columns[phase], columns[flip] = np.pi * (turns % 2), np.where(rest < 0, np.pi, 0)
        columns[angle] = np.minimum(np.abs(rest), np.pi / 2)
        wrapped.rz(phase, step.qubits)
        wrapped.rx(flip, step.qubits[0])
        wrapped.rzz(angle, *step.qubits)
        wrapped.rx(flip, step.qubits[0])
    return wrapped, np.column_stack([columns[parameter] for parameter in wrapped.parameters])


def _evaluate(angle: ParameterExpression | float, column: dict, values: Floats) -> Floats:
    if not isinstance(angle, ParameterExpression):
        return np.full(len(values), float(angle))
    if angle in column:
        return values[:, column[angle]]
    own = list(angle.parameters)
    rows = values[:, [column[parameter] for parameter in own]].tolist()
    return np.array([float(angle.bind(dict(zip(own, row, strict=True)))) for row in rows])
