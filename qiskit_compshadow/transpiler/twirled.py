"""Turns a plan into circuits and their parameter sets, and undoes the twirl in their bits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from ..common.arrays import Bytes, Floats, pack_bits
from ..compression.forest import Forest
from ..compression.twirl import Paulis, balanced_design, outcome_flips, repeat_design
from ..inputs.states import NativeStateCircuit
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.run_plan import RunPlan
from ..planning.sharing.rounding import TwirlShape
from ..planning.sharing.settings import MeasurementSetting
from .preparation import PreparationErrorCircuit, repeated_readout
from .templates import CircuitTemplate, TemplateBuilder, layer_angles, layer_rows


@dataclass(frozen=True, eq=False, kw_only=True)
class TwirledCircuit:
    """One circuit with all its parameter sets. A set is one twirl instance at one binding.

    Attributes:
        template: The circuit.
        forest: The compression in it.
        bases: The basis of each of the forest's qubits, from `layer_rows`.
        values: The user's parameter values, a row for each binding.
        paulis: The twirl of each set, binding by binding.
        twirl: How the instances of one binding are arranged.
    """

    template: CircuitTemplate
    forest: Forest
    bases: tuple[int, ...]
    values: Floats
    paulis: Paulis
    twirl: TwirlShape

    @property
    def circuit(self) -> QuantumCircuit:
        """The template's."""
        return self.template.circuit

    @property
    def family(self) -> Forest:
        """Data and its calibration have the same forest, and should run close together."""
        return self.forest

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
        return pack_bits(outcome_flips(self.forest, self.paulis))

    def untwirl(self, bits: Bytes) -> Bytes:
        """Undo those flips, and split the axis of sets into bindings, repeats and instances."""
        shape = len(self.values), self.twirl.repeats, self.twirl.size, *bits.shape[1:]
        return (bits ^ self.flips()[:, None]).reshape(shape)


RunCircuit = TwirledCircuit | PreparationErrorCircuit


def pads(options: CompShadowOptions) -> bool:
    """Whether tails get delays. Runtime's gate twirling lays gates out in layers of its own."""
    return not options.twirling.enable_gates


def build_circuits(
    plan: RunPlan, builder: TemplateBuilder, options: CompShadowOptions, rng: np.random.Generator
) -> list[RunCircuit]:
    """The plan's calibrations, its measurements and any preparation circuit, with fresh twirls."""
    pad, twirler = pads(options), _Twirler(builder.device, rng)
    uses = [(planned.sweep.state, planned.setting.forest) for planned in plan.measurements]
    templates = builder.build([*uses, *((None, forest) for forest in plan.calibrations)], pad)
    turned = {forest: builder.turned(forest, pad) for forest in {forest for _, forest in uses}}

    def twirled(
        state: NativeStateCircuit | None,
        forest: Forest,
        bases: tuple[int, ...],
        values: Floats,
        twirl: TwirlShape,
    ) -> TwirledCircuit:
        return TwirledCircuit(
            template=templates[state, forest],
            forest=forest,
            bases=layer_rows(forest, bases, turned[forest]),
            values=values,
            paulis=twirler.draw(forest, twirl, len(values)),
            twirl=twirl,
        )

    circuits: list[RunCircuit] = [
        twirled(None, forest, (1,) * len(forest.qubits), np.empty((1, 0)), twirl)
        for forest, twirl in plan.calibrations.items()
    ]
    circuits += [
        twirled(m.sweep.state, m.setting.forest, m.setting.bases, m.sweep.values, m.twirl)
        for m in plan.measurements
    ]
    if (own := plan.preparation) is not None and own.sets:
        template = repeated_readout(own.prepared, builder.device.target)
        circuits.append(PreparationErrorCircuit(template, own.prepared, own.sets))
    return circuits


def untwirled_circuit(
    device: Device, state: NativeStateCircuit, setting: MeasurementSetting, pad: bool
) -> QuantumCircuit:
    """One data circuit with its bases set, and the twirl that does nothing."""
    builder, forest = TemplateBuilder(device), setting.forest
    circuit, offset = builder.build([(state, forest)], pad)[state, forest]
    rows = layer_rows(forest, setting.bases, builder.turned(forest, pad))
    [angles] = layer_angles(rows, np.zeros((1, len(rows)), np.uint8))
    layer = list(circuit.parameters)[offset : offset + len(angles)]
    return circuit.assign_parameters(dict(zip(layer, angles, strict=True)))


class _Twirler:
    """Draws twirls. Circuits with the same forest share a balanced design."""

    def __init__(self, device: Device, rng: np.random.Generator) -> None:
        self._neighbours, self._rng = device.neighbours, rng
        self._designs: dict[tuple[Forest, int], Paulis] = {}

    def draw(self, forest: Forest, twirl: TwirlShape, bindings: int) -> Paulis:
        count, width = bindings * twirl.repeats, len(forest.qubits)
        if twirl.kind == "none":
            return np.zeros((count * twirl.size, width), dtype=np.uint8)
        if twirl.kind != "balanced":
            return repeat_design(np.zeros((twirl.size, width), np.uint8), count, self._rng)
        size = twirl.size & -twirl.size  # A design's is a power of two.
        if (forest, size) not in self._designs:
            self._designs[forest, size] = balanced_design(
                forest, size, lambda qubit: self._neighbours.get(qubit, ()), self._rng
            )
        return repeat_design(self._designs[forest, size], count * twirl.size // size, self._rng)
