"""Calibrations, and the store that lets later runs reuse them."""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

from .samples import Samples

_MAX_BYTES = 2**28


@dataclass(frozen=True)
class Stamp:
    """What a calibration describes.

    Attributes:
        forest: A digest of the gates and the measured qubits.
        conditions: A digest of the device's figures on those qubits, and of the options that
            change how the circuit runs.
        time: When its job was submitted, in seconds since the epoch. The shots cannot be older.
    """

    forest: str
    conditions: str
    time: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """The shots of a forest on |0...0>. They are kept whole, to serve any parity of its roots."""

    stamp: Stamp
    samples: Samples


class CalibrationStore:
    """The latest calibration of each forest. The oldest go when they fill too much memory."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[str, str], Calibration] = OrderedDict()
        self._bytes = 0

    def __iter__(self) -> Iterator[Calibration]:
        return iter(self._kept.values())

    def __len__(self) -> int:
        return len(self._kept)

    def add(self, calibration: Calibration) -> None:
        """Keep `calibration`, unless a later one of the same kind is kept."""
        key = calibration.stamp.forest, calibration.stamp.conditions
        if key in self._kept:
            if self._kept[key].stamp.time > calibration.stamp.time:
                return
            self._bytes -= self._kept.pop(key).samples.bits.nbytes
        self._kept[key] = calibration
        self._bytes += calibration.samples.bits.nbytes
        while self._bytes > _MAX_BYTES and len(self._kept) > 1:
            self._bytes -= self._kept.popitem(last=False)[1].samples.bits.nbytes

    def find(self, stamp: Stamp, max_age: float) -> Calibration | None:
        """A calibration that could stand in for one with this stamp."""
        found = self._kept.get((stamp.forest, stamp.conditions))
        return found if found and abs(time.time() - found.stamp.time) < max_age else None
