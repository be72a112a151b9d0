"""Helpers for any backend that runs on Aer. None of them imports it."""

from collections.abc import Sequence
from copy import copy
from inspect import ismethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from ...common.arrays import Bytes, pack_numbers
from ...common.caching import memoized
from ...common.circuits import walk

# Aer has no public way to read a noise model short of serialising all of it, which is the cost to
# avoid. If these attributes go, models are used whole.
_LOCAL = ("_local_quantum_errors", "_local_readout_errors")
_DEFAULT = ("_default_quantum_errors", "_default_readout_error")
_PASSES = "_custom_noise_passes"
_SAMPLERS_BACKEND = "_backend"


def noise_model_of(backend: Any) -> Any:
    """The Aer noise model that is set on a simulator, or None."""
    model = getattr(getattr(backend, "options", None), "noise_model", None)
    return model if hasattr(model, "noise_instructions") else None


def simulator_of(source: Any) -> Any:
    """The backend behind a sampler, if there is one, or else `source` itself."""
    backend = getattr(source, "backend", None) or getattr(source, _SAMPLERS_BACKEND, source)
    return backend() if ismethod(backend) else backend


def is_readable(model: Any) -> bool:
    """Whether the functions below see all that is in a noise model."""
    plain = type(model).__module__.startswith("qiskit_aer.")
    return plain and all(hasattr(model, name) for name in (*_LOCAL, *_DEFAULT, _PASSES))


def quantum_error_of(model: Any, label: str, qubits: tuple[int, ...]) -> Any:
    """The error that Aer gives an instruction, or None."""
    local = getattr(model, _LOCAL[0], {}).get(label, {}).get(qubits)
    return getattr(model, _DEFAULT[0], {}).get(label) if local is None else local


def error_label(step: CircuitInstruction) -> str:
    """The name under which Aer looks up the error of a step."""
    return step.name if step.name in ("measure", "reset") else step.label or step.name


superoperator = memoized(lambda error: error.to_quantumchannel(), 2**12, lambda error: error.id)
"""The channel of one of Aer's quantum errors, which is slow to work out."""


def transition_matrix(error: Any) -> NDArray[np.float64]:
    """What an error on one qubit does to a 0 and to a 1, indexed [after, before]."""
    return superoperator(error).data[::3, ::3].real


def readout_error_of(model: Any, qubit: int) -> Any:
    """The error that Aer gives a measurement's bit, or None."""
    return getattr(model, _LOCAL[1]).get((qubit,), getattr(model, _DEFAULT[1]))


def quantum_errors(model: Any) -> dict[tuple[str, tuple[int, ...]], Any]:
    """Every one, by its label and its qubits. One that is set for all qubits has none."""
    errors: dict[tuple[str, tuple[int, ...]], Any] = {
        (label, ()): error for label, error in getattr(model, _DEFAULT[0], {}).items()
    }
    for label, by_qubits in getattr(model, _LOCAL[0], {}).items():
        errors.update({(label, qubits): error for qubits, error in by_qubits.items()})
    return errors


def readout_errors(model: Any) -> dict[tuple[int, ...], Any]:
    """Every one, by its qubits. One that is set for all qubits has none."""
    errors = {**getattr(model, _LOCAL[1], {}), (): getattr(model, _DEFAULT[1], None)}
    return {qubits: error for qubits, error in errors.items() if error is not None}


def noise_passes_of(model: Any) -> list[Any]:
    """The passes that add errors to a circuit with delays."""
    return getattr(model, _PASSES, [])


def run_settings(backend: Any, circuits: Sequence[QuantumCircuit]) -> dict[str, Any]:
    """Run options that cut the backend's noise model down to what `circuits` use.

    Aer serialises the model at every call, which for a 133-qubit device takes seconds.
    """
    model = noise_model_of(backend)
    if model is None or not all(hasattr(model, name) for name in _LOCAL):
        return {}
    used = {qubits for circuit in circuits for _, qubits in walk(circuit)}
    used |= {(qubit,) for qubits in used for qubit in qubits}
    small = copy(model)
    small._local_readout_errors = {
        q: e for q, e in model._local_readout_errors.items() if q in used
    }
    small._local_quantum_errors = {
        name: kept
        for name, errors in model._local_quantum_errors.items()
        if (kept := {qubits: error for qubits, error in errors.items() if qubits in used})
    }
    return {"noise_model": small}


def counted_shots(experiments: Sequence[Any], width: int, skipped: int = 0) -> Bytes:
    """A row for each shot of each experiment: `width` packed bits, above the `skipped` lowest."""
    counts = [experiment.data.counts for experiment in experiments]
    outcomes = pack_numbers([int(key, 16) >> skipped for c in counts for key in c], width)
    return np.repeat(outcomes, [repeats for c in counts for repeats in c.values()], axis=0)
