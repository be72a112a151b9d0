"""Decides which stored calibrations a run may use in place of new ones.

A calibration is the shots of an auxiliary measurement, which is a circuit that is run only to
correct the data. A stored one matches a run if it is of the same measurement, under the same
conditions.
"""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ..common.hashing import digest
from ..noise_models.fingerprints import channel_fingerprint
from ..options import CompShadowOptions
from ..planning.auxiliary import AuxiliaryMeasurement
from ..planning.device import Device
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
        """The rule that the options give, on a device that `queues` its jobs or does not.

        Behind a queue, data may be taken hours after it is sent. So there the estimator's own
        calibrations are reused only if the user opts in.
        """
        return cls(options.calibration_max_age, queues and not options.reuses_across_queues)

    def allows(self, calibration: Calibration) -> bool:
        """Whether `calibration` may be used now."""
        is_recent = abs(time.time() - calibration.time) < self.max_age
        return is_recent and (calibration.loaded or not self.only_loaded)


@dataclass(frozen=True)
class CalibrationFinder:
    """Looks up calibrations for one run. Its answers do not change while the run is prepared.

    A calibration's key has the runner's `conditions`, and the user's Aer `noise_model`.
    """

    store: CalibrationStore
    device: Device
    options: CompShadowOptions
    rule: ReuseRule
    conditions: list[Any]
    noise_model: Any
    _answers: dict[AuxiliaryMeasurement, Calibration | None] = field(default_factory=dict)

    def key(self, subject: AuxiliaryMeasurement) -> CalibrationKey:
        """The key that `subject` has if it is taken in this run."""
        reported = self.device.reported_errors(subject.tail)
        channels = channel_fingerprint(self.noise_model, subject.tail.qubits)
        identity = subject.identity(self.device, self.options)
        conditions = digest([self.conditions, self.options.twirling.design])
        return CalibrationKey(digest(identity), digest([conditions, reported, *channels]))

    def find(self, subject: AuxiliaryMeasurement) -> Calibration | None:
        """The stored calibration that could serve for `subject`."""
        if subject not in self._answers:
            stored = self.store.find(self.key(subject))
            self._answers[subject] = stored if stored and self.rule.allows(stored) else None
        return self._answers[subject]

    def shots(self, subject: AuxiliaryMeasurement) -> int:
        """The shots of the stored measurement that can serve as `subject`, or else 0."""
        stored = self.find(subject)
        return 0 if stored is None else subject.bindings * stored.samples.shots
