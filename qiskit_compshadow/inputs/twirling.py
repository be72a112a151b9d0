"""Gives sweeps a twirl of their gates, and says what that leaves out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit.circuit import ParameterExpression

from ..exceptions import warn
from ..gate_noise.layers import Layer
from ..gate_noise.twirling import untwirlable
from ..options import CompShadowOptions
from ..simulation.noise.aer import error_label, quantum_errors
from .states import StateTranspiler
from .sweeps import ObservableSweep

_STAY_COHERENT = "so their errors may stay coherent, which stds does not count"


def twirled_sweeps(
    sweeps: Sequence[ObservableSweep],
    transpiler: StateTranspiler,
    options: CompShadowOptions,
    model: Any,
) -> list[ObservableSweep]:
    """With their gates twirled, if the options ask for that and there are any to twirl.

    `model` is the user's Aer noise model, or None.
    """
    twirling, twirled = options.twirling, []
    if not twirling.enable_gates:
        return list(sweeps)
    for sweep in sweeps:
        state = transpiler.twirled(sweep.state, twirling.strategy, twirling.group)
        layers = state.twirl.layers if state.twirl else []
        # PEA and PEC refuse whatever a twirl leaves out.
        if options.scales_noise or _worth_twirling(layers, sweep.pub):
            _warn_of_lost_errors(layers, sweep.pub, model)
            sweep = replace(sweep, state=state)
        twirled.append(sweep)
    return twirled


def _worth_twirling(layers: Sequence[Layer], pub: int) -> bool:
    """Whether it has gates that can be twirled. Any that cannot are warned of."""
    if left := untwirlable(layers):
        warn(
            f"The gates {sorted(left)} of pub {pub} cannot be twirled, {_STAY_COHERENT}. Write "
            "them with cx, cz or ecr, or set twirling.enable_gates to False."
        )
    delays = (step for layer in layers for step, _ in layer.others if step.name == "delay")
    if len(layers) > 1 and any(isinstance(step.params[0], ParameterExpression) for step in delays):
        warn(
            f"The gates of pub {pub} cannot be twirled around a swept delay, {_STAY_COHERENT}. "
            "Give each delay a pub of its own, or set twirling.enable_gates to False."
        )
        return False
    return len(layers) > 1


def _warn_of_lost_errors(layers: Sequence[Layer], pub: int, model: Any) -> None:
    """A dressing takes the place of one-qubit gates, and has only the errors of its own pulses."""
    noisy = {label for label, _ in quantum_errors(model)}
    if not noisy:
        return
    gates = (gate for layer in layers for gates in layer.rotations.values() for gate in gates)
    same_pulses = {"rz", "sx", "x"} if "sx" in noisy else {"rz"}
    if lost := noisy.intersection(map(error_label, gates)) - same_pulses:
        warn(
            f"A twirl of the gates writes the {sorted(lost)} of pub {pub} in rz and sx, so the "
            "noise model's errors on them are not simulated. Put those errors on sx."
        )
