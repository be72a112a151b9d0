"""What the estimator would return with infinitely many shots for each of its twirl instances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ..circuits import measured_qubits
from ..estimation.recipe import Pending
from ..estimation.samples import Bytes
from ..execution.pipeline import Draft, Workspace
from ..execution.program import Block
from ..execution.runner import Runner
from ..inputs.pubs import parse_pubs
from ..noise.exact import exact_probabilities
from ..noise.model import DeviceNoise
from ..noise.readout import Readout
from ..noise.simulator import NoisySimulator
from ..options import CompShadowOptions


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
        workspace = Workspace(Runner(backend, None, None))
        pubs = parse_pubs([(circuit, observable)], None)
        record = Draft(workspace, pubs, CompShadowOptions.coerce(options)).record(rng)
        self._recipe, self._readout = record.recipe, backend.noise.readout
        data = {read.block for read in record.recipe.pubs[0].reads}
        self._blocks = [
            _ExactBlock(backend.noise, block, initial if index in data else None)
            for index, block in enumerate(record.program.blocks)
        ]

    def value(self, readout: Readout | None = None) -> float:
        """The estimate under the backend's readout, or under another."""
        [pub], readout = self._recipe.pubs, readout or self._readout
        value = float(pub.constants)
        for read in pub.reads:
            means = self._blocks[read.block].means(read.masks, readout)
            if read.calibration is not None:
                source = self._recipe.calibrations[read.calibration]
                if isinstance(source, Pending):
                    means /= self._blocks[source.block].means(read.masks, readout)
            value += float((read.weights @ means)[0])
        return value


class _ExactBlock:
    def __init__(self, noise: DeviceNoise, block: Block, initial: Statevector | None) -> None:
        circuit = block.template.circuit
        _, first, self._copies = np.unique(
            block.paulis, axis=0, return_index=True, return_counts=True
        )
        self._qubits, self._flips = measured_qubits(circuit), _numbers(block.flips()[first])
        self._true = exact_probabilities(noise, circuit, block.parameters()[first], initial)

    def means(self, masks: Bytes, readout: Readout) -> NDArray[np.float64]:
        read = self._true @ readout.matrix(self._qubits).T
        outcomes = np.arange(read.shape[1]) ^ self._flips[:, None]
        signs = 1.0 - 2 * (np.bitwise_count(outcomes[..., None] & _numbers(masks)) & 1)
        return np.einsum("r,ro,rot->t", self._copies, read, signs) / self._copies.sum()


def _numbers(packed: Bytes) -> NDArray[np.int64]:
    return np.array([int.from_bytes(row.tobytes(), "big") for row in packed])
