"""What every method of the comparisons is given, and what it returns.

A *method* takes a problem, a sampler, a budget of shots and a random generator. It yields one
independent estimate after another without end, each on about that budget. A *setting* is a group of
terms that one circuit reads, in one basis for each qubit.
"""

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
        bases: The basis of each of those qubits: "X", "Y" or "Z".
        masks: Shape (terms, qubits): the qubits whose parity each term is.
        weights: The coefficient of each term.
    """

    qubits: list[int]
    bases: list[str]
    masks: NDArray[np.bool_]
    weights: NDArray[np.float64]

    def trimmed(self) -> Setting:
        """This setting, without the qubits that no term needs."""
        used_columns = np.flatnonzero(self.masks.any(axis=0)).tolist()
        qubits = [self.qubits[i] for i in used_columns]
        bases = [self.bases[i] for i in used_columns]
        return Setting(qubits, bases, self.masks[:, used_columns], self.weights)


@dataclass(frozen=True, eq=False)
class Problem:
    """A native circuit, and an observable on its physical qubits with no identity term."""

    backend: BackendV2
    circuit: QuantumCircuit
    observable: SparsePauliOp

    @cached_property
    def settings(self) -> list[Setting]:
        """The observable's terms, in groups that commute qubit-wise.

        Every setting measures all of the observable's qubits, even those that its own terms leave
        out. So all settings meet the same readout crosstalk as one calibration does.
        """
        settings = []
        qubits = self.qubits
        for group in self.observable.group_commuting(qubit_wise=True):
            x = group.paulis.x[:, qubits]
            z = group.paulis.z[:, qubits]
            # The code is 1 for X, 2 for Z and 3 for Y. A qubit that no term uses is read in Z.
            bases = ["ZXZY"[code] for code in x.any(axis=0) + 2 * z.any(axis=0)]
            settings.append(
                Setting(qubits=qubits, bases=bases, masks=x | z, weights=group.coeffs.real)
            )
        return settings

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that the observable acts on."""
        paulis = self.observable.paulis
        return np.flatnonzero((paulis.x | paulis.z).any(axis=0)).tolist()

    def overheads(self, qubits: list[int]) -> NDArray[np.float64]:
        """The factor by which each qubit's readout raises a variance: 1 / (1 - 2e)^2, up to 100.

        e is the readout error that the backend's target reports.
        """
        errors = np.array([self.backend.target["measure"][q,].error or 0.0 for q in qubits])
        return np.maximum(1 - 2 * errors, 0.1) ** -2

    def shares(self) -> NDArray[np.float64]:
        """The best share of the data shots for each setting, by Neyman allocation.

        A share goes as the setting's std for one shot. Its square is taken as the sum over the
        terms of the squared coefficient, times the product of the overheads of the term's qubits.
        """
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
    """Make a method that runs `CompShadowEstimator` with these options.

    As with the other methods, no repeat reuses a calibration. Nor does a repeat learn from earlier
    ones, unless the options set `adaptive`.
    """

    def method(
        problem: Problem, sampler: BaseSamplerV2, shots: int, rng: np.random.Generator
    ) -> Iterator[Outcome]:
        """Yield the outcome of one fresh run after another, each with its own calibrations."""
        seed = int(rng.integers(2**62))
        run_options = {**options, "total_shots": shots, "seed": seed, "calibration_max_age": 0}
        run_options.setdefault("adaptive", False)
        estimator = CompShadowEstimator(problem.backend, run_options, sampler=sampler)
        while True:
            result = estimator.run([(problem.circuit, problem.observable)]).result()
            data = result[0].data
            yield Outcome(float(data.evs), float(data.stds), result.metadata["total_shots"])

    return method


def sample_bits(
    sampler: BaseSamplerV2, circuit: QuantumCircuit, values: Any, shots: int
) -> NDArray[np.bool_]:
    """Run a circuit that has one classical register, and return its bits.

    `values` is the parameter values, or None. The result has a row for each binding and shot, and
    column i is classical bit i.
    """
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
