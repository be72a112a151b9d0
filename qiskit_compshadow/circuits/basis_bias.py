"""How far an Aer model's errors on the twirl layer make one basis differ from another.

A calibration reads Z, and stands for X and Y too. That holds if the errors of the layer's pulses
treat the axes alike, as depolarising does, and as relaxation does in the middle of the layer. A bit
flip after each pulse does not, and no measurement on |0> can tell by how much.
"""

from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.quantum_info import PTM

from ..common.arrays import Floats
from ..common.caching import memoized
from ..compression.forest import Forest
from ..inputs.observables import BASES
from ..noise_models.aer_errors import quantum_error_of, superoperator
from .templates import TemplateBuilder, layer_angles

_AXES = "IXYZ"
"""The order of a Pauli transfer matrix."""

_TWIRLS = np.arange(4, dtype=np.uint8)[:, None]


def basis_biases(builder: TemplateBuilder, model: Any, qubit: int) -> Floats:
    """For each of `BASES`, the most that a calibrated reading of this qubit can be off by."""
    use = None, Forest.direct([qubit])
    tail = builder.build([use])[use].circuit
    names = [step.name for step in tail.data if isinstance(step.operation, Gate)]
    errors = [quantum_error_of(model, name, (qubit,)) for name in names]
    if all(error is None for error in errors):
        return np.zeros(len(BASES))
    return _known_biases(tail, names, errors)


def _biases(tail: QuantumCircuit, names: list[str], errors: list[Any]) -> Floats:
    noise = [np.eye(4) if error is None else PTM(superoperator(error)).data for error in errors]
    read = np.array([_read_operator(tail, noise, basis) for basis in range(1, len(BASES))])
    calibration = max(abs(read[0, _AXES.index("Z")]), 1e-9)
    wanted = np.eye(4)[[_AXES.index(letter) for letter in BASES[1:]]]
    return np.array([0, *np.abs(read / calibration - wanted).sum(axis=1)])


_known_biases = memoized(
    _biases, 2**10, lambda _, names, errors: (*names, *(getattr(e, "id", None) for e in errors))
)


def _read_operator(tail: QuantumCircuit, noise: list[Floats], basis: int) -> Floats:
    """The operator that the noisy layer measures, on average over the twirl, by `_AXES`."""
    total = np.zeros(4)
    for [pauli], angles in zip(_TWIRLS, layer_angles([basis], _TWIRLS), strict=True):
        steps = tail.assign_parameters(angles).data
        gates = [step.operation for step in steps if isinstance(step.operation, Gate)]
        transfer = np.eye(4)
        for gate, error in zip(gates, noise, strict=True):
            transfer = error.real @ PTM(gate).data.real @ transfer
        flips_outcome = pauli & 1
        total += transfer[_AXES.index("Z")] * (-1 if flips_outcome else 1)
    return total / len(_TWIRLS)
