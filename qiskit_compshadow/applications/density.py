"""Local density, through one probe qubit if need be."""

from collections.abc import Iterable
from typing import Literal

from qiskit import QuantumCircuit

from ..estimator import CompShadowEstimator
from .common import Estimate, Subject, on_the_prepared_state


def local_density(
    estimator: CompShadowEstimator,
    circuit: QuantumCircuit,
    qubits: Iterable[int],
    *,
    probe: int | Literal["ancilla"] | None = None,
    precision: float | None = None,
) -> Estimate[float]:
    """Measure the probability of |0>, averaged over some qubits, as the paper defines density.

    Args:
        estimator: Runs the circuits.
        circuit: Prepares the state.
        qubits: The qubits to average over.
        probe: Measure only this qubit of the circuit, or only an unused "ancilla". By default,
            the estimator's options decide.
        precision: The std to aim for in each qubit's Z. By default, the estimator's.

    Example:
        >>> from qiskit_compshadow import FakeZuchongzhi21
        >>> estimator = CompShadowEstimator(FakeZuchongzhi21(), options={"seed": 7})
        >>> circuit = QuantumCircuit(5)
        >>> _ = circuit.x(4)
        >>> round(local_density(estimator, circuit, range(5), probe=0).value, 1)
        0.8
    """
    subject = Subject(estimator, circuit)
    places = subject.select(qubits)
    estimator = on_the_prepared_state(estimator)
    if probe is not None:
        readout_qubit = probe if probe == "ancilla" else subject.select([probe], "probe")[0]
        estimator = estimator.with_options(
            strategy="single", readout_qubit=readout_qubit, max_depth=None
        )
    observable = subject.observable(("0", [place], 1 / len(places)) for place in places)
    result = estimator.run([(circuit, observable)], precision=precision).result()
    data = result[0].data
    return Estimate(float(data.evs), float(data.stds), result.metadata["total_shots"])
