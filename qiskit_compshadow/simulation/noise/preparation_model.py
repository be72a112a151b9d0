"""Preparation errors: a qubit that should start in |0> starts in |1>.

A device measures its readout error by preparing a state and reading it, so the error that it
reports includes those of preparation. A model can therefore move a share of the reported error
from the readout to the start of the circuit, and still report the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ...noise_models.aer_errors import simulator_of
from .readout_model import Readout, flip_matrix

Probabilities = float | Sequence[float] | Mapping[int, float]
"""One for all qubits, one for each in order, or some by qubit."""


def has_preparation_errors(source: Any) -> bool:
    """Whether the model of a simulated backend, or of a sampler, can start a qubit in |1>.

    Only our own models can. Aer starts every qubit in |0>, and applies an error on `reset` just
    where a circuit has one. For a real device, or another provider's simulator, it is False.
    """
    noise = getattr(simulator_of(source), "noise", None)
    return any(getattr(noise, "preparation", ())) or bool(getattr(noise, "reset_memory", 0))


def check_probability(name: str, value: Any, limit: float) -> float:
    """`value` as a float. Raise ValueError unless it lies between 0 and `limit`."""
    if not isinstance(value, Real) or not 0 <= float(value) <= limit:
        raise ValueError(f"{name} is {value!r}; give a number from 0 to {limit:g}.")
    return float(value)


def split_errors(
    readout: Readout, share: float, given: Probabilities | None
) -> tuple[tuple[float, ...], Readout]:
    """Split a device's reported readout errors into errors of preparation and of readout.

    If a qubit starts in |1> with probability p, and is misread with mean probability m, the device
    reports r = p + m (1 - 2p). With a share, p = share * r and m = (r - p) / (1 - 2p).

    Args:
        readout: The readout as the device reports it.
        share: The fraction of each qubit's reported error that is really a preparation error.
        given: Preparation errors to use in place of a share. They leave the readout unchanged.

    Returns:
        Each qubit's chance of starting in |1>, and the readout that remains.

    Raises:
        ValueError: If a probability is out of range, or a share is combined with `given` or with
            joint readout matrices.
    """
    if not check_probability("preparation_share", share, 1):
        return _per_qubit(0.0 if given is None else given, len(readout.flips)), readout
    if given is not None:
        raise ValueError("Give preparation_share or preparation_probabilities, not both.")
    if readout.joint:
        raise ValueError(
            "A share cannot be taken out of your own readout_matrices. Give "
            "preparation_probabilities in place of preparation_share."
        )
    chances = []
    flips = []
    for matrix in readout.flips:
        reported_error = float(matrix[1, 0] + matrix[0, 1]) / 2
        chances.append(share * reported_error if reported_error < 0.5 else 0.0)
        remaining_error = (reported_error - chances[-1]) / (1 - 2 * chances[-1])
        # The errors of reading 0 and of reading 1 fall by the same amount, unless one is too small.
        # The other then makes up for it, so that their mean is still m.
        zero_error = float(
            np.clip(matrix[1, 0] - (reported_error - remaining_error), 0, 2 * remaining_error)
        )
        flips.append(flip_matrix(zero_error, 2 * remaining_error - zero_error))
    return tuple(chances), replace(readout, flips=flips)


def _per_qubit(given: Any, count: int) -> tuple[float, ...]:
    """One checked probability for each of `count` qubits, from a number, a list or a dict."""
    name = "preparation_probabilities"
    if isinstance(given, Mapping):
        if not set(given) <= set(range(count)):
            raise ValueError(f"The keys of {name} must be qubits from 0 to {count - 1}.")
        given = [given.get(qubit, 0.0) for qubit in range(count)]
    elif np.ndim(given) == 0:
        given = [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries for {count} qubits. Give one for each, one number "
            "for all, or a dict by qubit."
        )
    return tuple(check_probability(f"An entry of {name}", value, 0.5) for value in given)
