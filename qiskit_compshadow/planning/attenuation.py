"""Predicts how much of a parity survives its forest."""

from collections.abc import Iterable
from typing import NamedTuple

from ..compression.forest import Forest, Tree
from .device import Device

_LONGEST_TURNED_WAIT = 350e-9
"""A target reports T2 with an echo. Past this wait, the dephasing that an echo hides may matter."""


class Cost(NamedTuple):
    """What it costs to read the parity held by some trees.

    Attributes:
        loss: The loss if the roots are measured at time 0, which is where `loss_at` starts from.
        decay: The loss per second of the roots while they wait.
        duration: The time until the last of the trees is done.
        turned: Of one tree: the qubits whose twirl layer should end on the equator. That takes one
            pulse, where a layer and then a Hadamard take three.
    """

    loss: float
    decay: float
    duration: float
    turned: tuple[int, ...] = ()

    def loss_at(self, duration: float = 0) -> float:
        """The loss in a circuit whose other trees take `duration`."""
        return self.loss + self.decay * max(duration, self.duration)


def tree_cost(tree: Tree, device: Device) -> Cost:
    """Add up the twirl layer, the gates, the waits and the readout, with every gate early."""
    loss = device.readout[tree.root] + 2 * sum(device.pulse[q] for q in tree.support)
    # A relay has no clock until its first gate, as it holds nothing of the parity before that.
    clock = dict.fromkeys(tree.support, 0.0)
    fresh, equator, turned = set(tree.support), set(), []
    for control, target in tree.gates:
        link = device.link(control, target)
        start = max(clock.get(control, 0.0), clock.get(target, 0.0))
        wait = start - clock.get(target, start)
        on_axis = device.decay[target] * wait
        off_axis = device.dephasing[target] * wait - 2 * device.pulse[target]
        if link.gate == "cz" and target in equator:
            on_axis = off_axis  # The Hadamards between two CZs cancel.
        elif target in fresh and link.turns_target and wait <= _LONGEST_TURNED_WAIT:
            off_axis += device.dephasing[target] * device.pulse_time[target,]
            if off_axis < on_axis and device.pulse_time[target,]:
                on_axis = off_axis
                turned.append(target)
        loss += link.loss + on_axis + device.decay[control] * (start - clock.get(control, start))
        clock[control] = clock[target] = start + link.duration
        fresh.difference_update((control, target))
        equator.discard(control)
        if link.gate == "cz":
            equator.add(target)
    decay, duration = device.decay[tree.root], clock[tree.root]
    return Cost(loss - decay * duration, decay, duration, tuple(turned))


def combine(costs: Iterable[Cost]) -> Cost:
    """The cost of trees that run side by side and are measured together."""
    losses, decays, durations, _ = zip(*costs, strict=True)
    return Cost(sum(losses), sum(decays), max(durations))


def forest_cost(forest: Forest, device: Device) -> Cost:
    """The cost of reading the parity of the forest's whole support."""
    return combine(tree_cost(tree, device) for tree in forest.trees)
