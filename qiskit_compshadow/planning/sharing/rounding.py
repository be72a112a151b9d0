"""Rounds wanted shots to whole parameter sets, with one size of parameter set for the whole run.

A parameter set is one row of parameter values for a circuit, and its size is its number of shots.
Runtime takes one shot count for a job, so circuits differ only in their number of parameter sets. A
circuit's twirl needs those in whole groups, called blocks. A demand is the shots that one circuit
wants, and a budget is the option `total_shots`.

Small parameter sets waste few shots in rounding, but each costs loading time on hardware, and a
simulation on Aer. A full one, of `FULL_SET` shots or more, takes longer to run than to load. So
many sizes are tried, and the one of least cost is taken. A cost is a share of the run's shots: 0.1
is as bad as wasting a tenth.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from .twirl_choice import FEWEST_SHOTS, FULL_SET, TwirlRule

LARGEST_SET = 2**14
"""This keeps the twirl of a long run from resting on a handful of sets."""

_DOUBLED_SETS_COST = 0.02
_UNUSUAL_SETS_COST = 0.1
"""The cost of each doubling of the sets, and of sending more of them than Runtime's estimator
would."""

_DOUBLED_SETS_COST_IF_ASKED = 0.7
"""In place of the first, for a user who has asked for long sets, and so for few."""
_SMALL_SETS_COST = {"term": 1.0, "observable": 0.15, "budget": 0.5}
"""The cost of sets that are not full. At a term's precision such a run is tiny, and may as well be
doubled. The precision of an observable may be coarse on purpose. Under a budget, full sets cost
variance and no shots."""

_TOO_MANY_COST = 100
_TOO_FEW_COST = 10
_EXACT_BONUS = 0.1
"""The first two are in wasted shots for each shot. A user who fixes the shots expects just those,
and would rather have fewer than more."""

_EVERY_SIZE_UP_TO = 128
_LARGER_SIZES = 200
_EXACT_SIZES = 256
_BUDGET_SIZES = 64
_BUDGET_RANGE = 2**9
"""How many sizes are tried. Neighbours differ by about 2%, or by 10% under a budget, where each is
then stretched to fill it."""

_SLACK = 1e-9
"""A ratio this near a whole number is that number, but for floating-point error."""


class SetPreferences(NamedTuple):
    """What is wanted of a run's parameter sets.

    Attributes:
        largest: The most shots in one parameter set.
        usual: How many parameter sets Runtime's estimator would send.
        long_ones_asked: Whether the user has given `largest`.
    """

    largest: int
    usual: float
    long_ones_asked: bool = False


class BudgetError(ValueError):
    """`total_shots` is too small to give each circuit a parameter set."""


class ShotDemand(NamedTuple):
    """The shots that one circuit wants.

    Attributes:
        shots: The shots for each binding.
        bindings: How many bindings the circuit is run at.
        at_most: Whether `shots` is to be rounded down, because the user has fixed it, or else up.
        twirl: The numbers of parameter sets that the circuit may have.
    """

    shots: float
    bindings: int
    at_most: bool
    twirl: TwirlRule


class DemandTable:
    """Demands as columns. Given a column of set sizes, each method has a row for each size."""

    def __init__(self, demands: Sequence[ShotDemand], copies: Sequence[int] = (1,)) -> None:
        """Each demand stands for so many `copies` of itself."""
        shots, bindings, at_most, twirls = zip(*demands, strict=True)
        self.shots = np.array(shots)
        self.at_most = np.array(at_most)
        self.block = np.array([twirl.block for twirl in twirls])
        self.least_blocks = np.array([twirl.least_blocks for twirl in twirls])
        self.copies = np.array(bindings, dtype=float) * copies

    def blocks(self, size: Floats | int, scale: Floats | float = 1.0) -> Floats:
        """Each demand's whole blocks, for `scale` times its shots in parameter sets of `size`."""
        unrounded = scale * self.shots / (self.block * size)
        return np.maximum(self.least_blocks, _rounded(unrounded, self.at_most))

    def sets(self, blocks: Floats) -> Floats:
        """The number of parameter sets in the run, if each demand has these blocks per binding."""
        return (blocks * self.block) @ self.copies

    def share(self, shots: Floats) -> Floats:
        """Add up some shots for each demand, as a share of all that are wanted."""
        return shots @ self.copies / (self.shots @ self.copies)


def size_for_demands(demands: Sequence[ShotDemand], wanted: SetPreferences, scope: str) -> int:
    """Choose the shots in one parameter set, for a run that has no budget.

    The cost of a trial size is the shots that rounding wastes, plus the cost of many or small
    parameter sets. Where the user has fixed a circuit's shots, missing them either way costs far
    more, and a size that meets all such demands exactly gets a bonus.

    Args:
        demands: What each circuit wants.
        wanted: The limits on the parameter sets.
        scope: The option `precision_scope`, "term" or "observable".
    """
    table = _merged(demands)
    sizes = _trial_sizes(table, wanted.largest)
    blocks = table.blocks(sizes[:, None])
    surplus = blocks * table.block * sizes[:, None] - table.shots
    waste_if_fixed = np.where(surplus > 0, _TOO_MANY_COST, _TOO_FEW_COST) * np.abs(surplus)
    waste = table.share(np.where(table.at_most, waste_if_fixed, surplus))
    # Whole numbers tell the user's own shots from those of calibrations, which are seldom whole.
    is_user_given = table.at_most & (table.shots == table.shots.round())
    waste -= _EXACT_BONUS * (surplus[:, is_user_given] == 0).all(axis=1)
    cost = waste + _cost_of_sets(sizes, table.sets(blocks), wanted, scope)
    return int(sizes[cost.argmin()])


