"""Prices a check, asks, sends it and writes its report."""

import os
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from qiskit.primitives import BaseSamplerV2

from ..estimator import CompShadowEstimator
from ..exceptions import CompShadowWarning
from ..execution.destination import Destination
from ..execution.ibm_limits import is_simulator
from ..execution.splitting import JOB_SECONDS
from ..planning.device import Device
from ..planning.report import Plan
from ..runs.job import CompShadowJob, IncompleteJobError, record_of
from ..storage.files import check_writable
from .design import RUNS, best_qubits, make_pub, weights
from .findings import expectations, read_findings
from .report import CheckReport, write_report
from .verdicts import judge

_USUAL_SHOTS = 20_000
"""The shots of one run. Four runs take about 30 s at IBM, so they serve where no time can be
predicted."""

_LEAST_SHOTS = 1000
_MOST_SHOTS = 10**6
"""The most shots of one run. With fewer, a fault of a tenth in a value could pass. More would show
only drift."""

_PACKAGES = ("qiskit-compshadow", "qiskit", "qiskit-aer", "qiskit-ibm-runtime")


class _PricedRun(NamedTuple):
    estimator: CompShadowEstimator
    pubs: list[Any]
    plan: Plan


def check_backend(
    mode: Any = None,
    *,
    out: str | os.PathLike[str] = "compshadow-check",
    max_qpu_seconds: float = 30,
    max_weight: int = 20,
    ask: bool = True,
    seed: int | None = None,
    sampler: BaseSamplerV2 | None = None,
) -> CheckReport | None:
    """Test on a device whether the estimator gives right values, and whether its assumptions hold.

    It prints its cost and asks before it sends anything. It then prints a verdict for each
    assumption. If it is interrupted at IBM, the same call collects the jobs that were sent.

    Args:
        mode: A `BackendV2`, `Session` or `Batch`, as for the estimator.
        out: The folder for report.txt, report.json and report.png. They hold no account details.
        max_qpu_seconds: The most QPU time to spend, by IBM's formula. Another provider's time
            cannot be predicted, and its device gets 80,000 shots.
        max_weight: The most qubits in a parity.
        ask: With False, it goes ahead without asking.
        seed: Makes the twirls, and the shots of a simulator, repeatable.
        sampler: Send all circuits through this, as for the estimator.

    Returns:
        The report, or None if you declined.
    """
    if not isinstance(max_weight, Integral) or max_weight < 1:
        raise ValueError(f"max_weight is {max_weight!r}; give a whole number of at least 1.")
    if not isinstance(max_qpu_seconds, Real) or not max_qpu_seconds > 0:
        raise ValueError(f"max_qpu_seconds is {max_qpu_seconds!r}; give a number above 0.")
    options = {"seed": seed, "adaptive": False, "calibration_max_age": 0}
    estimator = CompShadowEstimator(mode, options, sampler=sampler)
    destination = Destination(mode, None, sampler)
    folder = Path(out).expanduser()
    simulated = not destination.is_at_ibm and is_simulator(estimator.backend)
    check_writable(folder)
    # The ids of jobs belong to an account, so these files last only until the report is written.
    files = [folder / f"unfinished-{estimator.backend.name}-{n}.json" for n in range(len(RUNS))]
    earlier = {file: estimator.load_job(file) for file in files if file.exists()}
    qubits = _qubits(destination, max_weight, list(earlier.values()))
    runs = _priced_runs(estimator, destination, qubits, max_qpu_seconds)
    print(_describe_cost(runs, qubits, simulated, len(earlier)))
    if ask and not _agreed(simulated):
        print("Nothing was sent.")
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompShadowWarning)  # The verdicts say the same, and more.
        jobs = [
            _send(run, earlier.get(file), file if destination.is_at_ibm else None)
            for run, file in zip(runs, files, strict=True)
        ]
        findings = read_findings(jobs)
    report = CheckReport(
        backend=estimator.backend.name,
        simulated=simulated,
        date=datetime.now(UTC).date().isoformat(),
        versions={package: version(package) for package in _PACKAGES},
        shots=sum(job.result().metadata["total_shots"] for job in jobs),
        verdicts=judge(findings),
        findings=findings,
    )
    print(f"\n{report}")
    write_report(report, folder)
    for file in files:
        file.unlink(missing_ok=True)
    print(f"Wrote report.txt, report.json and report.png in {folder}.")
    return report


