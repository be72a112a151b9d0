"""One description of a device's noise, and where in a circuit each error acts.

A readout that is not a qubit's last also changes the qubit: it may decay, or be excited. That
happens at a random time, so half of it shows in the same reading, and counts towards the reported
readout error. The other half shows only in later readings. A reading is the outcome of one
measurement, and a qubit is called disturbed where this change is modelled.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import Target
from qiskit_aer.noise import QuantumError, pauli_error, reset_error

from ...common.arrays import Floats
from ...common.circuits import delay_seconds, final_measurements
from ...common.hashing import digest
from .preparation_model import Probabilities, check_probability, split_errors
from .readout_model import Matrix, Readout, flip_matrix
from .resets import final_ones

IDEAL = "ideal"
"""A gate with this label has no error and takes no time."""


class Idle(NamedTuple):
    """A wait of one qubit."""

    qubit: int
    seconds: float

    @property
    def qubits(self) -> tuple[int]:
        """The one qubit that it acts on."""
        return (self.qubit,)


class Flip(NamedTuple):
    """A chance that a qubit's 0 becomes 1, and that its 1 becomes 0. It has no phase to lose."""

    qubit: int
    up: float
    down: float

    @property
    def qubits(self) -> tuple[int]:
        """The one qubit that it acts on."""
        return (self.qubit,)


class Crosstalk(NamedTuple):
    """An error that a gate causes on qubits that are not all its own."""

    qubits: tuple[int, ...]
    error: QuantumError


class PlacedInstruction(NamedTuple):
    """An instruction, with the indices of its qubits."""

    instruction: CircuitInstruction
    qubits: tuple[int, ...]


Event = PlacedInstruction | Idle | Flip | Crosstalk


