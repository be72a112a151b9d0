"""Reads what IBM has charged for a sampler job, from its record of that job."""

import math
from collections.abc import Mapping
from typing import Any


def charge(metrics: Mapping[str, Any], resource_units: bool, partial: bool) -> float:
    """What IBM has charged for one sampler job, or NaN if it does not say.

    Args:
        metrics: IBM's record of the job, as Runtime's `job.metrics()` gives it.
        resource_units: Give resource units in place of QPU seconds.
        partial: Accept a figure that is not final. Without this, a job that has not ended counts as
            0, and one that has ended but whose charge is still pending as NaN.
    """
    usage = metrics.get("usage") or {}
    times = metrics.get("timestamps") or {}
    charge_is_pending = usage.get("status", "pending") == "pending"
    figure = usage.get("value") if resource_units else _seconds(usage)
    if metrics and charge_is_pending and not times.get("finished"):
        has_used_some = usage.get("value") or _seconds(usage)
        if not (partial and has_used_some):
            return 0.0
    return math.nan if figure is None or (charge_is_pending and not partial) else float(figure)


def _seconds(usage: Mapping[str, Any]) -> float | None:
    """The QPU seconds in the "usage" entry of a job's metrics, or None if it does not give them.

    There is no fixed rate between resource units and seconds, so none is ever converted.
    """
    if (seconds := usage.get("qpu_charge_time_seconds")) is not None:
        return seconds
    # IBM is removing that field. Each detail has the quantity that was billed, which for a QPU is
    # seconds. Its metric has only an opaque id, so it is known to be that only if it is the one.
    details = usage.get("details") or []
    return (details[0].get("metric") or {}).get("value") if len(details) == 1 else None
