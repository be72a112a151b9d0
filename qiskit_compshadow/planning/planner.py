"""Plans a whole run: circuits, calibrations and shots."""

from __future__ import annotations

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..compression.forest import Forest
from ..compression.twirl import design_size
from ..inputs.requests import Request
from ..options import CompShadowOptions
from .allocation import Goal, Group, calibration_shots, overhead
from .device import Device
from .forests import Rules
from .grouping import Grouper
from .rounding import Demand, Layout, round_shots

_LEAST_DATA = 8

_LEAST_CALIBRATION = 64
"""Times 1/c^2. This puts a factor eight stds from zero, so that dividing by it is safe."""

_ENOUGH = 0.9
"""A stored calibration is reused if it has this share of the shots that a new one would get."""

_KEPT = 64


@dataclass(frozen=True, eq=False)
class Task:
    """One data circuit, to be run at each binding of its request."""

    request: Request
    group: Group
    layout: Layout


@dataclass(frozen=True)
class Schedule:
    """Everything that a run will send.

    Attributes:
        shots: For each instance.
        tasks: The data circuits, request by request.
        calibrations: The calibrations to take.
        reused: The shots in each stored calibration that serves instead.
        goals: What each request aims at.
        capped: The qubits of groups that get fewer shots than their precision needs.
    """

    shots: int
    tasks: list[Task]
    calibrations: dict[Forest, Layout]
    reused: dict[Forest, int]
    goals: dict[Request, Goal]
    capped: set[int]

    @property
    def calibration_shots(self) -> int:
        """The shots that go to new calibrations."""
        return self.shots * sum(layout.instances for layout in self.calibrations.values())

    @property
    def total_shots(self) -> int:
        """Every shot."""
        data = sum(len(task.request.values) * task.layout.instances for task in self.tasks)
        return self.shots * data + self.calibration_shots


@dataclass
class _Want:
    request: Request
    group: Group
    shots: float
    ceiling: bool

    @property
    def design(self) -> int:
        return design_size(len(self.group.forest.qubits), max(map(len, self.group.roots)))


def target_precision(precision: float | None, options: CompShadowOptions) -> float:
    """The precision of a pub, with the defaults filled in."""
    if precision is not None:
        return precision
    return options.default_shots**-0.5 if options.default_shots else options.default_precision


class Planner:
    """Plans runs on one device, and remembers its latest groupings for loops that repeat them."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.grouper = Grouper(device)
        self._recent: OrderedDict[tuple[object, ...], tuple[Goal, list[Group]]] = OrderedDict()

    def schedule(
        self,
        requests: Sequence[Request],
        options: CompShadowOptions,
        stored: Callable[[Forest], int],
    ) -> Schedule:
        """Plan `requests`, where `stored` gives the shots of a forest's reusable calibration."""
        goals, wants, capped = {}, [], set[int]()
        for request in requests:
            goals[request], groups = self._groups(request, options)
            fixed = request.precision is None and options.default_shots and not options.total_shots
            if fixed:
                shots = np.full(len(groups), options.default_shots, dtype=float)
            else:
                # Under a budget, the cap only stops hopeless terms from taking all of it.
                cap = options.max_overhead if options.resilience_level else 1
                shots, held = goals[request].shots(groups, cap)
                shots = shots / max(target_precision(request.precision, options), 1e-30) ** 2
                if held and options.resilience_level and not options.total_shots:
                    capped.update(_worst_qubits(request, groups))
            ceiling = bool(fixed or options.total_shots)
            wants += [_Want(request, g, n, ceiling) for g, n in zip(groups, shots, strict=True)]
        if not wants:
            return Schedule(0, [], {}, {}, goals, capped)
        return self._fit(wants, options, stored, goals, capped)

    def _groups(self, request: Request, options: CompShadowOptions) -> tuple[Goal, list[Group]]:
        busy = {*request.state.active, *(q for term in request.terms for q in term.qubits)}
        rules = Rules.from_options(options, request.state.layout, busy, self.device.num_qubits)
        weights, whole = request.weights, options.precision_scope == "observable"
        arrays = (weights.data, weights.indices, weights.indptr)
        key = (request.terms, rules, len(request.values), whole, *(a.tobytes() for a in arrays))
        if key not in self._recent:
            goal = Goal(weights, len(request.values), whole)
            self._recent[key] = goal, self.grouper.group(request.terms, goal, rules)
            if len(self._recent) > _KEPT:
                self._recent.popitem(last=False)
        return self._recent[key]

    def _fit(
        self,
        wants: list[_Want],
        options: CompShadowOptions,
        stored: Callable[[Forest], int],
        goals: dict[Request, Goal],
        capped: set[int],
    ) -> Schedule:
        users = defaultdict(list)
        for want in wants:
            users[want.group.forest].append(want)
        bindings = np.array([len(want.request.values) for want in wants])
        uses = [(w.group.forest, len(w.request.values), w.shots) for w in wants]
        fresh = calibration_shots(uses) if options.resilience_level else {}
        floors = {forest: _calibration_floor(users[forest], options) for forest in fresh}

        def sizes(scale: float) -> tuple[np.ndarray, dict[Forest, float]]:
            data = np.array([want.shots for want in wants]) * scale
            least = [2 if w.ceiling and not options.total_shots else _LEAST_DATA for w in wants]
            return np.maximum(data, least), {f: max(n * scale, floors[f]) for f, n in fresh.items()}

        def spend() -> tuple[np.ndarray, dict[Forest, float]]:
            def excess(log_scale: float) -> float:
                data, calibrations = sizes(math.exp(log_scale))
                return bindings @ data + sum(calibrations.values()) - (options.total_shots or 0)

            if not options.total_shots:
                return sizes(1)
            return sizes(0 if excess(-200) >= 0 else math.exp(brentq(excess, -200, 200)))

        data, calibrations = spend()
        reused = {f: have for f, n in calibrations.items() if (have := stored(f)) >= _ENOUGH * n}
        if reused:
            fresh = {forest: shots for forest, shots in fresh.items() if forest not in reused}
            data, calibrations = spend()
        demands = [
            Demand.of(
                n, len(w.request.values), w.ceiling, w.design, len(w.group.forest.qubits), options
            )
            for w, n in zip(wants, data.tolist(), strict=True)
        ]
        for forest, shots in calibrations.items():
            ceiling = all(want.ceiling for want in users[forest])
            design = max(want.design for want in users[forest])
            demands.append(Demand.of(shots, 1, ceiling, design, len(forest.qubits), options))
        count, layouts = round_shots(demands, options.total_shots)
        tasks = [
            Task(w.request, w.group, layout) for w, layout in zip(wants, layouts, strict=False)
        ]
        taken = dict(zip(calibrations, layouts[len(wants) :], strict=True))
        return Schedule(count, tasks, taken, reused, goals, capped)


def _calibration_floor(users: Sequence[_Want], options: CompShadowOptions) -> float:
    if options.total_shots:
        return _LEAST_DATA
    if all(want.ceiling for want in users):
        return 2
    worst = max(float(overhead(want.group.losses).max()) for want in users)
    return _LEAST_CALIBRATION * min(worst, options.max_overhead)


def _worst_qubits(request: Request, groups: Sequence[Group]) -> tuple[int, ...]:
    group = max(groups, key=lambda group: group.losses.max())
    return request.terms[group.terms[int(group.losses.argmax())]].qubits
