"""Applies a list of linear maps to a state, for many parameter sets at once.

A state is a tensor with one axis for each wire. A map M from the wires i to the wires o gives the
new state S'[o, rest] = sum_i M[o, i] S[i, rest], which is one matrix product.

Maps that share their qubits are fused into one step, and steps that shrink the state go first. A
qubit joins the state only when it is first needed, and leaves a mixed state after its last use.

Parameter sets that have agreed in every step so far share one copy of the state, called a branch.
So a state is prepared once for all its twirls, and the twirls part only as the state gets small.

Qubit q is wire q, and the outcome that is measured into classical bit b is wire -1 - b, so a
negative wire is an outcome. An axis has 2 entries, except that a qubit of a mixed state has 4. A
row is the index of one parameter set. A step's choices are the distinct values that its parameters
take over all the rows, and each choice gives one matrix.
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
"""A step with up to this many choices caches its matrices."""

_WIDE = 12
"""From this many qubits, a pass over a pure state costs more than a larger matrix does."""

_SECONDS_PER_ENTRY = 8e-9
"""The predicted time of a step, for each entry of each branch."""


class Branches(NamedTuple):
    """A stack of states, and the parameter sets that lead to each.

    Attributes:
        states: One axis for the branches, and then one for each wire.
        wires: The wire of each axis of `states` after the first.
        rows: The indices of the parameter sets.
        branch: For each of `rows`, the index of its state in `states`.
    """

    states: Tensor
    wires: tuple[int, ...]
    rows: Indices
    branch: Indices


def nothing_yet(rows: Indices) -> Branches:
    """The state of no qubits, as one branch that all the parameter sets in `rows` share."""
    return Branches(states=np.ones(1), wires=(), rows=rows, branch=np.zeros(len(rows), np.intp))


def light_cone(maps: Sequence[LinearMap], kept: Collection[int]) -> list[LinearMap]:
    """The maps that can affect a measurement or one of the wires in `kept`, in their order."""
    needed_wires = set(kept)
    cone = []
    for linear_map in reversed(maps):
        is_measurement = min(linear_map.outputs) < 0
        if is_measurement or not needed_wires.isdisjoint(linear_map.outputs):
            needed_wires.update(linear_map.inputs)
            cone.append(linear_map)
    return cone[::-1]


def number_rows(columns: Iterable[Floats], count: int) -> tuple[Indices, Indices]:
    """Number the distinct rows of a table that is given column by column.

    Args:
        columns: The columns of the table, each of shape (count,).
        count: The number of rows.

    Returns:
        The index at which each distinct row first occurs, and the number of each row among the
        distinct rows. These are the index and the inverse that `np.unique` gives.
    """
    first = np.zeros(1, np.intp)
    numbers = np.zeros(count, np.intp)
    for column in columns:
        # A column can split rows only if some are still alike, and it is not constant.
        if len(first) < count and (column != column[0]).any():
            distinct_values, in_column = np.unique(column, return_inverse=True)
            pair_codes = numbers * len(distinct_values) + in_column
            _, first, numbers = np.unique(pair_codes, return_index=True, return_inverse=True)
    return first, numbers


class _Step:
    """Successive maps that are applied as one matrix.

    Attributes:
        maps: In the order in which they act.
        inputs: The wires that the step takes from the state.
        outputs: The wires that the step gives back.
        shape: The shape of the step's matrix.
        parameters: The parameters that any of the maps depends on.
        choice: After `bind`, the index of the matrix that each parameter set uses.
        choices: After `bind`, the number of such matrices.
    """

    def __init__(self, maps: list[LinearMap], pure: bool) -> None:
        """Find the wires of the product of `maps`, which act on a pure state if `pure`."""
        self.maps = maps
        self._pure = pure
        inputs = list[int]()
        outputs = list[int]()
        for item in maps:
            # A wire that no earlier map of this step has given must come from the state.
            inputs += [wire for wire in item.inputs if wire not in outputs]
            outputs = [*item.outputs, *(wire for wire in outputs if wire not in item.inputs)]
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.shape = _size(self.outputs, pure), _size(self.inputs, pure)
        self.parameters = frozenset().union(*(item.parameters for item in maps))
        self._all: Tensor | None = None

    def bind(self, values: Values, count: int) -> None:
        """Find the distinct values that this step's parameters take in `count` parameter sets."""
        # In any order but a fixed one, the branches would get their random numbers differently.
        ordered = sorted(self.parameters, key=lambda parameter: parameter.name)
        first, self.choice = number_rows((values[parameter] for parameter in ordered), count)
        self.choices = len(first)
        self._values = {parameter: values[parameter][first] for parameter in ordered}

    def matrices(self, choices: Indices) -> Tensor:
        """The stacked matrices of these choices. A step with only one matrix gives it once."""
        if self.choices > _KEPT:
            return self._multiply({p: column[choices] for p, column in self._values.items()})
        if self._all is None:
            self._all = self._multiply(self._values)
        return self._all if self.choices == 1 else self._all[choices]

    def _multiply(self, values: Values) -> Tensor:
        """The product of the maps for each row of `values`, found by applying them to identity."""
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
        """Fuse the maps into steps, and put the steps in order.

        Args:
            maps: In the order in which they act.
            pure: Whether the maps act on pure states, or else on mixed ones.
            given: The wires of the state to start from. Other qubits start in |0>.
            kept: The qubits that must stay in the final state. The other qubits of a mixed state
                are traced out.

        Raises:
            UnsupportedError: If the state would be too large at some step.
        """
        qubits = sorted({w for item in maps for w in item.inputs}.union(w for w in given if w >= 0))
        starts = [start_map(qubit, pure) for qubit in qubits if qubit not in given]
        ends = [] if pure else [trace_map(qubit) for qubit in qubits if qubit not in kept]
        self._pure = pure
        fused_groups = _fuse([*starts, *maps, *ends])
        self._steps = _shrinking_first([_Step(group, pure) for group in fused_groups])
        if pure and len(qubits) >= _WIDE:
            self._steps = _widen(self._steps)
        self.wires = set(given)
        self._sizes = []
        for step in self._steps:
            size_before = _size(self.wires, pure)
            self.wires = self.wires.difference(step.inputs).union(step.outputs)
            self._sizes.append(max(size_before, _size(self.wires, pure)))
            if self._sizes[-1] > _LARGEST[pure]:
                raise UnsupportedError

    def bind(self, values: Values, count: int, branches: int) -> float:
        """Give the steps their parameter values, and predict the seconds that `run` will take.

        Args:
            values: A column of shape (count,) for each parameter.
            count: The number of parameter sets.
            branches: The number of branches that the run will start from.
        """
        entries = 0
        for step, size in zip(self._steps, self._sizes, strict=True):
            step.bind(values, count)
            branches = min(count, branches * step.choices)
            entries += branches * size
        return entries * _SECONDS_PER_ENTRY

    def run(self, start: Branches, pause: Callable[[], None]) -> Iterator[Branches]:
        """Apply all the steps to `start`, and yield the final states in batches of bounded size.

        Each row of `start` is in exactly one batch. The batches are worked on depth first, so that
        few states are in memory at once. `bind` must have been called.

        Args:
            start: The states to start from, on the wires that the constructor was given.
            pause: Called before each step, so that the caller can cancel the run by raising.
        """
        stack = [(0, start)]
        while stack:
            position, (states, wires, rows, branch) = stack.pop()
            if position == len(self._steps):
                yield Branches(states, wires, rows, branch)
                continue
            pause()
            step = self._steps[position]
            # Each distinct pair of a present branch and a matrix becomes one new branch.
            pair_of_row = branch * step.choices + step.choice[rows]
            pairs, new_branch = np.unique(pair_of_row, return_inverse=True)
            batch_size = max(1, _BATCH // max(self._sizes[position], math.prod(step.shape)))
            if len(pairs) > batch_size:
                # Too many new branches: split the rows into parts of at most `batch_size` new
                # branches, and take this step again for each part.
                order = np.argsort(new_branch, kind="stable")
                cuts = np.searchsorted(
                    new_branch[order], np.arange(batch_size, len(pairs), batch_size)
                )
                stack += [
                    (position, Branches(states, wires, rows[part], branch[part]))
                    for part in np.split(order, cuts)
                ]
                continue
            parents, choices = np.divmod(pairs, step.choices)
            # The parents are sorted. If there is only one, it is broadcast and not copied.
            has_one_parent = parents[0] == parents[-1]
            states = states[parents[0], None] if has_one_parent else states[parents]
            states, wires = _apply(step.matrices(choices), step, states, wires, self._pure)
            stack.append((position + 1, Branches(states, wires, rows, new_branch)))


def _axes(wires: Iterable[int], pure: bool) -> list[int]:
    """The length of each wire's axis: 4 for a qubit of a mixed state, and otherwise 2."""
    return [2 if pure or wire < 0 else 4 for wire in wires]


def _size(wires: Iterable[int], pure: bool) -> int:
    return math.prod(_axes(wires, pure))


def _apply(
    matrices: Tensor, item: LinearMap | _Step, states: Tensor, wires: tuple[int, ...], pure: bool
) -> tuple[Tensor, tuple[int, ...]]:
    """Multiply stacked states by stacked matrices: S'[o, rest] = sum_i M[o, i] S[i, rest].

    Args:
        matrices: Shape (branches or 1, output entries, input entries).
        item: The map or step that the matrices belong to, which names their wires.
        states: One axis of length branches or 1, and then an axis for each of `wires`. Any further
            axes are carried along.
        wires: The wires of `states`.
        pure: Whether the states are pure.

    Returns:
        The new states, and their wires. The outputs of `item` come first.
    """
    input_axes = [1 + wires.index(wire) for wire in item.inputs]
    other_axes = [axis for axis in range(1, states.ndim) if axis not in input_axes]
    inputs_first = states.transpose(0, *input_axes, *other_axes)
    product = matrices @ inputs_first.reshape(len(states), matrices.shape[2], -1)
    shape = *_axes(item.outputs, pure), *(states.shape[axis] for axis in other_axes)
    untouched_wires = (wire for wire in wires if wire not in item.inputs)
    return product.reshape(-1, *shape), (*item.outputs, *untouched_wires)


def _fuse(maps: Iterable[LinearMap]) -> list[list[LinearMap]]:
    """Group the maps, so that each group can be applied as one small matrix.

    A map joins an earlier group if that is the latest group on all of the map's qubits. A one-qubit
    map, other than a measurement, whose qubit has no group yet waits for the first group on that
    qubit. Any other map starts a group, as does a measurement whose group already has three
    outcomes.

    Returns:
        The groups, in an order in which they can be applied.
    """
    groups: list[list[LinearMap]] = []
    latest_group: dict[int, list[LinearMap]] = {}
    waiting_maps: dict[int, list[LinearMap]] = {}
    for item in maps:
        qubits = item.inputs or item.outputs
        is_measurement = min(item.outputs, default=0) < 0
        group = latest_group.get(qubits[0])
        # A group with several outcomes would have a matrix that doubles with each.
        is_crowded = group and is_measurement and _outcomes(group) >= 3
        if group and not is_crowded and all(latest_group.get(qubit) is group for qubit in qubits):
            group.append(item)
        elif len(qubits) == 1 and not is_measurement:
            waiting_maps.setdefault(qubits[0], []).append(item)
        else:
            earlier_maps = [early for q in qubits for early in waiting_maps.pop(q, ())]
            groups.append([*earlier_maps, item])
            latest_group.update(dict.fromkeys(qubits, groups[-1]))
    return groups + list(waiting_maps.values())


def _widen(steps: Iterable[_Step]) -> list[_Step]:
    """Join successive steps of a pure state, while their matrix is at most 16 by 16 (four wires).

    Fewer steps make fewer passes over the state, which is what takes the time if the state is wide.
    """
    wide_steps: list[_Step] = []
    for step in steps:
        if (
            wide_steps
            and max((joint_step := _Step(wide_steps[-1].maps + step.maps, True)).shape) <= 16
        ):
            wide_steps[-1] = joint_step
        else:
            wide_steps.append(step)
    return wide_steps


def _outcomes(maps: Iterable[LinearMap]) -> int:
    """The number of measurements among `maps`."""
    return sum(wire < 0 for item in maps for wire in item.outputs)


def _shrinking_first(steps: Sequence[_Step]) -> list[_Step]:
    """Sort the steps topologically, so that the state stays small.

    A step is ready once the steps that give its input wires are done. The next step is always the
    ready one with the least ratio of output size to input size. Among equals, a step with no
    parameters goes first, since it makes no new branches.
    """
    last_step_on_wire: dict[int, int] = {}
    prerequisites: list[set[int]] = []
    followers: list[list[int]] = [[] for _ in steps]
    for index, step in enumerate(steps):
        prerequisites.append(
            {last_step_on_wire[wire] for wire in step.inputs if wire in last_step_on_wire}
        )
        for earlier in prerequisites[-1]:
            followers[earlier].append(index)
        last_step_on_wire.update(dict.fromkeys(step.outputs, index))
    ready_steps = [index for index, earlier in enumerate(prerequisites) if not earlier]
    ordered_steps = []
    while ready_steps:
        index = min(
            ready_steps,
            key=lambda i: (steps[i].shape[0] / steps[i].shape[1], bool(steps[i].parameters)),
        )
        ready_steps.remove(index)
        ordered_steps.append(steps[index])
        for later in followers[index]:
            prerequisites[later].remove(index)
            if not prerequisites[later]:
                ready_steps.insert(0, later)
    return ordered_steps
