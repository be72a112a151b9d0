"""Predicts how much of a parity survives its forest."""

from collections.abc import Iterable
from typing import NamedTuple

from ..compression.forest import Forest, Tree
from .device import Device

ROUNDING = 1e-12
"""Two sums of negative log fidelities that differ by less are equal, but for the order of their
terms."""

_LONGEST_TURNED_WAIT = 350e-9
"""A target reports T2 with an echo. Past this wait, the dephasing that an echo hides may matter."""


class ParityNegLogFidelity(NamedTuple):
    """What it costs to read the parity held by some trees.

    Attributes:
        neg_log_fidelity: The negative log fidelity if the roots are measured at time 0, which is
            where `at` starts from.
        decay: The negative log fidelity per second of the roots while they wait.
        duration: The time until the last of the trees is done.
        turned: Of one tree: the qubits whose twirl layer should end on the equator. That takes one
            pulse, where a layer and then a Hadamard take three.
    """

    neg_log_fidelity: float
    decay: float
    duration: float
    turned: tuple[int, ...] = ()

    def at(self, duration: float = 0) -> float:
        """The negative log fidelity in a circuit whose other trees take `duration`."""
        return self.neg_log_fidelity + self.decay * max(duration, self.duration)


def tree_neg_log_fidelity(tree: Tree, device: Device) -> ParityNegLogFidelity:
    """Add up the twirl layer, the gates, the waits and the readout, with every gate early."""
    neg_log_fidelity = device.readout[tree.root] + 2 * sum(
        device.working_pulse[q] for q in tree.support
    )
    # A relay has no clock until its first gate, as it holds nothing of the parity before that.
    clock = dict.fromkeys(tree.support, 0.0)
    fresh = set(() if device.gate_twirling else tree.support)
    equator = set()
    turned = []
    for control, target in tree.gates:
        link = device.link(control, target)
        start = max(clock.get(control, 0.0), clock.get(target, 0.0))
        wait = start - clock.get(target, start)
        on_axis = device.decay[target] * wait
        off_axis = device.dephasing[target] * wait - 2 * device.pulse[target]
        if target in equator and link.gate == "cz":
            on_axis = off_axis  # The Hadamards between two CZs cancel.
        elif target in fresh and link.turns_target and wait <= _LONGEST_TURNED_WAIT:
            off_axis += device.dephasing[target] * device.pulse_time[target,]
            if off_axis < on_axis and device.pulse_time[target,]:
                on_axis = off_axis
                turned.append(target)
        control_wait = start - clock.get(control, start)
        neg_log_fidelity += link.neg_log_fidelity + on_axis + device.decay[control] * control_wait
        clock[control] = clock[target] = start + link.duration
        fresh.difference_update((control, target))
        equator.discard(control)
        if link.gate == "cz":
            equator.add(target)
    decay = device.decay[tree.root]
    duration = clock[tree.root]
    return ParityNegLogFidelity(neg_log_fidelity - decay * duration, decay, duration, tuple(turned))


def combine(costs: Iterable[ParityNegLogFidelity]) -> ParityNegLogFidelity:
    """The cost of trees that run side by side and are measured together."""
    neg_log_fidelities, decays, durations, _ = zip(*costs, strict=True)
    return ParityNegLogFidelity(sum(neg_log_fidelities), sum(decays), max(durations))


def forest_neg_log_fidelity(forest: Forest, device: Device) -> ParityNegLogFidelity:
    """The cost of reading the parity of the forest's whole support."""
    return combine(tree_neg_log_fidelity(tree, device) for tree in forest.trees)
