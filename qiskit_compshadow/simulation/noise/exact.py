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
        noise: The device's.
        circuit: Ends in its measurements.
        values: Its parameter values. The result has a row for each of their rows.
        initial: The state of all its qubits to start from, in place of |0...0>.
    """
    qubits = measured_qubits(circuit)
    [marked], model = add_noise([circuit], noise)
    del marked.data[-len(qubits) :]
    marked.save_probabilities(qubits)
    if initial is not None:
        marked.compose(SetDensityMatrix(DensityMatrix(initial)), front=True, inplace=True)
    binds = None if values is None else [by_parameter(circuit, values)]
    result = (
        AerSimulator(method="density_matrix", fusion_enable=False, zero_threshold=0.0)
        .run(marked, binds, noise_model=model, shots=1)
        .result()
    )
    return np.array([experiment.data.probabilities for experiment in result.results])
