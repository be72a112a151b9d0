"""Predicts how much of a parity survives its forest.

A tree is CNOTs that leave the parity of some qubits, its support, on one measured qubit, its root.
Its other qubits are relays, and a forest is disjoint trees. Before the CNOTs comes the twirl layer:
one-qubit gates that change the basis and apply a random Pauli. Costs are negative log fidelities:
-ln f for a step that multiplies the signal by f. The costs of successive steps therefore add.
"""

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
    """Predict the cost of reading one tree: its twirl layer, CNOTs, waits and readout.

    Each CNOT starts as soon as both its qubits are free. A waiting qubit relaxes, at the rate
    `device.decay`. A CNOT's target may instead wait on the equator of the Bloch sphere, where it
    dephases but saves two pulses. It does so between two CZs. It also does so before its first
    gate, if the wait is short and that is cheaper, and is then listed in `turned`.

    Returns:
        The cost, whose `at()` is the negative log fidelity of the tree on its own.
    """
    neg_log_fidelity = device.readout[tree.root] + 2 * sum(
        device.working_pulse[q] for q in tree.support
    )
    # A relay has no clock until its first gate, as it holds nothing of the parity before that.
    clock = dict.fromkeys(tree.support, 0.0)
    untouched_qubits = set(() if device.gate_twirling else tree.support)
    qubits_on_equator = set()
    turned_qubits = []
    for control, target in tree.gates:
        link = device.link(control, target)
        start = max(clock.get(control, 0.0), clock.get(target, 0.0))
        wait = start - clock.get(target, start)
        wait_cost = device.decay[target] * wait
        equator_wait_cost = device.dephasing[target] * wait - 2 * device.pulse[target]
        if target in qubits_on_equator and link.gate == "cz":
            wait_cost = equator_wait_cost  # The Hadamards between two CZs cancel.
        elif target in untouched_qubits and link.turns_target and wait <= _LONGEST_TURNED_WAIT:
            equator_wait_cost += device.dephasing[target] * device.pulse_time[target,]
            if equator_wait_cost < wait_cost and device.pulse_time[target,]:
                wait_cost = equator_wait_cost
                turned_qubits.append(target)
        control_wait = start - clock.get(control, start)
        neg_log_fidelity += link.neg_log_fidelity + wait_cost + device.decay[control] * control_wait
        clock[control] = clock[target] = start + link.duration
        untouched_qubits.difference_update((control, target))
        qubits_on_equator.discard(control)
        if link.gate == "cz":
            qubits_on_equator.add(target)
    decay = device.decay[tree.root]
    duration = clock[tree.root]
    # `at` adds the root's decay from time 0, so the part that is counted already comes off here.
    return ParityNegLogFidelity(
        neg_log_fidelity=neg_log_fidelity - decay * duration,
        decay=decay,
        duration=duration,
        turned=tuple(turned_qubits),
    )


def combine(costs: Iterable[ParityNegLogFidelity]) -> ParityNegLogFidelity:
    """The cost of trees that run side by side and are measured together."""
    neg_log_fidelities, decays, durations, _ = zip(*costs, strict=True)
    return ParityNegLogFidelity(
        neg_log_fidelity=sum(neg_log_fidelities), decay=sum(decays), duration=max(durations)
    )


def forest_neg_log_fidelity(forest: Forest, device: Device) -> ParityNegLogFidelity:
    """The cost of reading the parity of the forest's whole support."""
    return combine(tree_neg_log_fidelity(tree, device) for tree in forest.trees)
