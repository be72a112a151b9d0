"""Amplifies the noise of a native circuit, for zero-noise extrapolation.

Folding every step n times multiplies the noise by 2n + 1. Pulses on one qubit are folded as well as
gates on two, and delays are stretched, since a fit can remove only the noise that was amplified.

A factor that is not odd is reached by a mixture of circuits, each of which folds some layers once
more than the rest. Over the mixture every gate gets the factor, whichever of them an observable
feels. Layers are folded whole: the twirl and a scheduler both add noise for each layer, and a
layer that is partly folded takes as long as one that is all folded.
"""

import math
from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, QuantumCircuit
from qiskit.transpiler import Target

from ..refusal import MethodRefusalError
from .step_folds import Folder

_GROUPS = 4
"""Layers take their extra fold in so many groups. A factor then needs at most twice as many
circuits, and those differ in their noise by at most a quarter of a fold."""


class AmplifiedCircuit(NamedTuple):
    """One circuit of a mixture.

    Attributes:
        circuit: With its steps folded.
        noise_factor: How much its noise has grown, by the errors that the device reports.
        share: Its weight in the mixture.
    """

    circuit: QuantumCircuit
    noise_factor: float
    share: float


class Amplification(NamedTuple):
    """The circuits that reach one noise factor. `Folder` explains the two sets of names."""

    mixture: list[AmplifiedCircuit]
    unamplified: set[str]
    repeated: set[str]


def amplify(
    circuit: QuantumCircuit,
    factor: float,
    amplifier: str,
    target: Target,
    model: Any = None,
    gate_twirling: bool = False,
) -> Amplification:
    """Multiply the noise of `circuit` by `factor`. `model` is the user's Aer noise model."""
    if circuit.has_control_flow_op():
        raise MethodRefusalError(
            "The noise of a circuit with control flow cannot be amplified. Use resilience_level=1, "
            "and leave out zne_mitigation."
        )
    if factor == 1:
        return Amplification([AmplifiedCircuit(circuit, 1.0, 1.0)], set(), set())
    folder = Folder(circuit, target, model, gate_twirling)
    layers = _layers(circuit)
    folds = [folder.fold(step) for step in circuit.data]
    noise, added = _noise_of_steps(circuit, folds, folder)
    every, part = divmod((factor - 1) / 2, 1)
    mixture = []
    for chosen, share in _extra_folds(max(layers, default=0) + 1, part, amplifier).items():
        counts = [int(every) + (layer in chosen) for layer in layers]
        reached = 1 + float(np.dot(counts, added) / sum(noise)) if any(noise) else factor
        mixture.append(AmplifiedCircuit(_folded(circuit, folds, counts), round(reached, 9), share))
    return Amplification(mixture, folder.unamplified, folder.repeated)


def _layers(circuit: QuantumCircuit) -> list[int]:
    """For each step, its layer of gates on several qubits. Any other step joins the next layer."""
    depth: defaultdict[object, int] = defaultdict(int)
    layers = []
    for step in circuit.data:
        layer = max((depth[qubit] for qubit in step.qubits), default=0)
        closes = len(step.qubits) > 1 and step.name != "barrier"
        depth.update(dict.fromkeys(step.qubits, layer + closes))
        layers.append(layer)
    last = max(max(depth.values(), default=0) - 1, 0)
    return [min(layer, last) for layer in layers]


def _extra_folds(layers: int, part: float, amplifier: str) -> dict[frozenset[int], float]:
    """Sets of layers, with shares under which the fraction `part` of all layers is chosen."""
    if amplifier == "gate_folding":
        # Shuffled, as neighbouring layers act on different qubits. Fixed, so that plan() and run()
        # agree.
        order = np.random.default_rng(0).permutation(layers).tolist()
        count = min(layers, _GROUPS)
        groups = [order[first::count] for first in range(count)]
        starts = range(count)
    else:
        groups = [[layer] for layer in range(layers)]
        starts = range(1)
        if amplifier == "gate_folding_back":
            groups.reverse()
    wanted = round(part * len(groups), 9)
    fewer = math.floor(wanted)
    shares: defaultdict[frozenset[int], float] = defaultdict(float)
    weight_by_size = {fewer: 1 + fewer - wanted, fewer + 1: wanted - fewer}
    for size, start in product(weight_by_size, starts):
        window = (groups[(start + offset) % len(groups)] for offset in range(size))
        shares[frozenset().union(*window)] += weight_by_size[size] / len(starts)
    return {chosen: share for chosen, share in shares.items() if share}


def _noise_of_steps(
    circuit: QuantumCircuit, folds: list[list[CircuitInstruction]], folder: Folder
) -> tuple[list[float], list[float]]:
    """The error of each step that is amplified, and the error that one fold of it adds."""
    steps = list(zip(circuit.data, folds, strict=True))
    noise = [folder.reported(step) if fold else 0.0 for step, fold in steps]
    if any(noise):
        # A gate that is not a fold's own carries a repeated error, which the target cannot know.
        added = [
            sum(map(folder.reported, fold)) if fold and fold[-1].name == step.name else 2 * error
            for (step, fold), error in zip(steps, noise, strict=True)
        ]
        return noise, added
    # With no errors reported, a gate on two qubits is taken to be ten times as bad as one on one.
    noise = [
        10.0 ** len(step.qubits) if fold or step.name == "delay" else 0.0 for step, fold in steps
    ]
    return noise, [2 * error for error in noise]


def _folded(
    circuit: QuantumCircuit, folds: list[list[CircuitInstruction]], counts: list[int]
) -> QuantumCircuit:
    """The circuit with each step's fold added `count` times. A delay is lengthened instead."""
    folded = circuit.copy_empty_like()
    for step, fold, count in zip(circuit.data, folds, counts, strict=True):
        if step.name == "delay" and step.operation.unit != "expr":
            longer = Delay(step.params[0] * (2 * count + 1), step.operation.unit)
            step = step.replace(operation=longer)
        # Aer applies the error of a measurement before it, and any other after its step.
        steps = [*fold * count, step] if step.name == "measure" else [step, *fold * count]
        for part in steps:
            folded.append(part, copy=False)
    return folded
