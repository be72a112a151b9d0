"""Gives sweeps a twirl of their gates, and says what that leaves out or changes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit
from qiskit.circuit.classical.expr import Expr

from ..common.circuits import delay_seconds, walk
from ..common.grouping import grouped
from ..gate_noise.errors import GateErrors
from ..gate_noise.given_models import GivenLayer
from ..gate_noise.layers import Layer
from ..gate_noise.twirling import GateTwirl, untwirlable
from ..options import CompShadowOptions
from ..simulation.noise.aer import error_label, quantum_errors
from .states import StateTranspiler, TwirlSettings
from .sweeps import ObservableSweep

_STAY_COHERENT = "so their errors may stay coherent, which stds does not count"
_NOTICEABLE_STRETCH = 0.1
"""The share of a circuit's length that a twirl may add to its delays without a warning."""


def twirled_sweeps(
    sweeps: Sequence[ObservableSweep],
    transpiler: StateTranspiler,
    options: CompShadowOptions,
    errors: GateErrors,
    given: Sequence[GivenLayer] | None = None,
) -> list[ObservableSweep]:
    """The sweeps with their gates twirled, if the options ask for that and there are any to twirl.

    `given` is the user's model of the layers' noise, under PEA and PEC.
    """
    if not options.twirling.enable_gates:
        return list(sweeps)
    states = {
        state: transpiler.twirled(state, _settings(sharing, options, errors, given))
        for state, sharing in grouped(sweeps, lambda sweep: sweep.state).items()
    }
    twirled = []
    for sweep in sweeps:
        state = states[sweep.state]
        twirl, obstacle = cast(GateTwirl, state.twirl), None
        # PEA and PEC refuse whatever a twirl leaves out.
        if not options.scales_noise:
            sweep = sweep.warning_of(*_untwirled_gates(twirl.layers, sweep.pub))
            obstacle = _delay_obstacle(twirl.layers, sweep.pub)
        if obstacle is not None:
            sweep = sweep.warning_of(obstacle)
        elif options.scales_noise or len(twirl.layers) > 1:
            sweep = replace(sweep, state=state).warning_of(
                *_lost_errors(twirl.layers, sweep.pub, errors.model),
                *_stretched_schedule(twirl, sweep.pub, errors),
                *_unlearned_waits(twirl, sweep.pub, errors) if options.scales_noise else (),
            )
        twirled.append(sweep)
    return twirled


def _settings(
    sweeps: Sequence[ObservableSweep],
    options: CompShadowOptions,
    errors: GateErrors,
    given: Sequence[GivenLayer] | None,
) -> TwirlSettings:
    """Those for the one state of `sweeps`."""
    settings = TwirlSettings(options.twirling.strategy, options.twirling.group)
    if not options.scales_noise:
        return settings
    # An observed qubit meets each layer's noise even if it only waits, so it is learned too.
    observed = frozenset[int]().union(*(sweep.observed for sweep in sweeps))
    if given is None:
        reversible = _reversible_czs(sweeps[0].state.circuit, errors)
        return settings._replace(spectators=observed, reversed_czs=reversible)
    modelled = frozenset[int]().union(*(layer.qubits for layer in given))
    layers = tuple(dict.fromkeys(layer.gates for layer in given))
    return settings._replace(spectators=observed & modelled, given_layers=layers)


def _reversible_czs(circuit: QuantumCircuit, errors: GateErrors) -> frozenset[tuple[int, ...]]:
    """The descending pairs on which a CZ is known to be no different the other way round.

    Reversing those leaves fewer different layers to learn.
    """
    labels: defaultdict[tuple[int, ...], set[str]] = defaultdict(set)
    for step, qubits in walk(circuit):
        if step.name == "cz" and qubits[0] > qubits[1]:
            labels[qubits].add(error_label(step))

    def is_symmetric(label: str, pair: tuple[int, ...]) -> bool:
        other_way = errors.penalties(label, pair[::-1]).reshape(4, 4).T.ravel()
        return np.allclose(errors.penalties(label, pair), other_way)

    return frozenset(
        pair
        for pair, of_pair in labels.items()
        if errors.target.instruction_supported("cz", pair[::-1])
        and all(is_symmetric(label, pair) for label in of_pair)
    )


