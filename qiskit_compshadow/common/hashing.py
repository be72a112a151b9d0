"""Digests that stay the same from one process and release to the next."""

import hashlib
import json
from typing import Any


def digest(value: Any) -> str:
    """A hash of anything that JSON can hold, whatever its spacing or the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
