"""Writes a tail in a device's own gates, with its own timing.

A tail is the Clifford gates just before a circuit's measurements, and its roots are the measured
qubits. A forest is a tail of CNOT trees, each of which gathers a parity on its root. Any other tail
measures blocks of qubits in entangled bases. The twirl layer is the one-qubit gates before the
tail. A qubit is turned if that layer already holds the Hadamard which its first two-qubit gate
needs. A tick is one `dt` of the device.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from functools import cache

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.synthesis import OneQubitEulerDecomposer

from ..common.circuits import translated
from ..compression.forest import Forest
from ..compression.tail import Tail
from ..planning.attenuation import tree_neg_log_fidelity
from ..planning.device import Device

PlacedGate = tuple[Instruction, tuple[int, ...]]
_Names = tuple[str, ...]

_GATES = get_standard_gate_name_mapping()

# The one-qubit gates that make a CNOT of each native gate, by the gate's name and whether it takes
# the control first: those before it on the control and on the target, then those after it on each.
_DRESSING: dict[tuple[str, bool], tuple[tuple[_Names, _Names], tuple[_Names, _Names]]] = {
    ("cx", True): (((), ()), ((), ())),
    ("cx", False): ((("h",), ("h",)), (("h",), ("h",))),
    ("cz", True): (((), ("h",)), ((), ("h",))),
    ("cz", False): (((), ("h",)), ((), ("h",))),
    ("ecr", True): ((("sdg",), ("sxdg",)), (("x",), ())),
    ("ecr", False): ((("h", "sxdg"), ("h", "sdg")), (("h",), ("x", "h"))),
}


@cache
def _pulses(names: _Names) -> tuple[Instruction, ...]:
    """The product of the named one-qubit Clifford gates, first to last, in rz, sx and x."""
    matrix = np.eye(2)
    for name in names:
        matrix = _GATES[name].to_matrix() @ matrix
    gates = [step.operation for step in OneQubitEulerDecomposer("ZSXX")(matrix).data]
    # Stabilizer simulation needs exact multiples of pi/2.
    return tuple(
        type(gate)(round(gate.params[0] / (np.pi / 2)) * np.pi / 2) if gate.params else gate
        for gate in gates
    )


def is_ready(device: Device) -> bool:
    """Whether `compression_gates` gives gates that the device runs with no translation."""
    names = device.target.operation_names
    return {"rz", "sx", "x"} <= set(names) and any(gate in names for gate, _ in _DRESSING)


def can_pad(device: Device) -> bool:
    """Whether waits can be written as delays."""
    return bool(device.target.dt) and "delay" in device.target and is_ready(device)


def turned_qubits(tail: Tail, device: Device) -> frozenset[int]:
    """The qubits whose twirl layer already holds the Hadamard that their first gate needs."""
    if not (can_pad(device) and isinstance(tail, Forest)):
        return frozenset()
    compressed = (tree for tree in tail.trees if tree.gates)
    return frozenset(
        qubit for tree in compressed for qubit in tree_neg_log_fidelity(tree, device).turned
    )


def pulse_delay(device: Device, qubit: int) -> Delay:
    """A wait as long as one pulse on `qubit`."""
    return _delay(round(device.pulse_time[qubit,] / device.target.dt))


class _Timeline:
    """Collects gates, and fills each gap with a delay if the device's timing is known."""

    def __init__(self, device: Device, pad: bool) -> None:
        target = self._target = device.target
        self._pad = pad and can_pad(device)
        self._grid = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        self.clock: defaultdict[int, int] = defaultdict(int)
        self.steps: list[PlacedGate] = []

    def ticks(self, gate: Instruction, qubits: tuple[int, ...]) -> int:
        """The duration of a gate, or 0 if it is an rz or no delays are being added."""
        if not self._pad or gate.name == "rz":
            return 0
        duration = getattr(self._target[gate.name].get(qubits), "duration", None)
        return round((duration or 0) / self._target.dt)

    def add(self, gate: Instruction, qubits: tuple[int, ...]) -> None:
        """Append a gate, and move its qubits' clocks on by its duration."""
        self.steps.append((gate, qubits))
        if ticks := self.ticks(gate, qubits):
            for qubit in qubits:
                self.clock[qubit] += ticks

    def wait(self, qubit: int, until: int) -> None:
        """Move a qubit's clock to `until`, and fill the gap with a delay if one fits."""
        gap = (until - self.clock[qubit]) // self._grid * self._grid
        if gap >= max(self._target.min_length, 1):
            self.steps.append((_delay(gap), (qubit,)))
        self.clock[qubit] = until


