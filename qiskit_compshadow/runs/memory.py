"""What an estimator keeps from one run to the next."""

from __future__ import annotations

from collections.abc import Sequence
from threading import RLock
from typing import NamedTuple

from ..estimation.calibration import CalibrationStore
from ..estimation.reuse import CalibrationFinder, ReuseRule
from ..exceptions import warn
from ..execution.aer import AerRunner
from ..execution.destination import Destination
from ..execution.ibm_limits import ibm_limits, is_simulator
from ..execution.interface import JobLimits, NoReplyError, Runner
from ..inputs.pubs import ParsedPub
from ..inputs.states import StateTranspiler
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.planner import BackendConditions, Planner
from ..transpiler.templates import TemplateBuilder, check_rotations
from .pricing import Pricer


class DeviceTools(NamedTuple):
    """The stages that depend on the device's reported errors. Each caches its own work."""

    device: Device
    transpiler: StateTranspiler
    planner: Planner
    templates: TemplateBuilder
    pricer: Pricer


class EstimatorMemory:
    """One backend's transpiled circuits, plans and calibrations.

    Attributes:
        destination: The backend, and the way to it.
        calibrations: Those in hand.
        just_loaded: Whether calibrations were loaded from a file since the last run.
        lock: Held while a run is prepared, since Qiskit's circuits cannot be shared by threads.
    """

    def __init__(
        self, destination: Destination, calibrations: CalibrationStore | None = None
    ) -> None:
        self.destination, self.calibrations = destination, calibrations or CalibrationStore()
        self.just_loaded, self.lock = False, RLock()
        self._tools: dict[bool, DeviceTools] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.destination, self.calibrations), {"just_loaded": self.just_loaded}

    def for_run(
        self, pubs: Sequence[ParsedPub], options: CompShadowOptions
    ) -> tuple[DeviceTools, Runner, CalibrationFinder]:
        """What a run of these pubs works with, as the device is now."""
        options.check()
        width = max((pub.circuit.num_qubits for pub in pubs), default=0)
        tools = self._refresh(width, options.twirling.enable_gates)
        runner = self.destination.runner(options.sampler_options(), options.progress)
        rule = ReuseRule.of(options, runner.queues)
        if runner.remote and any(map(rule.allows, self.calibrations.all())):
            try:
                runner.refresh()
            except NoReplyError as error:
                warn(f"{error}. The device may have changed, so no calibration is reused.")
                rule = ReuseRule(max_age=0)
            tools = self._refresh(width, options.twirling.enable_gates)
        conditions, model = runner.conditions(), self.destination.noise_model()
        stored = CalibrationFinder(
            self.calibrations, tools.templates, conditions, options, rule, model
        )
        return tools, runner, stored

    def conditions(self, runner: Runner, stored: CalibrationFinder) -> BackendConditions:
        """What the planner must know of the calibrations in hand, and of the way to the device."""
        # Other providers limit the shots of a circuit, and have no common way to say by how much.
        known = runner.remote or is_simulator(self.destination.backend)
        most_shots = None if known else 1024
        simulated = isinstance(runner, AerRunner)
        return BackendConditions(stored.shots, most_shots, self.destination.starts(), simulated)

    def simulates(self, runner: Runner) -> bool:
        """Whether the runner's device is known to be a simulation on this machine."""
        return not runner.remote and is_simulator(self.destination.backend)

    def answers_promptly(self, runner: Runner) -> bool:
        """Whether a further job would run at once, as on a simulator or in a Session."""
        return not runner.queues if runner.remote else self.simulates(runner)

    def hardware_limits(self, runner: Runner, options: CompShadowOptions) -> JobLimits:
        """The runner's limits, or for a simulator those of an IBM device with the same target."""
        backend = self.destination.backend
        if not self.simulates(runner):
            return runner.limits()
        limits = ibm_limits(backend, backend.target, options.sampler_options())
        return limits._replace(circuits=backend.max_circuits or None)

    def _refresh(self, width: int, gate_twirling: bool) -> DeviceTools:
        """Read the target again, and forget what a change in it has outdated."""
        backend = self.destination.wide_enough(width)
        target = backend.target
        # Where any pair can interact, one qubit past the circuits is as good as all the others.
        device = Device(target, width + 1, gate_twirling)
        tools = self._tools.get(gate_twirling)
        if tools is None or not device.matches(tools.device):
            check_rotations(target, backend.name)
            templates = TemplateBuilder(device)
            tools = self._tools[gate_twirling] = DeviceTools(
                device=device,
                transpiler=StateTranspiler(backend, target, gate_twirling),
                planner=Planner(device),
                templates=templates,
                pricer=Pricer(templates),
            )
            self.destination.forget()
        return tools