class DeviceNoise(ABC):
    """The errors of a device, built as they are needed and then kept.

    Attributes:
        target: Its gates and their durations.
        readout: Its measurement errors.
        schedules: Whether a qubit idles whenever it waits for others, or only during a delay.
        preparation: Each qubit's chance of starting in |1>.
        readout_excitation: The chance that a readout leaves a 0 as a 1.
        reset_memory: What ending a shot in |1> adds to the chance of starting the next in |1>.
        preparation_label: A digest of the preparation errors, `readout_excitation` and
            `reset_memory`, or None if they are all zero.
        label: A digest of any other settings that differ from the device's usual ones.
        coherent: Whether any of its errors is a rotation.
    """

    label: str | None = None
    coherent = False

    def __init__(
        self,
        target: Target,
        readout: Readout,
        schedules: bool,
        *,
        preparation_share: float = 0.0,
        preparation_probabilities: Probabilities | None = None,
        readout_excitation: float = 0.0,
        reset_memory: float = 0.0,
    ) -> None:
        """Check the settings, and take any share of preparation errors out of the readout.

        Args:
            target: The device's gates and their durations.
            readout: The readout errors, as the device reports them.
            schedules: Whether a qubit idles whenever it waits for others, or only during a delay.
            preparation_share: The share of each reported readout error that is really a start in
                |1>.
            preparation_probabilities: The chances of a start in |1>, in place of a share.
            readout_excitation: The chance that a readout leaves a 0 as a 1.
            reset_memory: What ending a shot in |1> adds to the chance of starting the next in |1>.

        Raises:
            ValueError: If a setting is out of range, or conflicts with another.
        """
        self.target = target
        self.schedules = schedules
        self.preparation, self.readout = split_errors(
            readout, preparation_share, preparation_probabilities
        )
        self.readout_excitation = check_probability("readout_excitation", readout_excitation, 0.5)
        settings = [self.preparation, float(preparation_share), self.readout_excitation]
        self.reset_memory = check_probability("reset_memory", reset_memory, 0.5)
        # A zero is left out of the digest, so that it matches the digests in saved files.
        settings += [self.reset_memory] if self.reset_memory else []
        any_is_set = any(self.preparation) or self.readout_excitation or self.reset_memory
        self.preparation_label = digest(settings) if any_is_set else None
        self._errors: dict[tuple[object, ...], QuantumError | None] = {}

    @abstractmethod
    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None: ...

    @abstractmethod
    def _idle_error(self, qubit: int, seconds: float) -> QuantumError | None: ...

    def gate_error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        """The error that follows a gate."""
        if (name, qubits) not in self._errors:
            self._errors[name, qubits] = self._gate_error(name, qubits)
        return self._errors[name, qubits]

    def crosstalk(self, name: str, qubits: tuple[int, ...]) -> list[Crosstalk]:
        """The errors that a gate causes beyond its own qubits. By default there are none."""
        return []

    @property
    def has_crosstalk(self) -> bool:
        """Whether a gate may cause errors beyond its own qubits."""
        return type(self).crosstalk is not DeviceNoise.crosstalk

    def error_of(self, event: Idle | Flip | Crosstalk) -> QuantumError | None:
        """The quantum error of a wait, a bit flip or crosstalk, or None if it has none."""
        if isinstance(event, Crosstalk):
            return event.error
        key = event if isinstance(event, Idle) else ("flip", event.up, event.down)
        if key not in self._errors:
            error = self._idle_error(*event) if isinstance(event, Idle) else _flip_error(event)
            self._errors[key] = error
        return self._errors[key]

    def after_own_shots(self, circuit: QuantumCircuit, values: Floats) -> Self:
        """This noise, with the preparation errors that a circuit's previous shot leaves behind.

        Each qubit's chance of starting in |1> grows by `reset_memory` times its chance of ending
        the circuit in |1>, averaged over parameter sets in `values`. The result is a copy, or this
        object itself if resets have no memory.
        """
        if not self.reset_memory:
            return self
        noise = copy(self)
        chances_of_one = final_ones(circuit, values)
        noise.preparation = tuple(
            chance + self.reset_memory * chances_of_one.get(qubit, 0.0)
            for qubit, chance in enumerate(self.preparation)
        )
        return noise

    def readout_seconds(self, qubit: int) -> float:
        """How long a qubit can decay while it is read."""
        return getattr(self.target["measure"].get((qubit,)), "duration", None) or 0.0

    def disturbed_qubits(self, circuit: QuantumCircuit) -> frozenset[int]:
        """The qubits of a circuit for which a readout's decay and excitation are modelled.

        These are the qubits that are measured twice with no gate in between. If the model has
        preparation errors, readout excitation or reset memory, every qubit with a mid-circuit
        measurement counts too. Other qubits get only a readout error on their bits, as in Aer.
        """
        if circuit.count_ops().get("measure", 0) == len(
            final_positions := final_measurements(circuit)
        ):
            return frozenset()
        just_read_qubits = set()
        qubits = set()
        for position, step in enumerate(circuit.data):
            if step.name == "measure":
                [qubit] = step.qubits
                if qubit in just_read_qubits or (
                    self.preparation_label and position not in final_positions
                ):
                    qubits.add(circuit.find_bit(qubit).index)
                just_read_qubits.add(qubit)
            elif step.name not in ("barrier", "delay"):
                just_read_qubits.difference_update(step.qubits)
        return frozenset(qubits)

    def readout_beside(self, disturbed: Collection[int]) -> Readout:
        """The readout errors that remain once `timeline` flips the `disturbed` qubits itself.

        The flip before a measurement and the remaining error together give the whole readout error,
        so nothing counts twice.
        """
        flips = list(self.readout.flips)
        for qubit in disturbed:
            flips[qubit] = _rest(flips[qubit], self._readout_flips(qubit)[0])
        return replace(self.readout, flips=flips)

    def _readout_flips(self, qubit: int) -> tuple[Flip, Flip]:
        """Split a qubit's decay and excitation during a readout into two flips.

        Returns:
            The flip before the measurement and the flip after it. The first has half of each
            probability, but no more than the qubit's readout error. The second makes up the rest.
        """
        properties = self.target.qubit_properties
        t1 = getattr(properties[qubit] if properties else None, "t1", None) or math.inf
        up = self.readout_excitation
        down = min(0.5, -math.expm1(-self.readout_seconds(qubit) / t1))
        matrix = self.readout.alone(qubit)
        misreads = (0.0, 0.0) if matrix is None else (matrix[1, 0], matrix[0, 1])
        early_flip = Flip(qubit, *np.minimum([up / 2, down / 2], misreads).tolist())
        late_matrix = _rest(flip_matrix(up, down), early_flip)
        return early_flip, Flip(qubit, float(late_matrix[1, 0]), float(late_matrix[0, 1]))

    def timeline(self, circuit: QuantumCircuit, disturbed: Collection[int] = ()) -> Iterator[Event]:
        """Yield a circuit's instructions in order, with the waits, flips and crosstalk among them.

        Delays and barriers are not yielded, and show only as `Idle` events. The errors of the gates
        themselves are not yielded either: `gate_error` gives them. Where the device schedules,
        gates run as early as they can, and final measurements wait for the last gate. Final
        measurements always come last.

        Args:
            circuit: A circuit on the device's qubits.
            disturbed: The qubits that a readout may flip, from `disturbed_qubits`. Their readout
                errors should then be taken from `readout_beside`.

        Raises:
            ValueError: If a delay has no fixed duration.
        """
        index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
        steps = [
            PlacedInstruction(step, tuple(map(index.__getitem__, step.qubits)))
            for step in circuit.data
        ]
        final_positions = final_measurements(circuit)
        preparation = dict(enumerate(self.preparation))
        # The time that each qubit has reached, in seconds.
        clock: defaultdict[int, float] = defaultdict(float)
        # When each qubit's last instruction ended. A qubit with none is in |0>, and cannot decay.
        idle_since: dict[int, float] = {}

        def lead_in(qubits: tuple[int, ...], until: float | None) -> Iterator[Idle | Flip]:
            """Yield what precedes an instruction: preparation errors on first use, and waits.

            The qubits' clocks move on to `until`, unless it is None.
            """
            for qubit in qubits:
                if qubit not in idle_since and (chance := preparation.get(qubit)):
                    yield Flip(qubit, chance, chance)
                clock[qubit] = clock[qubit] if until is None else until
                if (seconds := round(clock[qubit] - idle_since.get(qubit, clock[qubit]), 13)) > 0:
                    yield Idle(qubit, seconds)

        def flips(step: PlacedInstruction, late: bool) -> Iterator[Flip]:
            """Yield the flip before a disturbed qubit's measurement, or after it if `late`."""
            if step.instruction.name == "measure" and step.qubits[0] in disturbed:
                flip = self._readout_flips(step.qubits[0])[late]
                yield from [flip] if flip.up or flip.down else []

        for position, (instruction, qubits) in enumerate(steps):
            name = instruction.name
            if position in final_positions:
                continue
            start = max((clock[q] for q in qubits), default=0.0) if self.schedules else None
            if name == "delay":
                if (seconds := delay_seconds(instruction.operation, self.target.dt)) is None:
                    raise ValueError("A delay has no fixed duration; bind it before simulating.")
                clock[qubits[0]] += seconds
            elif name == "barrier":
                if start is not None:
                    clock.update(dict.fromkeys(qubits, start))
            else:
                yield from lead_in(qubits, start)
                yield from flips(steps[position], late=False)
                yield steps[position]
                yield from self.crosstalk(name, qubits) if instruction.label != IDEAL else ()
                yield from flips(steps[position], late=True)
                entry = self.target[name].get(qubits) if name in self.target else None
                duration = 0.0 if instruction.label == IDEAL else getattr(entry, "duration", 0.0)
                for qubit in qubits:
                    idle_since[qubit] = clock[qubit] = clock[qubit] + (duration or 0.0)
        end = max(clock.values(), default=0.0) if self.schedules else None
        for position in sorted(final_positions):
            yield from lead_in(steps[position].qubits, end)
            yield from flips(steps[position], late=False)
        yield from (steps[position] for position in sorted(final_positions))


def _flip_error(flip: Flip) -> QuantumError:
    if flip.up == flip.down:
        return pauli_error([("X", flip.up), ("I", 1 - flip.up)])
    return reset_error(flip.down, flip.up)


def _rest(whole: Matrix, first: Flip) -> Matrix:
    """The transition matrix that must follow the flip `first` to give `whole`, within [0, 1]."""
    return np.clip(whole @ np.linalg.inv(flip_matrix(first.up, first.down)), 0, 1)
