"""The circuits in a job file.

Only a part that is sent again needs them, so they are read only then. They are written in the
oldest version of QPY that holds them, which the most releases of Qiskit can read.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import cast

from qiskit import QuantumCircuit, qpy
from qiskit.exceptions import QiskitError

from ..circuits.templates import CircuitTemplate
from ..execution.delays import disguise_delays, reveal_delays
from . import files
from .schema import decode, decoded_size, encode

_MOST_BYTES = 2**30


@dataclass(eq=False)
class SavedCircuits:
    """The circuits of the file at `path`, as the `text` that it holds."""

    text: str
    path: str

    @cached_property
    def circuits(self) -> list[QuantumCircuit]:
        """Unpack them."""
        with files.restoring(self.path):
            data = decode(self.text, decoded_size(self.text, _MOST_BYTES))
        try:
            return _load(data)
        except QiskitError as error:
            raise ValueError(
                f"The circuits in {self.path} need a newer Qiskit ({error}). Upgrade it."
            ) from error

    def template(self, index: int, offset: int) -> CircuitTemplate:
        """A template whose circuit is unpacked when it is first asked for."""
        return cast(CircuitTemplate, _SavedTemplate(self, index, offset))


@dataclass(frozen=True, eq=False)
class _SavedTemplate:
    source: SavedCircuits
    index: int
    offset: int

    @property
    def circuit(self) -> QuantumCircuit:
        return self.source.circuits[self.index]


def pack_templates(templates: Sequence[CircuitTemplate]) -> tuple[str, list[int]]:
    """The distinct circuits of one run as text, and the place of each template's among them."""
    if saved := [t for t in cast(Sequence[object], templates) if isinstance(t, _SavedTemplate)]:
        return saved[0].source.text, [template.index for template in saved]
    circuits = {id(template.circuit): template.circuit for template in templates}
    places = {key: index for index, key in enumerate(circuits)}
    text = encode(_dump_oldest(list(circuits.values())))
    return text, [places[id(template.circuit)] for template in templates]


def _dump_oldest(circuits: list[QuantumCircuit]) -> bytes:
    """The circuits in the oldest QPY version that keeps them whole, which most Qiskits can read."""
    newest = cache(partial(_dump, circuits, qpy.QPY_VERSION))
    for version in range(qpy.QPY_COMPATIBILITY_VERSION, qpy.QPY_VERSION):
        try:
            # An old version may also drop a feature without a word. What even the newest drops,
            # such as the class of a provider's own instruction, is not held against it.
            loaded = _load(data := _dump(circuits, version))
            if loaded == circuits or loaded == _load(newest()):
                return data
        except Exception:  # Whatever an old format lacks, the job must still be saved.
            continue
    return newest()


def _dump(circuits: list[QuantumCircuit], version: int) -> bytes:
    buffer = io.BytesIO()
    qpy.dump(list(map(disguise_delays, circuits)), buffer, version=version)
    return buffer.getvalue()


def _load(data: bytes) -> list[QuantumCircuit]:
    return list(map(reveal_delays, qpy.load(io.BytesIO(data))))
