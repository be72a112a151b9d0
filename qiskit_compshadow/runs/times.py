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
    """The time spans in which each circuit ran, by its index. None if any job's times are unknown.

    IBM runs a job in chunks. A span is one chunk, or the whole job where its chunks are not known.
    """
    spans: defaultdict[int, list[Span]] = defaultdict(list)
    for job in record.sampler_jobs:
        if (range_spans := job.spans) is None:
            stamps = record.metrics.get(job.job_id or "", {}).get("timestamps") or {}
            try:
                moments = [datetime.fromisoformat(stamps[name]) for name in ("running", "finished")]
            except (KeyError, TypeError, ValueError):
                return None
            range_spans = [[Span(*map(epoch_seconds, moments))]] * len(job.ranges)
        for sets, chunks in zip(job.ranges, range_spans, strict=True):
            spans[sets.circuit] += chunks
    return spans


def calibration_gap(record: RunRecord) -> float | None:
    """The most seconds between any of a run's data and a calibration that corrects it.

    Drift in that time is not in the stds. So this warns if the gap passes the run's
    `calibration_max_age`, or if the run reuses a stored calibration and the gap is unknown.

    Returns:
        The gap, or None if the service did not say when every job ran.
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
    # A contribution is one data circuit's part in a pub's values.
    contributions = (each for pub in record.recipe.pubs for each in pub.contributions)
    for contribution in contributions:
        for index in record.recipe.sources(contribution):
            source = calibrations[index]
            # A stored calibration has just one time. A pending one is a circuit of this run.
            calibration_spans = [Span(start=source.time, end=source.time)]
            if isinstance(source, PendingCalibration):
                calibration_spans = spans[source.circuit]
            gap = max(
                gap,
                *(
                    _distance(data_span, calibration_spans)
                    for data_span in spans[contribution.circuit]
                ),
            )
    # An age of 0 only forbids reuse. A run's own jobs cannot all run at once.
    if gap > (limit := record.calibration_max_age or DEFAULT_MAX_AGE):
        warn(
            f"Some data was taken {gap:.0f} s apart from its calibration, and the limit is "
            f"{limit:g} s. Drift in that time is not in stds. To be safe, run the pubs again "
            "with calibration_max_age=0, or in a Session."
        )
    return gap


def _distance(data: Span, calibration_spans: list[Span]) -> float:
    """The most seconds between a shot in `data` and one in the nearest calibration span."""
    return min(max(data.end - other.start, other.end - data.start) for other in calibration_spans)
