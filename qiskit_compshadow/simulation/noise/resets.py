"""Resets that remember the last shot.

A device runs a job's parameter sets in turn, shot after shot, and resets its qubits in between. A
qubit that ended in |1> is reset less well. Here a shot follows one of the same circuit, taken at
random from its parameter sets, and each qubit remembers on its own.
"""

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit_aer import AerSimulator

from ...common.arrays import Floats, unpack_bits
from ...common.circuits import walk
from ...noise_models.aer_errors import counted_shots

_SETS = 64
"""So many parameter sets are looked at. That is a whole number of any balanced design."""

_SHOTS = 1024
"""Over all of them. This gives each qubit's chance of ending in |1> to within about 0.02."""


def final_ones(circuit: QuantumCircuit, values: Floats) -> dict[int, float]:
    """For each qubit that a circuit acts on, estimate its chance of ending in |1> without noise.

    The chance is averaged over the first `_SETS` rows of `values`, which has the shape (parameter
    sets, parameters). It is sampled with a fixed seed, so it is the same at each call.
    """
    qubits = sorted(
        {q for step, step_qubits in walk(circuit) if step.name != "delay" for q in step_qubits}
    )
    if not qubits:
        return {}
    measured_circuit = circuit.copy()
    measured_circuit.add_register(end_register := ClassicalRegister(len(qubits), "compshadow_ends"))
    measured_circuit.measure(qubits, end_register)
    bound_circuits = [measured_circuit.assign_parameters(row) for row in values[:_SETS]]
    for method in ("automatic", "matrix_product_state"):  # The second is for want of memory.
        simulator = AerSimulator(method=method, seed_simulator=0)
        if (
            result := simulator.run(bound_circuits, shots=_SHOTS // len(bound_circuits)).result()
        ).success:
            break
    shots = counted_shots(result.results, len(qubits), circuit.num_clbits)
    chances = unpack_bits(shots, len(qubits)).mean(axis=0)
    return dict(zip(qubits, chances.tolist(), strict=True))
