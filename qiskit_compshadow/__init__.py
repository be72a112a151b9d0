"""Readout-mitigated expectation values for Qiskit, by parity compression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .compression.shadows import compression_circuit
    from .estimator import CompShadowEstimator
    from .exceptions import CompShadowWarning
    from .execution.job import CompShadowJob, IncompleteJobError
    from .noise.zuchongzhi import FakeZuchongzhi21
    from .options import CompShadowOptions
    from .planning.report import Plan
    from .transpiler.compress import CompressParity

# Qiskit imports this package in every transpilation, to find the plugin, so names load on demand.
_HOMES = {
    "CompShadowEstimator": "estimator",
    "CompShadowJob": "execution.job",
    "CompShadowOptions": "options",
    "CompShadowWarning": "exceptions",
    "CompressParity": "transpiler.compress",
    "FakeZuchongzhi21": "noise.zuchongzhi",
    "IncompleteJobError": "execution.job",
    "Plan": "planning.report",
    "compression_circuit": "compression.shadows",
}

__all__ = [
    "CompShadowEstimator",
    "CompShadowJob",
    "CompShadowOptions",
    "CompShadowWarning",
    "CompressParity",
    "FakeZuchongzhi21",
    "IncompleteJobError",
    "Plan",
    "compression_circuit",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
