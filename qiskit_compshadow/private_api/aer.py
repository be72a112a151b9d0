"""Aer's private names.

Aer has no public way to read a noise model short of serialising all of it, which takes seconds for
a large device. Nor can a sampler's simulator be read, or its seed be changed.
"""

from copy import copy
from typing import Any

from . import changed_upstream, private_attribute

_PACKAGE = "qiskit-aer"


def local_quantum_errors(model: Any) -> dict[str, dict[tuple[int, ...], Any]]:
    """A noise model's errors on particular qubits, by label and then by qubits."""
    return private_attribute(model, "_local_quantum_errors", _PACKAGE)


def default_quantum_errors(model: Any) -> dict[str, Any]:
    """A noise model's errors on all qubits, by label."""
    return private_attribute(model, "_default_quantum_errors", _PACKAGE)


def local_readout_errors(model: Any) -> dict[tuple[int, ...], Any]:
    """A noise model's readout errors on particular qubits."""
    return private_attribute(model, "_local_readout_errors", _PACKAGE)


def default_readout_error(model: Any) -> Any:
    """A noise model's readout error on all qubits, or None."""
    return private_attribute(model, "_default_readout_error", _PACKAGE)


def noise_passes(model: Any) -> list[Any]:
    """The passes by which a noise model adds errors to a circuit."""
    return private_attribute(model, "_custom_noise_passes", _PACKAGE)


def with_local_errors(
    model: Any,
    quantum_errors: dict[str, dict[tuple[int, ...], Any]],
    readout_errors: dict[tuple[int, ...], Any],
) -> Any:
    """A shallow copy of a noise model, with other errors on particular qubits.

    Args:
        model: An Aer `NoiseModel`, which is not changed. Its errors on all qubits are kept.
        quantum_errors: The copy's quantum errors, by instruction label and then by qubits.
        readout_errors: The copy's readout errors, by qubits.
    """
    model_copy = copy(model)
    model_copy._local_quantum_errors = quantum_errors
    model_copy._local_readout_errors = readout_errors
    return model_copy


def relaxation_settings(relaxation_pass: Any) -> list[Any]:
    """Each qubit's T1, T2 and excited population in a `RelaxationNoisePass`."""
    return [private_attribute(relaxation_pass, name, _PACKAGE) for name in ("_t1s", "_t2s", "_p1s")]


def relaxed_operations(relaxation_pass: Any) -> tuple[type, ...]:
    """The classes of the instructions during which a `RelaxationNoisePass` lets qubits relax."""
    return private_attribute(relaxation_pass, "_ops", _PACKAGE)


def sampler_simulator(sampler: Any) -> Any:
    """The `AerSimulator` behind one of Aer's samplers."""
    return private_attribute(sampler, "_backend", _PACKAGE)


def reseeded_sampler(sampler: Any, seed: int) -> Any:
    """A copy of one of Aer's samplers, with another seed."""
    reseeded = copy(sampler)
    reseeded._seed = seed
    if reseeded.seed != seed:
        raise changed_upstream(_PACKAGE, "SamplerV2._seed")
    return reseeded


def placed_error(instruction: Any) -> Any:
    """The quantum error that an instruction named "quantum_channel" holds."""
    return private_attribute(instruction, "_quantum_error", _PACKAGE)
