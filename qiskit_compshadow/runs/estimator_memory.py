"""What an estimator keeps from one run to the next."""

from collections.abc import Sequence
from threading import RLock

from ..circuits.templates import TemplateBuilder, check_rotations
from ..estimation.calibration import CalibrationStore
from ..estimation.reuse import CalibrationFinder, ReuseRule
from ..execution.destination import Destination
from ..execution.runner import NoReplyError
from ..inputs.pubs import ParsedPub
from ..inputs.states import StateTranspiler, TwirlableGates
from ..mitigation.method import Method
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.sharing.observable_planner import ObservablePlanners
from .context import DeviceTools, RunContext
from .histories import HistoryStore
from .pricing import Pricer


class EstimatorMemory:
    """One backend's transpiled circuits, plans and calibrations.

    Attributes:
        destination: The backend, and the way to it.
        calibrations: The calibrations in hand.
        histories: What runs have shown of their observables.
        just_loaded: Whether calibrations were loaded from a file since the last run.
        lock: Held while a run is prepared, since Qiskit's circuits cannot be shared by threads.
    """

    def __init__(
        self,
        destination: Destination,
        calibrations: CalibrationStore | None = None,
        histories: HistoryStore | None = None,
    ) -> None:
        self.destination = destination
        self.calibrations = calibrations or CalibrationStore()
        self.histories = histories or HistoryStore()
        self.just_loaded = False
        self.lock = RLock()
        self._tools: dict[TwirlableGates | None, DeviceTools] = {}

    def __reduce__(self) -> tuple[object, ...]:
        kept = self.destination, self.calibrations, self.histories
        return type(self), kept, {"just_loaded": self.just_loaded}

    def for_run(self, pubs: Sequence[ParsedPub], options: CompShadowOptions) -> RunContext:
        """What a run of these pubs works with, as the device is now."""
        options.check()
        method = Method.chosen_by(options)
        twirlable = method.twirlable_gates(options)
        width = max((pub.circuit.num_qubits for pub in pubs), default=0)
        tools = self._refresh(width, twirlable)
        runner = self.destination.runner(options.sampler_options(), options.progress)
        rule = ReuseRule.of(options, runner.queues)
        warnings: tuple[str, ...] = ()
        if runner.remote and any(map(rule.allows, self.calibrations.all())):
            try:
                runner.refresh()
            except NoReplyError as error:
                warnings = (f"{error}. The device may have changed, so no calibration is reused.",)
                rule = ReuseRule(max_age=0)
            tools = self._refresh(width, twirlable)
        setup = runner.conditions(), self.destination.noise_model()
        stored = CalibrationFinder(self.calibrations, tools.device, options, rule, *setup)
        return RunContext(
            options, method, self.destination, runner, tools, stored, self.just_loaded, warnings
        )

    def _refresh(self, width: int, twirlable: TwirlableGates | None) -> DeviceTools:
        """Read the target again, and forget what a change in it has outdated."""
        backend = self.destination.wide_enough(width)
        target = backend.target
        # Where any pair can interact, one qubit past the circuits is as good as all the others.
        device = Device(target, width + 1, twirlable is not None)
        tools = self._tools.get(twirlable)
        if tools is None or not device.matches(tools.device):
            check_rotations(target, backend.name)
            templates = TemplateBuilder(device)
            tools = self._tools[twirlable] = DeviceTools(
                device=device,
                transpiler=StateTranspiler(backend, target, twirlable),
                observables=ObservablePlanners(device),
                templates=templates,
                pricer=Pricer(templates),
            )
            self.destination.forget()
        return tools
