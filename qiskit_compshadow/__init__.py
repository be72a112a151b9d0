"""Readout-mitigated expectation values for Qiskit, by parity compression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .applications.bitstring import population
    from .applications.common import Estimate
    from .applications.density import local_density
    from .applications.distribution import populations
    from .applications.entropy import mutual_information, renyi_entropy
    from .applications.fidelity import fidelity
    from .applications.loss import transmission
    from .checking.check import check_backend
    from .compression.shadows import compression_circuit
    from .estimator import CompShadowEstimator
    from .exceptions import CompShadowWarning
    from .options import CompShadowOptions
    from .planning.report import Plan
    from .runs.job import CompShadowJob, IncompleteJobError
    from .simulation.noise.zuchongzhi import FakeZuchongzhi21
    from .transpiler.compress import CompressParity

__version__ = "0.3.0.dev0"

# Qiskit imports this package in every transpilation, to find the plugin, so names load on demand.
_HOMES = {
    "CompShadowEstimator": "estimator",
    "CompShadowJob": "runs.job",
    "CompShadowOptions": "options",
    "CompShadowWarning": "exceptions",
    "CompressParity": "transpiler.compress",
    "FakeZuchongzhi21": "simulation.noise.zuchongzhi",
    "IncompleteJobError": "runs.job",
    "Plan": "planning.report",
    "check_backend": "checking.check",
    "compression_circuit": "compression.shadows",
    "Estimate": "applications.common",
    "fidelity": "applications.fidelity",
    "local_density": "applications.density",
    "mutual_information": "applications.entropy",
    "population": "applications.bitstring",
    "populations": "applications.distribution",
    "renyi_entropy": "applications.entropy",
    "transmission": "applications.loss",
}

__all__ = [
    "CompShadowEstimator",
    "CompShadowJob",
    "CompShadowOptions",
    "CompShadowWarning",
    "CompressParity",
    "Estimate",
    "FakeZuchongzhi21",
    "IncompleteJobError",
    "Plan",
    "check_backend",
    "compression_circuit",
    "fidelity",
    "local_density",
    "mutual_information",
    "population",
    "populations",
    "renyi_entropy",
    "transmission",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
