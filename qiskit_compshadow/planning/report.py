"""What `estimator.plan()` returns: a `Plan`, with a `PlannedCircuit` for each data circuit.

A task is some observables of one pub. Gate mitigation may measure a pub in several variants, with
more gate noise or less, and each variant has its own tasks. A setting is one way to measure a task:
bases, and a tail of Clifford gates and measured qubits, its roots. A forest is a tail of CNOTs that
compress parities onto the roots.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from ..common.tables import format_table
from ..inputs.observables import BASES
from ..inputs.pubs import ParsedPub
from .device import Device
from .run_plan import DataMeasurement, RunPlan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 20
_DECAYS_SHOWN = 8
_WIDEST_BASES = 24
_COLUMNS = (
    "pub", "terms", "bases", "measured", "CNOTs", "depth", "bindings", "shots", "attenuation",
)  # fmt: skip


@dataclass(frozen=True)
class PlannedCircuit:
    """One data circuit of a plan. Qubits are physical, except in `terms`.

    Attributes:
        pub: The index of its pub.
        terms: The Pauli terms that it reads, such as "X0 Z2".
        support: The qubits whose parities it reads.
        measured: The qubits that it measures.
        cnots: The compression, as (control, target).
        depth: The number of CNOT layers.
        bindings: The number of parameter bindings.
        shots: For each binding.
        attenuation: The predicted share of the signal that its weakest term keeps.
        noise_factor: How much the noise of your circuit is amplified, for extrapolation.
        bases: The basis of each qubit that its terms use, with your lowest qubit at the right.
    """

    pub: int
    terms: tuple[str, ...]
    support: tuple[int, ...]
    measured: tuple[int, ...]
    cnots: tuple[tuple[int, int], ...]
    depth: int
    bindings: int
    shots: int
    attenuation: float
    noise_factor: float = 1.0
    bases: str = ""


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a run would send, and what the device's calibration data predicts of it.

    Attributes:
        circuits: The data circuits.
        total_shots: Every shot, calibration included.
        calibration_shots: The shots of the calibrations that are not already in hand.
        jobs: The sampler jobs. For a simulator, those that IBM's limits would call for.
        parameter_sets: The sets of parameter values in those jobs, each of which is loaded anew.
        qpu_seconds: The QPU time by IBM's formula. A simulator is priced as if it were IBM's
            device. It is None for any other provider's backend.
        stds: For each pub, the predicted std of each value. In a first run it is that of the least
            favourable true values, if an observable's terms are uncorrelated. Later it is that of
            a state like the last. Under extrapolation it has the allowance for the fitted curve.
        gain: The shots that direct readout would need for the same stds, over those of this plan.
            Both are counted as they would be sent, calibrations included, with nothing learned.
        dead_qubits: Physical qubits that the plan must use, though the device reports them dead.
        preparation_shots: The part of `calibration_shots` that measures preparation errors.
        notes: What `stds` assumes, and whatever `run` would refuse or warn of.
        learning_shots: The part of `calibration_shots` that learns the noise of layers.
    """

    circuits: tuple[PlannedCircuit, ...]
    total_shots: int
    calibration_shots: int
    jobs: int
    parameter_sets: int
    qpu_seconds: float | None
    stds: tuple[NDArray[np.float64], ...]
    gain: float
    dead_qubits: tuple[int, ...]
    preparation_shots: int
    notes: tuple[str, ...]
    learning_shots: int
    _device: Device = field()
    _decays: Callable[[], tuple[NDArray[np.float64], ...]] = field()
    _builders: tuple[Callable[[], QuantumCircuit], ...] = field()

    @cached_property
    def decays(self) -> tuple[NDArray[np.float64], ...]:
        """For each pub, the share of each ideal value that gate noise is predicted to leave.

        That is before any mitigation, and without the identity. It is NaN where nothing is known
        of the device's errors.
        """
        return self._decays()

    def __getstate__(self) -> dict[str, Any]:
        # The means to predict the decays hold caches and a noise model, so they are used up here.
        return vars(self) | {"_decays": partial(tuple, self.decays)}

    def __repr__(self) -> str:
        """A table of the first circuits, and then the run's totals, predictions and notes."""
        is_amplified = any(circuit.noise_factor != 1 for circuit in self.circuits)
        header = [*_COLUMNS, "noise factor"] if is_amplified else _COLUMNS
        rows = [_row(circuit)[: len(header)] for circuit in self.circuits[:_SHOWN]]
        lines = [format_table(header, rows)]
        if num_hidden := len(self.circuits) - len(rows):
            lines.append(f"... and {num_hidden} more circuits")
        lines.append(
            f"Total shots: {self.total_shots:,} ({self.calibration_shots:,} for calibration)"
        )
        if self.preparation_shots:
            lines.append(f"Of the latter, {self.preparation_shots:,} measure preparation errors")
        if self.learning_shots:
            lines.append(f"Of the latter, {self.learning_shots:,} learn the noise of layers")
        largest_std = max((float(stds.max(initial=0)) for stds in self.stds), default=0.0)
        seconds = "unknown" if self.qpu_seconds is None else f"about {self.qpu_seconds:,.1f} s"
        lines += [
            f"Jobs: {self.jobs:,}, with {self.parameter_sets:,} parameter sets",
            f"QPU time by IBM's formula: {seconds}",
            f"Signal that gate noise leaves: {_describe_decays(self.decays)}",
            f"Largest predicted std: {largest_std:.3g}",
            f"Gain over direct readout: {self.gain:.3g}x in shots",
        ]
        if self.dead_qubits:
            lines.append(f"Qubits that are reported dead: {list(self.dead_qubits)}")
        lines += [
            textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join(lines)

    def draw(self, circuit: int = 0, ax: Axes | None = None) -> Axes:
        """Draw the forest of `self.circuits[circuit]` on the device's coupling map."""
        from .drawing import draw_forest

        chosen = self.circuits[self._checked(circuit)]
        return draw_forest(self._device, chosen.support, chosen.measured, chosen.cnots, ax)

    def quantum_circuit(self, circuit: int = 0) -> QuantumCircuit:
        """`self.circuits[circuit]` as the device would run it, in its bases and with no twirl.

        Your own parameters are left unbound. Bit i of its last register is `measured[i]`.
        """
        return self._builders[self._checked(circuit)]()

    def _checked(self, circuit: int) -> int:
        if not -len(self.circuits) <= circuit < len(self.circuits):
            raise ValueError(
                f"The plan has {len(self.circuits)} circuits, and no number {circuit}."
            )
        return circuit


def _row(circuit: PlannedCircuit) -> tuple[object, ...]:
    """One circuit's cells in the printed table. The last is its noise factor."""
    return (
        circuit.pub,
        _describe_terms(circuit.terms),
        _describe_bases(circuit.bases),
        len(circuit.measured),
        len(circuit.cnots),
        circuit.depth,
        circuit.bindings,
        f"{circuit.shots:,}",
        f"{circuit.attenuation:.3f}",
        f"{circuit.noise_factor:.3g}",
    )


def _describe_decays(decays: Sequence[NDArray[np.float64]]) -> str:
    """The decays of all pubs as text: each of them if they are few, and else their range."""
    all_decays = np.concatenate([np.empty(0), *map(np.ravel, decays)])
    if np.isnan(all_decays).any():
        return "unknown, as no errors are reported"
    if len(all_decays) > _DECAYS_SHOWN:
        return f"{all_decays.min():.3g} to {all_decays.max():.3g}"
    return ", ".join(f"{decay:.3g}" for decay in all_decays) or "1"


def _describe_terms(terms: Sequence[str]) -> str:
    if len(terms) > 1:
        return f"{len(terms)} terms"
    return terms[0] if len(terms[0]) <= 18 else f"weight {len(terms[0].split())}"


def _describe_bases(bases: str) -> str:
    if len(bases) <= _WIDEST_BASES:
        return bases
    if len(set(bases)) == 1:
        return f"all {bases[0]}"
    return f"...{bases[3 - _WIDEST_BASES :]}"


def describe_circuit(measurement: DataMeasurement, shots: int) -> PlannedCircuit:
    """Describe one data circuit for the user, given its `shots` for each binding."""
    task = measurement.planned.task
    setting = measurement.setting
    tail = measurement.setting.tail
    basis_of = dict(zip(tail.qubits, setting.bases, strict=True))
    term_qubits = set[int]().union(*(task.terms[term].qubits for term in setting.terms.tolist()))
    in_users_order = [qubit for qubit in reversed(task.state.layout) if qubit in term_qubits]
    return PlannedCircuit(
        pub=task.pub,
        terms=task.names(setting.terms),
        support=tail.support,
        measured=tail.roots,
        cnots=tail.cnots,
        depth=tail.depth,
        bindings=len(task.values),
        shots=shots,
        attenuation=float(np.exp(-setting.neg_log_fidelities.max())),
        noise_factor=task.state.noise_factor,
        bases="".join(BASES[basis_of[qubit]] for qubit in in_users_order),
    )


def predicted_stds(pubs: Sequence[ParsedPub], plan: RunPlan) -> tuple[NDArray[np.float64], ...]:
    """The predicted std of each pub's values, in the pub's shape.

    Each task's stds are scaled by its weight in the final values. The tasks of a value are
    independent, so their stds add in squares. The allowance for the error of gate mitigation's
    model is added in squares too, once for each value.
    """
    shot_stds_by_pub = [np.zeros(pub.constants.size) for pub in pubs]
    model_errors_by_pub = [np.zeros(pub.constants.size) for pub in pubs]
    for planned_task in plan.tasks:
        task = planned_task.task
        stds = task.share * task.cost.sensitivity * plan.predicted_stds(planned_task)
        shot_stds_by_pub[task.pub][task.result_indices] = np.hypot(
            shot_stds_by_pub[task.pub][task.result_indices], stds
        )
        model_errors_by_pub[task.pub][task.result_indices] = task.cost.model_errors
    return tuple(
        np.hypot(shot_stds, model_errors).reshape(pub.constants.shape)
        for shot_stds, model_errors, pub in zip(
            shot_stds_by_pub, model_errors_by_pub, pubs, strict=True
        )
    )