def _device(destination: Destination, width: int) -> Device:
    return Device(destination.wide_enough(width).target, width)


def _qubits(destination: Destination, count: int, earlier: Sequence[CompShadowJob]) -> list[int]:
    """The best qubits, or those of the jobs that an interrupted check has sent."""
    if earlier:
        return record_of(earlier[0]).recipe.pubs[0].circuit_metadata["qubits"]
    return best_qubits(_device(destination, count), count)


def _priced_runs(
    estimator: CompShadowEstimator, destination: Destination, qubits: list[int], seconds: float
) -> list[_PricedRun]:
    """Each of `RUNS`, with an equal share of the QPU time."""
    device = _device(destination, len(qubits))
    starts = destination.preparation_facts()
    runs = []
    for run in RUNS:
        reads_twice = run == RUNS[0] and starts.measurable
        for_run = estimator.with_options(
            strategy="single" if run.compressed else "direct",
            readout_qubit=qubits[0] if run.compressed else None,
            preparation_errors="measure" if reads_twice else "ignore",
            total_shots=_USUAL_SHOTS,
        )
        circuit, observables = pub = make_pub(device, qubits, run)
        if (usual := for_run.plan([pub])).qpu_seconds is not None:
            share = seconds / len(RUNS)
            for_run.options.update(total_shots=_shots_within(share, usual), max_qpu_seconds=share)
        plan = for_run.plan([pub])
        circuit.metadata = expectations(device, qubits, run, plan, starts.reported)
        runs.append(_PricedRun(for_run, [(circuit, observables)], plan))
    return runs


def _shots_within(seconds: float, usual: Plan) -> int:
    """The shots of a run that takes at most so long, from its price at another size."""
    # Another size divides the shots a little differently among circuits of different lengths.
    each = 1.01 * ((usual.qpu_seconds or 0) - JOB_SECONDS * usual.jobs) / usual.total_shots
    shots = min((seconds - JOB_SECONDS * usual.jobs) / max(each, 1e-9), _MOST_SHOTS)
    if shots < _LEAST_SHOTS:
        least = len(RUNS) * (JOB_SECONDS * usual.jobs + _LEAST_SHOTS * each)
        raise ValueError(
            f"A check of this device needs at least {least + 0.5:.0f} s of QPU time. Raise "
            "max_qpu_seconds."
        )
    return int(shots)


def _describe_cost(
    runs: Sequence[_PricedRun], qubits: list[int], simulated: bool, sent: int
) -> str:
    """The text that asks for consent: what is measured, its shots and its QPU time."""
    plans = [run.plan for run in runs]
    lines = [
        f"This checks {runs[0].estimator.backend.name} with parities of "
        f"{', '.join(map(str, weights(len(qubits))))} of the qubits {qubits}.",
        f"It takes {sum(plan.total_shots for plan in plans):,} shots in "
        f"{sum(plan.jobs for plan in plans)} jobs.",
    ]
    if plans[0].qpu_seconds is None:
        lines.append("Their QPU time cannot be predicted for this provider.")
    else:
        seconds = sum(plan.qpu_seconds or 0 for plan in plans)
        spent = "This is a simulation, so none is spent." if simulated else ""
        lines.append(f"That is about {seconds:.1f} s of QPU time. {spent}".strip())
    if sent:
        lines.append(
            f"{sent} of its {len(runs)} runs were sent earlier. Only what is missing is sent."
        )
    return "\n".join(lines)


def _agreed(simulated: bool) -> bool:
    """Ask. Where nobody can answer, only a simulation goes ahead."""
    try:
        return input("Go ahead? [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, OSError):
        return simulated


def _send(run: _PricedRun, earlier: CompShadowJob | None, file: Path | None) -> CompShadowJob:
    """Send a run, or what an earlier attempt lacks. One at IBM is saved in `file` at once."""
    try:
        job = run.estimator.retry(earlier) if earlier else run.estimator.run(run.pubs)
    except (IncompleteJobError, KeyboardInterrupt) as error:
        if file is not None and hasattr(error, "job"):
            error.job.save(file)
        raise
    if file is None:
        job.result()  # The runs must follow each other, for drift to show.
    else:
        job.save(file)
    return job
