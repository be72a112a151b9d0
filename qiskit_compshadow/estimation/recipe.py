"""What is needed to turn a run's bits into its result."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import Bytes, Floats, Indices
from ..compression.forest import Forest
from ..inputs.pubs import ParsedPub
from ..inputs.states import NativeStateCircuit
from ..inputs.sweeps import ObservableSweep
from ..option_groups import ZneOptions
from ..options import CompShadowOptions
from ..planning.planner import target_precision
from ..planning.preparation import PreparationErrorQubits
from ..planning.run_plan import Calibrated, PlannedSweep, RunPlan
from .calibration import Calibration, PendingCalibration
from .extrapolation import Mixtures
from .reuse import CalibrationFinder


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitContribution:
    """How one data circuit contributes to one pub.

    Attributes:
        circuit: Its index among the run's circuits.
        calibration: An index into `EstimationRecipe.calibrations`, or None if unmitigated.
        cells: Shape (bindings, observables): flat indices into the pub's results.
        weights: Shape (observables, terms). Circuits that read the same term share its coefficient.
        masks: The measured bits whose parity is each term.
        labels: Each term, as the user wrote it.
        roots: The measured qubits.
        supports: If preparation errors are taken out: the terms' qubits that each root reads.
    """

    circuit: int
    calibration: int | None
    cells: Indices
    weights: csr_array
    masks: Bytes
    labels: tuple[str, ...]
    roots: tuple[int, ...]
    supports: tuple[tuple[int, ...], ...] = ()


class ExtrapolationRecipe(NamedTuple):
    """How a pub is extrapolated to zero noise.

    Attributes:
        noise_factors: Those that its circuits reach.
        extrapolators: The models to try, in order.
        points: The noise factors at which each model is shown.
        mixtures: For each factor, the factor and the share of each circuit that it is a mean of.
            It is empty if each factor is one circuit's.
    """

    noise_factors: tuple[float, ...]
    extrapolators: tuple[str, ...]
    points: tuple[float, ...]
    mixtures: Mixtures = ()


class PreparationErrorSource(NamedTuple):
    """Which of a recipe's calibrations measures preparation errors, and of which qubits."""

    calibration: int
    qubits: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PubRecipe:
    """One pub's identity part, in its own shape, and all else that its result is made of.

    If it is `promised`, the precision is the std that the user expects of each whole value.
    """

    constants: Floats
    contributions: list[CircuitContribution]
    precision: float
    circuit_metadata: dict[Any, Any]
    extrapolation: ExtrapolationRecipe | None = None
    promised: bool = False

    @property
    def noise_factors(self) -> int:
        """How many cells each value has, side by side."""
        return 1 if self.extrapolation is None else len(self.extrapolation.noise_factors)

    @property
    def least_noise(self) -> int:
        """Which of those cells has the least noise."""
        return 0 if self.extrapolation is None else int(np.argmin(self.extrapolation.noise_factors))


@dataclass(frozen=True, eq=False)
class EstimationRecipe:
    """The pubs of a run, and the calibrations that they are divided by."""

    pubs: list[PubRecipe]
    calibrations: list[PendingCalibration | Calibration]
    preparation: PreparationErrorSource | None = None


def write_recipe(
    pubs: Sequence[ParsedPub], plan: RunPlan, stored: CalibrationFinder, options: CompShadowOptions
) -> EstimationRecipe:
    """Say how to read the circuits of `plan`: first its calibrations, and then its measurements."""
    now = time.time()
    sources: dict[Calibrated, PendingCalibration | Calibration] = {
        forest: PendingCalibration(stored.key(forest), now, circuit)
        for circuit, forest in enumerate(plan.calibrations)
    }
    sources.update((f, found) for f in plan.reused if (found := stored.find(f)) is not None)
    preparation = None
    if plan.preparation is not None:
        subject, last = plan.preparation.prepared, len(plan.calibrations) + len(plan.measurements)
        found = None if plan.preparation.sets else stored.find(subject)
        preparation = PreparationErrorSource(len(sources), subject.qubits)
        sources[subject] = found or PendingCalibration(stored.key(subject), now, last)
    place = {forest: index for index, forest in enumerate(sources)}
    contributions: list[list[CircuitContribution]] = [[] for _ in pubs]
    circuits = count(len(plan.calibrations))
    for own in plan.sweeps:
        settings = own.allocation.coverage.settings
        # An ancilla starts the same in data and calibration, so its error cancels by itself.
        prepared = set(PreparationErrorQubits.of(own.sweep.terms).qubits) if preparation else None
        for setting, (observables, weights) in zip(settings, _by_setting(own), strict=True):
            contributions[own.sweep.pub].append(
                CircuitContribution(
                    circuit=next(circuits),
                    calibration=place.get(setting.forest),
                    cells=own.sweep.cells[:, observables],
                    weights=weights * own.sweep.share,
                    masks=setting.masks,
                    labels=own.sweep.names(setting.terms),
                    roots=setting.forest.roots,
                    supports=_supports(setting.forest, prepared) if prepared else (),
                )
            )
    sweeps: list[list[ObservableSweep]] = [[] for _ in pubs]
    for own in plan.sweeps:
        sweeps[own.sweep.pub].append(own.sweep)
    recipes = [
        PubRecipe(
            pub.constants,
            parts,
            target_precision(pub.precision, options),
            pub.metadata,
            _extrapolation(measured, options.resilience.zne) if options.extrapolates else None,
            options.promises_precision(pub.precision) and not plan.capped,
        )
        for pub, parts, measured in zip(pubs, contributions, sweeps, strict=True)
    ]
    return EstimationRecipe(recipes, list(sources.values()), preparation)


def _supports(forest: Forest, prepared: set[int]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(q for q in tree.support if q in prepared) for tree in forest.trees)


def _extrapolation(sweeps: Sequence[ObservableSweep], zne: ZneOptions) -> ExtrapolationRecipe:
    """That of a pub with these sweeps. With none, it has the factors that were asked for."""
    reached: list[dict[NativeStateCircuit, float]] = [{} for _ in zne.factors]
    for sweep in sweeps:
        reached[sweep.cells.flat[0] % len(reached)][sweep.state] = sweep.share
    mixtures = tuple(
        tuple((state.noise_factor, share) for state, share in shares.items()) or ((asked, 1.0),)
        for shares, asked in zip(reached, zne.factors, strict=True)
    )
    factors = tuple(round(sum(f * share for f, share in mixture), 6) for mixture in mixtures)
    points = zne.extrapolated_noise_factors
    mixed = any(len(mixture) > 1 for mixture in mixtures)
    return ExtrapolationRecipe(
        factors, zne.models, (0.0, *factors) if points == "auto" else points, mixtures * mixed
    )


def _by_setting(own: PlannedSweep) -> Iterator[tuple[Indices, csr_array]]:
    """For each setting: the observables that draw on it, and their weights on its terms."""
    by_reading = own.split.tocsc()
    for start, stop in pairwise(own.allocation.coverage.starts.tolist()):
        edges = by_reading.indptr[start : stop + 1]
        entries = slice(edges[0], edges[-1])
        observables, rows = np.unique(by_reading.indices[entries], return_inverse=True)
        columns = np.repeat(np.arange(stop - start), np.diff(edges))
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(len(observables) + 1))
        parts = by_reading.data[entries][order], columns[order], starts
        yield observables, csr_array(parts, shape=(len(observables), stop - start))
