"""Decides which stored calibrations a run may use in place of new ones."""

from __future__ import annotations

import time
from typing import Any, NamedTuple, Self

from ..common.hashing import digest
from ..compression.forest import Forest
from ..options import CompShadowOptions
from ..planning.preparation import PreparationErrorQubits
from ..planning.run_plan import Calibrated
from ..simulation.noise.identity import channel_fingerprint
from ..transpiler.templates import TemplateBuilder
from ..transpiler.twirled import pads
from .calibration import Calibration, CalibrationKey, CalibrationStore


class ReuseRule(NamedTuple):
    """Which of the calibrations that match a run it may use.

    Attributes:
        max_age: In seconds.
        only_loaded: Whether those that the estimator took itself are left out.
    """

    max_age: float
    only_loaded: bool = False

    @classmethod
    def of(cls, options: CompShadowOptions, queues: bool) -> Self:
        """Behind a queue, data may be taken hours after it is sent, so the user must opt in."""
        asked = "calibration_max_age" in options.model_fields_set
        return cls(options.calibration_max_age, only_loaded=queues and not asked)

    def allows(self, calibration: Calibration) -> bool:
        """Whether `calibration` may be used now."""
        young = abs(time.time() - calibration.time) < self.max_age
        return young and (calibration.loaded or not self.only_loaded)


class CalibrationFinder:
    """Looks up calibrations for one run. Its answers do not change while the run is prepared."""

    def __init__(
        self,
        store: CalibrationStore,
        templates: TemplateBuilder,
        conditions: list[Any],
        options: CompShadowOptions,
        rule: ReuseRule,
        noise_model: Any = None,
    ) -> None:
        """A calibration's key has the runner's `conditions`, and the user's Aer `noise_model`."""
        self._noise_model = noise_model
        self._store, self._templates, self._options = store, templates, options
        self._conditions, self._rule = digest([conditions, options.twirling.design]), rule
        self._found: dict[Calibrated, Calibration | None] = {}

    def key(self, forest: Calibrated) -> CalibrationKey:
        """The key of a calibration of `forest` that is taken in this run."""
        if isinstance(forest, PreparationErrorQubits):
            subject = digest(["preparation", forest.qubits])
            return CalibrationKey(subject, self._conditions_of(Forest.direct(forest.qubits)))
        turned = self._templates.turned(forest, pads(self._options))
        subject = digest([forest.gates, forest.roots, sorted(turned)])
        return CalibrationKey(subject, self._conditions_of(forest))

    def _conditions_of(self, forest: Forest) -> str:
        reported = self._templates.device.reported_errors(forest)
        channels = channel_fingerprint(self._noise_model, forest.qubits)
        return digest([self._conditions, reported, *channels])

    def find(self, forest: Calibrated) -> Calibration | None:
        """The stored calibration that could serve for `forest`."""
        if forest not in self._found:
            found = self._store.find(self.key(forest))
            self._found[forest] = found if found and self._rule.allows(found) else None
        return self._found[forest]

    def shots(self, forest: Calibrated) -> int:
        """Its shots, or 0 if there is none."""
        found = self.find(forest)
        return 0 if found is None else found.samples.shots
