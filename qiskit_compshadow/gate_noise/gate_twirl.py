"""Twirls a circuit's gates, as parameter values of one template that samplomatic builds.

Before each layer, every twirled qubit gets one general rotation, its dressing. That holds the
circuit's own one-qubit gates, the Pauli that undoes the last twirl, and the Pauli of the next. The
last dressing is left out of the template. The tail's layer takes it in, so that it costs no pulses
that the calibration lacks.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import BoxOp, CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate, RZZGate, SXGate

from ..common.arrays import Floats, Indices
from ..common.circuits import by_parameter
from ..private_api.samplomatic import check_barriers, starts_dressing
from .euler_angles import from_angles, to_angles
from .layers import Layer, PlacedStep, cut_into_layers, has_matrix, twirled_qubits
from .paulis import Unitaries, unitaries_of

_SweptRotations = dict[tuple[Parameter, ...], list[CircuitInstruction]]

_NEARLY = 1 - 3e-5
"""Just beyond the tolerance of `np.isclose`, and far below any gate's own error."""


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
        order: Of those values, so that the template's come first.
        dressings: For each qubit, the first of the three parameters of each in turn.
        left_open: The qubits that have a last dressing.
        swept: The one-qubit gates that each set of three stand-in parameters is for.
    """

    template: QuantumCircuit
    samplex: Any
    order: list[int]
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

    def __init__(
        self,
        circuit: QuantumCircuit,
        strategy: str,
        group: str = "pauli",
        spectators: frozenset[int] = frozenset(),
    ) -> None:
        """`strategy` and `group` have Runtime's meanings. See `twirled_qubits` for the last."""
        self.circuit = circuit
        self.strategy = strategy
        self.group = group
        self._spectators = spectators

    def __getstate__(self) -> dict[str, Any]:
        # What samplomatic has built cannot be pickled, and is built again when it is needed.
        return {name: value for name, value in vars(self).items() if name != "_built"}

    @cached_property
    def layers(self) -> list[Layer]:
        """See `cut_into_layers`."""
        return cut_into_layers(self.circuit)

    @cached_property
    def qubits(self) -> list[tuple[int, ...]]:
        """See `twirled_qubits`."""
        return twirled_qubits(self.layers, self.strategy, self.circuit.num_qubits, self._spectators)

    @property
    def template(self) -> QuantumCircuit:
        """The twirled circuit, in rz and sx, up to its last dressing."""
        return self._built.template

    def draw(self, values: Floats, instances: int, rng: np.random.Generator) -> TwirlDraws:
        """Draw `instances` twirls for each row of the circuit's parameter `values`."""
        samplex = self._built.samplex
        column = by_parameter(self.circuit, values)
        for stand_ins, gates in self._built.swept.items():
            angles = np.broadcast_to(to_angles(unitaries_of(gates, column)), (len(values), 3))
            column.update(zip(stand_ins, angles.T, strict=True))
        used = np.array([column[p] for p in samplex.parameters]).reshape(-1, len(values)).T
        closings = samplex.inputs().get_specs("basis_changes")
        fixed = {spec.name: np.zeros(spec.shape, dtype=np.uint8) for spec in closings}
        inputs = (fixed | {"parameter_values": row} if len(row) else fixed for row in used)
        drawn = (samplex.sample(given, instances, rng, max_workers=1) for given in inputs)
        ordered = [outputs["parameter_values"][:, self._built.order] for outputs in drawn]
        return TwirlDraws(np.array(ordered), values)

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
            passed = np.cumsum([qubit in row for row in self.qubits], dtype=int)
            places[:, qubit] = np.take(upcoming, passed)
        return places

    @cached_property
    def _built(self) -> _Built:
        """Have samplomatic build the twirl, and note where each dressing's angles are.

        A dressing is the one-qubit gate that carries a twirl. The last ones are left out of the
        template, as they join the measurement's own layer. Their angles come last in a draw.
        """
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
        check_barriers(whole, boxes=boxed.count_ops().get("box", 0))
        template, first_angles = _without_last_dressing(whole, left_open)
        kept = set(template.parameters)
        parameters = list(whole.parameters)
        order = sorted(range(len(parameters)), key=lambda i: parameters[i] not in kept)
        column = {parameters[drawn]: place for place, drawn in enumerate(order)}
        dressings = {qubit: [column[p] for p in each] for qubit, each in first_angles.items()}
        return _Built(template, samplex, order, dressings, left_open, swept)

    def _boxed(self, swept: _SweptRotations) -> tuple[QuantumCircuit, set[int]]:
        """The circuit with its layers in boxes, and the qubits that the last dressing closes."""
        from samplomatic import ChangeBasis, Twirl

        boxed = self.circuit.copy_empty_like()
        twirled = set[int]()

        def close(qubits: set[int]) -> None:
            # A change to the same basis only takes in the Paulis. A twirl would send its own back
            # through the last layer, which an rzz does not let pass.
            nothing = ChangeBasis(ref=f"closing{len(boxed)}", dressing="left")
            boxed.append(*boxed_steps([], sorted(qubits), [nothing]))

        for layer, qubits in zip(self.layers, [*self.qubits, ()], strict=True):
            for step, places in layer.others:
                # A Pauli can wait through a delay. Before anything else it must be undone.
                # samplomatic wants a box on all the qubits of a wider gate, or on none.
                if step.name != "delay" and (len(places) > 1 or twirled.intersection(places)):
                    close(set(places))
                    twirled.difference_update(places)
                boxed.append(step)
            if not layer.entanglers:
                continue
            rotations = [
                PlacedStep(gate, (qubit,))
                for qubit, gates in layer.rotations.items()
                for gate in _in_rz_and_sx(gates, swept)
            ]
            fractional = any(gate.step.name == "rzz" for gate in layer.entanglers)
            twirl = Twirl("local_pauli" if fractional else self.group)
            entanglers = _all_fractional(layer.entanglers)
            boxed.append(*boxed_steps([*rotations, *entanglers], qubits, [twirl]))
            twirled.update(qubits)
        if twirled:
            close(twirled)
        return boxed, twirled


