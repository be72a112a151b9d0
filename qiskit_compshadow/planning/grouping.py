"""Decides which terms are compressed, and which share a circuit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compression.forest import Forest, Tree
from ..inputs.observables import Term
from .allocation import Goal, Group, overhead
from .attenuation import Cost, combine, tree_cost
from .device import Device
from .forests import Rules, choose_forest, shared_readers

_THOROUGH_QUBITS = 400
"""Up to this many qubits, summed over the distinct supports, each gets the full search."""

_GAINS = (0.0, 0.1, 0.3, 0.6, 1.2, 2.4)
"""Trial thresholds: a term gets a forest of its own if that saves at least this much loss."""

_KEPT = 100_000


class _Reading(NamedTuple):
    """One way to read one term."""

    trees: tuple[Tree, ...]
    cost: Cost
    claims: list[tuple[int, int]]
    """Each qubit with a number for its use. Terms that agree on these can share a circuit."""


class Grouper:
    """Plans the terms of requests on one device, and remembers the forests that it has found."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._forests: dict[tuple[tuple[int, ...], Rules, int | None], Forest] = {}
        self._trees: dict[Tree, tuple[int, Cost]] = {}

    def group(self, terms: Sequence[Term], goal: Goal, rules: Rules) -> list[Group]:
        """Assign each term to a circuit, for the fewest predicted shots that `rules` allow."""
        if len(self._forests) + len(self._trees) > _KEPT:
            self._forests.clear()
            self._trees.clear()
        if rules.strategy != "single":
            return min(self._candidates(terms, goal, rules), key=goal.cost)
        readings = [self._read(term, self._forest(term.qubits, rules).trees) for term in terms]
        return [self._group(terms, readings, [index], {}) for index in range(len(terms))]

    def _forest(self, support: tuple[int, ...], rules: Rules, depth: int | None = None) -> Forest:
        key = (support, rules, depth)
        if key not in self._forests:
            self._forests[key] = choose_forest(self.device, support, rules, depth)
        return self._forests[key]

    def _read(self, term: Term, trees: tuple[Tree, ...]) -> _Reading:
        bases = dict(zip(term.qubits, term.bases, strict=True))
        costs, claims = [], []
        for tree in trees:
            known = self._trees.get(tree)
            if known is None:
                known = self._trees[tree] = (4 * len(self._trees), tree_cost(tree, self.device))
            costs.append(known[1])
            for qubit in tree.qubits:
                claims.append((qubit, known[0] + bases.get(qubit, 0)))
        return _Reading(trees, combine(costs), claims)

    def _candidates(self, terms: Sequence[Term], goal: Goal, rules: Rules) -> Iterator[list[Group]]:
        qubits = {q for term in terms for q in term.qubits}
        shared = {q: Tree.lone(q) for q in qubits}
        base = [self._read(t, tuple(map(shared.__getitem__, t.qubits))) for t in terms]
        urgency = goal.importance * overhead(np.array([r.cost.loss_at() for r in base]))
        by_urgency = np.argsort(-urgency, kind="stable").tolist()
        by_weight = sorted(range(len(terms)), key=lambda i: -len(terms[i].qubits))
        orders = [by_weight, by_urgency] if by_weight != by_urgency else [by_weight]
        order, direct = min(
            ((order, self._pack(terms, base, order, shared)) for order in orders),
            key=lambda option: goal.cost(option[1]),
        )
        yield direct
        if rules.strategy == "direct" or not any(self.device.readout[q] for q in qubits):
            return
        if (
            len(terms) > 1
            and (moved := shared_readers(self.device, qubits, rules.max_depth)) != shared
        ):
            relayed = [self._read(t, tuple(map(moved.__getitem__, t.qubits))) for t in terms]
            groups = self._pack(terms, relayed, order, moved)
            yield groups
            if goal.cost(groups) < goal.cost(direct):
                shared, base = moved, relayed
        own = self._own_readings(terms, rules)
        gains = [b.cost.loss_at() - o.cost.loss_at() for b, o in zip(base, own, strict=True)]
        tried = {0}
        for threshold in _GAINS:
            if (count := sum(gain > threshold for gain in gains)) not in tried:
                tried.add(count)
                mix = [o if g > threshold else b for b, o, g in zip(base, own, gains, strict=True)]
                yield self._pack(terms, mix, order, shared)
        if len(terms) > 1:
            yield [self._group(terms, own, [index], {}) for index in range(len(terms))]

    def _own_readings(self, terms: Sequence[Term], rules: Rules) -> list[_Reading]:
        supports = sorted({term.qubits for term in terms}, key=lambda s: (len(s), s))
        rules = replace(rules, strategy="auto")
        depth = None
        if sum(map(len, supports)) > _THOROUGH_QUBITS:
            # The best depth depends on the device far more than on the term.
            depth = min(6, max(2, self._forest(supports[-1], rules).depth))
        return [self._read(t, self._forest(t.qubits, rules, depth).trees) for t in terms]

    def _pack(
        self,
        terms: Sequence[Term],
        readings: Sequence[_Reading],
        order: Sequence[int],
        shared: Mapping[int, Tree],
    ) -> list[Group]:
        """Put each term in the first circuit that can take it."""
        # Sets of circuits are bit masks, which keeps the search close to linear in the terms.
        used: defaultdict[int, int] = defaultdict(int)
        agreed: defaultdict[tuple[int, int], int] = defaultdict(int)
        members: defaultdict[int, list[int]] = defaultdict(list)
        for index in order:
            claims, barred = readings[index].claims, 0
            for claim in claims:
                barred |= used[claim[0]] ^ agreed[claim]
            first_free = ~barred & (barred + 1)
            for claim in claims:
                used[claim[0]] |= first_free
                agreed[claim] |= first_free
            members[first_free.bit_length()].append(index)
        # Circuits that use only shared trees all get the same forest, and so one calibration.
        common = set(shared.values())
        trees = {k: {t for i in group for t in readings[i].trees} for k, group in members.items()}
        plain = [key for key in members if trees[key] <= common]
        forest = Forest.of(set().union(*(trees[key] for key in plain)))
        preset = dict.fromkeys((members[key][0] for key in plain), forest)
        return [self._group(terms, readings, group, preset) for group in members.values()]

    def _group(
        self,
        terms: Sequence[Term],
        readings: Sequence[_Reading],
        members: list[int],
        preset: Mapping[int, Forest],
    ) -> Group:
        forest = preset.get(members[0]) or Forest.of(t for i in members for t in readings[i].trees)
        duration = max((self._trees[t][1].duration for t in forest.trees if t.gates), default=0.0)
        bases = dict.fromkeys(forest.qubits, 1)
        for index in members:
            bases.update(zip(terms[index].qubits, terms[index].bases, strict=True))
        place = {root: index for index, root in enumerate(forest.roots)}
        return Group(
            forest,
            tuple(bases.values()),
            tuple(members),
            tuple([tuple([place[tree.root] for tree in readings[i].trees]) for i in members]),
            np.array([readings[index].cost.loss_at(duration) for index in members]),
        )
