"""Finds coherent errors in an Aer noise model. Gate folding may cancel them, not amplify them."""

from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import Operator

from ...common.caching import memoized
from ...noise_models.aer_errors import is_readable, quantum_errors

_NEGLIGIBLE = 1e-6
"""In radians. A smaller rotation is the rounding of a decomposition."""

_INCOHERENT = ("id", "x", "y", "z", "pauli", "reset")


def has_coherent_errors(model: Any) -> bool:
    """Whether some error of an Aer noise model rotates the state, or the model cannot be read."""
    return not is_readable(model) or any(map(_is_coherent, quantum_errors(model).values()))


def _rotates(step: CircuitInstruction) -> bool:
    """Whether one instruction of a quantum error has a coherent part."""
    if step.name in _INCOHERENT:
        return False
    operators = step.params if step.name == "kraus" else [Operator(step.operation).data]
    # To first order, the channel's Hamiltonian is the anti-Hermitian part of
    # sum_k conj(Tr K_k) K_k, over its Kraus operators K_k, up to a factor.
    near_identity = np.einsum("kii,kab->ab", np.conj(operators), operators)
    return bool(np.abs(near_identity - near_identity.conj().T).max() > _NEGLIGIBLE)


_is_coherent = memoized(
    lambda error: any(
        _rotates(step) for circuit in getattr(error, "circuits", ()) for step in circuit.data
    ),
    2**14,
    lambda error: error.id,
)
