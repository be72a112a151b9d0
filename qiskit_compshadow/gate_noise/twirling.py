"""Twirls a circuit's gates, as parameter values of one template that samplomatic builds.

Before each layer, every twirled qubit gets one general rotation, its dressing. That holds the
circuit's own one-qubit gates, the Pauli that undoes the last twirl, and the Pauli of the next. The
last dressing is left out of the template. The tail's layer takes it in, so that it costs no pulses
that the calibration lacks.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import BoxOp, CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate, SXGate

from ..common.arrays import Floats, Indices
from ..common.circuits import by_parameter
from .angles import from_angles, to_angles
from .layers import Layer, PlacedStep, cut_into_layers, has_matrix, twirled_qubits
from .paulis import Unitaries, unitaries_of

_SweptRotations = dict[tuple[Parameter, ...], list[CircuitInstruction]]


class TwirlDraws(NamedTuple):
    """Some instances of a twirl.

    Attributes:
        angles: Shape (bindings, instances, parameters), in single precision. The template's
            parameters come first, and then those of the last dressing.
        values: The user's, a row for each binding.
    """

    angles: NDArray[np.float32]
    values: Floats


class _Built(NamedTuple):
    """A twirl, as samplomatic has built it.

    Attributes:
        template: Without the last dressing.
        samplex: Draws the parameter values.
        dressings: For each qubit, the first of the three parameters of each in turn.
        left_open: The qubits that have a last dressing.
        swept: The one-qubit gates that each set of three stand-in parameters is for.
    """

    template: QuantumCircuit
    samplex: Any
    dressings: dict[int, list[int]]
    left_open: set[int]
    swept: _SweptRotations


class GateTwirl:
    """The twirl of one circuit. Nothing is built until it is needed.

    Attributes:
        circuit: With no twirl.
        layers: Its own.
        qubits: For each layer but the last, those that are twirled.
    """

    def __init__(self, circuit: QuantumCircuit, strategy: str, group: str = "pauli") -> None:
        """`strategy` and `group` have Runtime's meanings."""
        self.circuit, self.strategy, self.group = circuit, strategy, group

    @cached_property
    def layers(self) -> list[Layer]:
        """See `cut_into_layers`."""
        return cut_into_layers(self.circuit)

    @cached_property
    def qubits(self) -> list[tuple[int, ...]]:
        """See `twirled_qubits`."""
        return twirled_qubits(self.layers, self.strategy, self.circuit.num_qubits)

    @property
    def template(self) -> QuantumCircuit:
        """The twirled circuit, in rz and sx, up to its last dressing."""
        return self._built.template

    def draw(self, values: Floats, instances: int, rng: np.random.Generator) -> TwirlDraws:
        """So many for each row of the circuit's parameter values."""
        samplex, column = self._built.samplex, by_parameter(self.circuit, values)
        for stand_ins, gates in self._built.swept.items():
            angles = np.broadcast_to(to_angles(unitaries_of(gates, column)), (len(values), 3))
            column.update(zip(stand_ins, angles.T, strict=True))
        used = np.array([column[p] for p in samplex.parameters]).reshape(-1, len(values)).T
        inputs = ({"parameter_values": row} if len(row) else {} for row in used)
        drawn = (samplex.sample(given, instances, rng, max_workers=1) for given in inputs)
        return TwirlDraws(np.array([outputs["parameter_values"] for outputs in drawn]), values)

    def ending(self, draws: TwirlDraws, qubit: int) -> Unitaries:
        """Shape (bindings, instances, 2, 2): the gate that `qubit` still needs after `template`."""
        gate = np.broadcast_to(np.eye(2), (*draws.angles.shape[:2], 2, 2))
        if qubit in self._built.left_open:
            first = self._built.dressings[qubit][-1]
            gate = from_angles(draws.angles[..., first : first + 3])
        if rotations := self.layers[-1].rotations.get(qubit):
            gate = unitaries_of(rotations, by_parameter(self.circuit, draws.values))[:, None] @ gate
        return gate

    def next_dressings(self, in_tail: dict[int, int]) -> Indices:
        """Shape (layers, qubits): the first parameter of a qubit's next dressing after each layer.

        `in_tail` gives that of the last ones. It is -1 where a qubit is never used again.
        """
        places = np.full((len(self.qubits), self.circuit.num_qubits), -1)
        for qubit in range(self.circuit.num_qubits):
            upcoming = [*self._built.dressings.get(qubit, [])[:-1], in_tail.get(qubit, -1)]
            places[:, qubit] = np.take(upcoming, np.cumsum([qubit in row for row in self.qubits]))
        return places

    @cached_property
    def _built(self) -> _Built:
        from samplomatic import build
        from samplomatic.exceptions import BuildError

        swept: _SweptRotations = {}
        boxed, left_open = self._boxed(swept)
        try:
            whole, samplex = build(boxed)
        except BuildError as error:
            raise ValueError(
                f"The circuit's gates cannot be twirled ({error}). Set twirling.enable_gates to "
                "False, or write it in other gates."
            ) from error
        column = {parameter: index for index, parameter in enumerate(whole.parameters)}
        columns: dict[int, list[int]] = {}
        template, in_box = whole.copy_empty_like(), False
        boxes_kept = boxed.count_ops().get("box", 0) - bool(left_open)
        for step in whole.data:
            # samplomatic marks the left, the middle and the right of each box with a barrier.
            if step.name == "barrier":
                in_box = not step.label.startswith("R")
                boxes_kept -= step.label.startswith("L")
            elif in_box and step.name == "rz":
                qubit = whole.find_bit(step.qubits[0]).index
                columns.setdefault(qubit, []).append(column[step.params[0]])
            if boxes_kept >= 0:
                template._append(step)
        dressings = {qubit: every[::3] for qubit, every in columns.items()}
        return _Built(template, samplex, dressings, left_open, swept)

    def _boxed(self, swept: _SweptRotations) -> tuple[QuantumCircuit, set[int]]:
        """With each layer in a box, and the qubits whose twirl only the last dressing closes."""
        from samplomatic import Twirl

        boxed, twirled, closing = (
            self.circuit.copy_empty_like(),
            set[int](),
            Twirl(dressing="right"),
        )
        for layer, qubits in zip(self.layers, [*self.qubits, ()], strict=True):
            for step, places in layer.others:
                # A Pauli can wait through a delay. Before anything else it must be undone.
                if step.name != "delay" and (closed := twirled.intersection(places)):
                    boxed.append(*boxed_steps([], sorted(closed), [closing]))
                    twirled -= closed
                boxed.append(step)
            if not layer.entanglers:
                continue
            rotations = [
                PlacedStep(gate, (qubit,))
                for qubit, gates in layer.rotations.items()
                for gate in _with_plain_parameters(gates, swept)
            ]
            fractional = any(gate.step.name == "rzz" for gate in layer.entanglers)
            twirl = Twirl("local_pauli" if fractional else self.group)
            boxed.append(*boxed_steps([*rotations, *layer.entanglers], qubits, [twirl]))
            twirled.update(qubits)
        if twirled:
            boxed.append(*boxed_steps([], sorted(twirled), [closing]))
        return boxed, twirled


