"""Twirls a circuit's gates, as parameter values of one template that samplomatic builds.

Before each layer, every twirled qubit gets one general rotation, its dressing. That holds the
circuit's own one-qubit gates, the Pauli that undoes the last twirl, and the Pauli of the next. The
last dressing is left out of the template. It is merged into the one-qubit gates that start the
measurement (the tail), so that it costs no pulses that the calibration lacks.

An entangler is one of a layer's two-qubit gates. An instance is one random draw of the twirl, and a
binding is one row of the user's parameter values. A box closes a qubit if it undoes the qubit's
last Pauli and starts no new twirl.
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
        """Describe the twirl of `circuit`.

        Args:
            circuit: A circuit with no control flow.
            strategy: Runtime's `twirling.strategy`, which says which qubits each layer twirls.
            group: Runtime's `twirling.group`, from which the twirl's gates are drawn.
            spectators: Qubits that "active-circuit" twirls even if no entangler acts on them.
        """
        self.circuit = circuit
        self.strategy = strategy
        self.group = group
        self._spectators = spectators

    def of(self, circuit: QuantumCircuit) -> "GateTwirl":
        """The same kind of twirl, on the same qubits, for a circuit that differs only in angles."""
        return GateTwirl(circuit, self.strategy, self.group, self._spectators)

    def __getstate__(self) -> dict[str, Any]:
        # What samplomatic has built cannot be pickled, and is built again when it is needed.
        return {name: value for name, value in vars(self).items() if name != "_built"}

    @cached_property
    def layers(self) -> list[Layer]:
        """The circuit, cut into layers of entanglers. The last layer has none."""
        return cut_into_layers(self.circuit)

    @cached_property
    def qubits(self) -> list[tuple[int, ...]]:
        """For each layer but the last, the qubits that are twirled."""
        return twirled_qubits(self.layers, self.strategy, self.circuit.num_qubits, self._spectators)

    @property
    def template(self) -> QuantumCircuit:
        """The twirled circuit, in rz and sx, up to its last dressing."""
        return self._built.template

    def draw(self, values: Floats, instances: int, rng: np.random.Generator) -> TwirlDraws:
        """Draw `instances` random twirls for each binding, as angles for the template.

        Args:
            values: Shape (bindings, parameters of `circuit`).
            instances: How many twirls each binding gets.
            rng: The source of the twirls.
        """
        samplex = self._built.samplex
        columns = by_parameter(self.circuit, values)
        # samplomatic sees three stand-in angles for each run of parameterized one-qubit gates.
        for stand_ins, gates in self._built.swept.items():
            angles = np.broadcast_to(to_angles(unitaries_of(gates, columns)), (len(values), 3))
            columns.update(zip(stand_ins, angles.T, strict=True))
        samplex_columns = np.array([columns[p] for p in samplex.parameters])
        samplex_values = samplex_columns.reshape(-1, len(values)).T
        # Each closing box takes a change of basis as an input, and is given the identity.
        closings = samplex.inputs().get_specs("basis_changes")
        no_basis_changes = {spec.name: np.zeros(spec.shape, dtype=np.uint8) for spec in closings}
        inputs = (
            no_basis_changes | {"parameter_values": row} if len(row) else no_basis_changes
            for row in samplex_values
        )
        samples = (samplex.sample(one_input, instances, rng, max_workers=1) for one_input in inputs)
        ordered_angles = [outputs["parameter_values"][:, self._built.order] for outputs in samples]
        return TwirlDraws(np.array(ordered_angles), values)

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
        """Find the dressing into which a Pauli that is inserted after each layer can be merged.

        Args:
            in_tail: For each qubit that the measurement uses, the index of the first of the three
                parameters of its last dressing.

        Returns:
            Shape (layers but the last, qubits): the index of the first parameter of the qubit's
            next dressing after that layer, or -1 if the qubit is never used again.
        """
        places = np.full((len(self.qubits), self.circuit.num_qubits), -1)
        for qubit in range(self.circuit.num_qubits):
            dressing_starts = [*self._built.dressings.get(qubit, [])[:-1], in_tail.get(qubit, -1)]
            dressings_passed = np.cumsum([qubit in row for row in self.qubits], dtype=int)
            places[:, qubit] = np.take(dressing_starts, dressings_passed)
        return places

    @cached_property
    def _built(self) -> _Built:
        """Have samplomatic build the twirl, and note where each dressing's angles are in a draw.

        The last dressings are left out of the template, as they join the measurement's own
        one-qubit gates. Their angles come last in a draw.

        Raises:
            ValueError: If samplomatic cannot twirl the circuit.
        """
        from samplomatic import build
        from samplomatic.exceptions import BuildError

        swept: _SweptRotations = {}
        boxed, left_open = self._boxed(swept)
        try:
            whole_template, samplex = build(boxed)
        except BuildError as error:
            raise ValueError(
                f"The circuit's gates cannot be twirled ({error}). Set twirling.enable_gates to "
                "False, or write it in other gates."
            ) from error
        check_barriers(whole_template, boxes=boxed.count_ops().get("box", 0))
        template, first_angles = _without_last_dressing(whole_template, left_open)
        template_parameters = set(template.parameters)
        parameters = list(whole_template.parameters)
        order = sorted(
            range(len(parameters)), key=lambda i: parameters[i] not in template_parameters
        )
        column = {parameters[drawn_index]: place for place, drawn_index in enumerate(order)}
        dressings = {qubit: [column[p] for p in each] for qubit, each in first_angles.items()}
        return _Built(
            template=template,
            samplex=samplex,
            order=order,
            dressings=dressings,
            left_open=left_open,
            swept=swept,
        )

    def _boxed(self, swept: _SweptRotations) -> tuple[QuantumCircuit, set[int]]:
        """Write the circuit for samplomatic, with each layer in a box that is marked to be twirled.

        The last layer's rotations are left out, as `ending` supplies them.

        Args:
            swept: Filled in place, with the parameterized one-qubit gates that each three stand-in
                parameters replace.

        Returns:
            The boxed circuit, and the qubits that its last box closes.
        """
        from samplomatic import ChangeBasis, Twirl

        boxed_circuit = self.circuit.copy_empty_like()
        open_qubits = set[int]()

        def close(qubits: set[int]) -> None:
            # A change to the same basis only takes in the Paulis. A twirl would send its own back
            # through the last layer, which an rzz does not let pass.
            no_change = ChangeBasis(ref=f"closing{len(boxed_circuit)}", dressing="left")
            boxed_circuit.append(*boxed_steps([], sorted(qubits), [no_change]))

        for layer, qubits in zip(self.layers, [*self.qubits, ()], strict=True):
            for step, places in layer.others:
                # A Pauli can wait through a delay. Before anything else it must be undone.
                # samplomatic wants a box on all the qubits of a wider gate, or on none.
                if step.name != "delay" and (len(places) > 1 or open_qubits.intersection(places)):
                    close(set(places))
                    open_qubits.difference_update(places)
                boxed_circuit.append(step)
            if not layer.entanglers:
                continue
            rotations = [
                PlacedStep(gate, (qubit,))
                for qubit, gates in layer.rotations.items()
                for gate in _in_rz_and_sx(gates, swept)
            ]
            has_rzz = any(gate.step.name == "rzz" for gate in layer.entanglers)
            twirl = Twirl("local_pauli" if has_rzz else self.group)
            entanglers = _all_fractional(layer.entanglers)
            boxed_circuit.append(*boxed_steps([*rotations, *entanglers], qubits, [twirl]))
            open_qubits.update(qubits)
        if open_qubits:
            close(open_qubits)
        return boxed_circuit, open_qubits


def _without_last_dressing(
    whole: QuantumCircuit, left_open: set[int]
) -> tuple[QuantumCircuit, dict[int, list[Parameter]]]:
    """Cut the last box from samplomatic's template, and find the parameters of every dressing.

    A dressing lies between the first two barriers of its box. Steps on other qubits may come
    between those barriers, or after the last box.

    Args:
        whole: The template as samplomatic built it.
        left_open: The qubits of the last box.

    Returns:
        The shortened template, and for each qubit the first of the three rz parameters of each of
        its dressings, the last included.
    """
    index = {qubit: place for place, qubit in enumerate(whole.qubits)}
    angles: defaultdict[int, list[Parameter]] = defaultdict(list)
    qubits_in_dressing = set[int]()
    last_box_start = dict[int, int]()
    for position, step in enumerate(whole.data):
        qubits = [index[qubit] for qubit in step.qubits]
        if step.name == "barrier" and starts_dressing(step):
            qubits_in_dressing.update(qubits)
            last_box_start.update(dict.fromkeys(qubits, position))
        elif step.name == "barrier":
            qubits_in_dressing.difference_update(qubits)
        elif step.name == "rz" and qubits[0] in qubits_in_dressing:
            angles[qubits[0]].append(step.params[0])
    template = whole.copy_empty_like()
    for position, step in enumerate(whole.data):
        qubit = index[step.qubits[0]]
        if qubit not in left_open or position < last_box_start[qubit]:
            template._append(step)
    return template, {qubit: qubit_angles[::3] for qubit, qubit_angles in angles.items()}


def _in_rz_and_sx(
    gates: list[CircuitInstruction], swept: _SweptRotations
) -> list[CircuitInstruction]:
    """Rewrite consecutive gates on one qubit as rz sx rz sx rz, for samplomatic.

    samplomatic takes parameters in few gates, and confuses other gates that differ only in angle.
    Gates that are all rz, sx or x, with no parameters, are returned as they are. If any gate has a
    parameter, the three angles are new stand-in parameters, and `swept` gains an entry from those
    to `gates`.
    """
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
    """A layer's entanglers, with no rzz of a quarter turn left beside an rzz of another angle.

    samplomatic cannot twirl such a mixture. So where a layer has both, each angle of pi/2 or -pi/2
    is multiplied by `_NEARLY`. Any other layer is returned as it is.
    """
    rzzs = [gate for gate in entanglers if gate.step.name == "rzz"]
    bound_rzzs = [gate for gate in rzzs if not gate.step.is_parameterized()]
    quarter_turns = [gate for gate in bound_rzzs if np.isclose(abs(gate.step.params[0]), np.pi / 2)]
    if len(quarter_turns) in (0, len(rzzs)):
        return entanglers
    shortened_turns = [
        PlacedStep(step.replace(operation=RZZGate(_NEARLY * step.params[0], step.label)), qubits)
        for step, qubits in quarter_turns
    ]
    return [gate for gate in entanglers if gate not in quarter_turns] + shortened_turns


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
