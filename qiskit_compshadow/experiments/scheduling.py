"""A simulated device that times each circuit as IBM's service does.

The qubits of a simulated IBM device decay only in explicit delays. On hardware they decay whenever
they wait, and gates that are folded to amplify noise make those waits longer. So this sampler
schedules whatever it is sent, as late as possible.
"""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay

from ..execution.destination import Destination
from ..simulation.noise.clifford_sampler import CliffordSampler, FinishedJob
from ..simulation.noise.simulator import NoisySimulator


class SchedulingSampler(BaseSamplerV2):
    """Samples circuits that have one classical register.

    Attributes:
        noise: The device's errors.
    """

    def __init__(self, backend: NoisySimulator, rng: np.random.Generator, clifford: bool) -> None:
        """Set `clifford` if all circuits are Clifford, to run them on Stim in place of Aer."""
        self.noise = backend.noise
        self._rng = rng
        self._clifford = clifford
        self._runner = Destination(backend, None, None).runner({})
        target = backend.target
        self._passes = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Future[PrimitiveResult]:
        """Schedule each pub's circuit, sample it with the device's noise, and return a done job.

        `shots` is the default for pubs that give none. Each result has one axis of parameter sets,
        even for a circuit without parameters.
        """
        scheduled_pubs = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            scheduled_pubs.append((self._scheduled(pub.circuit), np.atleast_2d(values), pub.shots))
        if self._clifford:
            return CliffordSampler(self.noise, self._rng).run(scheduled_pubs)
        results = []
        job = FinishedJob()
        for (circuit, *_), bits in zip(
            scheduled_pubs, self._runner.submit(scheduled_pubs, self._rng).bits(), strict=True
        ):
            data = {circuit.cregs[0].name: BitArray(bits, circuit.num_clbits)}
            results.append(SamplerPubResult(DataBin(**data, shape=(len(bits),))))
        job.set_result(PrimitiveResult(results))
        return job

    def _scheduled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Copy a circuit with its gates as late as possible, and its waits filled by delays.

        Delays before a qubit's first gate are dropped, so a qubit that is never used has none.
        """
        padded_circuit = self._passes.run(circuit)
        started_qubits = set[object]()
        scheduled_circuit = padded_circuit.copy_empty_like()
        for step in padded_circuit.data:
            if step.name not in ("delay", "barrier"):
                started_qubits.update(step.qubits)
            if step.name != "delay" or step.qubits[0] in started_qubits:
                scheduled_circuit.append(step, copy=False)
        return scheduled_circuit
