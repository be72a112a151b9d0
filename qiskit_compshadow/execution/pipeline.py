"""The stages from pubs to jobs, with what they remember from one run to the next."""

from __future__ import annotations

import time
import uuid
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..compression.forest import Forest
from ..estimation.calibration import Calibration, CalibrationStore, Stamp
from ..exceptions import warn
from ..inputs.pubs import Pub
from ..inputs.requests import make_requests
from ..inputs.states import StatePreparer
from ..noise.aer import noise_model_of
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.planner import Planner
from ..storage.files import digest
from ..transpiler.templates import TemplateBuilder
from .assembly import assemble, pads
from .program import Program
from .record import Part, Record
from .runner import Runner
from .splitting import MAX_SHOTS, split


class Workspace:
    """One backend's transpiled circuits, plans and calibrations.

    Attributes:
        runner: Where circuits go.
        store: The calibrations in hand.
    """

    preparer: StatePreparer
    planner: Planner
    builder: TemplateBuilder

    def __init__(self, runner: Runner, store: CalibrationStore | None = None) -> None:
        self.runner, self.store = runner, CalibrationStore() if store is None else store
        self._device: Device | None = None
        self._noise_model = noise_model_of(runner.backend)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.runner, self.store)

    def refresh(self, width: int) -> Device:
        """Read the target again, and forget what a change in it has outdated."""
        backend = self.runner.backend
        target = backend.target
        # Where any pair can interact, one qubit past the circuits is as good as all the others.
        device = Device(target, width + 1)
        if self._device is None or not device.matches(self._device):
            self._device = device
            self.preparer = StatePreparer(backend, target)
            self.planner, self.builder = Planner(device), TemplateBuilder(device)
            self.runner.forget()
        model = noise_model_of(backend)
        if self._noise_model is not None and model is not self._noise_model:
            self.store = CalibrationStore()
        self._noise_model = model
        return self._device


class Draft:
    """A planned run. Making one spends nothing and draws no random numbers.

    Attributes:
        schedule: Its circuits and shots.
    """

    def __init__(
        self, workspace: Workspace, pubs: Sequence[Pub], options: CompShadowOptions
    ) -> None:
        options.check()
        self._workspace, self._pubs, self._options = workspace, pubs, options
        device = workspace.refresh(max((pub.circuit.num_qubits for pub in pubs), default=0))
        conditions = digest(
            [workspace.runner.conditions(options.sampler_options()), options.twirling.design]
        )
        now = time.time()
        self._stored: dict[Forest, Calibration | None] = {}

        @cache
        def stamp(forest: Forest) -> Stamp:
            turned = workspace.builder.turned(forest, pads(options))
            shape = digest([forest.gates, forest.roots, sorted(turned)])
            return Stamp(shape, digest([conditions, device.figures(forest)]), now)

        def stored_shots(forest: Forest) -> int:
            found = workspace.store.find(stamp(forest), options.calibration_max_age)
            self._stored[forest] = found
            return 0 if found is None else found.samples.shots

        self._stamp = stamp
        requests = make_requests(pubs, workspace.preparer)
        self.schedule = workspace.planner.schedule(requests, options, stored_shots)

    def record(self, rng: np.random.Generator) -> Record:
        """Build the circuits, draw the twirls, check everything and split it into jobs."""
        schedule, options, runner = self.schedule, self._options, self._workspace.runner
        if schedule.total_shots > MAX_SHOTS:
            raise ValueError(
                f"This run needs {schedule.total_shots:.3g} shots, and one run may have "
                f"{MAX_SHOTS:.0e}. Ask for less precision, set total_shots, or split the pubs; "
                "estimator.plan(pubs) shows where the shots go."
            )
        if schedule.capped:
            warn(
                f"The term on physical qubits {sorted(schedule.capped)} is so attenuated that "
                f"its precision needs more than max_overhead = {options.max_overhead:g} times the "
                "usual shots. It gets that many, and stds will show the true error. Raise "
                "max_overhead to spend more."
            )
        settings = options.sampler_options()
        blocks, families, recipe = assemble(
            self._pubs, schedule, self._stored, self._stamp, self._workspace.builder, options, rng
        )
        runner.check(blocks, settings)
        jobs = split(blocks, families, schedule.shots, runner.limits(settings))
        program, parts = Program(blocks, schedule.shots, jobs), [Part() for _ in jobs]
        return Record(str(uuid.uuid4()), runner.backend.name, settings, program, recipe, parts)
