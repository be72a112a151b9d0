"""Decides which terms are compressed, and which settings a sweep may draw on.

Compression helps a term but makes it a worse sharer. So a few mixes of direct and compressed terms
are each packed into settings. Overlapping settings are added to the best mix and to plain direct
readout, and the one that then needs fewer shots is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, make_masks
from ...common.caching import memoized
from ...common.progress import progress_bar
from ...compression.forest import Forest, Tree
from ...inputs.observables import PauliString
from ..attenuation import combine, tree_penalty
from ..device import Device
from ..forests.search import ForestConstraints, choose_forest, shared_readers
from .allocation import ShotShares, UnroundedAllocation, allocate, levelled, prior
from .coverage import TermCoverage
from .filling import add_overlapping
from .goal import PrecisionGoal
from .packing import QubitClaims, first_fit
from .settings import MeasurementSetting, TermBasisTable, overhead, side_by_side

_THOROUGH_QUBITS = 400
"""Up to this many qubits, summed over the distinct supports, each gets the full search."""

_SEARCHED = 200
"""So many terms are tried with a forest of their own, those whose noise costs most first."""

_LEAST_SAVING = 0.15
"""Among more terms, a mix is tried if it would save this share were no sharing lost."""

_ALWAYS_SEARCHED = 0.5
"""A term of this penalty is tried in any case."""

_CLEAR_RIVAL = 0.97
"""Overlap helps direct readout most, so a mix gets that search only below this share of its cost."""

_GAINS = (0.0, 0.1, 0.3, 0.6, 1.2, 2.4)
"""Trial thresholds: a term gets a forest of its own if that saves at least this much penalty."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SettingPool:
    """The settings that runs of some observables choose among.

    Attributes:
        goal: The observables.
        coverage: The settings.
        essential: The first so many of them read every term.
        shares: The best division of shots among them, for an unknown state.
        cost: The shots that it takes for a precision of 1.
        direct: The pool of plain direct readout, if that was tried and this is another.
    """

    goal: PrecisionGoal
    coverage: TermCoverage
    essential: int
    shares: ShotShares
    cost: float
    direct: SettingPool | None = None


class _Packing(NamedTuple):
    """Settings that read each term, with the forest that the uncompressed ones share."""

    allocation: UnroundedAllocation
    common: Forest | None

    @property
    def cost(self) -> float:
        return _cost(self.allocation)


