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
    """Rewrite each `rzz` whose angle leaves the range from 0 to pi/2 at any binding.

    An angle is split into n pi + rest, with the rest between -pi/2 and pi/2. The gate becomes
    rz(pi) on both qubits if n is odd, and rzz(abs(rest)), with rx(pi) on its first qubit before and
    after if the rest is negative. Each such gate gets three new parameters for those angles.

    Args:
        circuit: A native circuit. It is not changed.
        values: Shape (bindings, parameters), in the order of `circuit.parameters`.

    Returns:
        A circuit that is equal up to a phase, and the values of its own parameters at each binding.
        None if every angle is in range already.
    """
    columns = by_parameter(circuit, values)
    angles_to_wrap = {}
    for position, step in enumerate(circuit.data):
        if step.name == "rzz":
            gate_angles = np.broadcast_to(evaluate(step.params[0], columns), len(values))
            if gate_angles.min() < 0 or gate_angles.max() > np.pi / 2:
                angles_to_wrap[position] = gate_angles
    if not angles_to_wrap:
        return None
    new_parameters = iter(ParameterVector(unused_name("rzz", columns), 3 * len(angles_to_wrap)))
    wrapped_circuit = circuit.copy_empty_like()
    for position, step in enumerate(circuit.data):
        if position not in angles_to_wrap:
            wrapped_circuit.append(step, copy=False)
            continue
        half_turns = np.round(angles_to_wrap[position] / np.pi)
        rest = angles_to_wrap[position] - np.pi * half_turns
        phase = next(new_parameters)
        flip = next(new_parameters)
        angle = next(new_parameters)
        columns[phase] = np.pi * (half_turns % 2)
        columns[flip] = np.where(rest < 0, np.pi, 0)
        columns[angle] = np.minimum(np.abs(rest), np.pi / 2)
        wrapped_circuit.rz(phase, step.qubits)
        wrapped_circuit.rx(flip, step.qubits[0])
        wrapped_circuit.rzz(angle, *step.qubits)
        wrapped_circuit.rx(flip, step.qubits[0])
    new_values = np.column_stack([columns[parameter] for parameter in wrapped_circuit.parameters])
    return wrapped_circuit, new_values
