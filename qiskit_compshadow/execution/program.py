"""The circuits and parameter values of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from ..compression.forest import Forest
from ..compression.twirl import Paulis, outcome_flips
from ..estimation.samples import Bytes, Samples, pack_bits
from ..planning.rounding import Layout
from ..transpiler.templates import Template, layer_angles

SamplerPub = tuple[QuantumCircuit, NDArray[np.float64], int]


@dataclass(frozen=True, eq=False)
class Block:
    """One circuit with all its rows. A row is one twirl instance at one binding.

    Attributes:
        template: The circuit.
        forest: The compression in it.
        bases: The basis of each of the forest's qubits, from `layer_rows`.
        values: The user's parameter values, a row for each binding.
        paulis: The twirl of each row, binding by binding.
        layout: How the instances of one binding are arranged.
    """

    template: Template
    forest: Forest
    bases: tuple[int, ...]
    values: NDArray[np.float64]
    paulis: Paulis
    layout: Layout

    def parameters(self, start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        """The circuit's parameter values for these rows."""
        angles = layer_angles(self.bases, self.paulis[start:stop])
        if not self.values.shape[1]:
            return angles
        values = self.values[np.arange(start, start + len(angles)) // self.layout.instances]
        offset = self.template.offset
        return np.hstack([values[:, :offset], angles, values[:, offset:]])

    def flips(self) -> Bytes:
        """For each row, the measured bits that its twirl has flipped, packed."""
        return pack_bits(outcome_flips(self.forest, self.paulis))

    def samples(self, bits: Bytes) -> Samples:
        """Undo the twirl in measured bits of shape (rows, shots, bytes)."""
        shape = len(self.values), self.layout.repeats, self.layout.size, *bits.shape[1:]
        return Samples((bits ^ self.flips()[:, None]).reshape(shape), self.layout.kind == "random")


class Piece(NamedTuple):
    """Some rows of one block, sent as one sampler pub."""

    block: int
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Program:
    """Blocks, each row of which gets `shots` shots.

    Attributes:
        blocks: Data and calibrations.
        shots: For each row.
        jobs: The pieces of each sampler job.
    """

    blocks: list[Block]
    shots: int
    jobs: list[list[Piece]]

    def pubs(self, job: int) -> list[SamplerPub]:
        """The sampler pubs of one job."""
        return [
            (self.blocks[i].template.circuit, self.blocks[i].parameters(start, stop), self.shots)
            for i, start, stop in self.jobs[job]
        ]
