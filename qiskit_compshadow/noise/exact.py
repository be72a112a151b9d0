"""Exact outcome probabilities of noisy circuits, from density matrices."""

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from ..circuits import measured_qubits
from .model import DeviceNoise
from .simulator import add_noise


def exact_probabilities(
    noise: DeviceNoise, circuit: QuantumCircuit, values: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """The distribution of a circuit's final measurements, for each row of parameter values."""
    qubits = measured_qubits(circuit)
    [marked], model = add_noise([circuit], noise)
    del marked.data[-len(qubits) :]
    marked.save_probabilities(qubits)
    binds = None if values is None else [dict(zip(circuit.parameters, values.T, strict=True))]
    result = (
        AerSimulator(method="density_matrix", fusion_enable=False, zero_threshold=0.0)
        .run(marked, binds, noise_model=model, shots=1)
        .result()
    )
    true = np.array([experiment.data.probabilities for experiment in result.results])
    return true @ noise.readout.matrix(qubits).T
