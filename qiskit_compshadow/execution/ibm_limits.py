"""IBM's limits and timing, for a device or for a simulator that stands in for one."""

from collections.abc import Mapping
from typing import Any

from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..common.optional import RUNTIME, is_instance
from .runner import MAX_JOB_EXECUTIONS, MAX_JOB_SECONDS, DeviceTiming, JobLimits

USUAL_REP_DELAY = 250e-6
"""The seconds between shots on most of IBM's devices. It serves for a backend that names none."""

_SIMULATORS = (
    ("qiskit_aer", "AerSimulator"),
    (f"{RUNTIME}.fake_provider.fake_backend", "FakeBackendV2"),
    ("qiskit.providers.fake_provider", "GenericBackendV2"),
    ("qiskit.providers.basic_provider", "BasicSimulator"),
)


def is_simulator(backend: BackendV2) -> bool:
    """Whether `backend` is known to be a simulation on this machine."""
    return any(is_instance(backend, module, name) for module, name in _SIMULATORS)


def ibm_limits(backend: BackendV2, target: Target, options: Mapping[str, Any]) -> JobLimits:
    """IBM's limits on one job, with the timing by which the cost of a job is predicted.

    Args:
        backend: Gives the default and the allowed range of the repetition delay.
        target: Gives the durations of the instructions.
        options: The options of Runtime's Sampler that are not at their defaults.

    Raises:
        ValueError: If the backend does not allow the option `execution.rep_delay`.
    """
    decoupling = options.get("dynamical_decoupling", {})
    timing = DeviceTiming(
        target=target,
        between_shots=_rep_delay(backend, options) + _reset_seconds(target),
        decoupling=decoupling.get("sequence_type", "XX") if decoupling.get("enable") else None,
        late=decoupling.get("scheduling_method", "alap") == "alap",
        twirled=bool(options.get("twirling", {}).get("enable_gates")),
    )
    name = "max_execution_time"
    cap = options.get(name) or options.get("environment", {}).get(name) or MAX_JOB_SECONDS
    return JobLimits(
        executions=MAX_JOB_EXECUTIONS, timing=timing, seconds=min(cap, MAX_JOB_SECONDS)
    )


def _rep_delay(backend: BackendV2, options: Mapping[str, Any]) -> float:
    """The seconds between shots: the option `execution.rep_delay`, or else the backend's default.

    Raises:
        ValueError: If the option is set, and the backend's delay is fixed or has another range.
    """
    if (delay := options.get("execution", {}).get("rep_delay")) is None:
        default = getattr(backend, "default_rep_delay", None)
        return USUAL_REP_DELAY if default is None else default
    if not getattr(backend, "dynamic_reprate_enabled", True):
        raise ValueError(f"{backend.name} has a fixed rep_delay. Leave out execution.rep_delay.")
    low, high = getattr(backend, "rep_delay_range", None) or (0, delay)
    if not low * (1 - 1e-9) <= delay <= high * (1 + 1e-9):
        raise ValueError(
            f"execution.rep_delay is {delay:g} s, and {backend.name} takes {low:g} to {high:g} "
            "s. Set it within that range, or leave it out."
        )
    return delay


def _reset_seconds(target: Target) -> float:
    """The duration of the slowest reset, or of the slowest measurement if the target has no reset.

    A reset starts with a measurement, which is why that can stand in for it.
    """
    name = next((name for name in ("reset", "measure") if name in target), None)
    entries = target[name].values() if name else ()
    return max((getattr(entry, "duration", None) or 0.0 for entry in entries), default=0.0)
