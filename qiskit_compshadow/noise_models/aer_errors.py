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
    """Whether a noise model is of Aer's own class, so that this module sees all its errors."""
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
    """The transition probabilities of a one-qubit error between 0 and 1, as [after, before]."""
    return superoperator(error).data[::3, ::3].real


def readout_error_of(model: Any, qubit: int) -> Any:
    """The error that Aer gives a measurement's bit, or None."""
    return private.local_readout_errors(model).get((qubit,), private.default_readout_error(model))


def quantum_errors(model: Any) -> dict[tuple[str, tuple[int, ...]], Any]:
    """Every quantum error of a noise model, by instruction label and qubits.

    An error that is set for all qubits has an empty tuple of qubits. `model` may be None.
    """
    if model is None:
        return {}
    errors: dict[tuple[str, tuple[int, ...]], Any] = {
        (label, ()): error for label, error in private.default_quantum_errors(model).items()
    }
    for label, by_qubits in private.local_quantum_errors(model).items():
        errors.update({(label, qubits): error for qubits, error in by_qubits.items()})
    return errors


def readout_errors(model: Any) -> dict[tuple[int, ...], Any]:
    """Every readout error of a noise model, by its qubits.

    An error that is set for all qubits has the empty tuple as its key. `model` may be None.
    """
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
    used_qubit_tuples = {qubits for circuit in circuits for _, qubits in walk(circuit)}
    used_qubit_tuples |= {(qubit,) for qubits in used_qubit_tuples for qubit in qubits}
    used_readout_errors = {
        q: e for q, e in private.local_readout_errors(model).items() if q in used_qubit_tuples
    }
    used_gate_errors = {
        name: used_errors
        for name, errors in private.local_quantum_errors(model).items()
        if (
            used_errors := {
                qubits: error for qubits, error in errors.items() if qubits in used_qubit_tuples
            }
        )
    }
    return {"noise_model": private.with_local_errors(model, used_gate_errors, used_readout_errors)}


def counted_shots(experiments: Sequence[Any], width: int, skipped: int = 0) -> Bytes:
    """Expand the counts of Aer's experiments into packed bits, with a row for each shot.

    Args:
        experiments: Aer's results. Their shots follow each other, grouped by outcome.
        width: The number of classical bits to keep, which are the highest ones.
        skipped: The number of lower bits to drop.

    Returns:
        An array of shape (shots of all the experiments, bytes).
    """
    counts = [experiment.data.counts for experiment in experiments]
    outcomes = pack_numbers([int(key, 16) >> skipped for c in counts for key in c], width)
    return np.repeat(outcomes, [repeats for c in counts for repeats in c.values()], axis=0)
