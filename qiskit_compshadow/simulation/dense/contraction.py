"""Applies a list of linear maps to a state, for many parameter sets at once.

A state is a tensor with one axis for each wire. A map M from the wires i to the wires o gives the
new state S'[o, rest] = sum_i M[o, i] S[i, rest], which is one matrix product.

Maps that share their qubits are fused into one step, and steps that shrink the state go first. A
qubit joins the state only when it is first needed, and leaves a mixed state after its last use.

Parameter sets that have agreed in every step so far share one copy of the state, called a branch.
So a state is prepared once for all its twirls, and the twirls part only as the state gets small.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Indices
from .events import UnsupportedError
from .maps import LinearMap, Tensor, Values, start_map, trace_map

_LARGEST = {True: 2**20, False: 4**12}
"""The most entries in a pure state, and in a mixed one."""

_BATCH = 2**18
"""The entries of the branches that are worked on together."""

_KEPT = 256
"""A step with up to this many different matrices keeps them."""

_WIDE = 12
"""From this many qubits, a pass over a pure state costs more than a larger matrix does."""

_SECONDS_PER_ENTRY = 8e-9


class Branches(NamedTuple):
    """States, and the parameter sets that lead to them.

    Attributes:
        states: One axis for the branches, and then one for each wire.
        rows: The parameter sets.
        branch: The branch of each of `rows`.
    """

    states: Tensor
    wires: tuple[int, ...]
    rows: Indices
    branch: Indices


def nothing_yet(rows: Indices) -> Branches:
    """The state of no qubits."""
    return Branches(np.ones(1), (), rows, np.zeros(len(rows), np.intp))


def light_cone(maps: Sequence[LinearMap], kept: Collection[int]) -> list[LinearMap]:
    """The maps that can affect a measurement, or the wires in `kept`."""
    needed = set(kept)
    cone = []
    for item in reversed(maps):
        if min(item.outputs) < 0 or not needed.isdisjoint(item.outputs):
            needed.update(item.inputs)
            cone.append(item)
    return cone[::-1]


def number_rows(columns: Iterable[Floats], count: int) -> tuple[Indices, Indices]:
    """The first of each distinct row, and for each row which of those it equals."""
    first = np.zeros(1, np.intp)
    numbers = np.zeros(count, np.intp)
    for column in columns:
        if len(first) < count and (column != column[0]).any():
            distinct, in_column = np.unique(column, return_inverse=True)
            joined = numbers * len(distinct) + in_column
            _, first, numbers = np.unique(joined, return_index=True, return_inverse=True)
    return first, numbers


class _Step:
    """Maps that are applied as one matrix."""

    def __init__(self, maps: list[LinearMap], pure: bool) -> None:
        self.maps = maps
        self._pure = pure
        inputs = list[int]()
        outputs = list[int]()
        for item in maps:
            inputs += [wire for wire in item.inputs if wire not in outputs]
            outputs = [*item.outputs, *(wire for wire in outputs if wire not in item.inputs)]
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.shape = _size(self.outputs, pure), _size(self.inputs, pure)
        self.parameters = frozenset().union(*(item.parameters for item in maps))
        self._all: Tensor | None = None

    def bind(self, values: Values, count: int) -> None:
        # In any order but a fixed one, the branches would get their random numbers differently.
        ordered = sorted(self.parameters, key=lambda parameter: parameter.name)
        first, self.choice = number_rows((values[parameter] for parameter in ordered), count)
        self.choices = len(first)
        self._values = {parameter: values[parameter][first] for parameter in ordered}

    def matrices(self, choices: Indices) -> Tensor:
        if self.choices > _KEPT:
            return self._multiply({p: column[choices] for p, column in self._values.items()})
        if self._all is None:
            self._all = self._multiply(self._values)
        return self._all if self.choices == 1 else self._all[choices]

    def _multiply(self, values: Values) -> Tensor:
        wires = self.inputs
        size = self.shape[1]
        product = np.eye(size).reshape(1, *_axes(wires, self._pure), size)
        for item in self.maps:
            product, wires = _apply(item.matrices(values), item, product, wires, self._pure)
        return product.reshape(-1, *self.shape)


class Contraction:
    """The steps from a state on some wires to the outcomes of all measurements.

    Attributes:
        wires: The wires of the final state, in no particular order.
    """

    def __init__(
        self, maps: Sequence[LinearMap], pure: bool, given: Collection[int], kept: Collection[int]
    ) -> None:
        """Plan the steps, or raise `UnsupportedError` if the state would be too large.

        Args:
            maps: In order.
            pure: Whether they act on pure states.
            given: The wires of the state to start from.
            kept: The qubits that must stay in the final state.
        """
        qubits = sorted({w for item in maps for w in item.inputs}.union(w for w in given if w >= 0))
        starts = [start_map(qubit, pure) for qubit in qubits if qubit not in given]
        ends = [] if pure else [trace_map(qubit) for qubit in qubits if qubit not in kept]
        self._pure = pure
        fused = _fuse([*starts, *maps, *ends])
        self._steps = _shrinking_first([_Step(group, pure) for group in fused])
        if pure and len(qubits) >= _WIDE:
            self._steps = _widen(self._steps)
        self.wires = set(given)
        self._sizes = []
        for step in self._steps:
            before = _size(self.wires, pure)
            self.wires = self.wires.difference(step.inputs).union(step.outputs)
            self._sizes.append(max(before, _size(self.wires, pure)))
            if self._sizes[-1] > _LARGEST[pure]:
                raise UnsupportedError

    def bind(self, values: Values, count: int, branches: int) -> float:
        """Take `count` parameter sets, and predict their seconds from so many `branches`."""
        entries = 0
        for step, size in zip(self._steps, self._sizes, strict=True):
            step.bind(values, count)
            branches = min(count, branches * step.choices)
            entries += branches * size
        return entries * _SECONDS_PER_ENTRY

    def run(self, start: Branches, pause: Callable[[], None]) -> Iterator[Branches]:
        """The final states, in batches of bounded size. `pause` is called before each step."""
        stack = [(0, start)]
        while stack:
            position, (states, wires, rows, branch) = stack.pop()
            if position == len(self._steps):
                yield Branches(states, wires, rows, branch)
                continue
            pause()
            step = self._steps[position]
            pairs, after = np.unique(branch * step.choices + step.choice[rows], return_inverse=True)
            at_once = max(1, _BATCH // max(self._sizes[position], math.prod(step.shape)))
            if len(pairs) > at_once:
                order = np.argsort(after, kind="stable")
                cuts = np.searchsorted(after[order], np.arange(at_once, len(pairs), at_once))
                stack += [
                    (position, Branches(states, wires, rows[part], branch[part]))
                    for part in np.split(order, cuts)
                ]
                continue
            parents, choices = np.divmod(pairs, step.choices)
            one = parents[0] == parents[-1]
            states = states[parents[0], None] if one else states[parents]
            states, wires = _apply(step.matrices(choices), step, states, wires, self._pure)
            stack.append((position + 1, Branches(states, wires, rows, after)))


def _axes(wires: Iterable[int], pure: bool) -> list[int]:
    return [2 if pure or wire < 0 else 4 for wire in wires]


def _size(wires: Iterable[int], pure: bool) -> int:
    return math.prod(_axes(wires, pure))


def _apply(
    matrices: Tensor, item: LinearMap | _Step, states: Tensor, wires: tuple[int, ...], pure: bool
) -> tuple[Tensor, tuple[int, ...]]:
    """Multiply stacked states by stacked matrices. The outputs become the first wires."""
    used = [1 + wires.index(wire) for wire in item.inputs]
    others = [axis for axis in range(1, states.ndim) if axis not in used]
    product = matrices @ states.transpose(0, *used, *others).reshape(
        len(states), matrices.shape[2], -1
    )
    shape = *_axes(item.outputs, pure), *(states.shape[axis] for axis in others)
    left = (wire for wire in wires if wire not in item.inputs)
    return product.reshape(-1, *shape), (*item.outputs, *left)


def _fuse(maps: Iterable[LinearMap]) -> list[list[LinearMap]]:
    """Group each map with the one before it on its qubits, or else with the next."""
    groups: list[list[LinearMap]] = []
    latest: dict[int, list[LinearMap]] = {}
    waiting: dict[int, list[LinearMap]] = {}
    for item in maps:
        qubits = item.inputs or item.outputs
        group = latest.get(qubits[0])
        # A group with several outcomes would have a matrix that doubles with each.
        crowded = group and min(item.outputs, default=0) < 0 and _outcomes(group) >= 3
        if group and not crowded and all(latest.get(qubit) is group for qubit in qubits):
            group.append(item)
        elif len(qubits) == 1 and min(item.outputs, default=0) >= 0:
            waiting.setdefault(qubits[0], []).append(item)
        else:
            groups.append([*(early for q in qubits for early in waiting.pop(q, ())), item])
            latest.update(dict.fromkeys(qubits, groups[-1]))
    return groups + list(waiting.values())


def _widen(steps: Iterable[_Step]) -> list[_Step]:
    """Join successive steps of a pure state, on up to four wires."""
    joined: list[_Step] = []
    for step in steps:
        if joined and max((both := _Step(joined[-1].maps + step.maps, True)).shape) <= 16:
            joined[-1] = both
        else:
            joined.append(step)
    return joined


def _outcomes(maps: Iterable[LinearMap]) -> int:
    return sum(wire < 0 for item in maps for wire in item.outputs)


def _shrinking_first(steps: Sequence[_Step]) -> list[_Step]:
    """Order the steps: always take next the ready one that leaves the smallest state."""
    source: dict[int, int] = {}
    awaited: list[set[int]] = []
    followers: list[list[int]] = [[] for _ in steps]
    for index, step in enumerate(steps):
        awaited.append({source[wire] for wire in step.inputs if wire in source})
        for earlier in awaited[-1]:
            followers[earlier].append(index)
        source.update(dict.fromkeys(step.outputs, index))
    ready = [index for index, earlier in enumerate(awaited) if not earlier]
    ordered = []
    while ready:
        index = min(
            ready, key=lambda i: (steps[i].shape[0] / steps[i].shape[1], bool(steps[i].parameters))
        )
        ready.remove(index)
        ordered.append(steps[index])
        for later in followers[index]:
            awaited[later].remove(index)
            if not awaited[later]:
                ready.insert(0, later)
    return ordered
