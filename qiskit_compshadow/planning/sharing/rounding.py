"""Rounds wanted shots to whole parameter sets, with one shot count for the whole run.

Runtime takes one shot count for a job, so circuits differ only in their number of sets, and a twirl
needs its sets in whole designs. Each set costs loading time on hardware, and a simulation on Aer.
So every count is scored by the shots that its rounding wastes and by the sets that it needs.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...options import CompShadowOptions

MOST_SHOTS_PER_SET = 2**14
"""This keeps the twirl of a long run from resting on a handful of sets."""

FULL_SET = 32
"""A set has at least this many shots, unless that would waste much of the run."""

_ENOUGH_REPEATS = 4

_HALVED_SETS = 0.02
"""The share of a run's shots that it is worth to halve its sets."""

TwirlKind = Literal["balanced", "sparse", "random", "none"]
"""Under "sparse", a circuit has too few shots to balance its twirl. `stds` counts what is left."""


class BudgetError(ValueError):
    """`total_shots` is too small to give each circuit a parameter set."""


class UntwirledShotDemand(NamedTuple):
    """The shots that one circuit wants, before it has a twirl.

    Attributes:
        shots: For each binding.
        bindings: How many there are.
        ceiling: Whether `shots` is a most, rather than a least.
        design: The size of the circuit's full balanced design.
        qubits: How many are twirled.
        share: Its part of the shots of all the circuits that serve the same observables.
        well_calibrated: Whether a calibration will show what a sparse twirl leaves in it.
    """

    shots: float
    bindings: int
    ceiling: bool
    design: int
    qubits: int
    share: float
    well_calibrated: bool = False


