"""What a device's target, or the user's Aer noise model, says of the error of each step.

Errors are negative log fidelities, as in planning: -ln f for a step that multiplies a Pauli by f.

A step is one instruction of a circuit. An array of such errors has an entry for each Pauli on the
step's qubits, by its code: a number in base 4 whose digit j is 0 to 3 for I, X, Z or Y on the j-th
qubit.
"""

from functools import cache
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from ..common.arrays import Floats
from ..common.targets import native_name
from ..noise_models.aer_errors import (
    noise_passes_of,
    quantum_error_of,
    readout_error_of,
    superoperator,
)
from .paulis import pauli_matrices

_LEAST_FIDELITY = 1e-4
"""This keeps the negative log fidelity of a dead gate finite."""


class GateErrors:
    """The errors that a circuit is expected to meet.

    Attributes:
        target: Has the durations, and without a noise model the errors too.
        model: The user's Aer noise model, or None.
        waits_decay: Whether a qubit decays whenever it waits for others, or only in a delay.
        complete: Whether it is certain that a step with no known error has none.
        neg_log_fidelities: A cached function of a step's label or name, and its qubits. It gives
            the negative log fidelity of each Pauli, by code.
    """

    def __init__(self, target: Target, model: Any, waits_decay: bool, complete: bool) -> None:
        self.target = target
        self.model = model
        self.waits_decay = waits_decay
        self.complete = complete
        self.neg_log_fidelities = cache(self._neg_log_fidelities)

    def seconds(self, name: str, qubits: tuple[int, ...]) -> float:
        """How long a step takes."""
        return self._reported(name, qubits, "duration")

    def waiting(self, qubit: int, seconds: float) -> Floats:
        """The negative log fidelities of I, X, Z and Y on a qubit that waits for `seconds`.

        X and Y decay with T2, and Z with T1. All are 0 if the target reports no qubit properties,
        or if the user's noise model has no passes that add noise to delays.
        """
        properties = self.target.qubit_properties
        if not properties or (self.model is not None and not noise_passes_of(self.model)):
            return np.zeros(4)
        t1, t2 = (getattr(properties[qubit], name, None) or np.inf for name in ("t1", "t2"))
        dephasing = 1 / min(t2, 2 * t1)
        return seconds * np.array([0, dephasing, 1 / t1, dephasing])

    def misread(self, name: str, qubit: int) -> float:
        """The negative log fidelity of a parity that depends on the bit of this measurement."""
        chance = self._reported(name, (qubit,), "error")
        if self.model is not None:
            error = readout_error_of(self.model, qubit)
            chance = 0.0 if error is None else 1 - error.probabilities.diagonal().mean()
        return -np.log(max(1 - 2 * chance, _LEAST_FIDELITY))

    def _reported(self, name: str, qubits: tuple[int, ...], field: str) -> float:
        """The "error" or "duration" that the target reports for a step, or 0 if it has none."""
        entries = self.target.get(native_name(self.target, name)) or {}
        value = getattr(entries.get(qubits, entries.get(None)), field, None) or 0.0
        return value if np.isfinite(value) else 0.0

    def _neg_log_fidelities(self, label: str, qubits: tuple[int, ...]) -> Floats:
        """-ln of the fidelity of each Pauli under one step's error, in the order of their codes.

        Under an Aer model the fidelity of P is Tr(P E(P)) / 2^n, for the channel E on n qubits.
        """
        if self.model is None:
            return self._of_reported_error(label, qubits)
        error = quantum_error_of(self.model, native_name(self.target, label), qubits)
        if error is None or error.num_qubits != len(qubits):
            return np.zeros(4 ** len(qubits))
        # Each row is a Pauli with its columns stacked, which is the form a superoperator acts on.
        paulis = pauli_matrices(len(qubits)).transpose(0, 2, 1).reshape(4 ** len(qubits), -1)
        noisy_paulis = paulis @ superoperator(error).data.T
        fidelities = (paulis.conj() * noisy_paulis).sum(axis=1).real / 2 ** len(qubits)
        return -np.log(np.clip(fidelities, _LEAST_FIDELITY, 1))

    def _of_reported_error(self, name: str, qubits: tuple[int, ...]) -> Floats:
        """The negative log fidelity of each Pauli, by code, from the error that the target reports.

        The qubits relax during the step, and the rest of its error is taken to be depolarising. In
        dimension d, depolarising noise with the average gate error e gives every Pauli but the
        identity the fidelity 1 - e d / (d - 1).
        """
        dimension = 2 ** len(qubits)
        error = self._reported(name, qubits, "error")
        seconds = self.seconds(name, qubits) if error else 0.0
        neg_log_fidelities = np.zeros(1)
        for qubit in qubits:
            neg_log_fidelities = np.add.outer(
                self.waiting(qubit, seconds), neg_log_fidelities
            ).ravel()
        if_depolarising = -np.log(max(1 - error * dimension / (dimension - 1), _LEAST_FIDELITY))
        neg_log_fidelities[1:] += max(if_depolarising - neg_log_fidelities[1:].mean(), 0)
        return neg_log_fidelities
