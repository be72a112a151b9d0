"""The noise of IBM's fake backends, built one gate at a time.

It is the model that the fake's own `run` uses, which takes seconds to build whole, less one error.
Where a snapshot gives `measure` a duration, that model lets the qubit decay for so long before it
is read. The reported readout error counts that decay already.
"""

from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.quantum_info import Kraus, SuperOp, average_gate_fidelity
from qiskit_aer.noise import QuantumError, kraus_error

from .model import DeviceNoise
from .preparation_model import Probabilities
from .readout_model import Matrix, Readout, flip_matrix
from .simulator import NoisySimulator


class SnapshotNoise(DeviceNoise):
    """Relaxation during gates and delays, depolarising for the rest, and asymmetric readout."""

    def __init__(self, backend: Any, **settings: Any) -> None:
        """`settings` are the keywords of `snapshot_simulator`."""
        properties = backend.properties()
        target = backend.target
        flips = [_flips(target, properties, qubit) for qubit in range(target.num_qubits)]
        super().__init__(target, Readout(flips), schedules=False, **settings)

    def _relaxation(self, qubit: int, seconds: float) -> SuperOp:
        entry = self.target.qubit_properties[qubit] if self.target.qubit_properties else None
        t1 = getattr(entry, "t1", None) or np.inf
        t2 = min(getattr(entry, "t2", None) or np.inf, 2 * t1)
        kept = np.exp(-seconds / t1)
        coherent = np.exp(-seconds / t2)
        matrix = np.diag([1, coherent, coherent, kept])
        matrix[0, 3] = 1 - kept
        return SuperOp(matrix)

    def _idle_error(self, qubit: int, seconds: float) -> QuantumError | None:
        return _as_error(self._relaxation(qubit, seconds))

    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        """Relaxation for the gate's duration, and depolarising for the rest of its error."""
        entry = self.target[name].get(qubits) if name in self.target else None
        if entry is None or not (entry.duration or entry.error):
            return None
        relaxations = [self._relaxation(qubit, entry.duration or 0.0) for qubit in qubits]
        channel = reduce(SuperOp.expand, relaxations)
        size = 2 ** len(qubits)
        fidelity = average_gate_fidelity(channel)
        excess = min(entry.error or 0.0, size / (size + 1)) - (1 - fidelity)
        if excess > 0 and isinstance(self.target.operation_from_name(name), Gate):
            strength = min(size * excess / (size * fidelity - 1), size**2 / (size**2 - 1))
            identity = np.eye(size).ravel()
            mixed = strength * np.outer(identity, identity) / size
            mixing = (1 - strength) * np.eye(size**2) + mixed
            channel = SuperOp(mixing).compose(channel)
        return _as_error(channel)


def _as_error(channel: SuperOp) -> QuantumError | None:
    operators = sorted(Kraus(channel).data, key=lambda operator: -np.linalg.norm(operator))
    return kraus_error(operators) if len(operators) > 1 else None


def _flips(target: Any, properties: Any, qubit: int) -> Matrix:
    error = getattr(target["measure"].get((qubit,)), "error", None) or 0.0
    reported = {key: value for key, (value, _) in properties.qubit_property(qubit).items()}
    sides = reported.get("prob_meas1_prep0"), reported.get("prob_meas0_prep1")
    # If the target has been edited, the snapshot's two sides no longer describe it.
    if None in sides or reported.get("readout_error") != error:
        sides = error, error
    return flip_matrix(*sides)  # type: ignore[arg-type]


def snapshot_simulator(
    backend: Any,
    *,
    preparation_share: float = 0.0,
    preparation_probabilities: Probabilities | None = None,
    readout_excitation: float = 0.0,
    reset_memory: float = 0.0,
) -> NoisySimulator:
    """A quick simulator with the noise of a fake backend.

    Args:
        backend: One of IBM's snapshots.
        preparation_share: The share of each qubit's reported readout error that is really a start
            in |1>. The readout gets better to match, so that the reported error stays true.
        preparation_probabilities: The chances of a start in |1>, in place of a share: one number,
            one for each qubit, or a dict by qubit. They come on top of the reported errors.
        readout_excitation: The chance that a readout leaves a 0 as a 1, for later ones to see.
        reset_memory: What a shot that ends in |1> adds to the next one's chance of starting so.
    """
    noise = SnapshotNoise(
        backend,
        preparation_share=preparation_share,
        preparation_probabilities=preparation_probabilities,
        readout_excitation=readout_excitation,
        reset_memory=reset_memory,
    )
    simulator = NoisySimulator(backend.name, noise)
    simulator.default_rep_delay = getattr(backend, "default_rep_delay", None)  # For its price.
    return simulator