class TwirledShotDemand(NamedTuple):
    """The same, with its twirl.

    Attributes:
        shots: For each binding.
        bindings: How many there are.
        ceiling: Whether `shots` is a most, rather than a least.
        kind: The twirl.
        unit: Sets come in multiples of this.
        least: The fewest units.
        lone: Whether no other circuit serves the same observables.
    """

    shots: float
    bindings: int
    ceiling: bool
    kind: TwirlKind
    unit: int
    least: int
    lone: bool = True

    @classmethod
    def of(cls, wanted: UntwirledShotDemand, options: CompShadowOptions) -> TwirledShotDemand:
        """Choose the smallest twirl whose remainder stays below the shot noise."""
        twirling, shots = options.twirling, wanted.shots
        asked = None if twirling.num_randomizations == "auto" else twirling.num_randomizations
        head = shots, wanted.bindings, wanted.ceiling
        if twirling.enable_gates:
            # Runtime twirls each set afresh, so only their spread gives a true error bar.
            most = max(shots // FULL_SET, min(shots // 2, 4), 2)
            unit = asked or int(min(max(32, 4 * wanted.qubits), most))
            return cls(*head, "random" if options.mitigates else "none", unit, 1)
        if not options.mitigates:
            return cls(*head, "none", 1, 1)
        if twirling.design == "random":
            return cls(*head, "random", asked or 4 * wanted.qubits, 1)
        # One circuit among many adds little to any value, and its remainder averages with theirs.
        minor = wanted.share < 1 / 16
        size = shots / (256 if minor else FULL_SET)
        if shots < (2 * FULL_SET if minor and wanted.well_calibrated else 4):
            return cls(*head, "sparse", 1, asked or 1)
        size = min(wanted.design, 2 ** int(math.log2(max(size, 2))))
        # A lone circuit has no others to average with, so its repeats grow with its shots.
        most = 16 if wanted.share > 0.9 else 2 if wanted.share > 0.25 else 1
        repeats = min(most, max(1, round(math.sqrt(shots / 1024))))
        return cls(
            *head, "balanced", size, max(repeats, math.ceil((asked or 1) / size)), most == 16
        )


class TwirlShape(NamedTuple):
    """The sets of one circuit for one binding: `repeats` independent draws of `size` each."""

    kind: TwirlKind
    repeats: int
    size: int

    @classmethod
    def of(cls, demand: TwirledShotDemand, units: int) -> TwirlShape:
        """Those of a demand that gets this many of its units."""
        # Untwirled sets are all alike, so they make one repeat, with no spread to look for.
        if demand.kind == "none" or (demand.kind == "random" and demand.unit > 1):
            return cls(demand.kind, demand.unit, units)
        # So few repeats cannot show what a design leaves, and among many circuits they would often
        # raise a false alarm. They count as one.
        if demand.kind == "balanced" and not demand.lone and units < _ENOUGH_REPEATS:
            return cls(demand.kind, 1, units * demand.unit)
        return cls(demand.kind, units, demand.unit)

    @property
    def instances(self) -> int:
        """All of them."""
        return self.repeats * self.size


class DemandTable:
    """Demands as columns, so that many shot counts can be tried at once."""

    def __init__(
        self, demands: Sequence[TwirledShotDemand], copies: Sequence[int] | None = None
    ) -> None:
        self.shots, bindings, self.ceiling, _, self.unit, self.least, _ = (
            np.array(column) for column in zip(*demands, strict=True)
        )
        self.weight = bindings * np.asarray(1 if copies is None else copies, dtype=float)

    def units(self, count: Floats | int, scale: Floats | float = 1.0) -> Floats:
        """Those of each demand at this many shots for a set, if its shots are times `scale`."""
        ratio = scale * self.shots / (self.unit * count)
        whole = np.where(self.ceiling, np.floor(ratio + 1e-9), np.ceil(ratio - 1e-9))
        return np.maximum(self.least, whole)

    def sets(self, units: Floats) -> Floats:
        """All the sets of the run."""
        return (units * self.unit) @ self.weight


def shots_per_set(
    demands: Sequence[TwirledShotDemand], most_shots: int, usual_sets: float, patience: float
) -> int:
    """The best shot count for demands that must each be met.

    Args:
        demands: Those of the run.
        most_shots: The most that a set may have.
        usual_sets: More sets than this count against a choice.
        patience: The share of the shots that may be wasted to make every set a full one.
    """
    table = _grouped(demands)
    largest = int(np.argmax(table.shots * table.weight))
    fits = table.shots[largest] / (table.unit[largest] * np.arange(1, 257))
    fits = np.floor(fits + 1e-9) if table.ceiling[largest] else np.ceil(fits - 1e-9)
    grid = np.concatenate([np.arange(2, 129), np.geomspace(128, most_shots, 200).round(), fits])
    counts = np.unique(grid.clip(2, most_shots))
    units = table.units(counts[:, None])
    excess = units * table.unit * counts[:, None] - table.shots
    whole = table.ceiling & (table.shots == table.shots.round())
    exact = (excess[:, whole] == 0).all(axis=1)
    excess = np.where(table.ceiling, np.where(excess > 0, 100 * excess, -10 * excess), excess)
    waste = excess @ table.weight / (table.shots @ table.weight) - 0.1 * exact
    if table.ceiling.any():
        patience = min(patience, 0.05)
    return int(counts[np.argmin(_score(waste, counts, table.sets(units), usual_sets, patience))])


def fit_budget(
    demands: Sequence[TwirledShotDemand], budget: int, most_shots: int, usual_sets: float
) -> tuple[int, Floats]:
    """The best shot count for a budget, and the units of each demand that nearly fill it."""
    table = DemandTable(demands)
    fewest = int(table.sets(table.least))
    if 2 * fewest > budget:
        raise BudgetError(
            f"total_shots is {budget}, and these circuits need at least {2 * fewest}. "
            "Raise it, or ask for fewer terms or bindings."
        )
    most = min(most_shots, budget // fewest)
    counts = np.unique(np.geomspace(max(2, most / 2**9), most, 64).round())
    grouped = _grouped(demands)
    units = _within(grouped, counts[:, None], budget)
    sets = grouped.sets(units)
    counts = np.minimum(budget // sets, most_shots)
    # At the best division, a circuit's variance is its wanted shots squared over its real shots.
    real = units * grouped.unit * counts[:, None]
    waste = (grouped.shots**2 / real) @ grouped.weight / (grouped.shots @ grouped.weight) - 1
    count = counts[np.argmin(_score(waste, counts, sets, usual_sets, 0.5))]
    [units] = _within(table, np.array([[count]]), budget)
    return min(budget // int(table.sets(units)), most_shots), units


def _score(waste: Floats, counts: Floats, sets: Floats, usual: float, patience: float) -> Floats:
    emptiness = (counts < FULL_SET) * (1 + np.log2(FULL_SET / counts) / 2)
    return waste + _HALVED_SETS * np.log2(sets) + 0.1 * (sets > usual) + patience * emptiness


def _within(table: DemandTable, counts: Floats, budget: int) -> Floats:
    """For each count, the units nearest in proportion to the demands that the budget holds."""

    def units(scale: Floats) -> Floats:
        ratio = scale * table.shots / (table.unit * counts)
        return np.maximum(table.least, np.round(ratio))

    low, high = np.zeros_like(counts, dtype=float), np.full(counts.shape, 2.0)
    for _ in range(24):
        middle = (low + high) / 2
        fits = table.sets(units(middle))[:, None] * counts <= budget
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return units(low)


def _grouped(demands: Sequence[TwirledShotDemand]) -> DemandTable:
    """Merge like demands, and nearly like ones where there are many."""
    copies = Counter(demands)
    if len(copies) > 300:
        copies = Counter(d._replace(shots=1.05 ** round(math.log(d.shots, 1.05))) for d in demands)
    return DemandTable(list(copies), list(copies.values()))
