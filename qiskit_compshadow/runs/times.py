"""How far apart in time a run's data and its calibrations really were, by the service's clock."""

from collections import defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

from ..estimation.calibration import PendingCalibration
from ..exceptions import warn
from ..options import DEFAULT_MAX_AGE
from .record import RunRecord


class Span(NamedTuple):
    """When a sampler job started to run and when it ended, in seconds since the epoch."""

    start: float
    end: float


def circuit_spans(record: RunRecord) -> dict[int, list[Span]] | None:
    """The spans of the jobs that ran each circuit, or None unless the service gave them all."""
    spans = defaultdict(list)
    for job in record.sampler_jobs:
        stamps = record.metrics.get(job.job_id or "", {}).get("timestamps") or {}
        try:
            span = Span(_seconds(stamps["running"]), _seconds(stamps["finished"]))
        except (KeyError, TypeError, ValueError):
            return None
        for sets in job.ranges:
            spans[sets.circuit].append(span)
    return spans


def _seconds(stamp: str) -> float:
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def calibration_gap(record: RunRecord) -> float | None:
    """The most seconds between any data and its calibration. It warns if that is too long.

    Data that shares a job with some of its calibration has no gap.
    """
    calibrations = record.recipe.calibrations
    if (spans := circuit_spans(record)) is None:
        if not all(isinstance(source, PendingCalibration) for source in calibrations):
            warn(
                "IBM did not say when the job ran, so the age of the calibration that it reuses "
                "could not be checked. job.metrics() may show it later."
            )
        return None
    gap = 0.0
    for part in (part for pub in record.recipe.pubs for part in pub.contributions):
        for index in record.recipe.sources(part):
            source = calibrations[index]
            taken = [Span(source.time, source.time)]
            if isinstance(source, PendingCalibration):
                taken = spans[source.circuit]
            gap = max(gap, *(_distance(data, taken) for data in spans[part.circuit]))
    # An age of 0 only forbids reuse. A run's own jobs cannot all run at once.
    if gap > (limit := record.calibration_max_age or DEFAULT_MAX_AGE):
        warn(
            f"Some data was taken {gap:.0f} s apart from its calibration, and the limit is "
            f"{limit:g} s. Drift in that time is not in stds. To be safe, run the pubs again "
            "with calibration_max_age=0, or in a Session."
        )
    return gap


def _distance(data: Span, taken: list[Span]) -> float:
    if data in taken:
        return 0.0
    return min(max(data.end - other.start, other.end - data.start) for other in taken)
