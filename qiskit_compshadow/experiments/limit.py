"""What the estimator would return with infinitely many shots for each of its twirl instances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ..circuits.run_circuits import TwirledCircuit, build_circuits
from ..common.arrays import Bytes
from ..common.circuits import measured_qubits
from ..estimation.recipe import write_recipe
from ..execution.destination import Destination
from ..inputs.pubs import parse_pubs
from ..options import CompShadowOptions
from ..pipeline import plan_run
from ..runs.estimator_memory import EstimatorMemory
from ..simulation.noise.exact import exact_probabilities
from ..simulation.noise.model import DeviceNoise
from ..simulation.noise.readout_model import Readout
from ..simulation.noise.simulator import NoisySimulator


class ExactRun:
    """A run that is built by the estimator's own stages, and read by exact probabilities."""

    def __init__(
        self,
        backend: NoisySimulator,
        circuit: QuantumCircuit,
        observable: Any,
        options: Mapping[str, Any],
        rng: np.random.Generator,
        initial: Statevector | None = None,
    ) -> None:
        """Simulate up to the measurements. The data circuits start from `initial`, if given."""
        memory = EstimatorMemory(Destination(backend, None, None))
        settings = CompShadowOptions.coerce({**options, "preparation_errors": "ignore"})
        pubs = parse_pubs([(circuit, observable)], None)
        context, _, plan, _ = plan_run(pubs, settings, memory)
        self._recipe = write_recipe(pubs, plan, context.stored, settings)
        self._readout = backend.noise.readout
        circuits = build_circuits(plan, context.tools.templates, rng)
        self._circuits = [
            _ExactCircuit(backend.noise, twirled, initial if index in plan.data else None)
            for index, twirled in enumerate(circuits)
            if isinstance(twirled, TwirledCircuit)
        ]

    def value(self, readout: Readout | None = None) -> float:
        """The estimate under the backend's readout, or under another."""
        [pub] = self._recipe.pubs
        readout = readout or self._readout
        value = float(pub.constants)
        taken = self._recipe.new_circuits()
        for read in pub.contributions:
            means = self._circuits[read.circuit].means(read.masks, readout)
            if read.calibration is not None:
                own = self._circuits[taken[read.calibration]]
                means /= own.means(read.masks, readout)
            if (blocks := read.blocks) is not None:
                masks = read.masks & blocks.mask
                direct = self._circuits[taken[blocks.reference]]
                means *= np.sqrt(own.means(masks, readout) / direct.means(masks, readout))
            value += float((read.weights @ means)[0])
        return value


class _ExactCircuit:
    def __init__(
        self, noise: DeviceNoise, twirled: TwirledCircuit, initial: Statevector | None
    ) -> None:
        circuit = twirled.template.circuit
        _, first, self._copies = np.unique(
            twirled.paulis, axis=0, return_index=True, return_counts=True
        )
        self._qubits = measured_qubits(circuit)
        self._flips = _numbers(twirled.flips()[first])
        self._true = exact_probabilities(noise, circuit, twirled.parameters()[first], initial)

    def means(self, masks: Bytes, readout: Readout) -> NDArray[np.float64]:
        read = self._true @ readout.matrix(self._qubits).T
        outcomes = np.arange(read.shape[1]) ^ self._flips[:, None]
        signs = 1.0 - 2 * (np.bitwise_count(outcomes[..., None] & _numbers(masks)) & 1)
        return np.einsum("r,ro,rot->t", self._copies, read, signs) / self._copies.sum()


def _numbers(packed: Bytes) -> NDArray[np.int64]:
    return np.array([int.from_bytes(row.tobytes(), "big") for row in packed])