@cache
def _delay(ticks: int) -> Delay:
    return Delay(ticks, "dt")


def compression_gates(
    tail: Tail, device: Device, pad: bool, turned: Collection[int] = ()
) -> list[PlacedGate]:
    """List native gates that give the roots the outcomes that `tail` would.

    Each CNOT becomes its coupler's native gate, with one-qubit gates before and after. One-qubit
    gates that meet are merged, and those that cannot reach a root are left out.

    Args:
        tail: The gates and the measured qubits.
        device: Gives the native gate of each coupler.
        pad: Add delays that pin every gate to its earliest time, whatever scheduler runs later. A
            parity decays on every qubit that still holds part of it, so early is best.
        turned: Qubits that have already had a Hadamard.

    Returns:
        Each gate or delay with its physical qubits, in order, without the measurements.
    """
    timeline = _Timeline(device, pad)
    # The one-qubit gates that are due on each qubit, and not yet written.
    pending_gates: defaultdict[int, _Names] = defaultdict(tuple)
    turned = set(turned)
    for gate, pair in tail.gates:
        if gate != "cx":
            pending_gates[pair[0]] += (gate,)
            continue
        link = device.link(*pair)
        name = link.gate
        forward = link.forward
        if (name, forward) not in _DRESSING:
            name = "cx"  # It is translated later, and in the direction of the device's own gate.
        gates_before, gates_after = _DRESSING[name, forward]
        # For each of the two qubits, the pulses to put just before the native gate, and their
        # ticks.
        late_pulses = {}
        for qubit, names in zip(pair, gates_before, strict=True):
            pulses = _pulses(pending_gates[qubit] + names)
            if qubit in turned:
                # Cancel the Hadamard that the qubit has had. A phase gate cannot change a parity,
                # so one is added if that makes the sequence shorter.
                turned.remove(qubit)
                pulses = min(_pulses(("h", *names)), _pulses(("h", "s", *names)), key=len)
            # A parity should wait in the Z basis, where only T1 acts. So pulses that return it
            # there come before the wait, and any others after the wait.
            if "h" in pending_gates[qubit]:
                for pulse in pulses:
                    timeline.add(pulse, (qubit,))
                pulses = ()
            late_pulses[qubit] = pulses, sum(timeline.ticks(pulse, (qubit,)) for pulse in pulses)
        start = max(timeline.clock[qubit] + ticks for qubit, (_, ticks) in late_pulses.items())
        for qubit, (pulses, ticks) in late_pulses.items():
            timeline.wait(qubit, start - ticks)
            for pulse in pulses:
                timeline.add(pulse, (qubit,))
        timeline.add(_GATES[name], pair if forward else pair[::-1])
        pending_gates.update(zip(pair, gates_after, strict=True))
    if tail.gates:
        for root in tail.roots:
            for pulse in _pulses(pending_gates[root]):
                timeline.add(pulse, (root,))
        end = max(timeline.clock.values(), default=0)
        for qubit in tail.qubits:
            timeline.wait(qubit, end)
    return timeline.steps


def mirror_circuit(tail: Tail, device: Device) -> QuantumCircuit:
    """The inverse of a tail that has entangled blocks, in the device's gates.

    From |0...0>, it prepares the state that the tail measures as all zeros, for a calibration.
    """
    circuit = QuantumCircuit(tail.qubits[-1] + 1)
    wires = circuit.qubits
    for gate, qubits in compression_gates(tail.inverse(), device, pad=True):
        circuit._append(CircuitInstruction(gate, [wires[qubit] for qubit in qubits]))
    return circuit if is_ready(device) else translated(circuit, device.target)
