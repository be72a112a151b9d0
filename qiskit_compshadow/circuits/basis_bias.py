"""How far an Aer model's errors on the twirl layer make one basis differ from another.

A calibration reads Z, and stands for X and Y too. That holds if the errors of the layer's pulses
treat the axes alike, as depolarising does, and as relaxation does in the middle of the layer. A bit
flip after each pulse does not, and no measurement on |0> can tell by how much.

The twirl layer is the one-qubit gates that change a qubit's basis and apply its random Pauli, just
before any CNOTs and the measurement. A calibration runs the same layer on |0>.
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
    """Bound the bias that the twirl layer's errors leave in a calibrated value on one qubit.

    Args:
        builder: Builds the layer in the device's gates.
        model: An Aer noise model.
        qubit: The physical qubit.

    Returns:
        For each of `BASES`, the most that the calibrated expectation value of that Pauli can be off
        by, in any state. It is 0 for the identity.
    """
    key = None, Forest.direct([qubit])
    layer = builder.build([key])[key].circuit
    names = [step.name for step in layer.data if isinstance(step.operation, Gate)]
    errors = [quantum_error_of(model, name, (qubit,)) for name in names]
    if all(error is None for error in errors):
        return np.zeros(len(BASES))
    return _known_biases(layer, names, errors)


def _biases(layer: QuantumCircuit, names: list[str], errors: list[Any]) -> Floats:
    """The bias bounds of `basis_biases`, for a layer with an error or None for each gate.

    In basis P, the noisy layer measures an operator sum_Q c_Q Q over the Paulis Q. Calibration
    divides that by f, which is |c_Z| in basis Z. No Pauli has an expectation value above 1 in size,
    so the bias is at most sum_Q |c_Q / f - delta_PQ|. `names` is only for the cache's key.
    """
    noise = [np.eye(4) if error is None else PTM(superoperator(error)).data for error in errors]
    measured_operators = np.array(
        [_read_operator(layer, noise, basis) for basis in range(1, len(BASES))]
    )
    calibration = max(abs(measured_operators[0, _AXES.index("Z")]), 1e-9)
    ideal_operators = np.eye(4)[[_AXES.index(letter) for letter in BASES[1:]]]
    return np.array([0, *np.abs(measured_operators / calibration - ideal_operators).sum(axis=1)])


_known_biases = memoized(
    _biases, 2**10, lambda _, names, errors: (*names, *(getattr(e, "id", None) for e in errors))
)


def _read_operator(layer: QuantumCircuit, noise: list[Floats], basis: int) -> Floats:
    """The operator that the noisy layer measures, averaged over the four Paulis of the twirl.

    Args:
        layer: The circuit of the layer on one qubit, with its angles as parameters.
        noise: The Pauli transfer matrix of the error after each of its gates.
        basis: An index into `BASES`.

    Returns:
        The coefficients of I, X, Y and Z, with the twirl's flip of the outcome undone.
    """
    total = np.zeros(4)
    for [pauli], angles in zip(_TWIRLS, layer_angles([basis], _TWIRLS), strict=True):
        steps = layer.assign_parameters(angles).data
        gates = [step.operation for step in steps if isinstance(step.operation, Gate)]
        transfer = np.eye(4)
        for gate, error in zip(gates, noise, strict=True):
            transfer = error.real @ PTM(gate).data.real @ transfer
        flips_outcome = pauli & 1  # The twirl's X and Y have odd codes.
        total += transfer[_AXES.index("Z")] * (-1 if flips_outcome else 1)
    return total / len(_TWIRLS)
