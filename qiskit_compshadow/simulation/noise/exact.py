"""Exact outcome probabilities of noisy circuits, from density matrices."""

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.library import SetDensityMatrix

from ...common.circuits import by_parameter, measured_qubits
from .model import DeviceNoise
from .simulator import add_noise


def exact_probabilities(
    noise: DeviceNoise,
    circuit: QuantumCircuit,
    values: NDArray[np.float64] | None = None,
    initial: Statevector | None = None,
) -> NDArray[np.float64]:
    """The distribution of a circuit's measured qubits before their readout errors.

    Args:
        noise: The device's noise.
        circuit: A circuit whose last instructions are its measurements, one for each classical bit.
        values: Its parameter values, of shape (parameter sets, parameters).
        initial: The state of all its qubits to start from, in place of |0...0>.

    Returns:
        Shape (parameter sets, 2^bits), with one row if `values` is None. Classical bit 0 is the
        lowest bit of an outcome.
    """
    qubits = measured_qubits(circuit)
    [noisy_circuit], model = add_noise([circuit], noise)
    del noisy_circuit.data[-len(qubits) :]
    noisy_circuit.save_probabilities(qubits)
    if initial is not None:
        noisy_circuit.compose(SetDensityMatrix(DensityMatrix(initial)), front=True, inplace=True)
    binds = None if values is None else [by_parameter(circuit, values)]
    result = (
        AerSimulator(method="density_matrix", fusion_enable=False, zero_threshold=0.0)
        .run(noisy_circuit, binds, noise_model=model, shots=1)
        .result()
    )
    return np.array([experiment.data.probabilities for experiment in result.results])