def _untwirled_gates(layers: Sequence[Layer], pub: int) -> Iterator[str]:
    if left := untwirlable(layers):
        yield (
            f"The gates {sorted(left)} of pub {pub} cannot be twirled, {_STAY_COHERENT}. Write "
            "them with cx, cz or ecr, or set twirling.enable_gates to False."
        )


def _delay_obstacle(layers: Sequence[Layer], pub: int) -> str | None:
    """Why a delay keeps the circuit from being twirled, if one does."""
    if len(layers) == 1:
        return None
    steps = (step for layer in layers for step, _ in layer.others)
    lengths = [step.params[0] for step in steps if step.name == "delay"]
    if any(isinstance(length, ParameterExpression) for length in lengths):
        return (
            f"The gates of pub {pub} cannot be twirled around a swept delay, {_STAY_COHERENT}. "
            "Give each delay a pub of its own, or set twirling.enable_gates to False."
        )
    if any(isinstance(length, Expr) for length in lengths):
        return (
            f"The gates of pub {pub} are not twirled, as that would change how long its stretches "
            f"are, {_STAY_COHERENT}. Leave the stretches out and set dynamical_decoupling.enable, "
            "or set twirling.enable_gates to False."
        )
    return None


def _lost_errors(layers: Sequence[Layer], pub: int, model: Any) -> Iterator[str]:
    """A dressing takes the place of one-qubit gates, and has only the errors of its own pulses."""
    noisy = {label for label, _ in quantum_errors(model)}
    if not noisy:
        return
    gates = (gate for layer in layers for gates in layer.rotations.values() for gate in gates)
    same_pulses = {"rz", "sx", "x"} if "sx" in noisy else {"rz"}
    if lost := noisy.intersection(map(error_label, gates)) - same_pulses:
        yield (
            f"A twirl of the gates writes the {sorted(lost)} of pub {pub} in rz and sx, so the "
            "noise model's errors on them are not simulated. Put those errors on sx."
        )


def _stretched_schedule(twirl: GateTwirl, pub: int, errors: GateErrors) -> Iterator[str]:
    """A twirl puts each delay between two layers, where all the qubits wait for the longest."""
    if "delay" not in twirl.circuit.count_ops():
        return
    twirled = set[int]().union(*twirl.qubits)
    between_layers = 0.0
    for layer in twirl.layers:
        waits: defaultdict[int, float] = defaultdict(float)
        for step, qubits in layer.others:
            if step.name == "delay" and qubits[0] in twirled:
                waits[qubits[0]] += delay_seconds(step.operation, errors.target.dt) or 0.0
        between_layers += max(waits.values(), default=0.0)
    length = _length(twirl.circuit, errors, with_delays=True)
    added = between_layers - (length - _length(twirl.circuit, errors, with_delays=False))
    if added > _NOTICEABLE_STRETCH * length:
        yield (
            f"Twirling the gates of pub {pub} moves its delays between the layers, where they add "
            f"about {added * 1e6:.2g} microseconds to its {length * 1e6:.2g}. Its qubits then "
            "decay for longer. Give the circuit unscheduled, or set twirling.enable_gates to False."
        )


def _length(circuit: QuantumCircuit, errors: GateErrors, with_delays: bool) -> float:
    """The seconds that a circuit takes, if each step runs as early as it can."""
    clock: defaultdict[int, float] = defaultdict(float)
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        seconds = errors.seconds(step.name, qubits)
        if step.name == "delay" and with_delays:
            seconds = delay_seconds(step.operation, errors.target.dt) or 0.0
        end = max(map(clock.__getitem__, qubits), default=0.0) + seconds
        clock.update(dict.fromkeys(qubits, end))
    return max(clock.values(), default=0.0)


def _unlearned_waits(twirl: GateTwirl, pub: int, errors: GateErrors) -> Iterator[str]:
    """Noise is learned only on the qubits that a layer's twirl covers."""
    waits_may_be_noisy = errors.model is None
    some_wait = len(set(twirl.qubits)) > 1
    if twirl.strategy == "active" and some_wait and waits_may_be_noisy:
        yield (
            f"Under twirling.strategy='active', the noise of the qubits of pub {pub} that wait "
            "during a layer is not learned. It stays in the values, and is not in stds. Leave "
            "that option out."
        )
