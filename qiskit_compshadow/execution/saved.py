"""The job file."""

from __future__ import annotations

import io
import json
import os
from typing import Any, Self

import numpy as np
from qiskit import qpy
from qiskit.exceptions import QiskitError
from scipy.sparse import csr_array

from ..compression.forest import Forest, Tree
from ..estimation.recipe import Pending, PubRecipe, Read, Recipe
from ..exceptions import warn
from ..planning.rounding import Kind, Layout
from ..storage import files
from ..storage.schema import Saved, SavedArray, SavedCalibration, SavedStamp, decode, encode
from ..transpiler.templates import Template
from .program import Block, Piece, Program
from .record import Part, Record

_KIND, _VERSION = "job", 1


class _Tree(Saved):
    root: int
    gates: tuple[tuple[int, int], ...]
    support: tuple[int, ...]
    qubits: tuple[int, ...]
    depth: int


class _Block(Saved):
    circuit: int
    offset: int
    trees: list[_Tree]
    bases: tuple[int, ...]
    values: SavedArray
    paulis: SavedArray
    twirl: Kind
    repeats: int
    size: int

    @classmethod
    def of(cls, block: Block, circuit: int) -> Self:
        return cls(
            circuit=circuit,
            offset=block.template.offset,
            trees=[_Tree(**tree._asdict()) for tree in block.forest.trees],
            bases=block.bases,
            values=SavedArray.of(block.values),
            paulis=SavedArray.of(block.paulis),
            twirl=block.layout.kind,
            repeats=block.layout.repeats,
            size=block.layout.size,
        )

    def restore(self, circuits: list[Any]) -> Block:
        return Block(
            Template(circuits[self.circuit], self.offset),
            Forest.of(Tree(**dict(tree)) for tree in self.trees),
            self.bases,
            self.values.restore(),
            self.paulis.restore(),
            Layout(self.twirl, self.repeats, self.size),
        )


class _Read(Saved):
    block: int
    calibration: int | None
    cells: SavedArray
    weights: tuple[SavedArray, SavedArray, SavedArray]
    masks: SavedArray
    labels: tuple[str, ...]
    roots: tuple[int, ...]

    @classmethod
    def of(cls, read: Read) -> Self:
        pack, weights = SavedArray.of, read.weights
        return cls(
            block=read.block,
            calibration=read.calibration,
            cells=pack(read.cells),
            weights=(pack(weights.data), pack(weights.indices), pack(weights.indptr)),
            masks=pack(read.masks),
            labels=read.labels,
            roots=read.roots,
        )

    def restore(self) -> Read:
        cells, masks = self.cells.restore(), self.masks.restore()
        arrays = tuple(array.restore() for array in self.weights)
        weights = csr_array(arrays, shape=(cells.shape[1], len(masks)))
        return Read(self.block, self.calibration, cells, weights, masks, self.labels, self.roots)


class _Pub(Saved):
    constants: SavedArray
    reads: list[_Read]
    precision: float
    circuit_metadata: str

    @classmethod
    def of(cls, pub: PubRecipe) -> Self:
        return cls(
            constants=SavedArray.of(pub.constants),
            reads=[_Read.of(read) for read in pub.reads],
            precision=pub.precision,
            circuit_metadata=_as_json(pub.circuit_metadata),
        )

    def restore(self) -> PubRecipe:
        reads = [read.restore() for read in self.reads]
        metadata = json.loads(self.circuit_metadata)
        return PubRecipe(self.constants.restore(), reads, self.precision, metadata)


def _as_json(metadata: dict[Any, Any]) -> str:
    """Metadata must never stop a job from being saved, so the unknown is kept as its repr."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if value is None or isinstance(value, str | int | float):
            return value
        warn(f"A {type(value).__name__} in circuit.metadata is saved as its repr. Use JSON types.")
        return repr(value)

    return json.dumps(plain(metadata))


class _Pending(Saved):
    block: int
    stamp: SavedStamp


class _Part(Saved):
    job_id: str | None
    pieces: list[tuple[int, int, int]]
    bits: list[SavedArray] | None


class _File(Saved):
    run_id: str
    backend: str
    sampler_options: dict[str, Any]
    shots: int
    parts: list[_Part]
    blocks: list[_Block]
    pubs: list[_Pub]
    calibrations: list[_Pending | SavedCalibration]
    circuits: str


def save_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a run. Its circuits go in as QPY, so that missing parts can be sent again."""
    program = record.program
    circuits = {id(block.template.circuit): block.template.circuit for block in program.blocks}
    place = {key: index for index, key in enumerate(circuits)}
    buffer = io.BytesIO()
    qpy.dump(list(circuits.values()), buffer)
    content = _File(
        run_id=record.run_id,
        backend=record.backend,
        sampler_options=record.sampler_options,
        shots=program.shots,
        parts=[
            _Part(
                job_id=part.job_id,
                pieces=list(pieces),
                bits=None if part.bits is None else [SavedArray.of(bits) for bits in part.bits],
            )
            for part, pieces in zip(record.parts, program.jobs, strict=True)
        ],
        blocks=[_Block.of(block, place[id(block.template.circuit)]) for block in program.blocks],
        pubs=[_Pub.of(pub) for pub in record.recipe.pubs],
        calibrations=[
            _Pending(block=source.block, stamp=SavedStamp.of(source.stamp))
            if isinstance(source, Pending)
            else SavedCalibration.of(source)
            for source in record.recipe.calibrations
        ],
        circuits=encode(buffer.getvalue()),
    )
    files.save(path, _KIND, _VERSION, content)


def load_record(path: str | os.PathLike[str]) -> Record:
    """Read a run."""
    content = files.load(path, _KIND, _VERSION, _File)
    try:
        circuits = qpy.load(io.BytesIO(decode(content.circuits)))
    except QiskitError as error:
        raise ValueError(
            f"The circuits in {path} need a newer Qiskit ({error}). Upgrade it."
        ) from error
    program = Program(
        [block.restore(circuits) for block in content.blocks],
        content.shots,
        [[Piece(*piece) for piece in part.pieces] for part in content.parts],
    )
    recipe = Recipe(
        [pub.restore() for pub in content.pubs],
        [
            Pending(source.block, source.stamp.restore())
            if isinstance(source, _Pending)
            else source.restore()
            for source in content.calibrations
        ],
    )
    parts = [
        Part(part.job_id, None if part.bits is None else [bits.restore() for bits in part.bits])
        for part in content.parts
    ]
    return Record(content.run_id, content.backend, content.sampler_options, program, recipe, parts)
