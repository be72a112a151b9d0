"""What every method is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from ..estimator import CompShadowEstimator


class Setting(NamedTuple):
    """Terms that commute qubit-wise, so that one circuit reads them all.

    Attributes:
        qubits: The qubits that are measured.
        bases: The letter of each.
        masks: Shape (terms, qubits): the qubits whose parity each term is.
        weights: The coefficient of each term.
    """

    qubits: list[int]
    bases: list[str]
    masks: NDArray[np.bool_]
    weights: NDArray[np.float64]

    def trimmed(self) -> Setting:
        """This problem, without the qubits that no term needs."""
        used = np.flatnonzero(self.masks.any(axis=0)).tolist()
        qubits = [self.qubits[i] for i in used]
        bases = [self.bases[i] for i in used]
        return Setting(qubits, bases, self.masks[:, used], self.weights)


@dataclass(frozen=True, eq=False)
class Problem:
    """A native circuit, and an observable on its physical qubits with no identity term."""

    backend: BackendV2
    circuit: QuantumCircuit
    observable: SparsePauliOp

    @cached_property
    def settings(self) -> list[Setting]:
        """The observable in few settings, which meet the same crosstalk as one calibration does."""
        settings = []
        qubits = self.qubits
        for group in self.observable.group_commuting(qubit_wise=True):
            x = group.paulis.x[:, qubits]
            z = group.paulis.z[:, qubits]
            bases = ["ZXZY"[code] for code in x.any(axis=0) + 2 * z.any(axis=0)]
            settings.append(Setting(qubits, bases, x | z, group.coeffs.real))
        return settings

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that the observable acts on."""
        paulis = self.observable.paulis
        return np.flatnonzero((paulis.x | paulis.z).any(axis=0)).tolist()

    def overheads(self, qubits: list[int]) -> NDArray[np.float64]:
        """The factor by which the readout of each qubit raises a variance, by the target."""
        errors = np.array([self.backend.target["measure"][q,].error or 0.0 for q in qubits])
        return np.maximum(1 - 2 * errors, 0.1) ** -2

    def shares(self) -> NDArray[np.float64]:
        """The best share of the data shots for each setting."""
        spreads = [
            np.sqrt(s.weights**2 @ np.exp(s.masks @ np.log(self.overheads(s.qubits))))
            for s in self.settings
        ]
        return np.array(spreads) / sum(spreads)


class Outcome(NamedTuple):
    """A value, its error bar if the method gives one, and every shot that it took."""

    value: float
    std: float | None
    shots: int


Method = Callable[[Problem, BaseSamplerV2, int, np.random.Generator], Iterator[Outcome]]
"""Solves a problem through a sampler, again and again, each time with a fresh calibration.

The integer is the budget of one solution, calibration included.
"""


def compshadow(options: Mapping[str, Any]) -> Method:
    """The shipped estimator with these options. Each repeat is a first run, as the others' are."""

    def method(
        problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
    ) -> Iterator[Outcome]:
        """Yield the outcome of one fresh run after another, each with its own calibrations."""
        seed = int(rng.integers(2**62))
        settings = {**options, "total_shots": shots, "seed": seed, "calibration_max_age": 0}
        settings.setdefault("adaptive", False)
        estimator = CompShadowEstimator(problem.backend, settings, sampler=sampler)
        while True:
            result = estimator.run([(problem.circuit, problem.observable)]).result()
            data = result[0].data
            yield Outcome(float(data.evs), float(data.stds), result.metadata["total_shots"])

    return method


def sample_bits(
    sampler: BaseSamplerV2, circuit: QuantumCircuit, values: Any, shots: int
) -> NDArray[np.bool_]:
    """The bits of a circuit with one register, with a row for each binding and shot."""
    [result] = sampler.run([(circuit, values, shots)]).result()
    [bits] = result.data.values()
    return bits.to_bool_array(order="little").reshape(-1, circuit.num_clbits)


def measured(head: QuantumCircuit, layer: QuantumCircuit, qubits: list[int]) -> QuantumCircuit:
    """`head`, then `layer` on `qubits`, and then their measurement."""
    circuit = QuantumCircuit(head.num_qubits, len(qubits))
    circuit.compose(head, inplace=True)
    circuit.barrier()
    circuit.compose(layer, qubits, inplace=True)
    circuit.measure(qubits, circuit.clbits)
    return circuit
