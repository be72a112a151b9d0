"""The pieces that saved files are made of."""

from __future__ import annotations

import base64
import math
import zlib
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from ..estimation.calibration import Calibration, CalibrationKey, PendingCalibration
from ..estimation.samples import CircuitOutcomes


class Saved(BaseModel):
    """A part of a file."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def encode(data: bytes) -> str:
    """Compress bytes into text."""
    return base64.b64encode(zlib.compress(data)).decode()


def decode(text: str, size: int) -> bytes:
    """Undo `encode`. Text that would inflate to any other size is refused before it does."""
    inflater = zlib.decompressobj()
    data = inflater.decompress(base64.b64decode(text), size + 1)
    if len(data) != size or not inflater.eof:
        raise ValueError(f"some compressed data does not come to its stated {size:,} bytes")
    return data


def decoded_size(text: str, most: int) -> int:
    """The size that `text` inflates to, found in little memory. ValueError if above `most`."""
    inflater, data, size = zlib.decompressobj(), base64.b64decode(text), 0
    while piece := inflater.decompress(data, 2**24):
        data, size = inflater.unconsumed_tail, size + len(piece)
        if size > most:
            raise ValueError(f"some compressed data comes to more than {most:,} bytes")
    return size


class SavedArray(Saved):
    """An array of little-endian numbers, in C order."""

    dtype: Literal["u1", "i8", "f8"]
    shape: list[NonNegativeInt]
    data: str

    @classmethod
    def of(cls, array: NDArray[Any]) -> Self:
        """Pack an array of bytes, integers or floats."""
        dtype = "u1" if array.dtype == np.uint8 else "f8" if array.dtype.kind == "f" else "i8"
        data = encode(array.astype(f"<{dtype}").tobytes())
        return cls.model_validate({"dtype": dtype, "shape": array.shape, "data": data})

    def restore(self) -> NDArray[Any]:
        """Unpack it."""
        dtype = np.dtype(f"<{self.dtype}")
        data = decode(self.data, math.prod(self.shape) * dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(self.shape).copy()


class SavedStamp(Saved):
    """The key and the time of a calibration."""

    forest: str
    conditions: str
    time: float

    @classmethod
    def of(cls, calibration: Calibration | PendingCalibration) -> Self:
        """Pack them."""
        return cls(
            forest=calibration.key.identity,
            conditions=calibration.key.conditions,
            time=calibration.time,
        )

    def restore(self) -> tuple[CalibrationKey, float]:
        """Unpack it."""
        return CalibrationKey(self.forest, self.conditions), self.time


class SavedCalibration(Saved):
    """See `Calibration` and `CircuitOutcomes`."""

    stamp: SavedStamp
    bits: SavedArray
    random: bool

    @classmethod
    def of(cls, calibration: Calibration) -> Self:
        """Pack a calibration."""
        samples = calibration.samples
        stamp = SavedStamp.of(calibration)
        return cls(stamp=stamp, bits=SavedArray.of(samples.bits), random=samples.random)

    def restore(self) -> Calibration:
        """Unpack it."""
        return Calibration(*self.stamp.restore(), CircuitOutcomes(self.bits.restore(), self.random))
