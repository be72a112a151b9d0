"""What the stages of one run work with."""

from dataclasses import dataclass
from typing import NamedTuple

from ..estimation.reuse import CalibrationFinder
from ..execution.destination import Destination
from ..execution.ibm_limits import ibm_limits
from ..execution.interface import JobLimits, Runner
from ..inputs.states import StateTranspiler
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.run_plan import RunPlan
from ..planning.sharing.observables import ObservablePlanners
from ..transpiler.templates import TemplateBuilder
from .pricing import PricedJobs, Pricer


class DeviceTools(NamedTuple):
    """The caches that hold only while the device reports the same errors."""

    device: Device
    transpiler: StateTranspiler
    observables: ObservablePlanners
    templates: TemplateBuilder
    pricer: Pricer


@dataclass(frozen=True)
class RunContext:
    """A run's options, its way to the device, and what it may use of earlier runs.

    Attributes:
        just_loaded: Whether calibrations were loaded from a file since the last run.
        warnings: What went amiss while the device was asked for its state.
    """

    options: CompShadowOptions
    destination: Destination
    runner: Runner
    tools: DeviceTools
    stored: CalibrationFinder
    just_loaded: bool
    warnings: tuple[str, ...]

    @property
    def answers_promptly(self) -> bool:
        """Whether a further job would run at once, as on a simulator or in a Session."""
        runner = self.runner
        return not runner.queues if runner.remote else self.destination.simulates(runner)

    def hardware_limits(self) -> JobLimits:
        """The runner's limits, or for a simulator those of an IBM device with the same target."""
        backend = self.destination.backend
        if not self.destination.simulates(self.runner):
            return self.runner.limits()
        limits = ibm_limits(backend, backend.target, self.options.sampler_options())
        return limits._replace(circuits=backend.max_circuits or None)

    def price(self, plan: RunPlan, limits: JobLimits) -> PricedJobs:
        """The jobs of `plan` under these limits."""
        return self.tools.pricer.price(plan, limits)