def _with_plain_parameters(
    gates: list[CircuitInstruction], swept: _SweptRotations
) -> list[CircuitInstruction]:
    """samplomatic takes parameters in only a few gates, so swept ones become rz and sx."""
    if not any(gate.is_parameterized() for gate in gates):
        return gates
    stand_ins = tuple(Parameter(f"compshadow_dressing_{len(swept)}_{k}") for k in range(3))
    swept[stand_ins] = gates
    first, middle, last = map(RZGate, stand_ins)
    return [CircuitInstruction(gate) for gate in (first, SXGate(), middle, SXGate(), last)]


def boxed_steps(
    steps: Iterable[PlacedStep], qubits: Sequence[int], annotations: list[Any]
) -> tuple[BoxOp, Sequence[int]]:
    """A box of these steps, and its qubits."""
    body = QuantumCircuit(len(qubits))
    wire = dict(zip(qubits, body.qubits, strict=True))
    for step, places in steps:
        body._append(step.replace(qubits=[wire[qubit] for qubit in places]))
    return BoxOp(body, annotations=annotations), qubits


def untwirlable(layers: Iterable[Layer]) -> set[str]:
    """The names of the gates on several qubits that are left as they are."""
    steps: Iterable[CircuitInstruction] = (step for layer in layers for step, _ in layer.others)
    return {step.name for step in steps if len(step.qubits) > 1 and has_matrix(step)}
