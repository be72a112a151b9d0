"""Takes the twirl out of noiseless circuits, and puts it back on their bits.

If a qubit gets only its own gates before it is measured, they just choose an axis to measure along.
Parameter sets with the same axis then have the same outcomes, and those with the opposite axis have
them flipped. So one parameter set, the leader, is simulated in place of all those on its axis.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .contraction import number_rows
from .maps import LinearMap, Values


def take_out_flips(
    head: Sequence[LinearMap], tail: Sequence[LinearMap], values: Values, count: int
) -> tuple[Values, dict[int, NDArray[np.bool_]]]:
    """Give the same values to parameter sets that measure a qubit along the same or opposite axes.

    This applies to each qubit that has only one-qubit gates and a measurement in `tail`, if no
    other map uses the parameters of those gates. The maps must be those of a pure state.

    Args:
        head: The maps that prepare the state.
        tail: The maps that follow, up to the measurements. A measurement into classical bit b has
            the output wire -1 - b.
        values: A column of shape (count,) for each parameter. It is not changed.
        count: The number of parameter sets.

    Returns:
        The values to simulate, which have fewer distinct rows. Then, by classical bit, an array of
        shape (count,) that is true where the simulated outcome must be flipped.
    """
    maps_on_qubit = defaultdict(list)
    for item in tail:
        for qubit in item.inputs:
            maps_on_qubit[qubit].append(item)
    total_uses = Counter(parameter for item in (*head, *tail) for parameter in item.parameters)
    merged_values = dict(values)
    flips = {}
    for maps in maps_on_qubit.values():
        local_uses = Counter(parameter for item in maps for parameter in item.parameters)
        is_measured_alone = all(len(item.inputs) == 1 for item in maps) and maps[-1].outputs[0] < 0
        if (
            not is_measured_alone
            or not local_uses
            or any(total_uses[parameter] > local_uses[parameter] for parameter in local_uses)
        ):
            continue
        parameters = sorted(local_uses, key=lambda parameter: parameter.name)
        # A choice is one distinct row of values for this qubit's parameters.
        first_rows, choice = number_rows((values[parameter] for parameter in parameters), count)
        unitaries = np.eye(2, dtype=complex)[None]
        for item in maps:
            unitaries = item.matrices({p: values[p][first_rows] for p in local_uses}) @ unitaries
        # The first row of a unitary is the bra that outcome 0 projects onto. The Bloch vector of
        # its two entries is the measurement axis, but for the sign of y. Rounding makes equal axes
        # compare equal.
        zero, one = unitaries[:, 0].T
        cross = 2 * zero.conj() * one
        axes = np.column_stack([cross.real, cross.imag, abs(zero) ** 2 - abs(one) ** 2]).round(12)
        # Opposite axes lie on one line. Turn each so that its largest component is positive, and
        # take the first choice on each line as its leader.
        is_reversed = axes[np.arange(len(axes)), abs(axes).argmax(axis=1)] < 0
        forward_axes = axes * np.where(is_reversed, -1, 1)[:, None]
        leaders, line = number_rows(forward_axes.T, len(axes))
        leader = leaders[line[choice]]
        merged_values.update(
            {parameter: values[parameter][first_rows[leader]] for parameter in local_uses}
        )
        bit = -1 - maps[-1].outputs[0]
        flips[bit] = is_reversed[choice] != is_reversed[leader]
    return merged_values, flips
