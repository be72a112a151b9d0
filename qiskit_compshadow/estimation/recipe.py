"""What is needed to turn a run's bits into its result.

The words of this module:

- A data circuit measures the user's terms in one setting: a basis for each qubit, and then a tail.
- A tail is the Clifford gates before the measurements. Its roots are the qubits that are measured.
- A tail's blocks are any groups of qubits that it reads in an entangled basis.
- A reading is one term in one setting. A term may be read in several settings.
- An auxiliary measurement is run only to correct the data, and a calibration is its shots. A shared
  one corrects all the data, and any other is the readout calibration of one tail.
- A variant is a copy of a task with its gate noise scaled. Combiners turn variants into one value.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Bytes, Floats, Indices, pack_bits, unpack_bits, with_entries
from ..common.grouping import grouped
from ..compression.forest import Forest
from ..compression.tail import Tail
from ..inputs.pubs import ParsedPub
from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions
from ..planning.auxiliary import AuxiliaryMeasurement
from ..planning.requests import is_out_of_reach, target_precision
from ..planning.run_plan import PlannedTask, RunPlan
from ..planning.sharing.settings import MeasurementSetting
from .calibration import Calibration, PendingCalibration
from .combiner import Combiner
from .reuse import CalibrationFinder


class Blocks(NamedTuple):
    """The extra facts that are needed of a data circuit that reads entangled blocks.

    Attributes:
        reference: The index of the calibration that reads the same roots with no gates.
        mask: The measured bits that are in the blocks, packed.
        neg_log_fidelities: For each term, the predicted -ln of the share of its signal that the
            blocks' CNOTs leave.
    """

    reference: int
    mask: Bytes
    neg_log_fidelities: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitContribution:
    """How one data circuit contributes to one pub.

    Attributes:
        circuit: Its index among the run's circuits.
        calibration: An index into `EstimationRecipe.calibrations`, or None if unmitigated.
        result_indices: Shape (bindings, observables): flat indices into the pub's results.
        variant: Which variant of those results it measures.
        weights: Shape (observables, terms). Circuits that read the same term share its coefficient.
        masks: The measured bits whose parity is each term.
        labels: Each term, as the user wrote it.
        roots: The measured qubits.
        supports: If the run has a shared measurement: the terms' qubits that each root reads.
        blocks: If it reads any in an entangled basis.
    """

    circuit: int
    calibration: int | None
    result_indices: Indices
    variant: int = 0
    weights: csr_array
    masks: Bytes
    labels: tuple[str, ...]
    roots: tuple[int, ...]
    supports: tuple[tuple[int, ...], ...] = ()
    blocks: Blocks | None = None

    @property
    def own_calibrations(self) -> list[int]:
        """The index of its tail's calibration, and of any that this is compared with."""
        if self.calibration is None:
            return []
        return (
            [self.calibration] if self.blocks is None else [self.calibration, self.blocks.reference]
        )

    def acted_on(self, qubits: Sequence[int]) -> Floats:
        """Shape (terms, ascending `qubits`): 1 where a term's calibrated parity holds a qubit."""
        by_root = np.zeros((len(self.roots), len(qubits)))
        for root, support in enumerate(self.supports):
            by_root[root, np.searchsorted(qubits, support)] = 1
        return unpack_bits(self.masks, len(self.roots)) @ by_root % 2  # A qubit twice cancels.


class ScalerRecord(NamedTuple):
    """What a run keeps for its noise scaler.

    Attributes:
        name: The name of the scaler.
        data: What its `run_data` gave. Only the scaler looks into this.
        varies_by_set: The scaler's attribute of that name.
    """

    name: str
    data: Any
    varies_by_set: bool


class SharedSource(NamedTuple):
    """Which of a recipe's calibrations is a shared measurement, and the qubits of its tail."""

    calibration: int
    qubits: tuple[int, ...]


class CopiesRecipe(NamedTuple):
    """How the copies of a pub's circuit are averaged. The arrays have the shape (values, copies).

    Attributes:
        regions: The physical qubits of each copy.
        weights: They add up to 1 for each value, and come from the predicted variances.
        biases: The size of the predicted error from all of each copy's gate noise, unmitigated.
        noise_left: The share of that which stays in the copy's final value.
    """

    regions: tuple[tuple[int, ...], ...]
    weights: Floats
    biases: Floats
    noise_left: Floats


