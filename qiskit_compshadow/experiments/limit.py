"""What the estimator would return with infinitely many shots for each of its twirl instances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from ..estimation.recipe import Pending
from ..estimation.samples import Bytes
from ..execution.pipeline import Draft, Workspace
from ..execution.program import Block
from ..execution.runner import Runner
from ..inputs.pubs import parse_pubs
from ..noise.exact import exact_probabilities
from ..noise.model import DeviceNoise
from ..noise.simulator import NoisySimulator
from ..options import CompShadowOptions


def infinite_shot_value(
    backend: NoisySimulator,
    circuit: QuantumCircuit,
    observable: Any,
    options: Mapping[str, Any],
    rng: np.random.Generator,
) -> float:
    """Build a run with the estimator's own stages, and read it by exact probabilities."""
    workspace = Workspace(Runner(backend, None, None))
    pubs = parse_pubs([(circuit, observable)], None)
    record = Draft(workspace, pubs, CompShadowOptions.coerce(options)).record(rng)
    blocks, [pub] = record.program.blocks, record.recipe.pubs
    value = float(pub.constants)
    for read in pub.reads:
        means = _means(backend.noise, blocks[read.block], read.masks)
        if read.calibration is not None:
            source = record.recipe.calibrations[read.calibration]
            if isinstance(source, Pending):
                means /= _means(backend.noise, blocks[source.block], read.masks)
        value += float((read.weights @ means)[0])
    return value


def _means(noise: DeviceNoise, block: Block, masks: Bytes) -> NDArray[np.float64]:
    def numbers(packed: Bytes) -> NDArray[np.int64]:
        return np.array([int.from_bytes(row.tobytes(), "big") for row in packed])

    _, first, copies = np.unique(block.paulis, axis=0, return_index=True, return_counts=True)
    probabilities = exact_probabilities(noise, block.template.circuit, block.parameters()[first])
    outcomes = np.arange(probabilities.shape[1]) ^ numbers(block.flips()[first])[:, None]
    signs = 1.0 - 2 * (np.bitwise_count(outcomes[..., None] & numbers(masks)) & 1)
    return np.einsum("r,ro,rot->t", copies, probabilities, signs) / copies.sum()
