"""What a check has measured, beside what the device had reported."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..auxiliary.preparation_errors import PreparationCorrection, largest_preparation_errors
from ..auxiliary.readout_calibration import ReadoutCorrection
from ..compression.forest import Forest
from ..planning.attenuation import forest_neg_log_fidelity
from ..planning.device import Device
from ..planning.report import Plan
from ..runs.job import CompShadowJob, estimates_of, record_of
from .design import RUNS, CheckRun, known_value, terms


class Measured(NamedTuple):
    """A number with its std."""

    value: float
    std: float


@dataclass(frozen=True)
class ParityFinding:
    """One term in one run.

    Attributes:
        qubits: Physical.
        compressed: Whether it was compressed onto its first qubit, or else read directly.
        known: Its value in the state that should have been prepared.
        pulse_loss: The share of that which the state's own pulses are reported to lose.
        measured: Its mitigated value.
        predicted: Its attenuation, by the device's reported errors.
        attenuation: Its calibration factor.
    """

    qubits: tuple[int, ...]
    compressed: bool
    known: float
    pulse_loss: float
    measured: Measured
    predicted: float
    attenuation: Measured


@dataclass(frozen=True)
class QubitFinding:
    """One qubit's repeated readings.

    Attributes:
        qubit: Physical.
        reported_start: Its chance of starting in |1>, if the device reports one.
        wrong_start: The measured chance of starting in |1>.
        excitation: The chance that a readout turns its 0 into a 1.
    """

    qubit: int
    reported_start: float | None
    wrong_start: Measured
    excitation: Measured


@dataclass(frozen=True)
class Findings:
    """Everything that a check has found.

    Attributes:
        first: Each term, direct and compressed.
        second: The same terms, in the later runs.
        qubits: Empty if the device cannot read a qubit twice.
        unmeasured_starts: In that case, the most that each qubit is expected to start wrong.
    """

    first: list[ParityFinding]
    second: list[ParityFinding]
    qubits: list[QubitFinding]
    unmeasured_starts: dict[int, float]


def expectations(
    device: Device,
    qubits: Sequence[int],
    run: CheckRun,
    plan: Plan,
    reported_starts: Mapping[int, float],
) -> dict[str, Any]:
    """What the device reports as a run is sent. It goes with the job, which may be read later."""
    if run.compressed:
        attenuations = {row.support: row.attenuation for row in plan.circuits}
        predicted = [attenuations[tuple(sorted(term))] for term in terms(qubits, run)]
    else:
        neg_log_fidelities = (
            forest_neg_log_fidelity(Forest.direct(term), device) for term in terms(qubits, run)
        )
        predicted = [math.exp(-neg_log_fidelity.at()) for neg_log_fidelity in neg_log_fidelities]
    return {
        "qubits": list(qubits),
        "predicted": predicted,
        "pulses": [device.pulse[qubit] for qubit in qubits],
        "reported_starts": [reported_starts.get(qubit) for qubit in qubits],
        "largest_starts": largest_preparation_errors(device, reported_starts)[
            list(qubits)
        ].tolist(),
    }


def read_findings(jobs: Sequence[CompShadowJob]) -> Findings:
    """Wait for the job of each of `RUNS`, and read them."""
    by_run = dict(zip(RUNS, map(_parities, RUNS, jobs), strict=True))
    first, second = (
        by_run[CheckRun(False, turned)] + by_run[CheckRun(True, turned)] for turned in (False, True)
    )
    expected = jobs[0].result()[0].metadata["circuit_metadata"]
    corrections = estimates_of(jobs[0]).corrections.values()
    if measured := [c for c in corrections if isinstance(c, PreparationCorrection)]:
        return Findings(first, second, _qubits(measured[0], expected), {})
    largest = dict(zip(expected["qubits"], expected["largest_starts"], strict=True))
    return Findings(first, second, [], largest)


def _parities(run: CheckRun, job: CompShadowJob) -> list[ParityFinding]:
    """For each parity that one run measured: its known, its measured and its predicted figures."""
    [result] = job.result()
    expected = result.metadata["circuit_metadata"]
    factor_stds = _factor_stds(job)
    pulses = dict(zip(expected["qubits"], expected["pulses"], strict=True))
    labels = {frozenset(int(word[1:]) for word in label.split()): label for label in factor_stds}
    findings = []
    for index, term in enumerate(terms(expected["qubits"], run)):
        label = labels[frozenset(term)]
        # Where preparation errors were measured, the estimate is of the state that has them.
        started = result.metadata.get("preparation_factors", {}).get(label, 1.0)
        findings.append(
            ParityFinding(
                qubits=term,
                compressed=run.compressed,
                known=known_value(term, run) * started,
                pulse_loss=-math.expm1(-sum(pulses[qubit] for qubit in term)),
                measured=Measured(float(result.data.evs[index]), float(result.data.stds[index])),
                predicted=expected["predicted"][index],
                attenuation=Measured(
                    result.metadata["calibration_factors"][label], factor_stds[label]
                ),
            )
        )
    return findings


def _factor_stds(job: CompShadowJob) -> dict[str, float]:
    """The std of each term's calibration factor. A check reads each term in one circuit."""
    stds: dict[str, float] = {}
    for part in record_of(job).recipe.pubs[0].contributions:
        correction = estimates_of(job).corrections[part.calibration or 0]
        if isinstance(correction, ReadoutCorrection):
            stds.update(zip(part.labels, correction.factor_stds(part).tolist(), strict=True))
    return stds


def _qubits(errors: PreparationCorrection, expected: Mapping[str, Any]) -> list[QubitFinding]:
    """For each qubit: its measured preparation error and readout excitation, and the report."""
    reported = dict(zip(expected["qubits"], expected["reported_starts"], strict=True))
    excitations = np.column_stack([errors.excitations.values, errors.excitations.variances**0.5])
    return [
        QubitFinding(
            qubit,
            reported[qubit],
            Measured(errors.probabilities[qubit], errors.stds[qubit]),
            Measured(*excitation),
        )
        for qubit, excitation in zip(errors.qubits, excitations.tolist(), strict=True)
    ]
