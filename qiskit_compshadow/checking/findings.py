"""What a check has measured, beside what the device had reported.

A check is the four runs in `RUNS`. They measure parities (Pauli terms) of known value, twice
directly and twice *compressed* by CNOTs onto one qubit. The second time, each qubit is *turned
over* to its opposite eigenstate. A term's *attenuation* is the share of its signal that survives
the readout, and its *calibration factor* is that share as measured. A *start* is a qubit's chance
of starting in |1>.
"""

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
        qubits: The physical qubits of the term.
        compressed: Whether it was compressed onto its first qubit, or else read directly.
        known: Its value in the state that should have been prepared.
        pulse_loss: The share of `known` that the state's own pulses are reported to lose.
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
        qubit: The physical qubit.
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
        first: Each term of the two earlier runs, direct and then compressed.
        second: The same terms, in the later runs.
        qubits: Each qubit's repeated readings. Empty if the device cannot read a qubit twice.
        unmeasured_starts: If `qubits` is empty, a bound on each qubit's chance of starting in |1>.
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
    """What the device's reported errors predict for one run, as metadata for its circuit.

    The metadata is saved with the job, so a job that is read later is compared with what the device
    reported when the job was sent.

    Args:
        device: The reported errors.
        qubits: The physical qubits of the check.
        run: Which run this is.
        plan: The run's plan, which predicts the attenuations of compressed terms.
        reported_starts: The chance of starting in |1>, for each qubit that has one reported.

    Returns:
        Lists by name. "predicted" has each term's attenuation. The others have an entry for each of
        "qubits": "pulses" the negative log fidelity of a pulse, "reported_starts" the reported
        chance of starting in |1> or None, and "largest_starts" a bound on that chance.
    """
    if run.compressed:
        attenuations = {row.support: row.attenuation for row in plan.circuits}
        predicted = [attenuations[tuple(sorted(term))] for term in terms(qubits, run)]
    else:
        neg_log_fidelities = (
            forest_neg_log_fidelity(Forest.direct(term), device) for term in terms(qubits, run)
        )
        predicted = [math.exp(-neg_log_fidelity.at()) for neg_log_fidelity in neg_log_fidelities]
    largest_starts = largest_preparation_errors(device, reported_starts)
    return {
        "qubits": list(qubits),
        "predicted": predicted,
        "pulses": [device.pulse[qubit] for qubit in qubits],
        "reported_starts": [reported_starts.get(qubit) for qubit in qubits],
        "largest_starts": largest_starts[list(qubits)].tolist(),
    }


def read_findings(jobs: Sequence[CompShadowJob]) -> Findings:
    """Wait for a check's jobs, one for each of `RUNS` in order, and gather what they measured.

    Preparation errors come from the first job. If it did not measure them, the findings hold the
    largest preparation error that the estimator assumes of each qubit.
    """
    by_run = {run: _parities(run, job) for run, job in zip(RUNS, jobs, strict=True)}

    def direct_and_compressed(turned_over: bool) -> list[ParityFinding]:
        direct = by_run[CheckRun(compressed=False, turned_over=turned_over)]
        compressed = by_run[CheckRun(compressed=True, turned_over=turned_over)]
        return [*direct, *compressed]

    first = direct_and_compressed(turned_over=False)
    second = direct_and_compressed(turned_over=True)
    # `expectations` wrote these into the circuit's metadata, so that a saved job has them too.
    predictions = jobs[0].result()[0].metadata["circuit_metadata"]
    corrections = estimates_of(jobs[0]).corrections.values()
    if preparations := [c for c in corrections if isinstance(c, PreparationCorrection)]:
        qubit_findings = _qubits(preparations[0], predictions)
        return Findings(first=first, second=second, qubits=qubit_findings, unmeasured_starts={})
    largest_starts = dict(zip(predictions["qubits"], predictions["largest_starts"], strict=True))
    return Findings(first=first, second=second, qubits=[], unmeasured_starts=largest_starts)


def _parities(run: CheckRun, job: CompShadowJob) -> list[ParityFinding]:
    """For each parity that one run measured: its known, its measured and its predicted figures."""
    [result] = job.result()
    predictions = result.metadata["circuit_metadata"]
    factor_stds = _factor_stds(job)
    pulses = dict(zip(predictions["qubits"], predictions["pulses"], strict=True))
    # A label such as "Z0 X1" names a term. Index the labels by the qubits in them.
    labels = {frozenset(int(word[1:]) for word in label.split()): label for label in factor_stds}
    findings = []
    for index, term in enumerate(terms(predictions["qubits"], run)):
        label = labels[frozenset(term)]
        # Where preparation errors were measured, the estimate is of the state that has them.
        preparation_factor = result.metadata.get("preparation_factors", {}).get(label, 1.0)
        findings.append(
            ParityFinding(
                qubits=term,
                compressed=run.compressed,
                known=known_value(term, run) * preparation_factor,
                pulse_loss=-math.expm1(-sum(pulses[qubit] for qubit in term)),
                measured=Measured(float(result.data.evs[index]), float(result.data.stds[index])),
                predicted=predictions["predicted"][index],
                attenuation=Measured(
                    result.metadata["calibration_factors"][label], factor_stds[label]
                ),
            )
        )
    return findings


def _factor_stds(job: CompShadowJob) -> dict[str, float]:
    """The std of each term's calibration factor, by the term's label.

    A check reads each term in one circuit, so each term has just one factor.
    """
    stds: dict[str, float] = {}
    for part in record_of(job).recipe.pubs[0].contributions:
        correction = estimates_of(job).corrections[part.calibration or 0]
        if isinstance(correction, ReadoutCorrection):
            stds.update(zip(part.labels, correction.factor_stds(part).tolist(), strict=True))
    return stds


def _qubits(errors: PreparationCorrection, expected: Mapping[str, Any]) -> list[QubitFinding]:
    """Each qubit's measured preparation error and readout excitation, beside its reported start.

    `expected` is the metadata that `expectations` made for the run.
    """
    reported_starts = dict(zip(expected["qubits"], expected["reported_starts"], strict=True))
    excitations = np.column_stack([errors.excitations.values, errors.excitations.variances**0.5])
    return [
        QubitFinding(
            qubit=qubit,
            reported_start=reported_starts[qubit],
            wrong_start=Measured(errors.probabilities[qubit], errors.stds[qubit]),
            excitation=Measured(*excitation),
        )
        for qubit, excitation in zip(errors.qubits, excitations.tolist(), strict=True)
    ]
