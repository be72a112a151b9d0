"""Turns a plan into circuits and their parameter sets, and undoes the twirl in their bits.

Each circuit prepares a state, applies a layer of one-qubit gates for the basis and a Pauli twirl,
and ends in a tail: Clifford gates and the measurements. Its template is that circuit with the
layer's angles as parameters. A binding is one row of the user's parameter values, and an instance
is one draw of the twirl's Paulis. A parameter set is one instance at one binding. A balanced design
is a list of instances in which each gate sees every Pauli equally often, and a repeat is one
independent draw of instances. Under a twirl of the gates, a dressing is the one-qubit gate that
carries the twirl before a layer of two-qubit gates.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from ..common.arrays import Bytes, Floats, Indices, pack_bits
from ..common.grouping import grouped
from ..compression.readout_twirl import Paulis, balanced_design, outcome_flips, repeat_design
from ..compression.tail import Tail
from ..gate_noise.euler_angles import from_angles, snapped, to_angles
from ..gate_noise.gate_twirl import GateTwirl, TwirlDraws
from ..gate_noise.noise_scaling import InsertedPaulis
from ..planning.auxiliary import PlainContents, TwirledContents
from ..planning.device import Device
from ..planning.run_plan import RunPlan
from ..planning.sharing.twirl_choice import TwirlShape
from ..transpiler.native import turned_qubits
from .templates import CircuitTemplate, TemplateBuilder, layer_angles, layer_rows


@dataclass(frozen=True, eq=False, kw_only=True)
class TwirledCircuit:
    """One circuit with all its parameter sets: one for each twirl instance at each binding.

    Attributes:
        template: The circuit, and the place of the layer's angles among its parameters.
        tail: The gates and the measurements that the circuit ends in.
        bases: The basis of each of the tail's qubits, from `layer_rows`.
        values: The user's parameter values, a row for each binding.
        paulis: Shape (parameter sets, the tail's qubits): the twirl's Paulis, binding by binding.
        twirl: How the instances of one binding are arranged.
    """

    template: CircuitTemplate
    tail: Tail
    bases: tuple[int, ...]
    values: Floats
    paulis: Paulis
    twirl: TwirlShape

    @property
    def circuit(self) -> QuantumCircuit:
        """The parameterized circuit that is sent."""
        return self.template.circuit

    @property
    def family(self) -> Tail:
        """The key that groups circuits into jobs, so that data runs close to its calibration."""
        return self.tail

    @property
    def random(self) -> bool:
        """Whether the twirl is random and not balanced, so that its repeats should differ."""
        return self.twirl.kind == "random"

    @property
    def parameter_sets(self) -> int:
        """The number of parameter sets."""
        return len(self.paulis)

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The values of parameter sets `start` to `stop`: shape (parameter sets, parameters)."""
        angles = layer_angles(self.bases, self.paulis[start:stop])
        if not self.values.shape[1]:
            return angles
        values = self.values[np.arange(start, start + len(angles)) // self.twirl.instances]
        offset = self.template.offset
        return np.hstack([values[:, :offset], angles, values[:, offset:]])

    def flips(self) -> Bytes:
        """For each parameter set, the measured bits that its twirl has flipped, packed."""
        return pack_bits(outcome_flips(self.tail, self.paulis))

    def untwirl(self, bits: Bytes) -> Bytes:
        """Undo the twirl's flips in packed bits of shape (parameter sets, shots, bytes).

        The result has the shape (bindings, repeats, instances in a repeat, shots, bytes).
        """
        shape = len(self.values), self.twirl.repeats, self.twirl.size, *bits.shape[1:]
        return (bits ^ self.flips()[:, None]).reshape(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class GateTwirledCircuit(TwirledCircuit):
    """A twirled circuit in which the state's gates are twirled too, afresh in each parameter set.

    Attributes:
        angles: Shape (parameter sets, parameters): all the parameter values.
        dressings: Under PEA and PEC, the index of the first parameter of each qubit's next dressing
            after each layer, from `GateTwirl.next_dressings`.
        insertions: The meaning of the Paulis that PEA or PEC has inserted, once it has.
    """

    angles: NDArray[Any]
    dressings: Indices | None = None
    insertions: InsertedPaulis | None = None

    @property
    def random(self) -> bool:
        """Whether its repeats are expected to differ, which under a gate twirl they always are."""
        return True

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The values of parameter sets `start` to `stop`: shape (parameter sets, parameters)."""
        return snapped(self.angles[start:stop])


@dataclass(frozen=True, eq=False)
class PlainCircuit:
    """A circuit that is sent as it is, with no twirl. Its parameter sets are all alike.

    Attributes:
        template: The circuit. Its one parameter is always 0, and exists only so that the circuit
            can have several parameter sets.
        family: The circuit's qubits, as the key that groups circuits into jobs.
        parameter_sets: The number of parameter sets.
        random: Whether repeats are expected to differ, as for a `TwirledCircuit`.
    """

    template: CircuitTemplate
    family: tuple[int, ...]
    parameter_sets: int
    random: bool = False

    @property
    def circuit(self) -> QuantumCircuit:
        """The circuit that is sent."""
        return self.template.circuit

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The values of parameter sets `start` to `stop`, as one column of zeros."""
        return np.zeros((self.parameter_sets, 1))[start:stop]

    def untwirl(self, bits: Bytes) -> Bytes:
        """The bits in the shape that a twirled circuit's have. There is no twirl to undo."""
        return bits[None, None]


RunCircuit = TwirledCircuit | PlainCircuit


def build_circuits(
    plan: RunPlan, builder: TemplateBuilder, rng: np.random.Generator
) -> list[RunCircuit]:
    """Build each circuit of the plan, and draw a fresh twirl for its parameter sets.

    Args:
        plan: Says what each circuit holds, and the kind and size of its twirl.
        builder: Builds the templates for the device.
        rng: Draws the twirls.

    Returns:
        One circuit for each entry of `plan.circuits`, in the same order.
    """
    device = builder.device
    twirler = _Twirler(builder.device, rng)
    contents = [role.contents(device) for role, _ in plan.circuits]
    template_keys = [
        (content.state, content.tail)
        for content in contents
        if isinstance(content, TwirledContents)
    ]
    templates = builder.build(template_keys)
    turned_qubits_of = cache(partial(turned_qubits, device=device))
    circuits: list[RunCircuit] = []
    for content, (_, twirl) in zip(contents, plan.circuits, strict=True):
        if isinstance(content, PlainContents):
            template = CircuitTemplate(content.circuit, offset=0)
            circuits.append(
                PlainCircuit(template, family=content.qubits, parameter_sets=twirl.instances)
            )
            continue
        twirled_circuit = TwirledCircuit(
            template=templates[content.state, content.tail],
            tail=content.tail,
            bases=layer_rows(content.tail, content.bases, turned_qubits_of(content.tail)),
            values=content.values,
            paulis=twirler.draw(content.tail, twirl, len(content.values)),
            twirl=twirl,
        )
        circuits.append(twirled_circuit)
    return _with_gates_twirled(circuits, contents, plan, rng)


def _with_gates_twirled(
    circuits: list[RunCircuit], contents: list[Any], plan: RunPlan, rng: np.random.Generator
) -> list[RunCircuit]:
    """Replace each circuit whose state has a twirl of its gates by a `GateTwirledCircuit`.

    Circuits with the same gate twirl and bindings get their instances from one draw, which is far
    quicker than a draw for each.

    Args:
        circuits: The plan's circuits, with only their tails twirled. The list is not changed.
        contents: The `TwirledContents` or `PlainContents` of each circuit.
        plan: Says which circuits will have Paulis inserted by PEA or PEC.
        rng: Draws the twirls.
    """
    places_with_state = [i for i, content in enumerate(contents) if getattr(content, "state", None)]
    new_circuits: list[Any] = list(circuits)
    by_source = grouped(
        places_with_state, lambda i: (contents[i].state.twirl, id(contents[i].values))
    )
    for (twirl, _), places in by_source.items():
        if twirl is None:
            continue
        ends = np.cumsum([new_circuits[place].twirl.instances for place in places])
        draws = twirl.draw(contents[places[0]].values, int(ends[-1]), rng)
        for place, angles in zip(places, np.split(draws.angles, ends[:-1], axis=1), strict=True):
            gets_insertions = (
                place in plan.data and plan.data[place].planned.task.scaler_data is not None
            )
            new_circuits[place] = _joined(
                new_circuits[place], twirl, draws._replace(angles=angles), gets_insertions
            )
    return new_circuits


def _joined(
    circuit: TwirledCircuit, twirl: GateTwirl, draws: TwirlDraws, gets_insertions: bool
) -> GateTwirledCircuit:
    """Combine the twirl of a circuit's gates with the basis and the twirl of its tail.

    The gate twirl's template leaves out the last one-qubit gate on each qubit. That gate is
    multiplied into the layer before the tail, so that it adds no pulses which the calibration
    lacks.

    Args:
        circuit: The circuit, with only its tail twirled.
        twirl: The twirl of its state's gates.
        draws: One instance of that twirl for each of the circuit's parameter sets.
        gets_insertions: Whether PEA or PEC will insert Paulis, and so must know where the dressings
            are.
    """
    qubits = circuit.tail.qubits
    num_sets = len(circuit.paulis)
    offset = circuit.template.offset
    # Both `layer` and `endings` are unitaries, of shape (parameter sets, qubits, 2, 2).
    layer = from_angles(
        layer_angles(circuit.bases, circuit.paulis).reshape(num_sets, len(qubits), 3)
    )
    endings = np.stack(
        [twirl.ending(draws, qubit).reshape(num_sets, 2, 2) for qubit in qubits], axis=1
    )
    tail_angles = to_angles(layer @ endings).reshape(num_sets, -1)
    state_angles = draws.angles.reshape(num_sets, -1)[:, : twirl.template.num_parameters]
    angles = np.hstack([state_angles, tail_angles], dtype=np.float32, casting="same_kind")
    first_tail_angle = {qubit: offset + 3 * place for place, qubit in enumerate(qubits)}
    dressings = twirl.next_dressings(first_tail_angle) if gets_insertions else None
    return GateTwirledCircuit(**vars(circuit), angles=angles, dressings=dressings)


def trial_circuit(contents: TwirledContents, builder: TemplateBuilder) -> TwirledCircuit:
    """Build one circuit with no twirl of any kind, and one parameter set for each binding."""
    tail, bases, state, values = contents
    state = state and replace(state, twirl=None)
    return TwirledCircuit(
        template=builder.build([(state, tail)])[state, tail],
        tail=tail,
        bases=layer_rows(tail, bases, turned_qubits(tail, builder.device)),
        values=values,
        paulis=np.zeros((len(values), len(tail.qubits)), np.uint8),
        twirl=TwirlShape("none", repeats=1, size=1),
    )


def untwirled_circuit(contents: TwirledContents, device: Device) -> QuantumCircuit:
    """Build one circuit with no twirl, its bases bound and the user's parameters left free."""
    trial = trial_circuit(contents, TemplateBuilder(device))
    circuit, offset = trial.template
    [angles] = layer_angles(trial.bases, trial.paulis[:1])
    layer = list(circuit.parameters)[offset : offset + len(angles)]
    return circuit.assign_parameters(dict(zip(layer, angles, strict=True)))


class _Twirler:
    """Draws twirls. Circuits with the same tail share a balanced design."""

    def __init__(self, device: Device, rng: np.random.Generator) -> None:
        self._neighbours = device.neighbours
        self._rng = rng
        self._designs: dict[tuple[Tail, int], Paulis] = {}

    def draw(self, tail: Tail, twirl: TwirlShape, bindings: int) -> Paulis:
        """Draw the Pauli that twirls each of the tail's qubits in each parameter set.

        A balanced design is made once for each tail and size, and is randomised for each repeat.

        Args:
            tail: The gates to twirl.
            twirl: The kind of twirl, and the number of its instances for one binding.
            bindings: The number of bindings.

        Returns:
            Shape (bindings * twirl.instances, the tail's qubits), with 0 to 3 for I, X, Z and Y.
        """
        count = bindings * twirl.repeats
        width = len(tail.qubits)
        if twirl.kind == "none":
            return np.zeros((count * twirl.size, width), dtype=np.uint8)
        if twirl.kind != "balanced":
            return repeat_design(np.zeros((twirl.size, width), np.uint8), count, self._rng)
        # A repeat may hold several designs, whose size is the largest power of two that divides it.
        size = twirl.size & -twirl.size
        if (tail, size) not in self._designs:
            self._designs[tail, size] = balanced_design(
                tail, size, lambda qubit: self._neighbours.get(qubit, ()), self._rng
            )
        return repeat_design(self._designs[tail, size], count * twirl.size // size, self._rng)