class SettingChooser:
    """Chooses measurement settings on one device, and remembers the forests that it has found."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.forest = memoized(partial(choose_forest, device), 50_000)
        self.penalty = memoized(partial(tree_penalty, device=device), 50_000)

    def choose(
        self,
        terms: Sequence[PauliString],
        goal: PrecisionGoal,
        constraints: ForestConstraints,
        progress: bool = False,
    ) -> SettingPool:
        """The settings that need the fewest predicted shots within `constraints`."""
        if constraints.strategy == "single":
            bar = progress_bar("Finding forests", progress, terms)
            settings = [self._alone(term, i, constraints) for i, term in enumerate(bar)]
            return _pool(goal, TermCoverage(settings, len(terms)), len(terms))
        search = _MixSearch(self, terms, goal, constraints, progress)
        with progress_bar("Grouping terms", progress, total=len(_GAINS) + 6) as bar:
            packings = []
            for packing in search.packings():
                packings.append(packing)
                bar.update()
            direct = best = search.pool(packings[0])
            bar.update()
            if (rival := min(packings, key=lambda packing: packing.cost)) is not packings[0]:
                other = search.pool(rival, overlap=rival.cost < _CLEAR_RIVAL * packings[0].cost)
                best = min(direct, other, key=lambda pool: pool.cost)
        return best if best is direct else replace(best, direct=direct)

    def _alone(
        self, term: PauliString, index: int, constraints: ForestConstraints
    ) -> MeasurementSetting:
        forest = self.forest(term.qubits, constraints)
        bases, roots = dict(zip(term.qubits, term.bases, strict=True)), len(forest.roots)
        return MeasurementSetting(
            forest,
            tuple(bases.get(qubit, 1) for qubit in forest.qubits),
            np.array([index]),
            make_masks([range(roots)], roots),
            side_by_side(map(self.penalty, forest.trees)).sum(keepdims=True),
        )


def _cost(allocation: UnroundedAllocation) -> float:
    """Its shots, and a little for each forest, which is one more circuit to send and to load."""
    return allocation.total() * (1 + 0.005 * math.log2(len(allocation.coverage.calibrations)))


def _allocated(goal: PrecisionGoal, coverage: TermCoverage, rounds: int) -> UnroundedAllocation:
    model = prior(goal, coverage, math.inf)
    shares = ShotShares.even(goal, coverage).improved(model, rounds)
    return allocate(goal, coverage, levelled(model, coverage, shares), math.inf)


def _pool(goal: PrecisionGoal, coverage: TermCoverage, essential: int) -> SettingPool:
    best = _allocated(goal, coverage, 80)
    return SettingPool(
        goal=goal, coverage=coverage, essential=essential, shares=best.shares, cost=_cost(best)
    )


def _variance_shares(allocation: UnroundedAllocation) -> Floats:
    """The part of the variance that each term holds."""
    goal = allocation.goal
    information = prior(goal, allocation.coverage, math.inf).information(allocation.data)
    variances = goal.squares.T @ allocation.priority / information
    return variances / max(variances.sum(), 1e-300)


def _worth_searching(shares: Floats, penalties: Floats) -> list[int]:
    chosen = penalties > _ALWAYS_SEARCHED
    chosen[np.argsort(shares * np.expm1(-2 * penalties), kind="stable")[:_SEARCHED]] = True
    return np.flatnonzero(chosen).tolist()


class _MixSearch:
    """The search for one sweep's settings."""

    def __init__(
        self,
        chooser: SettingChooser,
        terms: Sequence[PauliString],
        goal: PrecisionGoal,
        constraints: ForestConstraints,
        progress: bool,
    ) -> None:
        self._chooser, self._terms, self._goal = chooser, terms, goal
        self._constraints, self._progress = constraints, progress
        self._table = TermBasisTable(terms, chooser.penalty)

    def packings(self) -> Iterator[_Packing]:
        """Direct readout first, and then each mix that is worth a trial."""
        terms, device, qubits = self._terms, self._chooser.device, self._table.qubits
        shared = {qubit: Tree.lone(qubit) for qubit in qubits}
        base = [self._shared_reading(term, shared) for term in terms]
        importance = self._goal.squares.max(axis=0).toarray().ravel()
        urgency = importance * overhead(self._table.penalties(Forest.direct(qubits)))
        order = np.argsort(-urgency, kind="stable").tolist()
        best = self._pack(base, first_fit(base, order), shared)
        yield best
        if self._constraints.strategy == "direct" or not any(device.readout[q] for q in qubits):
            return
        moved = shared_readers(device, qubits, self._constraints.max_depth)
        if len(terms) > 1 and moved != shared:
            yield (relayed := self._relayed(best, Forest(moved.values())))
            if relayed.cost < best.cost:
                shared, best = moved, relayed
        penalties = self._table.penalties(Forest(shared.values()))
        shares = _variance_shares(best.allocation)
        own = self._own_readings(_worth_searching(shares, penalties))
        gains = {i: penalties[i] - self._penalty(reading) for i, reading in own.items()}
        tried = {0}
        for threshold in _GAINS:
            chosen = {i for i, gain in gains.items() if gain > threshold + 1e-12}
            saving = sum(shares[i] * -math.expm1(-2 * gains[i]) for i in chosen)
            if len(chosen) not in tried and (saving > _LEAST_SAVING or len(terms) < _SEARCHED):
                tried.add(len(chosen))
                mix = [
                    own[i] if i in chosen else self._shared_reading(term, shared)
                    for i, term in enumerate(terms)
                ]
                yield self._pack(mix, first_fit(mix, order), shared)

    def pool(self, packing: _Packing, overlap: bool = True) -> SettingPool:
        """The settings of a packing, with overlapping ones added."""
        coverage = packing.allocation.coverage
        essential, count = len(coverage.settings), coverage.num_terms
        if overlap and packing.common is not None and essential > 1:
            extra = add_overlapping(self._table, packing.common, self._goal, coverage)
            coverage = TermCoverage(coverage.settings + extra, count)
        return _pool(self._goal, coverage, essential)

    def _penalty(self, reading: QubitClaims) -> float:
        return combine(map(self._chooser.penalty, reading.trees)).at()

    def _shared_reading(self, term: PauliString, shared: Mapping[int, Tree]) -> QubitClaims:
        return QubitClaims.of(term, tuple(map(shared.__getitem__, term.qubits)))

    def _relayed(self, direct: _Packing, forest: Forest) -> _Packing:
        """The same settings, on a forest that reads some qubits through relays."""
        settings = [
            self._table.setting(forest, dict(zip(own.tail.qubits, own.bases, strict=True)))
            for own in direct.allocation.coverage.settings
        ]
        return _Packing(
            _allocated(self._goal, TermCoverage(settings, len(self._terms)), 20), forest
        )

    def _own_readings(self, chosen: Sequence[int]) -> dict[int, QubitClaims]:
        forest, terms = self._chooser.forest, self._terms
        supports = sorted({terms[i].qubits for i in chosen}, key=lambda s: (len(s), s))
        constraints, depth = replace(self._constraints, strategy="auto"), None
        if sum(map(len, supports)) > _THOROUGH_QUBITS:
            # The best depth depends on the device far more than on the term.
            depth = min(6, max(2, forest(supports[-1], constraints).depth))
        return {
            i: QubitClaims.of(terms[i], forest(terms[i].qubits, constraints, depth).trees)
            for i in progress_bar("Finding forests", self._progress, chosen)
        }

    def _pack(
        self, readings: Sequence[QubitClaims], groups: list[list[int]], shared: Mapping[int, Tree]
    ) -> _Packing:
        # Circuits that use only shared trees all get the same forest, and so one calibration.
        trees = [{tree for i in group for tree in readings[i].trees} for group in groups]
        allowed = set(shared.values())
        plain = [own for own in trees if own <= allowed]
        common = Forest(set().union(*plain)) if plain else None
        settings = {}
        for group, own in zip(groups, trees, strict=True):
            bases = {q: basis for i in group for q, _, basis in readings[i].claims if basis}
            forest = common if common and own <= allowed else Forest(own)
            setting = self._table.setting(forest, bases)
            settings[forest, setting.bases] = setting
        coverage = TermCoverage(list(settings.values()), len(readings))
        return _Packing(_allocated(self._goal, coverage, 20), common)
