"""`compshadow demo`."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from ..common.tables import format_table
from ..estimator import CompShadowEstimator
from ..simulation.fake_backends import fake_backend
from ..simulation.noise.zuchongzhi import FakeZuchongzhi21

_QUBITS = 6
_PRECISION = 0.01


def demo(backend_name: str | None, seed: int) -> str:
    """Estimate a few observables of a product state, with and without readout mitigation.

    Args:
        backend_name: An IBM fake backend, or None for the model of the Zuchongzhi 2.1 device.
        seed: The estimator's seed.

    Returns:
        Text to print: a table of the exact, unmitigated and mitigated values, and the shots used.
    """
    backend = FakeZuchongzhi21() if backend_name is None else fake_backend(backend_name)
    size = min(_QUBITS, backend.num_qubits)
    # Gates of one qubit add little noise of their own, so the table shows that of the readout.
    circuit = QuantumCircuit(size)
    circuit.x(0)
    for qubit in range(size - size // 2, size):
        circuit.h(qubit)
    circuit.ry(np.pi / 6, size - 1)
    parity = "X" * (size // 2) + "Z" * (size - size // 2)
    # Z on qubit 0, Z on the lower half, and the whole parity, less any that are the same.
    labels = dict.fromkeys(["Z".rjust(size, "I"), parity.replace("X", "I"), parity])
    observables = {label: SparsePauliOp(label) for label in labels}
    observables["their sum"] = SparsePauliOp.sum(list(observables.values()))
    pubs = [(circuit, list(observables.values()))]
    estimator = CompShadowEstimator(backend, {"seed": seed, "default_precision": _PRECISION})
    results = [
        estimator.with_options(resilience_level=level).run(pubs).result() for level in (0, 1)
    ]
    rows = [
        [name, f"{Statevector(circuit).expectation_value(observable).real:+.3f}"]
        + [f"{r[0].data.evs[index]:+.3f} +/- {r[0].data.stds[index]:.3f}" for r in results]
        for index, (name, observable) in enumerate(observables.items())
    ]
    metadata = results[1].metadata
    return (
        f"A {size}-qubit product state on {backend.name}, a simulated device.\n\n"
        f"{format_table(['observable', 'exact', 'unmitigated', 'mitigated'], rows)}\n\n"
        f"The mitigated run took {metadata['total_shots']:,} shots, "
        f"{metadata['calibration_shots']:,} of them for calibration.\n"
        "Noise in the state's own gates is not mitigated."
    )
