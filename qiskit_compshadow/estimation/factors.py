"""The factors that a calibration gives: how much of each parity survives its forest."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..common.arrays import Bytes, Floats, Indices
from .samples import CircuitOutcomes
from .unseen import surprise

_SIGMAS = 3


class CalibrationFactors:
    """One calibration's verdict on the parities that use it.

    Attributes:
        samples: Its shots.
        masks: Each parity that is wanted of it, once.
        mean: The calibration factor c of each.
        std: Of that.
        gain: 1/c, less the bias that the noise in c gives to its inverse (Beale's estimator).
        slope: 1/c for error bars, kept finite where c is lost in its own noise.
        lost: Whether c is within three stds of zero.
    """

    def __init__(self, samples: CircuitOutcomes, wanted: Iterable[Bytes]) -> None:
        """`wanted` holds the masks of each circuit that it serves."""
        self.samples = samples
        keys = dict.fromkeys(mask.tobytes() for masks in wanted for mask in masks)
        self._place = {key: index for index, key in enumerate(keys)}
        self.masks = np.frombuffer(b"".join(keys), dtype=np.uint8).reshape(len(keys), -1)
        [mean], [variance] = samples.measure(self.masks, None)
        floor = np.sqrt(np.maximum(variance, 1 / samples.shots**2))
        self.mean: Floats = mean
        self.std: Floats = np.hypot(np.sqrt(variance), surprise(mean, samples.shots))
        self.gain: Floats = mean / np.maximum(mean**2 + variance, 1e-300)
        self.slope: Floats = np.where(mean < 0, -1, 1) / np.maximum(np.abs(mean), floor)
        self.lost = np.abs(mean) <= _SIGMAS * np.sqrt(variance)

    def columns(self, masks: Bytes) -> Indices:
        """The place of each of these among its own."""
        return np.array([self._place[mask.tobytes()] for mask in masks])
