"""What the options of Runtime's Samplers mean for a run, on hardware and in local mode."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import asdict
from typing import Any

from ..common.optional import RUNTIME, is_instance
from ..private_api.runtime import with_server_side_options
from .runner import SweptCircuit

_CHANGE_CIRCUITS = ("dynamical_decoupling", "twirling")
"""The options with which Runtime rewrites the circuits that it is given. It twirls gates only in
the retry of a job that 0.1.0 or 0.2.0 saved, whose circuits have no twirl of their own."""


def _is_server_side(sampler: Any) -> bool:
    """Runtime's older Sampler is a class apart, whose options are dataclasses."""
    return is_instance(sampler, f"{RUNTIME}.server_side.sampler", "SamplerV2")


def is_runtime_sampler(sampler: Any) -> bool:
    """Whether it is either of Runtime's Samplers."""
    return is_instance(sampler, RUNTIME, "Sampler") or _is_server_side(sampler)


def changed_options(sampler: Any) -> dict[str, Any]:
    """The options of a Runtime Sampler that are not at their defaults. Any other has none."""
    if _is_server_side(sampler):
        return _changes(asdict(sampler.options), asdict(type(sampler.options)()))
    return sampler.options.model_dump(exclude_defaults=True) if is_runtime_sampler(sampler) else {}


def _changes(options: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """The entries of nested `options` that differ from `defaults`, at any depth."""
    changed = {name: value for name, value in options.items() if value != defaults.get(name)}
    return {
        name: _changes(value, defaults[name]) if isinstance(defaults.get(name), dict) else value
        for name, value in changed.items()
    }


def circuit_settings(sampler: Any) -> list[Any]:
    """The sampler's options that a calibration depends on."""
    options = changed_options(sampler)
    settings = [options.get(name) for name in (*_CHANGE_CIRCUITS, "execution")]
    return [*settings, repr(options["experimental"])] if "experimental" in options else settings


def with_tag(sampler: Any, tag: str) -> Any:
    """A copy of a Runtime Sampler whose jobs have one more tag."""
    options = deepcopy(sampler.options)
    options.environment.job_tags = [*(options.environment.job_tags or ()), tag]
    if _is_server_side(sampler):
        return with_server_side_options(sampler, options)
    tagged = copy(sampler)
    tagged.options = options
    return tagged


def check_runtime_sampler(sampler: Any, circuits: Sequence[SweptCircuit], users_own: bool) -> None:
    """Raise ValueError if a Runtime Sampler's options would spoil a run. Other samplers pass.

    Args:
        sampler: The sampler that will run the circuits.
        circuits: The run's circuits, which may not have control flow if they are to be decoupled.
        users_own: Whether the user gave the sampler, in which case it may not twirl gates.
    """
    options = changed_options(sampler)
    twirling = options.get("twirling", {})
    execution = options.get("execution", {})
    if users_own and twirling.get("enable_gates"):
        raise ValueError(
            "The sampler twirls gates, which the error bars must allow for. Set "
            "twirling.enable_gates on the estimator, and not on the sampler."
        )
    if twirling.get("enable_measure"):
        raise ValueError(
            "The sampler twirls measurements, which the estimator does itself, and it would take "
            "more shots than were planned. Turn off its option twirling.enable_measure."
        )
    if not execution.get("init_qubits", True):
        raise ValueError(
            "The calibration starts from |0...0>, so leave the sampler's option "
            "execution.init_qubits True."
        )
    if execution.get("meas_type", "classified") != "classified":
        raise ValueError(
            f"The sampler returns {execution['meas_type']} points, and the estimator needs bits. "
            "Set its option execution.meas_type to 'classified'."
        )
    check_decoupling(options, circuits)


def check_decoupling(options: Mapping[str, Any], circuits: Sequence[SweptCircuit]) -> None:
    """Raise ValueError if these sampler options ask for decoupling that Runtime cannot add."""
    decouples = options.get("dynamical_decoupling", {}).get("enable")
    if decouples and any(swept.circuit.has_control_flow_op() for swept in circuits):
        raise ValueError(
            "Runtime cannot decouple a circuit with control flow. Turn off "
            "dynamical_decoupling.enable."
        )
