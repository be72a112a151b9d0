"""Turns a plan into circuits and their parameter sets, and undoes the twirl in their bits."""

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
    """One circuit with all its parameter sets. A set is one twirl instance at one binding.

    Attributes:
        template: The circuit.
        tail: The gates that it ends in.
        bases: The basis of each of the tail's qubits, from `layer_rows`.
        values: The user's parameter values, a row for each binding.
        paulis: The twirl of each set, binding by binding.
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
        """The template's."""
        return self.template.circuit

    @property
    def family(self) -> Tail:
        """Data should run close to its calibration."""
        return self.tail

    @property
    def random(self) -> bool:
        """Whether its repeats are unbalanced, so that they are expected to differ."""
        return self.twirl.kind == "random"

    @property
    def parameter_sets(self) -> int:
        """How many there are."""
        return len(self.paulis)

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The circuit's parameter values for these sets."""
        angles = layer_angles(self.bases, self.paulis[start:stop])
        if not self.values.shape[1]:
            return angles
        values = self.values[np.arange(start, start + len(angles)) // self.twirl.instances]
        offset = self.template.offset
        return np.hstack([values[:, :offset], angles, values[:, offset:]])

    def flips(self) -> Bytes:
        """For each set, the measured bits that its twirl has flipped, packed."""
        return pack_bits(outcome_flips(self.tail, self.paulis))

    def untwirl(self, bits: Bytes) -> Bytes:
        """Undo those flips, and split the axis of sets into bindings, repeats and instances."""
        shape = len(self.values), self.twirl.repeats, self.twirl.size, *bits.shape[1:]
        return (bits ^ self.flips()[:, None]).reshape(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class GateTwirledCircuit(TwirledCircuit):
    """One whose own gates are twirled too, afresh in every set.

    Attributes:
        angles: All the parameter values of each set.
        dressings: Under PEA and PEC, from `GateTwirl.next_dressings`.
        insertions: The meaning of the Paulis that those put in, once they have.
    """

    angles: NDArray[Any]
    dressings: Indices | None = None
    insertions: InsertedPaulis | None = None

    @property
    def random(self) -> bool:
        """Whether its repeats are expected to differ, which under a gate twirl they always are."""
        return True

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The circuit's parameter values for these sets."""
        return snapped(self.angles[start:stop])


@dataclass(frozen=True, eq=False)
class PlainCircuit:
    """The circuit of some `PlainContents`, whose `family` is its qubits. Its sets are all alike."""

    template: CircuitTemplate
    family: tuple[int, ...]
    parameter_sets: int
    random: bool = False

    @property
    def circuit(self) -> QuantumCircuit:
        """The template's."""
        return self.template.circuit

    def parameters(self, start: int = 0, stop: int | None = None) -> Floats:
        """The circuit's parameter values for these sets."""
        return np.zeros((self.parameter_sets, 1))[start:stop]

    def untwirl(self, bits: Bytes) -> Bytes:
        """The bits in the shape that a twirled circuit's have. There is no twirl to undo."""
        return bits[None, None]


RunCircuit = TwirledCircuit | PlainCircuit


def build_circuits(
    plan: RunPlan, builder: TemplateBuilder, rng: np.random.Generator
) -> list[RunCircuit]:
    """Each circuit of the plan, with a fresh twirl."""
    device = builder.device
    twirler = _Twirler(builder.device, rng)
    contents = [role.contents(device) for role, _ in plan.circuits]
    uses = [(held.state, held.tail) for held in contents if isinstance(held, TwirledContents)]
    templates = builder.build(uses)
    turned = cache(partial(turned_qubits, device=device))
    circuits: list[RunCircuit] = []
    for held, (_, twirl) in zip(contents, plan.circuits, strict=True):
        if isinstance(held, PlainContents):
            template = CircuitTemplate(held.circuit, 0)
            circuits.append(PlainCircuit(template, held.qubits, twirl.instances))
            continue
        twirled = TwirledCircuit(
            template=templates[held.state, held.tail],
            tail=held.tail,
            bases=layer_rows(held.tail, held.bases, turned(held.tail)),
            values=held.values,
            paulis=twirler.draw(held.tail, twirl, len(held.values)),
            twirl=twirl,
        )
        circuits.append(twirled)
    return _with_gates_twirled(circuits, contents, plan, rng)


def _with_gates_twirled(
    circuits: list[RunCircuit], contents: list[Any], plan: RunPlan, rng: np.random.Generator
) -> list[RunCircuit]:
    """Circuits with the same state and bindings are drawn for at once, which is far quicker."""
    twirled = [i for i, held in enumerate(contents) if getattr(held, "state", None)]
    changed: list[Any] = list(circuits)
    by_source = grouped(twirled, lambda i: (contents[i].state.twirl, id(contents[i].values)))
    for (twirl, _), places in by_source.items():
        if twirl is None:
            continue
        ends = np.cumsum([changed[place].twirl.instances for place in places])
        draws = twirl.draw(contents[places[0]].values, int(ends[-1]), rng)
        for place, angles in zip(places, np.split(draws.angles, ends[:-1], axis=1), strict=True):
            scaled = place in plan.data and plan.data[place].planned.task.scaler_data is not None
            changed[place] = _joined(changed[place], twirl, draws._replace(angles=angles), scaled)
    return changed


def _joined(
    circuit: TwirledCircuit, twirl: GateTwirl, draws: TwirlDraws, scaled: bool
) -> GateTwirledCircuit:
    """The tail's layer takes in the gates that the twirl's template ends without."""
    qubits = circuit.tail.qubits
    sets = len(circuit.paulis)
    offset = circuit.template.offset
    layer = from_angles(layer_angles(circuit.bases, circuit.paulis).reshape(sets, len(qubits), 3))
    endings = np.stack([twirl.ending(draws, qubit).reshape(sets, 2, 2) for qubit in qubits], axis=1)
    of_layer = to_angles(layer @ endings).reshape(sets, -1)
    of_head = draws.angles.reshape(sets, -1)[:, : twirl.template.num_parameters]
    angles = np.hstack([of_head, of_layer], dtype=np.float32, casting="same_kind")
    in_tail = {qubit: offset + 3 * place for place, qubit in enumerate(qubits)}
    dressings = twirl.next_dressings(in_tail) if scaled else None
    return GateTwirledCircuit(**vars(circuit), angles=angles, dressings=dressings)


def trial_circuit(contents: TwirledContents, builder: TemplateBuilder) -> TwirledCircuit:
    """One data circuit, with one set for each binding and the twirl that does nothing."""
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
    """One data circuit with its bases set, and the twirl that does nothing."""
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
        """Shape (parameter sets, the tail's qubits): the Pauli that twirls each qubit in each set.

        A balanced design is made once for each tail and size, and is randomised for each repeat.
        """
        count = bindings * twirl.repeats
        width = len(tail.qubits)
        if twirl.kind == "none":
            return np.zeros((count * twirl.size, width), dtype=np.uint8)
        if twirl.kind != "balanced":
            return repeat_design(np.zeros((twirl.size, width), np.uint8), count, self._rng)
        size = twirl.size & -twirl.size  # A design's is a power of two.
        if (tail, size) not in self._designs:
            self._designs[tail, size] = balanced_design(
                tail, size, lambda qubit: self._neighbours.get(qubit, ()), self._rng
            )
        return repeat_design(self._designs[tail, size], count * twirl.size // size, self._rng)
