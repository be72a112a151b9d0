"""Chooses the twirl of each circuit: the smallest whose remainder stays below the shot noise.

An instance of a twirl is one layer of Paulis, and is sent as one parameter set. A finite number of
instances leaves an error, the remainder. A balanced design cancels most of it, but needs its
instances in groups of up to 64, which a circuit of few shots cannot fill.

A design is a group of instances that are chosen together, so that every gate and measurement sees
each Pauli equally often. A draw, or repeat, is an independent random choice of a design or of a
single instance. A block is the parameter sets that a circuit must have a whole multiple of. A full
parameter set has at least `FULL_SET` shots. A tail is the Clifford gates before a circuit's
measurements, and the qubits that are measured.
"""

import math
from typing import Literal, NamedTuple

from ...options import CompShadowOptions

TwirlKind = Literal["balanced", "sparse", "random", "none"]
"""Under "sparse", a circuit has too few shots to balance its twirl. `stds` counts what is left."""

FULL_SET = 32
"""A set of this many shots takes a device longer to run than to load."""

FEWEST_SHOTS = 2
"""In one set. Fewer would show no variance."""

MINOR_SHARE = 1 / 16
"""A circuit with less of an observable's shots is one of many, whose remainders average out."""

_MINOR_SET = 256
"""So its design need only have one instance for this many shots, and not for each full set."""

_LONE_SHARE = 0.9
_MAJOR_SHARE = 0.25
_LONE_REPEATS = 16
_MAJOR_REPEATS = 2
"""The most independent draws of a design, for circuits with over those shares of the shots. They
have few others or none to average with. The rest draw their design once."""

_SHOTS_OF_ONE_DRAW = 1024
"""Up to here shot noise hides a design's remainder. The draws then grow as the root of the shots,
which lowers the remainder without a long run paying for many sets."""

_TELLING_REPEATS = 4
"""Fewer draws cannot show a remainder by their spread."""

_RANDOM_PER_QUBIT = 4
"""The instances of a random twirl, as in the paper."""

_ENOUGH_DRAWS = 16
"""The draws that are enough for a twirl of the gates. Their spread then gives a std to within a
fifth."""


class TwirlShape(NamedTuple):
    """One circuit's parameter sets for one binding: `repeats` independent draws of `size` each."""

    kind: TwirlKind
    repeats: int
    size: int

    @property
    def instances(self) -> int:
        """The number of instances, over all the repeats."""
        return self.repeats * self.size


class TwirlRule(NamedTuple):
    """The numbers of parameter sets that a circuit may have. They come in whole blocks.

    Attributes:
        kind: The twirl.
        block: The parameter sets in one block.
        least_blocks: The fewest blocks that the circuit may have.
        lone: Whether no other circuit serves the same observables.
        independent: Whether each block must be a draw of its own, whose spread counts in `stds`.
    """

    kind: TwirlKind = "none"
    block: int = 1
    least_blocks: int = 1
    lone: bool = True
    independent: bool = False

    def shape(self, blocks: int) -> TwirlShape:
        """How `blocks` times `block` parameter sets are split into independent draws.

        As a rule each block is one draw, and `stds` counts the spread between the draws.
        """
        if self.independent:
            return TwirlShape(self.kind, repeats=blocks, size=self.block)
        if self.kind == "none" or (self.kind == "random" and self.block > 1):
            # Here one block holds all the different instances that are wanted, each a draw. A run
            # has one size of set, so the way to give them more shots is to send each again.
            return TwirlShape(self.kind, repeats=self.block, size=blocks)
        if self.kind == "balanced" and not self.lone and blocks < _TELLING_REPEATS:
            # Among many circuits, the spread of so few draws would often be large by chance, and so
            # inflate the stds. They count as one draw.
            return TwirlShape(self.kind, repeats=1, size=blocks * self.block)
        return TwirlShape(self.kind, repeats=blocks, size=self.block)


def choose_twirl(
    shots: float,
    share: float,
    qubits: int,
    design: int,
    options: CompShadowOptions,
    well_calibrated: bool = False,
) -> TwirlRule:
    """Choose the readout twirl of one circuit, and the numbers of parameter sets that it allows.

    There is no twirl without mitigation, and a random one if the options ask for it. A circuit with
    too few shots for a balanced pair gets a sparse twirl. Any other gets the largest balanced
    design that its shots can fill, drawn more often if it has many shots and a large share.

    Args:
        shots: The shots that the circuit wants, for each binding.
        share: Its part of the shots of all the circuits that serve the same observables.
        qubits: How many qubits are twirled.
        design: The number of instances in its full balanced design.
        options: The estimator's options.
        well_calibrated: Whether a calibration will show what a sparse twirl leaves in it.
    """
    twirling = options.twirling
    asked_instances = 0 if twirling.num_randomizations == "auto" else twirling.num_randomizations
    if not options.mitigates:
        return TwirlRule()
    if twirling.design == "random":
        return TwirlRule("random", block=asked_instances or _RANDOM_PER_QUBIT * qubits)
    is_minor = share < MINOR_SHARE
    # The smallest design is a pair of sets. They need to be full only if sparse ones would do.
    least_set_size = FULL_SET if is_minor and well_calibrated else FEWEST_SHOTS
    if shots < 2 * least_set_size:
        return TwirlRule("sparse", least_blocks=asked_instances or 1)
    filled_sets = max(shots / (_MINOR_SET if is_minor else FULL_SET), 2)
    size = min(design, 2 ** int(math.log2(filled_sets)))
    is_lone = share > _LONE_SHARE
    most_repeats = _LONE_REPEATS if is_lone else _MAJOR_REPEATS if share > _MAJOR_SHARE else 1
    repeats = min(most_repeats, round(math.sqrt(shots / _SHOTS_OF_ONE_DRAW)))
    least_blocks = max(1, repeats, math.ceil(asked_instances / size))
    return TwirlRule("balanced", block=size, least_blocks=least_blocks, lone=is_lone)


def gate_twirl(
    shots: float, options: CompShadowOptions, tail_too: bool = True, of_data: bool = True
) -> TwirlRule:
    """The rule for a circuit whose gates are twirled afresh in every parameter set.

    Its tail's instances come in balanced pairs, which cancel asymmetric readout. As in Runtime,
    `num_randomizations` holds only for the twirl `of_data`, and not for that of the noise learning.

    Args:
        shots: The shots that the circuit wants, for each binding.
        options: The run's options.
        tail_too: Whether its measurement is twirled as well.
        of_data: Whether it measures the user's circuit, and not a layer's noise.
    """
    twirling = options.twirling
    kind: TwirlKind = "balanced"
    if not tail_too or twirling.design == "random":
        kind = "random" if tail_too else "none"
    block = 2 if kind == "balanced" else 1
    draws = int(min(max(shots // (block * FULL_SET), _TELLING_REPEATS), _ENOUGH_DRAWS))
    if not of_data and twirling.shots_per_randomization != "auto":
        draws = _TELLING_REPEATS  # The learning pools the spreads of dozens of circuits.
    if of_data and twirling.num_randomizations != "auto":
        draws = max(math.ceil(twirling.num_randomizations / block), 2)
    return TwirlRule(kind, block=block, least_blocks=draws, independent=True)
