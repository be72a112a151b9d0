"""What a `Target` says about the cost of reading qubits.

Costs are negative log fidelities: -ln f for a step that multiplies the signal by f. The costs of
successive steps therefore add.

A qubit or gate is dead if its reported error is so large that it leaves no signal. A pulse is one
physical one-qubit gate, such as `sx`. A link is the best way to do a CNOT on one ordered pair of
coupled qubits. A tail is the Clifford gates before a circuit's measurements, and the qubits that
are measured, its roots. A forest is a tail of CNOTs that compress parities onto the roots.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.transpiler import Target
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..common.targets import DEAD_ERROR, two_qubit_gates
from ..compression.tail import Tail

DEAD = 10.0
"""The negative log fidelity of a step that leaves no signal. It is finite so that sums of it can be
compared."""

_TIE_BREAK = 1e-9
"""Added to every CNOT, so that where nothing is known, fewer gates win."""

# The one-qubit pulses that make a CNOT of each native gate: (on the control, on the target, in
# line with the gate). The key's flag says whether the gate's own order is control, target.
_PULSES = {
    ("cx", True): (0, 0, 0),
    ("cx", False): (1, 2, 2),
    ("cz", True): (0, 2, 1),
    ("cz", False): (0, 2, 1),
    ("ecr", True): (0, 1, 1),
    ("ecr", False): (1, 2, 2),
}


class NativeCnot(NamedTuple):
    """The best way to do one CNOT.

    Attributes:
        gate: The native gate.
        forward: Whether that gate takes the control first.
        neg_log_fidelity: Of the gate and the pulses around it.
        duration: In seconds.
    """

    gate: str
    forward: bool
    neg_log_fidelity: float
    duration: float

    @property
    def turns_target(self) -> bool:
        """Whether the target must first be turned onto the equator."""
        return _PULSES.get((self.gate, self.forward), (0, 0, 0))[1] > 0


def _neg_log_fidelity(error: float, factor: float) -> float:
    """The cost -ln(1 - factor * error) of a reported error, or `DEAD` if it leaves no signal.

    A reported error costs a parity d / (d - 1) times as much, for d = 2 or 4 states. So `factor` is
    2 for one qubit, and 4/3 for two.
    """
    return DEAD if error >= DEAD_ERROR else min(DEAD, -math.log1p(-factor * error))


def _known(value: Any) -> bool:
    return value is not None and math.isfinite(value) and value >= 0


class _Reported(dict[Any, float]):
    """Reported errors or times. A missing one is taken as the median of the others, or as 0."""

    def __init__(self, pairs: Iterable[tuple[Any, Any]]) -> None:
        super().__init__((key, value) for key, value in pairs if _known(value))
        self.typical = median(self.values()) if self else 0.0

    def __missing__(self, key: Any) -> float:
        return self.get(None, self.typical)

    @classmethod
    def read(cls, target: Target, name: str, field: str) -> _Reported:
        """Read `field`, "error" or "duration", of the instruction `name`, by its qubits."""
        table = target.get(name) or {}
        return cls((qubits, getattr(entry, field)) for qubits, entry in table.items() if entry)


class Device:
    """A target's working qubits and couplers, with their negative log fidelities.

    Attributes:
        target: The source of all the rest.
        gate_twirling: Whether the user's gates are twirled. The tail's layer then takes in the
            last rotation of each qubit, and so always needs both its pulses.
        readout: The negative log fidelity of measuring each qubit.
        pulse: The negative log fidelity of a one-qubit pulse on each qubit.
        working_pulse: Like `pulse`, but with a typical one for a qubit whose pulses are reported
            dead. No forest can avoid those, so they have no say in the choice of forest.
        pulse_time: The duration of a pulse, by `(qubit,)`.
        decay: The negative log fidelity per second of a parity that waits on each qubit.
        dephasing: The rate at which each qubit loses signal while it waits on the equator.
        links: For each working coupler, in both directions, by (control, target).
        all_to_all: Whether any pair can interact. `links` is then empty; use `along`.
    """

    def __init__(self, target: Target, num_qubits: int = 0, gate_twirling: bool = False) -> None:
        """Read the errors and times that `target` reports, and find its working couplers.

        Args:
            target: The device's description. A value that it lacks is taken as the median of the
                others, or as 0.
            num_qubits: The width to use if the target has none of its own.
            gate_twirling: Whether the user's gates are twirled.
        """
        self.target = target
        self.gate_twirling = gate_twirling
        self.num_qubits: int = target.num_qubits or num_qubits
        self._names = set(target.operation_names)
        self._errors: dict[str, _Reported] = {}
        one_qubit = next((name for name in ("sx", "u", "rx", "r") if name in target), "sx")
        self.readout = self._neg_log_fidelities("measure")
        self.pulse = self._neg_log_fidelities(one_qubit)
        typical = _neg_log_fidelity(self._errors[one_qubit].typical, 2)
        self.working_pulse = [typical if pulse >= DEAD else pulse for pulse in self.pulse]
        self.pulse_time = _Reported.read(target, one_qubit, "duration")
        self.decay = self._rates("t1")
        # The rate 1/T2, but at least the 1/(2 T1) that relaxation alone causes.
        self.dephasing = [
            max(t2_rate, t1_rate / 2)
            for t1_rate, t2_rate in zip(self.decay, self._rates("t2"), strict=True)
        ]
        names = [name for name in ("cx", "cz", "ecr") if name in target] or two_qubit_gates(target)
        self._gates = {
            name: (_Reported.read(target, name, "error"), _Reported.read(target, name, "duration"))
            for name in names
        }
        self._anywhere = [name for name in names if target.qargs_for_operation_name(name) is None]
        self.all_to_all = bool(self._anywhere)
        self._connect(
            (name, pair) for name in names if not self.all_to_all for pair in target[name]
        )

    def _rates(self, name: str) -> list[float]:
        """For each qubit, 1 over its time `name`, "t1" or "t2". A missing rate gets the median."""
        times = [getattr(entry, name, None) for entry in self.target.qubit_properties or ()]
        rates = _Reported((qubit, 1 / time) for qubit, time in enumerate(times) if time)
        return [rates.get(qubit, rates.typical) for qubit in range(self.num_qubits)]

    def _neg_log_fidelities(self, name: str) -> list[float]:
        """The cost of the one-qubit instruction `name` on each qubit.

        A qubit with no reported error gets the usual cost, and one on which the target does not
        offer the instruction is `DEAD`. The reported errors are also stored in `self._errors`.
        """
        errors = self._errors[name] = _Reported.read(self.target, name, "error")
        # Only reported errors are converted one by one. Each run reads these costs, and Aer's
        # stabilizer method has 10,000 qubits with no errors.
        reported_costs = {place: _neg_log_fidelity(error, 2) for place, error in errors.items()}
        usual_cost = _neg_log_fidelity(errors[None], 2)
        places = zip(range(self.num_qubits))  # The target's keys: (0,), (1,) and so on.
        listed_places = self.target.get(name, {None: None})
        if None in listed_places:  # The target does not restrict the instruction to some qubits.
            return [reported_costs.get(place, usual_cost) for place in places]
        return [
            reported_costs.get(place, usual_cost) if place in listed_places else DEAD
            for place in places
        ]

    def _connect(self, gates: Iterable[tuple[str, tuple[int, int]]]) -> None:
        """Set `links` and `neighbours` from native gates, given as (name, qubits in native order).

        Each gate offers a CNOT in both directions, and each ordered pair keeps its cheapest. A CNOT
        is left out if it is dead, or if the pulses of either qubit are.
        """
        self.links: dict[tuple[int, int], NativeCnot] = {}
        for name, (a, b) in gates:
            for pair, forward in (((a, b), True), ((b, a), False)):
                link = self._link(name, pair, forward)
                is_working = max(link.neg_log_fidelity, self.pulse[a], self.pulse[b]) < DEAD
                if is_working and (
                    pair not in self.links
                    or link.neg_log_fidelity < self.links[pair].neg_log_fidelity
                ):
                    self.links[pair] = link
        self.neighbours: defaultdict[int, list[int]] = defaultdict(list)
        for a, b in sorted(self.links):
            self.neighbours[a].append(b)

    def _link(self, name: str, pair: tuple[int, int], forward: bool) -> NativeCnot:
        """Cost the CNOT on `pair`, (control, target), as the native gate `name` and its pulses.

        `forward` says whether the native gate takes the control first.
        """
        control, target = pair
        errors, durations = self._gates[name]
        native = pair if forward else (target, control)
        on_control, on_target, in_line = _PULSES.get((name, forward), (2, 2, 2))
        pulses = on_control * self.pulse[control] + on_target * self.pulse[target]
        duration = durations[native] + in_line * self.pulse_time[target,]
        neg_log_fidelity = _neg_log_fidelity(errors[native], 4 / 3) + pulses + _TIE_BREAK
        return NativeCnot(name, forward, neg_log_fidelity, duration)

    def link(self, control: int, target: int) -> NativeCnot:
        """The best way to do a CNOT from `control` to `target`.

        Raises:
            ValueError: If the two qubits share no working coupler.
        """
        if self.all_to_all:
            return self._link(self._anywhere[0], (control, target), True)
        if (control, target) not in self.links:
            raise ValueError(
                f"Qubits {control} and {target} share no working coupler; use a forest that "
                "follows the coupling map."
            )
        return self.links[control, target]

    def along(self, line: Sequence[int]) -> Device:
        """A copy of this all-to-all device, with links only between successive qubits of `line`."""
        device = _without_routes(self)
        device.all_to_all = False
        device._connect((self._anywhere[0], pair) for pair in pairwise(line))
        return device

    def without(self, qubits: Iterable[int]) -> Device:
        """A copy of the device in which these qubits have a dead readout and no links."""
        device = _without_routes(self)
        banned_qubits = set(qubits)
        device.readout = [
            DEAD if q in banned_qubits else self.readout[q] for q in range(self.num_qubits)
        ]
        device._connect(
            (link.gate, pair)
            for pair, link in self.links.items()
            if link.forward and banned_qubits.isdisjoint(pair)
        )
        return device

    def matches(self, other: Device) -> bool:
        """Whether plans and circuits made for `other` hold for this device too."""
        fields = "readout", "pulse", "pulse_time", "decay", "dephasing", "links", "_gates", "_names"
        return all(getattr(self, field) == getattr(other, field) for field in fields)

    def dead_qubits(self, tail: Tail) -> set[int]:
        """The qubits of `tail` whose pulses, or whose readout if it is used, leave no signal."""
        dead = {qubit for qubit in tail.qubits if self.pulse[qubit] >= DEAD}
        return dead.union(root for root in tail.roots if self.readout[root] >= DEAD)

    def reported_errors(self, tail: Tail) -> list[Any]:
        """The errors and gate times that the target reports for what `tail` uses."""
        readout = self._errors["measure"]
        reported: list[Any] = [readout.get((root,)) for root in tail.roots]
        for pair in tail.cnots:
            link = self.link(*pair)
            native = pair if link.forward else pair[::-1]
            reported.append([link.gate, *(table.get(native) for table in self._gates[link.gate])])
        return reported

    @cached_property
    def slot(self) -> float:
        """The duration of a typical CNOT."""
        return median(link.duration for link in self.links.values()) if self.links else 0.0

    @cached_property
    def routes(self) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
        """The cheapest paths between all pairs of qubits, by Dijkstra's algorithm.

        Returns:
            Two square arrays, up to the last qubit that has a coupler. At [a, b], the first has the
            negative log fidelity of the best path from a to b, or inf. The second has the qubit
            before b on that path.
        """
        size = max(self.neighbours, default=0) + 1
        pairs = np.array(list(self.links), dtype=np.int32).reshape(-1, 2)
        neg_log_fidelities = [link.neg_log_fidelity for link in self.links.values()]
        graph = csr_array((neg_log_fidelities, pairs.T), shape=(size, size))
        return dijkstra(graph, return_predecessors=True)


def _without_routes(device: Device) -> Device:
    """A copy whose couplers can be changed."""
    other = copy(device)
    for derived in ("routes", "slot"):
        vars(other).pop(derived, None)
    return other
