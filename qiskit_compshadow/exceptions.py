"""The package's warning category."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class CompShadowWarning(UserWarning):
    """A run goes ahead, but not quite as it was asked for."""


def warn(message: str) -> None:
    """Issue a `CompShadowWarning` that points at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CompShadowWarning, stacklevel=level)