def _without_last_dressing(
    whole: QuantumCircuit, left_open: set[int]
) -> tuple[QuantumCircuit, dict[int, list[Parameter]]]:
    """samplomatic's template, less its last box; and the first angle of each qubit's dressings.

    A dressing lies between the first two barriers of its box. Steps on other qubits may come
    between those, or after the last box.
    """
    index = {qubit: place for place, qubit in enumerate(whole.qubits)}
    angles: defaultdict[int, list[Parameter]] = defaultdict(list)
    dressing = set[int]()
    last_box = dict[int, int]()
    for position, step in enumerate(whole.data):
        qubits = [index[qubit] for qubit in step.qubits]
        if step.name == "barrier" and starts_dressing(step):
            dressing.update(qubits)
            last_box.update(dict.fromkeys(qubits, position))
        elif step.name == "barrier":
            dressing.difference_update(qubits)
        elif step.name == "rz" and qubits[0] in dressing:
            angles[qubits[0]].append(step.params[0])
    template = whole.copy_empty_like()
    for position, step in enumerate(whole.data):
        qubit = index[step.qubits[0]]
        if qubit not in left_open or position < last_box[qubit]:
            template._append(step)
    return template, {qubit: every[::3] for qubit, every in angles.items()}


def _in_rz_and_sx(
    gates: list[CircuitInstruction], swept: _SweptRotations
) -> list[CircuitInstruction]:
    """samplomatic takes parameters in few gates, and confuses others that differ in angle."""
    if any(gate.is_parameterized() for gate in gates):
        angles = tuple(Parameter(f"compshadow_dressing_{len(swept)}_{k}") for k in range(3))
        swept[angles] = gates
    elif all(gate.name in ("rz", "sx", "x") for gate in gates):
        return gates
    else:
        [angles] = to_angles(unitaries_of(gates, {})).tolist()
    first, middle, last = map(RZGate, angles)
    return [CircuitInstruction(gate) for gate in (first, SXGate(), middle, SXGate(), last)]


def _all_fractional(entanglers: list[PlacedStep]) -> list[PlacedStep]:
    """samplomatic cannot twirl an rzz of a quarter turn beside others, so that gets a hair less."""
    rzzs = [gate for gate in entanglers if gate.step.name == "rzz"]
    fixed = [gate for gate in rzzs if not gate.step.is_parameterized()]
    quarters = [gate for gate in fixed if np.isclose(abs(gate.step.params[0]), np.pi / 2)]
    if len(quarters) in (0, len(rzzs)):
        return entanglers
    nearly = [
        PlacedStep(step.replace(operation=RZZGate(_NEARLY * step.params[0], step.label)), qubits)
        for step, qubits in quarters
    ]
    return [gate for gate in entanglers if gate not in quarters] + nearly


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
    steps = (step for layer in layers for step, _ in layer.others)
    return {step.name for step in steps if len(step.qubits) > 1 and has_matrix(step)}
