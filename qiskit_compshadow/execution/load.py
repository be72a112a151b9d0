"""The time and the control instructions that a circuit takes once it has been rewritten.

Circuits are rewritten after they are priced, and IBM's limits apply to the outcome. Gate
twirling sorts the two-qubit gates into layers, and puts a general rotation on every qubit before
each. Decoupling schedules the circuit, and fills each wait that is long enough with pulses. Both
are followed here in one pass over the gates, and where in doubt the count errs upwards.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit.circuit import Delay, ForLoopOp, ParameterExpression, QuantumCircuit

from ..common.arrays import Floats
from ..common.circuits import by_parameter, delay_seconds, evaluate
from .broadcasts import count_broadcasts
from .runner import DeviceTiming

# The control instructions that IBM counts for each operation.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "measure": 10, "reset": 17, "two-qubit": 5, "barrier": 0}
_PULSE = 2
_ROTATION = 3 + 2 * _PULSE

_SEQUENCES = {"XX": (2, 7), "XpXm": (2, 9), "XY4": (4, 19)}
"""The pulses in each decoupling sequence, and its instructions with every rz and delay."""


@dataclass(frozen=True)
class CircuitLoad:
    """What one parameter set of a circuit asks of the device. Loads in sequence add up.

    Attributes:
        instructions: On the busiest qubit.
        seconds: The length of one shot.
        gates: The number of each kind, before any rewriting.
        broadcasts: Of measured bits to the control logic, counted in those of one bit.
    """

    instructions: int = 0
    seconds: float = 0.0
    gates: Counter[str] = field(default_factory=Counter)
    broadcasts: float = 0.0

    def __add__(self, other: CircuitLoad) -> CircuitLoad:
        return CircuitLoad(
            self.instructions + other.instructions,
            self.seconds + other.seconds,
            self.gates + other.gates,
            self.broadcasts + other.broadcasts,
        )


class _Step(NamedTuple):
    kind: str
    qubits: tuple[int, ...]
    seconds: float


def circuit_load(
    circuit: QuantumCircuit, timing: DeviceTiming | None, bindings: Callable[[], Floats]
) -> CircuitLoad:
    """The load of `circuit`. A swept delay counts at its longest among `bindings()`."""
    if timing is None:  # Only IBM limits or charges for it.
        return CircuitLoad()

    def longest(delay: Delay) -> float:
        if isinstance(duration := delay.duration, ParameterExpression):
            if not duration.parameters <= set(circuit.parameters):  # It is a loop's.
                return 0.0
            length = evaluate(duration, by_parameter(circuit, bindings())).max(initial=0)
            delay = Delay(round(length) if delay.unit == "dt" else float(length), delay.unit)
        return delay_seconds(delay, timing.target.dt) or 0.0

    steps = list(_steps(circuit, range(circuit.num_qubits), timing, longest))
    counts: Counter[int] = Counter()
    for kind, qubits, _ in steps:
        for qubit in qubits:
            counts[qubit] += _INSTRUCTIONS.get(kind, _PULSE)
    follow = _twirled if timing.twirled else _scheduled
    instructions, seconds = follow(steps, counts, timing)
    gates = Counter(step.kind for step in steps)
    return CircuitLoad(instructions, seconds, gates, count_broadcasts(circuit))


def _steps(
    circuit: QuantumCircuit,
    places: Sequence[int],
    timing: DeviceTiming,
    longest: Callable[[Delay], float],
) -> Iterator[_Step]:
    """Every branch of control flow counts, and the body of a `for` loop as often as it runs."""
    index = dict(zip(circuit.qubits, places, strict=True))
    target = timing.target
    known: dict[tuple[str, tuple[int, ...]], _Step] = {}
    for instruction in circuit.data:
        name = instruction.name
        qubits = tuple(map(index.__getitem__, instruction.qubits))
        if (name, qubits) in known:
            yield known[name, qubits]
        elif instruction.is_control_flow():
            operation = instruction.operation
            repeats = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
            for block in operation.blocks:
                yield from [*_steps(block, qubits, timing, longest)] * repeats
        elif name == "delay":
            yield _Step(name, qubits, longest(instruction.operation))
        elif qubits:
            two = len(qubits) == 2 and name != "barrier"
            entry = target[name].get(qubits) if name in target else None
            seconds = getattr(entry, "duration", None) or 0.0
            kind = "two-qubit" if two else name.partition("_")[0]
            yield known.setdefault((name, qubits), _Step(kind, qubits, seconds))


def _pulse_seconds(timing: DeviceTiming, name: str) -> list[float]:
    entries = timing.target[name].values() if name in timing.target else ()
    return [getattr(entry, "duration", None) or 0.0 for entry in entries] or [0.0]


def _scheduled(
    steps: Sequence[_Step], counts: Counter[int], timing: DeviceTiming
) -> tuple[int, float]:
    """The instructions and the length, with any decoupling sequences in the waits."""
    clock: defaultdict[int, float] = defaultdict(float)
    waits: defaultdict[int, list[float]] = defaultdict(list)
    free: defaultdict[int, float] = defaultdict(float)  # When a qubit's last gate ended.
    for kind, qubits, seconds in reversed(steps) if timing.late else steps:
        start = max(map(clock.__getitem__, qubits))
        for qubit in qubits:
            clock[qubit] = start + seconds
            if timing.decoupling and kind != "delay":
                waits[qubit].append(start - free[qubit])
                free[qubit] = start + seconds
    length = max(clock.values(), default=0.0)
    if not timing.decoupling:
        return max(counts.values(), default=0), length
    pulses, sequence = _SEQUENCES[timing.decoupling]
    least = pulses * min(_pulse_seconds(timing, "x"))
    # One more sequence is for the wait at the end, and one for where this joins another circuit.
    busiest = 0
    for qubit, gaps in waits.items():
        added = sum(sequence if gap > least else gap > 1e-12 for gap in gaps)  # Or a delay.
        busiest = max(busiest, counts[qubit] + added)
    idle = sequence * sum(step.kind == "barrier" for step in steps)
    return max(busiest, idle) + 2 * sequence, length


def _twirled(
    steps: Sequence[_Step], counts: Counter[int], timing: DeviceTiming
) -> tuple[int, float]:
    """The instructions and the length, where each layer waits for its slowest qubit."""
    layer: defaultdict[int, int] = defaultdict(int)
    busy: defaultdict[int, float] = defaultdict(float)
    lengths: defaultdict[int, float] = defaultdict(float)
    for kind, qubits, seconds in steps:
        current = max(map(layer.__getitem__, qubits))
        if kind == "barrier":
            layer.update(dict.fromkeys(qubits, current))
            continue
        end = max(map(busy.__getitem__, qubits)) + seconds
        lengths[current] = max(lengths[current], end)
        closes = kind in ("two-qubit", "measure", "reset")
        for qubit in qubits:
            layer[qubit] = current + closes
            busy[qubit] = 0.0 if closes else end
    each = _ROTATION + (_SEQUENCES[timing.decoupling][1] + 2 if timing.decoupling else 0)
    delays = max(Counter(s.qubits for s in steps if s.kind == "delay").values(), default=0)
    rotations = 2 * max(_pulse_seconds(timing, "sx")) * len(lengths)
    instructions = max(counts.values(), default=0) + each * (len(lengths) + delays + 1)
    return instructions, sum(lengths.values()) + rotations