def size_for_budget(
    demands: Sequence[ShotDemand], budget: int, wanted: SetPreferences
) -> tuple[int, Floats]:
    """Choose the shots in one parameter set, and each circuit's blocks, to nearly fill a budget.

    The cost of a trial size is the relative variance that rounding adds, plus the cost of many or
    small parameter sets.

    Args:
        demands: What each circuit wants. Their shots add up to about the budget.
        budget: The most shots of the whole run.
        wanted: The limits on the parameter sets.

    Returns:
        The size of a parameter set, and the number of blocks of each demand for each binding.

    Raises:
        BudgetError: If the budget cannot give each circuit its fewest parameter sets.
    """
    table = DemandTable(demands)
    merged_table = _merged(demands)
    fewest_sets = int(table.sets(table.least_blocks))
    if FEWEST_SHOTS * fewest_sets > budget:
        raise BudgetError(
            f"total_shots is {budget}, and these circuits need at least "
            f"{FEWEST_SHOTS * fewest_sets}. Raise it, or ask for fewer terms or bindings."
        )
    largest_size = min(wanted.largest, budget // fewest_sets)
    smallest_size = max(FEWEST_SHOTS, largest_size / _BUDGET_RANGE)
    grid = np.unique(np.geomspace(smallest_size, largest_size, _BUDGET_SIZES).round())
    blocks = _blocks_within(merged_table, grid[:, None], budget)
    sets = merged_table.sets(blocks)
    sizes = np.minimum(budget // sets, wanted.largest)  # Each is stretched to fill the budget.
    # At the best division, a circuit's variance is its wanted shots squared over its real shots.
    real_shots = blocks * merged_table.block * sizes[:, None]
    waste = merged_table.share(merged_table.shots**2 / real_shots) - 1
    cost = waste + _cost_of_sets(sizes, sets, wanted, "budget")
    # Once more at the best size, now with a column for every demand.
    [blocks] = _blocks_within(table, sizes[cost.argmin(), None, None], budget)
    return min(budget // int(table.sets(blocks)), wanted.largest), blocks


def _rounded(values: Floats, down: np.ndarray) -> Floats:
    return np.where(down, np.floor(values + _SLACK), np.ceil(values - _SLACK))


def _trial_sizes(table: DemandTable, largest_set: int) -> Floats:
    """The sizes to try: a grid, and those at which the largest demand is met with least over."""
    heaviest = np.argmax(table.shots * table.copies)
    sets = table.block[heaviest] * np.arange(1, _EXACT_SIZES + 1)
    exact = _rounded(table.shots[heaviest] / sets, table.at_most[heaviest])
    small = np.arange(_EVERY_SIZE_UP_TO + 1)
    large = np.geomspace(_EVERY_SIZE_UP_TO, largest_set, _LARGER_SIZES).round()
    return np.unique(np.concatenate([small, large, exact]).clip(FEWEST_SHOTS, largest_set))


def _cost_of_sets(sizes: Floats, sets: Floats, wanted: SetPreferences, purpose: str) -> Floats:
    """The cost of having many parameter sets, and of small ones, for each trial size."""
    of_doubling = _DOUBLED_SETS_COST_IF_ASKED if wanted.long_ones_asked else _DOUBLED_SETS_COST
    many = of_doubling * np.log2(sets) + _UNUSUAL_SETS_COST * (sets > wanted.usual)
    # A size just short of full pays the whole cost, and each halving adds half of it again.
    smallness = np.where(sizes < FULL_SET, 1 + np.log2(FULL_SET / sizes) / 2, 0)
    return many + _SMALL_SETS_COST[purpose] * smallness


def _blocks_within(table: DemandTable, sizes: Floats, budget: int) -> Floats:
    """The most blocks that the budget holds, in proportion to the demands.

    One factor on all the demands is found by bisection, for each trial size at once.

    Args:
        table: What each circuit wants.
        sizes: Shape (trials, 1): the shots in one parameter set, for each trial.
        budget: The shots of the whole run.

    Returns:
        Shape (trials, demands): the blocks for each binding.
    """

    def blocks(scale: Floats) -> Floats:
        unrounded = scale * table.shots / (table.block * sizes)
        return np.maximum(table.least_blocks, np.round(unrounded))

    # The demands add up to the budget, so the scale is near 1. The steps find it to 7 digits.
    low = np.zeros(sizes.shape)
    high = np.full(sizes.shape, 2.0)
    for _ in range(24):
        middle = (low + high) / 2
        fits = table.sets(blocks(middle))[:, None] * sizes <= budget
        low = np.where(fits, middle, low)
        high = np.where(fits, high, middle)
    return blocks(low)


def _merged(demands: Sequence[ShotDemand]) -> DemandTable:
    """A table with one column for each distinct demand, which makes each trial quicker."""
    copies = Counter(demands)
    return DemandTable(list(copies), list(copies.values()))
