"""Sending a state through a channel that loses qubits."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from qiskit import QuantumCircuit

from ..estimator import CompShadowEstimator, spawn_generator
from ..exceptions import warn
from .common import Estimate, Subject, without_gate_mitigation

_FEWEST = 16
"""Fewer copies than this give no error bar that is worth the name."""

_PROTOCOLS = {
    "compressed": {"strategy": "single"},
    "direct": {"strategy": "direct", "readout_qubit": None, "max_depth": None, "chain": False},
}


@dataclass(frozen=True)
class Transmission(Estimate[float]):
    """What the receiver learns of a Pauli observable.

    Attributes:
        sent: The copies that were sent.
        received: The shots that lost no qubit.
        qubits_per_copy: The qubits that each copy sends.
    """

    sent: int
    received: int
    qubits_per_copy: int

    def copies_needed(self, error: float) -> float:
        """The copies to send for a std of `error`, going by this run. Infinite if nothing ran."""
        if not error > 0:
            raise ValueError(f"error is {error!r}; give a number above 0.")
        return self.sent * (self.std / error) ** 2 if self.shots else math.inf


def transmission(
    estimator: CompShadowEstimator,
    circuit: QuantumCircuit,
    pauli: str,
    *,
    loss: float,
    copies: int,
    protocol: Literal["compressed", "direct"] = "compressed",
) -> Transmission:
    """Estimate a Pauli from the copies of a state that survive a lossy channel.

    Losses are sampled, and the circuits then run once for each surviving copy. With mitigation,
    some of those copies are the calibration. If fewer than 16 arrive, nothing runs, and the
    answer is 0 with a std of 1 and a warning.

    Args:
        estimator: Runs the circuits. `protocol` and `copies` replace its strategy and its shots.
        circuit: Prepares the state.
        pauli: A label such as "ZZZ", with qubit 0 last.
        loss: The chance of losing each qubit. A copy that loses any is discarded.
        copies: How many are sent.
        protocol: "compressed" moves the parity onto one qubit and sends that. "direct" sends
            every qubit of the Pauli.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> estimator = CompShadowEstimator(AerSimulator(), {"seed": 7, "resilience_level": 0})
        >>> found = transmission(estimator, QuantumCircuit(9), "X" * 9, loss=0.3, copies=10_000)
        >>> found.qubits_per_copy, round(found.copies_needed(0.01), -3)
        (1, 14000.0)
    """
    subject = Subject(estimator, circuit)
    size = len(subject.places)
    is_label = isinstance(pauli, str) and len(pauli) == size and set(pauli) <= set("IXYZ")
    if not is_label or set(pauli) <= {"I"}:
        raise ValueError(f"pauli is {pauli!r}; give {size} of the letters IXYZ, not all of them I.")
    if not isinstance(loss, Real) or not 0 <= float(loss) <= 1:
        raise ValueError(f"loss is {loss!r}; give a probability from 0 to 1.")
    if not isinstance(copies, Integral) or copies < 1:
        raise ValueError(f"copies is {copies!r}; give a whole number of at least 1.")
    if protocol not in _PROTOCOLS:
        raise ValueError(f"protocol is {protocol!r}; give 'compressed' or 'direct'.")
    pubs = [(circuit, subject.observable([(pauli[::-1], subject.places, 1)]))]
    estimator = without_gate_mitigation(
        estimator, **_PROTOCOLS[protocol], total_shots=None, adaptive=False, calibration_max_age=0
    )
    qubits_per_copy = len(estimator.plan(pubs).circuits[0].measured)
    rng = spawn_generator(estimator)
    received = int(copies)
    # A copy arrives only if each of its qubits does.
    for _ in range(qubits_per_copy):
        received = int(rng.binomial(received, 1 - loss))
    if received < _FEWEST:
        warn(f"Only {received} of {copies} copies arrived, too few to measure. Send more.")
        return Transmission(
            value=0.0,
            std=1.0,
            shots=0,
            sent=copies,
            received=received,
            qubits_per_copy=qubits_per_copy,
        )
    estimator.options.total_shots = received
    result = estimator.run(pubs).result()
    data = result[0].data
    shots = result.metadata["total_shots"]
    return Transmission(
        value=float(data.evs),
        std=float(data.stds),
        shots=shots,
        sent=copies,
        received=received,
        qubits_per_copy=qubits_per_copy,
    )
