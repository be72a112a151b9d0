"""Decides which terms are compressed, and which settings a task may draw on.

Compression helps a term but makes it a worse sharer. So a few mixes of direct and compressed terms
are each packed into settings. Overlapping settings are added to the best mix and to plain direct
readout, and the one that then needs fewer shots is kept. Entangled bases are a third choice.
They are also kept in reserve, as they gain most once the state is known.

The words of this file:

- A setting is one way to measure: a basis for each qubit, and Clifford gates before the
  measurements. A pool is a list of settings with their predicted shots. Its first few, the
  essential ones, read every term between them. Overlapping settings read some terms once more.
- A tree is CNOTs that leave the parity of some qubits on one measured qubit, its root. It may pass
  through other qubits, its relays. A forest is disjoint trees. Direct readout has no CNOTs.
- A compressed term has a forest of its own. The other terms share the readers, which are one tree
  for each qubit. A mix is one choice of the terms to compress, packed into a pool.
- An entangled basis reads a block of neighbouring qubits through CNOTs and one-qubit gates, and so
  can read terms such as XX and YY together.
- The goal is the observables and the unit of their precision. A negative log fidelity is -ln c,
  where noise multiplies a term's mean by c, and so its variance by 1/c^2.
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
        copies: int = 1,
    ) -> SettingPool:
        """Find the pool of settings that needs the fewest predicted shots.

        Under strategy "single" each term simply gets a setting of its own. Otherwise up to three
        pools compete: direct readout, the cheapest mix, and direct readout with entangled bases.

        Args:
            terms: The Pauli terms, on physical qubits.
            goal: The observables, as coefficients of `terms`.
            constraints: What the options demand of the forests.
            progress: Whether to show progress bars.
            copies: The terms and the observables are so many copies of the first, in turn.

        Returns:
            The cheapest pool. Unless the strategy is "single", it also has any entangled settings
            as its `reserve`, and the pool of direct readout as `direct` if the two differ.
        """
        if constraints.strategy == "single":
            bar = progress_bar("Finding forests", progress, terms)
            settings = [self._alone(term, i, constraints) for i, term in enumerate(bar)]
            return SettingPool.of(goal, settings, _FINAL_ROUNDS)
        arguments = self, terms, goal, constraints, progress
        search = _MixSearch(*arguments) if copies == 1 else _SearchOfCopies(*arguments, copies)
        steps = len(_IMPROVEMENTS) + 3  # With direct readout, relays, and the search for overlap.
        mixes = list(progress_bar("Grouping terms", progress, search.mixes(), steps))
        direct_mix = mixes[0]
        cheapest_mix = min(mixes, key=SettingPool.cost)
        direct_pool = search.finished(direct_mix, overlap=True)
        pools = [direct_pool]
        if cheapest_mix is not direct_mix:
            pools.append(
                search.finished(
                    cheapest_mix, overlap=cheapest_mix.cost() < _CLEAR_RIVAL * direct_mix.cost()
                )
            )
        reserve: dict[MeasurementSetting, float] = {}
        if search.is_worth_entangling(direct_mix):
            reserve = search.entangled(direct_mix)
            pools.append(search.widened(direct_mix, list(reserve)[direct_mix.essential :]))
        best_pool = min(pools, key=SettingPool.cost)
        if not any(setting.tail.blocks for setting in reserve):
            reserve = {}
        fallback_pool = direct_pool if reserve or best_pool is not direct_pool else None
        return replace(
            best_pool,
            direct=fallback_pool,
            reserve=reserve,
            reading=partial(search.reading, best_pool),
        )

    def _alone(
        self, term: PauliString, index: int, constraints: ForestConstraints
    ) -> MeasurementSetting:
        """The setting that reads just term number `index`, through a forest of its own."""
        forest = self.forest(term.qubits, constraints)
        bases = dict(zip(term.qubits, term.bases, strict=True))
        roots = len(forest.roots)
        return MeasurementSetting(
            tail=forest,
            bases=tuple(bases.get(qubit, Z_BASIS) for qubit in forest.qubits),
            terms=np.array([index]),
            masks=make_masks([range(roots)], roots),  # The term is the parity of all the roots.
            neg_log_fidelities=side_by_side(map(self.neg_log_fidelity, forest.trees)).sum(
                keepdims=True
            ),
        )


def _variance_shares(allocation: UnroundedAllocation) -> Floats:
    """The part of the variance that each term holds."""
    goal = allocation.goal
    information = prior(goal, allocation.coverage, math.inf).information(allocation.data)
    variances = goal.squares.T @ allocation.priority / information
    return variances / max(variances.sum(), TINY)


def _worth_searching(shares: Floats, neg_log_fidelities: Floats) -> list[int]:
    """The indices of the terms to try with a forest of their own, given their variance `shares`."""
    # Noise multiplies a variance by 1/c^2, so it accounts for the fraction 1 - c^2 of it.
    shares_from_noise = shares * -np.expm1(-2 * neg_log_fidelities)
    is_chosen = neg_log_fidelities > _ALWAYS_SEARCHED
    is_chosen[np.argsort(-shares_from_noise, kind="stable")[:_SEARCHED]] = True
    return np.flatnonzero(is_chosen).tolist()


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
        """Tabulate the terms, decide what may be tried, and fix the order of packing.

        Terms are packed in descending order of the variance that one shot of direct readout leaves:
        their largest squared coefficient times 1/c^2.
        """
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
        """Yield the pool of direct readout first, and then that of each mix that is worth a trial.

        The second pool, if there is a better readout nearby, reads single qubits through relays.
        The later mixes use those readers if they are cheaper. Each later mix compresses the terms
        whose own forest lowers their negative log fidelity by more than one of `_IMPROVEMENTS`. A
        mix is skipped if it repeats an earlier one, or if there are many terms and it would save
        little.
        """
        device = self._chooser.device
        qubits = self._table.qubits
        readers = {qubit: Tree.lone(qubit) for qubit in qubits}
        uncompressed_pool = self._packed({}, readers)
        yield uncompressed_pool
        if not self.may_compress:
            return
        relays = shared_readers(device, qubits, self._constraints.max_depth)
        if len(self._terms) > 1 and relays != readers:
            relayed_pool = self._moved(uncompressed_pool, Forest(relays.values()))
            yield relayed_pool
            if relayed_pool.cost() < uncompressed_pool.cost():
                readers = relays
                uncompressed_pool = relayed_pool
        neg_log_fidelities = self._table.neg_log_fidelities(Forest(readers.values()))
        variance_shares = _variance_shares(uncompressed_pool.allocation)
        compressed_terms = self._compressed_terms(
            _worth_searching(variance_shares, neg_log_fidelities)
        )
        improvements = {
            term: neg_log_fidelities[term] - self._neg_log_fidelity(compressed_terms[term])
            for term in compressed_terms
        }
        sizes_tried = {0}
        few_terms = len(self._terms) < _SEARCHED
        for least_improvement in _IMPROVEMENTS:
            chosen_terms = {
                term: compressed_terms[term]
                for term in improvements
                if improvements[term] > least_improvement + ROUNDING
            }
            # An improvement d removes the fraction 1 - exp(-2 d) of a term's variance.
            saving = sum(
                variance_shares[term] * -math.expm1(-2 * improvements[term])
                for term in chosen_terms
            )
            if len(chosen_terms) not in sizes_tried and (few_terms or saving > _LEAST_SAVING):
                sizes_tried.add(len(chosen_terms))
                yield self._packed(chosen_terms, readers)

    def finished(self, mix: SettingPool, overlap: bool) -> SettingPool:
        """The final pool of `mix`, with overlapping settings added if `overlap` asks for them.

        None are added to a mix that has only one setting, or no shared forest to build them on.
        """
        if not overlap or mix.common is None or mix.essential == 1:
            return self.widened(mix, [])
        return self.widened(mix, self.overlapping(mix))

    def overlapping(self, mix: SettingPool) -> list[MeasurementSetting]:
        """Settings on the shared forest of `mix`, which pay by reading some terms once more."""
        assert mix.common is not None
        filler = partial(BasisFiller, self._table, mix.common)
        neg_log_fidelities = self._table.neg_log_fidelities(mix.common)
        coverage = mix.allocation.coverage
        shares = add_overlapping(filler, neg_log_fidelities, self._goal, coverage)
        return list(shares)[mix.essential :]

    def entangled(self, plain: SettingPool) -> dict[MeasurementSetting, float]:
        """Add overlapping settings that may use entangled bases to the pool of direct readout.

        Returns:
            The settings of `plain` and then the new ones, each with its share of the shots.
        """
        weights = self._goal.weights
        is_diagonal = self._table.is_diagonal
        discounted_weights = weights.data * np.where(is_diagonal, _DIAGONAL_STD, 1)[weights.indices]
        goal = PrecisionGoal(with_entries(weights, discounted_weights), self._goal.whole)
        neg_log_fidelities = self._table.neg_log_fidelities(Forest.direct(self._table.qubits))
        filler = partial(BlockFiller, self.line)
        return add_overlapping(
            filler, neg_log_fidelities, goal, plain.allocation.coverage, _MOST_ENTANGLED
        )

    def widened(self, mix: SettingPool, added: list[MeasurementSetting]) -> SettingPool:
        """The pool of `mix` with the settings `added`, and with its shots divided afresh."""
        pool = SettingPool.of(self._goal, mix.allocation.coverage.settings + added, _FINAL_ROUNDS)
        return replace(mix, allocation=pool.allocation)

    def reading(self, pool: SettingPool, terms: Indices) -> MeasurementSetting | None:
        """Make a setting for reading the terms with these indices together, or give None.

        Terms that agree on the basis of every qubit are read through the shared forest of `pool`.
        Others need an entangled basis. The setting may read further terms, or miss some of these,
        so the caller must check its `terms`.
        """
        letters = self._table.letters[terms]
        bases = letters.max(axis=0)
        if ((letters == 0) | (letters == bases)).all():
            basis_of_qubit = {
                q: b for q, b in zip(self._table.qubits, bases.tolist(), strict=True) if b
            }
            return self._table.setting(pool.common, basis_of_qubit) if pool.common else None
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
        """Find a forest for each term whose index is in `chosen`, and give its claims on qubits.

        If the supports have many qubits in all, only the widest gets a full search. Its depth,
        clipped to `_QUICK_DEPTHS`, is then the one depth that each term tries.
        """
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
        """Pack all the terms into few settings by first fit, and cost the resulting pool.

        Args:
            compressed: By term index, the trees and bases of each term that has its own forest.
            readers: By qubit, the tree through which every other term reads that qubit.
        """
        readings = [
            compressed.get(i) or QubitClaims.of(term, tuple(map(readers.__getitem__, term.qubits)))
            for i, term in enumerate(self._terms)
        ]
        groups = first_fit(readings, self._packing_order)
        shared_trees = set(readers.values())
        trees_by_group = [{tree for i in group for tree in readings[i].trees} for group in groups]
        # Circuits that use only shared trees all get the same forest, and so one calibration.
        uncompressed_groups = [trees for trees in trees_by_group if trees <= shared_trees]
        common_forest = Forest(set().union(*uncompressed_groups)) if uncompressed_groups else None
        settings = []
        for group, trees in zip(groups, trees_by_group, strict=True):
            bases = {q: basis for i in group for q, _, basis in readings[i].claims if basis}
            forest = common_forest if common_forest and trees <= shared_trees else Forest(trees)
            settings.append(self._table.setting(forest, bases))
        pool = SettingPool.of(self._goal, [*dict.fromkeys(settings)], _TRIAL_ROUNDS)
        return replace(pool, common=common_forest)


class _SearchOfCopies(_MixSearch):
    """The search for copies side by side, in which every copy groups its terms as the first does.

    Each copy still gets the forests that suit its own qubits. A search over all the terms at once
    would be slower, and end with three times the settings and a third more shots for a molecule.
    """

    def __init__(
        self,
        chooser: SettingChooser,
        terms: Sequence[PauliString],
        goal: PrecisionGoal,
        constraints: ForestConstraints,
        progress: bool,
        copies: int,
    ) -> None:
        """The terms and the observables are `copies` copies of the first few, in turn."""
        super().__init__(chooser, terms, goal, constraints, progress)
        size = len(terms) // copies
        first_goal = PrecisionGoal(goal.weights[: len(goal.unit) // copies, :size], goal.whole)
        self._first = _MixSearch(chooser, terms[:size], first_goal, constraints, progress)
        self._first_direct = next(self._first.mixes())
        self._offsets = size * np.arange(copies)[:, None]
        self._packing_order = (self._offsets + self._first._packing_order).ravel().tolist()

    def overlapping(self, mix: SettingPool) -> list[MeasurementSetting]:
        """The first copy's overlapping settings, on all the copies."""
        settings = (self._on_all(mix, setting) for setting in self._first_overlapping)
        known = set(mix.allocation.coverage.settings)
        return [setting for setting in dict.fromkeys(settings) if setting and setting not in known]

    @cached_property
    def _first_overlapping(self) -> list[MeasurementSetting]:
        return self._first.overlapping(self._first_direct)

    def entangled(self, plain: SettingPool) -> dict[MeasurementSetting, float]:
        """The settings of `plain`, and then the first copy's entangled ones on all the copies."""
        first_shares = list(self._first.entangled(self._first_direct).items())
        essential = self._first_direct.essential
        plain_share = sum(share for _, share in first_shares[:essential])
        own_shares = (plain_share * plain.allocation.shares.settings).tolist()
        shares = dict(zip(plain.allocation.coverage.settings, own_shares, strict=True))
        for setting, share in first_shares[essential:]:
            if copied := self._on_all(plain, setting):
                shares.setdefault(copied, share)
        return shares

    def _on_all(self, pool: SettingPool, first: MeasurementSetting) -> MeasurementSetting | None:
        """A setting that reads on every copy what `first` reads on one, if there is such."""
        return self.reading(pool, (self._offsets + first.terms).ravel())
