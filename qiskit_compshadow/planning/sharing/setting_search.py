"""Decides which terms are compressed, and which settings a task may draw on.

Compression helps a term but makes it a worse sharer. So a few mixes of direct and compressed terms
are each packed into settings. Overlapping settings are added to the best mix and to plain direct
readout, and the one that then needs fewer shots is kept. Entangled bases are a third choice.
They are also kept in reserve, as they gain most once the state is known.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...common.arrays import TINY, Floats, Indices, make_masks, with_entries
from ...common.caching import memoized
from ...common.progress import progress_bar
from ...compression.forest import Forest, Tree
from ...inputs.observables import PauliString
from ..attenuation import ROUNDING, combine, tree_neg_log_fidelity
from ..device import Device
from ..forests.search import ForestConstraints, choose_forest, shared_readers
from .allocation import UnroundedAllocation, prior
from .entangling import BlockFiller, BlockLine
from .goal import PrecisionGoal
from .overlapping_settings import BasisFiller, add_overlapping
from .packing import QubitClaims, first_fit
from .pool import SettingPool
from .settings import Z_BASIS, MeasurementSetting, TermBasisTable, overhead, side_by_side

_THOROUGH_QUBITS = 400
_QUICK_DEPTHS = (2, 6)
"""Past so many qubits in all the distinct supports, full searches would take seconds. Each term
then tries one depth in this range: a relay needs 2, and a search slows down with depth."""

_SEARCHED = 200
_ALWAYS_SEARCHED = 0.5
"""To bound the time, only so many terms are tried with a forest of their own, those whose noise
costs most. So is any term of this negative log fidelity, which a forest is sure to help."""

_IMPROVEMENTS = (0.0, 0.1, 0.3, 0.6, 1.2, 2.4)
"""One mix is tried for each: a term gets a forest of its own if that saves so much negative log
fidelity."""

_LEAST_SAVING = 0.15
"""Packing many terms is slow, so a mix is then tried only if it may save this share of shots."""

_CLEAR_RIVAL = 0.97
"""Overlap helps direct readout most, so a mix gets that search only if it is this much cheaper."""

_TRIAL_ROUNDS = 20
_FINAL_ROUNDS = 80
"""The rounds of Neyman's rule. Few are enough to rank the mixes, and the pool that is used gets
more."""

_DIAGONAL_STD = 0.3
"""Entangled bases are sought as if terms of Z alone had this std, about as they have in a molecule.
They read few of those, and would otherwise seem not to matter."""

_LEAST_TERMS = 10
"""In each observable, on average, for entangled bases. A lone term may well be 1 or -1, and what
their calibration assumes would then show. In a long sum most values are small."""

_FEW_SETTINGS = 3
"""So many read all of a chain. Its neighbouring terms move together, which a first run cannot know,
and entangled bases then cost more: a fifth more on a Hubbard chain."""

_MOST_ENTANGLED = 100
"""The settings that a round may add, which bounds the time. Each may need its own calibration."""


class SettingChooser:
    """Chooses measurement settings on one device, and remembers the forests that it has found."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.forest = memoized(partial(choose_forest, device), 50_000)
        self.neg_log_fidelity = memoized(partial(tree_neg_log_fidelity, device=device), 50_000)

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
            return SettingPool.of(goal, settings, _FINAL_ROUNDS)
        search = _MixSearch(self, terms, goal, constraints, progress)
        steps = len(_IMPROVEMENTS) + 3  # With direct readout, relays, and the search for overlap.
        mixes = list(progress_bar("Grouping terms", progress, search.mixes(), steps))
        plain = mixes[0]
        rival = min(mixes, key=SettingPool.cost)
        direct = search.finished(plain, overlap=True)
        pools = [direct]
        if rival is not plain:
            pools.append(search.finished(rival, overlap=rival.cost() < _CLEAR_RIVAL * plain.cost()))
        reserve: dict[MeasurementSetting, float] = {}
        if search.is_worth_entangling(plain):
            reserve = search.entangled(plain)
            pools.append(search.widened(plain, list(reserve)[plain.essential :]))
        best = min(pools, key=SettingPool.cost)
        if not any(setting.tail.blocks for setting in reserve):
            reserve = {}
        lean = direct if reserve or best is not direct else None
        return replace(best, direct=lean, reserve=reserve, reading=partial(search.reading, best))

    def _alone(
        self, term: PauliString, index: int, constraints: ForestConstraints
    ) -> MeasurementSetting:
        """The setting that reads just term number `index`, through a forest of its own."""
        forest = self.forest(term.qubits, constraints)
        bases = dict(zip(term.qubits, term.bases, strict=True))
        roots = len(forest.roots)
        return MeasurementSetting(
            forest,
            tuple(bases.get(qubit, Z_BASIS) for qubit in forest.qubits),
            np.array([index]),
            make_masks([range(roots)], roots),
            side_by_side(map(self.neg_log_fidelity, forest.trees)).sum(keepdims=True),
        )