@dataclass(frozen=True, eq=False)
class PubRecipe:
    """All that one pub's result is made of, besides the bits.

    Attributes:
        constants: The identity's part of each value, in the pub's own shape.
        contributions: What each of the pub's data circuits adds to its values.
        precision: The target precision.
        circuit_metadata: A copy of the metadata of the user's circuit.
        combiners: They are applied in turn to the values of the pub's variants.
        promised: Whether `precision` is the std that the user expects of each whole value.
        copies: If the circuit ran as copies side by side. `constants` then has a last axis of the
            copies, and until their mean is taken, each copy's value counts as one of the pub's.
    """

    constants: Floats
    contributions: list[CircuitContribution]
    precision: float
    circuit_metadata: dict[Any, Any]
    combiners: tuple[Combiner, ...] = ()
    promised: bool = False
    copies: CopiesRecipe | None = None

    @property
    def copy_count(self) -> int:
        """How many of the entries of `constants` make one of the user's values."""
        return 1 if self.copies is None else len(self.copies.regions)

    @property
    def final_constants(self) -> Floats:
        """The identity's part of each of the user's values, in the shape of their pub."""
        return self.constants if self.copies is None else self.constants[..., 0]

    @property
    def noise_factors(self) -> tuple[float, ...]:
        """That of each variant in which the values are measured."""
        return self.combiners[0].noise_factors if self.combiners else (1.0,)

    @property
    def variants(self) -> int:
        """The number of variants in which each value is measured."""
        return len(self.noise_factors)

    @property
    def least_noisy_variant(self) -> int:
        """The index of the variant that has the least noise, of those of the user's own circuit."""
        own = self
        while own.combiners and own.combiners[0].branches:
            own = replace(own, combiners=own.combiners[0].branches[0])
        return int(np.argmin(own.noise_factors))


@dataclass(frozen=True, eq=False)
class EstimationRecipe:
    """How to read the bits of a run.

    Attributes:
        pubs: How to read each pub.
        calibrations: Its auxiliary measurements of every kind, new or stored.
        shared: The measurements that correct all the data, by the name of their kind.
        scaler: What the run keeps for its noise scaler, if anything.
        method: The name of the run's method, or None for a run of a release that kept none.
    """

    pubs: list[PubRecipe]
    calibrations: list[PendingCalibration | Calibration]
    shared: Mapping[str, Sequence[SharedSource]]
    scaler: ScalerRecord | None = None
    method: str | None = None

    @cached_property
    def shared_calibrations(self) -> list[int]:
        """The indices, among `calibrations`, of the measurements that correct all the data."""
        return [source.calibration for kind in self.shared.values() for source in kind]

    def sources(self, part: CircuitContribution) -> list[int]:
        """The calibrations that correct a data circuit: its own, and each shared one."""
        return [*part.own_calibrations, *self.shared_calibrations]

    def new_circuits(self) -> dict[int, int]:
        """The circuit of each calibration that the run takes itself."""
        sources = enumerate(self.calibrations)
        return {i: new.circuit for i, new in sources if isinstance(new, PendingCalibration)}


def write_recipe(
    pubs: Sequence[ParsedPub],
    plan: RunPlan,
    stored: CalibrationFinder,
    options: CompShadowOptions,
    combiners_for: Callable[
        [ParsedPub, list[EstimationTask]], tuple[Combiner, ...]
    ] = lambda *_: (),
) -> EstimationRecipe:
    """Say how the bits of each circuit of `plan` will become the values of `pubs`.

    Args:
        pubs: The user's pubs.
        plan: What the run will send.
        stored: Has the auxiliary measurements of earlier runs that the plan reuses.
        options: The run's options.
        combiners_for: Gives the chain that turns a pub's variants into its values.
    """
    sources = _auxiliary_sources(plan, stored)
    calibration_of: dict[Tail, int] = {}
    shared_sources = defaultdict(list)
    for index, measurement in enumerate(sources):
        if measurement.shared:
            shared_sources[measurement.name].append(SharedSource(index, measurement.tail.qubits))
        else:
            calibration_of[measurement.tail] = index
    contributions = _contributions(plan, calibration_of, with_supports=bool(shared_sources))
    tasks = grouped((planned.task for planned in plan.tasks), lambda task: task.pub)
    # If `max_overhead` has cut any shots, the plan has warned that the precision will be missed.
    shots_were_cut = plan.capped or any(planned.task.cost.capped for planned in plan.tasks)
    pubs_out_of_reach = {p.task.pub for p in plan.tasks if is_out_of_reach(p.task, options)}
    recipes = [
        PubRecipe(
            constants=pub.constants,
            contributions=contributions[index],
            precision=target_precision(pub.precision, options),
            circuit_metadata=pub.metadata,
            combiners=combiners_for(pub, tasks.get(index, [])),
            promised=options.promises_precision(pub.precision)
            and not (shots_were_cut or index in pubs_out_of_reach),
        )
        for index, pub in enumerate(pubs)
    ]
    return EstimationRecipe(recipes, list(sources.values()), dict(shared_sources))


