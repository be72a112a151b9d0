"""A simulated device that times each circuit as IBM's service does.

A snapshot's qubits decay only in delays. On hardware they decay whenever they wait, and folded
gates make those waits longer. So this sampler schedules whatever it is sent, as late as possible.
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
        """Circuits that are all `clifford` run on Stim, at any width. Others run on Aer."""
        self.noise = backend.noise
        self._rng = rng
        self._clifford = clifford
        self._runner = Destination(backend, None, None).runner({})
        target = backend.target
        self._passes = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Future[PrimitiveResult]:
        """Sample at once, and return a finished job."""
        timed = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            timed.append((self._scheduled(pub.circuit), np.atleast_2d(values), pub.shots))
        if self._clifford:
            return CliffordSampler(self.noise, self._rng).run(timed)
        results = []
        job = FinishedJob()
        for (circuit, *_), bits in zip(
            timed, self._runner.submit(timed, self._rng).bits(), strict=True
        ):
            data = {circuit.cregs[0].name: BitArray(bits, circuit.num_clbits)}
            results.append(SamplerPubResult(DataBin(**data, shape=(len(bits),))))
        job.set_result(PrimitiveResult(results))
        return job

    def _scheduled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Delays go only on the qubits that are used, and only after their first gate."""
        padded = self._passes.run(circuit)
        started = set[object]()
        timed = padded.copy_empty_like()
        for step in padded.data:
            if step.name not in ("delay", "barrier"):
                started.update(step.qubits)
            if step.name != "delay" or step.qubits[0] in started:
                timed.append(step, copy=False)
        return timed