def _variance_shares(allocation: UnroundedAllocation) -> Floats:
    """The part of the variance that each term holds."""
    goal = allocation.goal
    information = prior(goal, allocation.coverage, math.inf).information(allocation.data)
    variances = goal.squares.T @ allocation.priority / information
    return variances / max(variances.sum(), TINY)


def _worth_searching(shares: Floats, neg_log_fidelities: Floats) -> list[int]:
    from_noise = shares * -np.expm1(-2 * neg_log_fidelities)
    chosen = neg_log_fidelities > _ALWAYS_SEARCHED
    chosen[np.argsort(-from_noise, kind="stable")[:_SEARCHED]] = True
    return np.flatnonzero(chosen).tolist()


def _suits_entangled_bases(goal: PrecisionGoal, constraints: ForestConstraints) -> bool:
    """Whether the observables are long sums, and nothing rules out entangled bases.

    Decoupling would pulse the qubits that wait for a mirror circuit, and bias their calibration.
    """
    long_sums = goal.weights.nnz >= _LEAST_TERMS * len(goal.unit)
    return long_sums and not (constraints.max_depth or constraints.decoupled)


class _MixSearch:
    """The search for one task's settings. A term that is not compressed uses shared `readers`."""

    def __init__(
        self,
        chooser: SettingChooser,
        terms: Sequence[PauliString],
        goal: PrecisionGoal,
        constraints: ForestConstraints,
        progress: bool,
    ) -> None:
        self._chooser = chooser
        self._terms = terms
        self._goal = goal
        self._constraints = constraints
        self._progress = progress
        self._table = TermBasisTable(terms, chooser.neg_log_fidelity)
        reports_errors = any(chooser.device.readout[qubit] for qubit in self._table.qubits)
        self.may_compress = constraints.strategy != "direct" and reports_errors
        self.may_entangle = self.may_compress and _suits_entangled_bases(goal, constraints)
        importance = goal.squares.max(axis=0).toarray().ravel()
        urgency = importance * overhead(
            self._table.neg_log_fidelities(Forest.direct(self._table.qubits))
        )
        self._packing_order = np.argsort(-urgency, kind="stable").tolist()

    def is_worth_entangling(self, plain: SettingPool) -> bool:
        """Whether to search for entangled bases, given the pool of direct readout."""
        return plain.essential > _FEW_SETTINGS and self.may_entangle and self.line.is_crowded()

    def mixes(self) -> Iterator[SettingPool]:
        """Direct readout first, and then each mix that is worth a trial."""
        device = self._chooser.device
        qubits = self._table.qubits
        readers = {qubit: Tree.lone(qubit) for qubit in qubits}
        uncompressed = self._packed({}, readers)
        yield uncompressed
        if not self.may_compress:
            return
        relays = shared_readers(device, qubits, self._constraints.max_depth)
        if len(self._terms) > 1 and relays != readers:
            relayed = self._moved(uncompressed, Forest(relays.values()))
            yield relayed
            if relayed.cost() < uncompressed.cost():
                readers = relays
                uncompressed = relayed
        neg_log_fidelities = self._table.neg_log_fidelities(Forest(readers.values()))
        shares = _variance_shares(uncompressed.allocation)
        compressed = self._compressed_terms(_worth_searching(shares, neg_log_fidelities))
        improvements = {
            term: neg_log_fidelities[term] - self._neg_log_fidelity(compressed[term])
            for term in compressed
        }
        sizes_tried = {0}
        few_terms = len(self._terms) < _SEARCHED
        for least_improvement in _IMPROVEMENTS:
            chosen = {
                term: compressed[term]
                for term in improvements
                if improvements[term] > least_improvement + ROUNDING
            }
            saving = sum(shares[term] * -math.expm1(-2 * improvements[term]) for term in chosen)
            if len(chosen) not in sizes_tried and (few_terms or saving > _LEAST_SAVING):
                sizes_tried.add(len(chosen))
                yield self._packed(chosen, readers)

    def finished(self, mix: SettingPool, overlap: bool) -> SettingPool:
        """The pool of a mix, with any overlapping settings added."""
        if not overlap or mix.common is None or mix.essential == 1:
            return self.widened(mix, [])
        filler = partial(BasisFiller, self._table, mix.common)
        neg_log_fidelities = self._table.neg_log_fidelities(mix.common)
        coverage = mix.allocation.coverage
        shares = add_overlapping(filler, neg_log_fidelities, self._goal, coverage)
        return self.widened(mix, list(shares)[mix.essential :])

    def entangled(self, plain: SettingPool) -> dict[MeasurementSetting, float]:
        """The settings of direct readout and more that may be entangled, each with its share."""
        weights = self._goal.weights
        is_diagonal = self._table.is_diagonal
        discounted = weights.data * np.where(is_diagonal, _DIAGONAL_STD, 1)[weights.indices]
        goal = PrecisionGoal(with_entries(weights, discounted), self._goal.whole)
        neg_log_fidelities = self._table.neg_log_fidelities(Forest.direct(self._table.qubits))
        filler = partial(BlockFiller, self.line)
        return add_overlapping(
            filler, neg_log_fidelities, goal, plain.allocation.coverage, _MOST_ENTANGLED
        )

    def widened(self, mix: SettingPool, added: list[MeasurementSetting]) -> SettingPool:
        """The pool of a mix and of these settings too."""
        pool = SettingPool.of(self._goal, mix.allocation.coverage.settings + added, _FINAL_ROUNDS)
        return replace(mix, allocation=pool.allocation)

    def reading(self, pool: SettingPool, terms: Indices) -> MeasurementSetting | None:
        """A setting that suits `pool`, and may read these terms."""
        letters = self._table.letters[terms]
        bases = letters.max(axis=0)
        if ((letters == 0) | (letters == bases)).all():
            used = {q: b for q, b in zip(self._table.qubits, bases.tolist(), strict=True) if b}
            return self._table.setting(pool.common, used) if pool.common else None
        return self.line.setting(terms.tolist()) if self.may_entangle else None

    @cached_property
    def line(self) -> BlockLine:
        """The line of qubits along which entangled blocks are cut."""
        return BlockLine(self._table, self._chooser.device)

    def _neg_log_fidelity(self, reading: QubitClaims) -> float:
        return combine(map(self._chooser.neg_log_fidelity, reading.trees)).at()

    def _moved(self, direct: SettingPool, forest: Forest) -> SettingPool:
        """The settings of `direct`, moved to a forest that reads some qubits through relays."""
        settings = [
            self._table.setting(forest, dict(zip(plain.tail.qubits, plain.bases, strict=True)))
            for plain in direct.allocation.coverage.settings
        ]
        return replace(SettingPool.of(self._goal, settings, _TRIAL_ROUNDS), common=forest)

    def _compressed_terms(self, chosen: Sequence[int]) -> dict[int, QubitClaims]:
        """Each of these terms, read by a forest of its own."""
        forest = self._chooser.forest
        terms = self._terms
        supports = sorted({terms[i].qubits for i in chosen}, key=lambda s: (len(s), s))
        constraints = replace(self._constraints, strategy="auto")
        depth = None
        if sum(map(len, supports)) > _THOROUGH_QUBITS:
            # The best depth depends on the device far more than on the term.
            depth = int(np.clip(forest(supports[-1], constraints).depth, *_QUICK_DEPTHS))
        return {
            i: QubitClaims.of(terms[i], forest(terms[i].qubits, constraints, depth).trees)
            for i in progress_bar("Finding forests", self._progress, chosen)
        }

    def _packed(
        self, compressed: Mapping[int, QubitClaims], readers: dict[int, Tree]
    ) -> SettingPool:
        """Few settings that read these terms by their own forests, and the rest by `readers`."""
        readings = [
            compressed.get(i) or QubitClaims.of(term, tuple(map(readers.__getitem__, term.qubits)))
            for i, term in enumerate(self._terms)
        ]
        groups = first_fit(readings, self._packing_order)
        shared = set(readers.values())
        trees_by_group = [{tree for i in group for tree in readings[i].trees} for group in groups]
        # Circuits that use only shared trees all get the same forest, and so one calibration.
        uncompressed = [trees for trees in trees_by_group if trees <= shared]
        common = Forest(set().union(*uncompressed)) if uncompressed else None
        settings = []
        for group, trees in zip(groups, trees_by_group, strict=True):
            bases = {q: basis for i in group for q, _, basis in readings[i].claims if basis}
            forest = common if common and trees <= shared else Forest(trees)
            settings.append(self._table.setting(forest, bases))
        pool = SettingPool.of(self._goal, [*dict.fromkeys(settings)], _TRIAL_ROUNDS)
        return replace(pool, common=common)
