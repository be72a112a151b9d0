"""Helpers for any backend that runs on Aer. None of them imports it."""

from collections.abc import Sequence
from inspect import ismethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from ..common.arrays import Bytes, pack_numbers
from ..common.caching import memoized
from ..common.circuits import walk
from ..common.optional import is_instance
from ..private_api import aer as private


def noise_model_of(backend: Any) -> Any:
    """The Aer noise model that is set on a simulator, or None."""
    model = getattr(getattr(backend, "options", None), "noise_model", None)
    return model if hasattr(model, "noise_instructions") else None


def simulator_of(source: Any) -> Any:
    """The backend behind a sampler, if there is one, or else `source` itself."""
    if is_instance(source, "qiskit_aer.primitives", "SamplerV2"):
        return private.sampler_simulator(source)
    backend = getattr(source, "backend", None) or source
    return backend() if ismethod(backend) else backend


def is_readable(model: Any) -> bool:
    """Whether the functions below see all that is in a noise model."""
    return type(model).__module__.startswith("qiskit_aer.")


def quantum_error_of(model: Any, label: str, qubits: tuple[int, ...]) -> Any:
    """The error that Aer gives an instruction, or None. `model` may be None."""
    if model is None:
        return None
    local = private.local_quantum_errors(model).get(label, {}).get(qubits)
    return private.default_quantum_errors(model).get(label) if local is None else local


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
    return private.local_readout_errors(model).get((qubit,), private.default_readout_error(model))


def quantum_errors(model: Any) -> dict[tuple[str, tuple[int, ...]], Any]:
    """Every one, by its label and its qubits. One that is set for all qubits has none."""
    if model is None:
        return {}
    errors: dict[tuple[str, tuple[int, ...]], Any] = {
        (label, ()): error for label, error in private.default_quantum_errors(model).items()
    }
    for label, by_qubits in private.local_quantum_errors(model).items():
        errors.update({(label, qubits): error for qubits, error in by_qubits.items()})
    return errors


def readout_errors(model: Any) -> dict[tuple[int, ...], Any]:
    """Every one, by its qubits. One that is set for all qubits has none."""
    if model is None:
        return {}
    errors = {**private.local_readout_errors(model), (): private.default_readout_error(model)}
    return {qubits: error for qubits, error in errors.items() if error is not None}


def noise_passes_of(model: Any) -> list[Any]:
    """The passes that add errors to a circuit with delays."""
    return [] if model is None else private.noise_passes(model)


def run_settings(backend: Any, circuits: Sequence[QuantumCircuit]) -> dict[str, Any]:
    """Run options that cut the backend's noise model down to what `circuits` use.

    Aer serialises the model at every call, which for a 133-qubit device takes seconds.
    """
    model = noise_model_of(backend)
    if model is None:
        return {}
    used = {qubits for circuit in circuits for _, qubits in walk(circuit)}
    used |= {(qubit,) for qubits in used for qubit in qubits}
    of_readout = {q: e for q, e in private.local_readout_errors(model).items() if q in used}
    of_gates = {
        name: kept
        for name, errors in private.local_quantum_errors(model).items()
        if (kept := {qubits: error for qubits, error in errors.items() if qubits in used})
    }
    return {"noise_model": private.with_local_errors(model, of_gates, of_readout)}


def counted_shots(experiments: Sequence[Any], width: int, skipped: int = 0) -> Bytes:
    """A row for each shot of each experiment: `width` packed bits, above the `skipped` lowest."""
    counts = [experiment.data.counts for experiment in experiments]
    outcomes = pack_numbers([int(key, 16) >> skipped for c in counts for key in c], width)
    return np.repeat(outcomes, [repeats for c in counts for repeats in c.values()], axis=0)
