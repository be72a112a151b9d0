"""How far apart in time a run's data and its calibrations really were, by the service's clock."""

from collections import defaultdict
from datetime import datetime

from ..estimation.calibration import PendingCalibration
from ..estimation.record import RunRecord
from ..exceptions import warn
from ..execution.handles import epoch_seconds
from ..execution.runner import Span
from ..options import DEFAULT_MAX_AGE


def circuit_spans(record: RunRecord) -> dict[int, list[Span]] | None:
    """When each circuit ran, or None unless the service gave the times of every job.

    A span is one chunk of a job, or the whole job where its chunks are not known.
    """
    spans: defaultdict[int, list[Span]] = defaultdict(list)
    for job in record.sampler_jobs:
        if (of_ranges := job.spans) is None:
            stamps = record.metrics.get(job.job_id or "", {}).get("timestamps") or {}
            try:
                moments = [datetime.fromisoformat(stamps[name]) for name in ("running", "finished")]
            except (KeyError, TypeError, ValueError):
                return None
            of_ranges = [[Span(*map(epoch_seconds, moments))]] * len(job.ranges)
        for sets, chunks in zip(job.ranges, of_ranges, strict=True):
            spans[sets.circuit] += chunks
    return spans


def calibration_gap(record: RunRecord) -> float | None:
    """The most seconds between any data and its calibration. It warns if that is too long."""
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
    """The most that a shot in `data` can lie from one in the nearest span of `taken`."""
    return min(max(data.end - other.start, other.end - data.start) for other in taken)