def _auxiliary_sources(
    plan: RunPlan, stored: CalibrationFinder
) -> dict[AuxiliaryMeasurement, PendingCalibration | Calibration]:
    """Where the shots of each auxiliary measurement are: in a circuit of the run, or in store.

    The readout calibrations come first, and then the measurements that correct all the data. An
    entry's position becomes its index in `EstimationRecipe.calibrations`.
    """
    sources: dict[AuxiliaryMeasurement, PendingCalibration | Calibration] = {}
    now = time.time()
    # A circuit's role is what it measures: data, or an auxiliary measurement.
    for circuit, (role, _) in enumerate(plan.circuits):
        if isinstance(role, AuxiliaryMeasurement):
            sources[role] = PendingCalibration(stored.key(role), now, circuit)
    for measurement in plan.reused:
        if stored_calibration := stored.find(measurement):
            sources[measurement] = stored_calibration
    return dict(sorted(sources.items(), key=lambda entry: entry[0].shared))


def _contributions(
    plan: RunPlan, calibration_of: Mapping[Tail, int], with_supports: bool
) -> defaultdict[int, list[CircuitContribution]]:
    """What each data circuit gives to its pub's values, in lists by the index of the pub.

    The weights include the sign with which a parity gives its term, and the task's `share`, which
    is its weight in a variant that is a mean over several circuits.

    Args:
        plan: What the run will send.
        calibration_of: The index of each tail's readout calibration, if it has one.
        with_supports: Whether to fill in `supports`, which only shared measurements need.
    """
    contributions = defaultdict(list)
    for planned, circuits in plan.circuits_by_task().items():
        task = planned.task
        for circuit, (observables, weights) in zip(circuits, _by_setting(planned), strict=True):
            setting = plan.data[circuit].setting
            contribution = CircuitContribution(
                circuit=circuit,
                calibration=calibration_of.get(setting.tail),
                result_indices=task.result_indices[:, observables],
                variant=task.variant,
                weights=_signed(weights, setting) * task.share,
                masks=setting.masks,
                labels=task.names(setting.terms),
                roots=setting.tail.roots,
                supports=_supports(setting.tail, task.observed) if with_supports else (),
                blocks=_blocks(setting, calibration_of),
            )
            contributions[task.pub].append(contribution)
    return contributions


def _signed(weights: csr_array, setting: MeasurementSetting) -> csr_array:
    """The weights of a setting's terms, turned into weights of the parities that it measures."""
    signs = np.broadcast_to(setting.signs, weights.shape[1])
    return with_entries(weights, weights.data * signs[weights.indices])


def _blocks(setting: MeasurementSetting, calibration_of: Mapping[Tail, int]) -> Blocks | None:
    if setting.block_neg_log_fidelities is None:
        return None
    roots = setting.tail.roots
    mask = pack_bits(np.isin(roots, setting.tail.blocks))
    return Blocks(calibration_of[Forest.direct(roots)], mask, setting.block_neg_log_fidelities)


def _supports(tail: Tail, observed: frozenset[int]) -> tuple[tuple[int, ...], ...]:
    """For each root, the observed qubits whose parity it reads in the tail's calibration.

    An ancilla is left out: it starts the same in data and calibration, so its errors cancel.
    """
    return tuple(tuple(q for q in parity if q in observed) for parity in tail.parities)


def _by_setting(planned: PlannedTask) -> Iterator[tuple[Indices, csr_array]]:
    """Yield each setting's part of the task's coefficients, in the order of the settings.

    `planned.split` has a row for each observable and a column for each reading, and the readings of
    one setting are adjacent. Each setting's columns are cut out, less their empty rows.

    Yields:
        The indices of the observables that use the setting, and their weights, of shape (those
        observables, the setting's terms).
    """
    by_reading = planned.split.tocsc()
    for start, stop in pairwise(planned.allocation.coverage.starts.tolist()):
        column_starts = by_reading.indptr[start : stop + 1]
        entries = slice(column_starts[0], column_starts[-1])
        observables, rows = np.unique(by_reading.indices[entries], return_inverse=True)
        columns = np.repeat(np.arange(stop - start), np.diff(column_starts))
        # The entries are in column order. Sort them by row, to build a CSR matrix directly.
        order = np.argsort(rows, kind="stable")
        row_starts = np.searchsorted(rows[order], np.arange(len(observables) + 1))
        csr_parts = by_reading.data[entries][order], columns[order], row_starts
        yield observables, csr_array(csr_parts, shape=(len(observables), stop - start))
