"""Takes the twirl out of noiseless circuits, and puts it back on their bits.

If a qubit gets only its own gates before it is measured, they just choose an axis to measure along.
Parameter sets with the same axis then have the same outcomes, and those with the opposite axis have
them flipped. So one set is simulated in place of all those on its axis.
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
    """Values with fewer distinct rows, and for some bits the rows in which to flip them."""
    on_qubit = defaultdict(list)
    for item in tail:
        for qubit in item.inputs:
            on_qubit[qubit].append(item)
    uses = Counter(parameter for item in (*head, *tail) for parameter in item.parameters)
    merged = dict(values)
    flips = {}
    for maps in on_qubit.values():
        local = Counter(parameter for item in maps for parameter in item.parameters)
        alone = all(len(item.inputs) == 1 for item in maps) and maps[-1].outputs[0] < 0
        if not alone or not local or any(uses[parameter] > local[parameter] for parameter in local):
            continue
        ordered = sorted(local, key=lambda parameter: parameter.name)
        first, choice = number_rows((values[parameter] for parameter in ordered), count)
        unitaries = np.eye(2, dtype=complex)[None]
        for item in maps:
            unitaries = item.matrices({p: values[p][first] for p in local}) @ unitaries
        zero, one = unitaries[:, 0].T
        cross = 2 * zero.conj() * one
        axes = np.column_stack([cross.real, cross.imag, abs(zero) ** 2 - abs(one) ** 2]).round(12)
        backwards = axes[np.arange(len(axes)), abs(axes).argmax(axis=1)] < 0
        leaders, line = number_rows((axes * np.where(backwards, -1, 1)[:, None]).T, len(axes))
        leader = leaders[line[choice]]
        merged.update({parameter: values[parameter][first[leader]] for parameter in local})
        flips[-1 - maps[-1].outputs[0]] = backwards[choice] != backwards[leader]
    return merged, flips
