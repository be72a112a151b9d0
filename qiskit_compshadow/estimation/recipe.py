"""What is needed to turn a run's bits into its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .calibration import Calibration, Stamp
from .samples import Bytes, Floats


@dataclass(frozen=True, eq=False)
class Read:
    """How one data circuit contributes to one pub.

    Attributes:
        block: The index of the circuit's samples.
        calibration: An index into `Recipe.calibrations`, or None if unmitigated.
        cells: Shape (bindings, observables): flat indices into the pub's results.
        weights: Shape (observables, terms).
        masks: The measured bits whose parity is each term.
        labels: Each term, as the user wrote it.
        roots: The measured qubits.
    """

    block: int
    calibration: int | None
    cells: NDArray[np.intp]
    weights: csr_array
    masks: Bytes
    labels: tuple[str, ...]
    roots: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PubRecipe:
    """One pub's identity part, in its own shape, and all else that its result is made of."""

    constants: Floats
    reads: list[Read]
    precision: float
    circuit_metadata: dict[Any, Any]


@dataclass(frozen=True)
class Pending:
    """A calibration that the run itself takes, in block `block`."""

    block: int
    stamp: Stamp


@dataclass(frozen=True, eq=False)
class Recipe:
    """The pubs of a run, and the calibrations that they are divided by."""

    pubs: list[PubRecipe]
    calibrations: list[Pending | Calibration]
