"""Preparation errors: each qubit's chance p of starting in |1>.

A preparation error lowers a calibration by 1 - 2p, and so inflates every term on that qubit. IBM's
devices report p as `init_error`. Where none is reported, the readout error bounds it, since p is
part of that.

The circuit reads the untouched qubits three times, flips them, and reads them twice more. No pulse
comes before the first reading, as its error would count as one of preparation. Last, it leaves each
qubit in |0> or |1> at random. A reset does less well on a |1>, so the chance of a preparation error
depends on how the shot before ended, and twirled circuits end half and half.

Misreads are independent and a preparation error is not, so the covariance of the first two readings
is about p. The readout also excites the qubit, at a rate x. If that strikes at a random time, half
of it shows in the same reading: the first covariance is then p + x/2, and that of the second and
third readings is p + 3x/2. Three halves of the one less half of the other leaves p, and cancels
decay to first order too. Each reading is first divided by its contrast, as the readings after a
flip show.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister
from scipy.sparse import csr_array

from ..common.arrays import TINY, Floats, row_maxima, unpack_bits
from ..common.circuits import REGISTER, translated
from ..compression.forest import Forest
from ..estimation.corrections import Correction, TermFactors
from ..estimation.recipe import CircuitContribution
from ..estimation.samples import CircuitOutcomes
from ..estimation.variance_allowances import SIGMAS, rare_shift_by_variance
from ..exceptions import warn
from ..inputs.observables import PauliString
from ..options import CompShadowOptions
from ..planning.auxiliary import (
    AuxiliaryMeasurement,
    AuxiliaryNeeds,
    AuxiliaryRequest,
    PlainContents,
    RunOutline,
)
from ..planning.device import Device
from ..planning.requests import TaskRequest
from ..planning.sharing.allocation import LEAST_NOISE

LARGEST_START = 0.01
"""No qubit is expected to start wrong more often than this."""

START_MARGIN = 3
"""A reported p may be too low by this factor: it drifts, and depends on how the last shot ended."""

_WORST_READOUT = 0.2
"""No more shots are spent for a qubit that reads worse than this."""

_LEAST_SHOTS = 256
"""With fewer, even the largest start that is expected might never be seen."""

_READINGS = 5
_READINGS_BEFORE_FLIP = 3
"""Reading k of qubit number j, of n qubits, is bit k n + j. One more reading is not used."""

_LEAST_CONTRAST = 0.3
"""A qubit whose readout has less says too little of its own start."""

_BIAS_IN_STDS = 2
"""A smaller bias than this hides in the scatter that a std already stands for."""


class PreparationMeasurement(AuxiliaryMeasurement):
    """Repeated readings of every qubit that some term acts on. A relay's start cancels."""

    name = "preparation"

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """One measurement, if it is asked for, or if the errors could bias a value by its std."""
        choice = run.options.preparation_errors
        if choice == "ignore" or not run.options.mitigates:
            return AuxiliaryNeeds()
        starts = run.facts.preparation
        bounds = largest_preparation_errors(run.device, starts.reported)
        matter = starts.may_be_wrong and any(_biases(r, run.stretch, bounds) for r in run.requests)
        if choice == "auto" and not matter:
            return AuxiliaryNeeds()
        no_reset = (
            f"{run.facts.name} has no reset, and so cannot be trusted to read a qubit several times"
        )
        if choice == "auto" and not starts.measurable:
            warning = (
                f"{no_reset}. Qubits that start in |1> are therefore not measured, and may make "
                "values too large by more than their stds. To accept that without this warning, "
                "set preparation_errors='ignore'."
            )
            return AuxiliaryNeeds(warnings=(warning,))
        variances = _shot_variances(run.device, starts.reported, bounds)
        shots = math.sqrt(sum(r.squared_need(_best_shots(r, variances)) for r in run.requests))
        request = AuxiliaryRequest(shots, _LEAST_SHOTS, all(r.fixed for r in run.requests))
        qubits = {q for r in run.requests for term in r.task.terms for q in term.qubits}
        requests = [(cls(Forest.direct(qubits)), request)]
        if starts.measurable:
            return AuxiliaryNeeds(requests)
        warning = f"{no_reset}, so the preparation errors that it shows may be wrong."
        refusal = f"{no_reset}, as preparation_errors='measure' needs. Leave that out."
        return AuxiliaryNeeds(requests, (warning,), (refusal,) if run.facts.at_ibm else ())

    def contents(self, device: Device) -> PlainContents:
        """The repeated readings."""
        qubits = list(self.tail.qubits)
        bits = ClassicalRegister((_READINGS + 1) * len(qubits), REGISTER)
        circuit = QuantumCircuit(QuantumRegister(qubits[-1] + 1, "q"), bits)
        for reading in range(_READINGS + 1):
            if reading == _READINGS_BEFORE_FLIP:
                circuit.x(qubits)
                circuit.rz(Parameter("set"), qubits[0])
            if reading == _READINGS:
                circuit.sx(qubits)  # A compiler might drop it, if no reading followed.
            if reading:
                circuit.barrier(qubits)
            circuit.measure(qubits, bits[reading * len(qubits) : (reading + 1) * len(qubits)])
        return PlainContents(translated(circuit, device.target), self.tail.qubits)

    def identity(self, device: Device, options: CompShadowOptions) -> list[Any]:
        """A stored measurement must be of the same qubits."""
        return [self.name, self.tail.qubits]


def largest_preparation_errors(device: Device, reported: Mapping[int, float]) -> Floats:
    """For each qubit, the most that it is expected to start in |1>."""
    readout = _readout_errors(device)
    bounds = np.where(readout > 0, np.minimum(readout, LARGEST_START), LARGEST_START)
    return np.array(
        [START_MARGIN * reported[q] if q in reported else bound for q, bound in enumerate(bounds)]
    )


def _readout_errors(device: Device) -> Floats:
    return np.minimum(-np.expm1(-np.array(device.readout)) / 2, _WORST_READOUT)


def _shot_variances(device: Device, reported: Mapping[int, float], bounds: Floats) -> Floats:
    """The variance of each qubit's ln(1 - 2p) from one shot: from p, and from double misreads."""
    readout = _readout_errors(device)
    expected = np.array([reported.get(qubit, bound / 2) for qubit, bound in enumerate(bounds)])
    # The two covariances have weights of 3/2 and 1/2, whose squares add up to 2.5.
    return 4 * (expected + 2.5 * readout**2 / (1 - 2 * readout) ** 4)


def _biases(request: TaskRequest, stretch: float, starts: Floats) -> bool:
    """Whether these preparation errors would move some observable by its predicted std."""
    allocation = request.allocation
    scale = stretch * request.scale
    calibration = scale * allocation.calibration * math.sqrt(request.bindings)
    stds = np.sqrt(allocation.variances(scale * allocation.data, calibration))
    by_term = np.expm1(_term_sums(request.task.terms, 2 * starts))
    return bool((allocation.goal.squares.sqrt() @ by_term > stds).any())


def _best_shots(request: TaskRequest, shot_variances: Floats) -> float:
    """The size of the measurement, on the scale of `allocation.calibration`.

    Both add variance in proportion to a term's squared value, so by Neyman's rule their shots go as
    the roots of their variances for one shot.
    """
    allocation = request.allocation
    coverage = request.allocation.coverage
    weight = (allocation.goal.squares.T @ allocation.priority + TINY)[coverage.term]
    calibration = coverage.calibration[coverage.setting]
    by_reading = _term_sums(request.task.terms, shot_variances)[coverage.term]
    of_starts = np.bincount(calibration, weight * by_reading)
    of_readout = np.bincount(calibration, weight * np.maximum(coverage.overhead - 1, LEAST_NOISE))
    return math.sqrt(allocation.calibration**2 @ (of_starts / of_readout))


def _term_sums(terms: Sequence[PauliString], by_qubit: Floats) -> Floats:
    value_of = by_qubit.tolist().__getitem__
    return np.array([sum(map(value_of, term.qubits)) for term in terms])


class _Estimates(NamedTuple):
    """A value for each qubit, and its variance."""

    values: Floats
    variances: Floats

    def largest_bias(self, stds: Floats, slopes: Floats) -> float:
        """The most that they move a value of these stds, where that is both real and large."""
        biases = np.abs(slopes @ self.values)
        noise = np.hypot.reduce(slopes * np.sqrt(self.variances), axis=1)
        telling = (biases > _BIAS_IN_STDS * stds) & (biases > SIGMAS * noise)
        return float(biases[telling].max(initial=0))


class PreparationCorrection(Correction):
    """Gives back what preparation errors took from a calibration. Its parameters: ln(1 - 2p).

    Attributes:
        qubits: Physical, in ascending order.
        probabilities: The p of each. Noise can make a small one negative.
        stds: Of those.
        excitations: For each qubit, the chance x that a readout turns its 0 into a 1.
    """

    factors_name = "preparation_factors"

    def __init__(
        self, samples: CircuitOutcomes, qubits: Sequence[int], served: Sequence[CircuitContribution]
    ) -> None:
        self.qubits = qubits
        self._one_shot = 2 / samples.shots
        self._logs, self.excitations = _read_patterns(samples, qubits)
        logs, variances = self._logs
        unseen = rare_shift_by_variance(variances, self._one_shot)  # It may yet start wrong.
        stds = np.exp(logs) * np.sqrt(variances + unseen**2) / 2
        self.probabilities = dict(zip(qubits, (-np.expm1(logs) / 2).tolist(), strict=True))
        self.stds = dict(zip(qubits, stds.tolist(), strict=True))

    def factors(self, part: CircuitContribution) -> TermFactors:
        """The product of 1 - 2p over each term's qubits."""
        acted_on = part.acted_on(self.qubits)
        factors = np.exp(acted_on @ self._logs.values)
        # Noise in an exponent raises the mean of its exponential.
        unbiased = factors * np.exp(-(acted_on @ self._logs.variances) / 2)
        return TermFactors(factors, unbiased, factors)

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """1 where a term acts on a qubit."""
        return csr_array(np.vstack([part.acted_on(self.qubits) for part in parts]))

    def variances(self, slopes: csr_array) -> Floats:
        """The qubits are independent."""
        return slopes**2 @ self._logs.variances

    def covariance(self, slopes: csr_array) -> Floats:
        """Shape (values, values): the covariance that its noise adds."""
        dense = slopes.toarray()
        return dense * self._logs.variances @ dense.T

    def rare_outcome_shifts(self, slopes: csr_array) -> Floats:
        """One more wrong start, of the qubit that matters most."""
        return rare_shift_by_variance(self.variances(slopes), self._one_shot * row_maxima(slopes))

    def metadata(self) -> dict[str, Any]:
        """Each p, and its std."""
        return {"preparation_errors": self.probabilities, "preparation_error_stds": self.stds}

    def warnings(self, pub: int, stds: Floats, slopes: Floats, to_ideal: bool) -> list[str]:
        """Warn of a readout that excites much, and of errors that gate mitigation leaves in."""
        warnings = []
        if bias := self.excitations.largest_bias(stds, slopes):
            warnings.append(
                "The readout turns a 0 into a 1 with a chance of "
                f"{self.excitations.values.mean():.2%}. Preparation errors are told from that by "
                "assuming that half of it shows in the same reading. If not, a value of pub "
                f"{pub} is off by up to {bias:.2g}, which is not in stds. Compare with "
                "preparation_errors='ignore'."
            )
        if to_ideal and (bias := self._logs.largest_bias(stds, slopes)):
            warnings.append(
                "Qubits that start in |1> cannot be amplified or cancelled, so their error stays "
                f"in the values. In pub {pub} it may be about {bias:.2g}, which is not in stds."
            )
        return warnings


def _read_patterns(samples: CircuitOutcomes, qubits: Sequence[int]) -> tuple[_Estimates, ...]:
    """Each qubit's ln(1 - 2p), and its x."""
    shots = samples.shots
    frequencies = _pattern_frequencies(samples, len(qubits))

    def average(by_pattern: Floats) -> _Estimates:
        mean = (frequencies * by_pattern).sum(axis=1)
        spread = (frequencies * (by_pattern - mean[:, None]) ** 2).sum(axis=1)
        return _Estimates(mean, spread / (shots - 1))

    readings = np.arange(2**_READINGS)[:, None] >> np.arange(_READINGS) & 1
    means = frequencies @ readings
    first, second = (means[:, _READINGS_BEFORE_FLIP + k] - means[:, k] for k in (0, 1))
    clear = np.minimum(first, second) > _LEAST_CONTRAST
    first = np.where(clear, first, 1)
    second = np.where(clear, second, 1)
    contrast = np.column_stack([first, second, second**2 / first])
    centred = (readings[None, :, :3] - means[:, None, :3]) / contrast[:, None]
    covariance = average(centred[..., 1] * (1.5 * centred[..., 0] - 0.5 * centred[..., 2]))
    # In units of the contrast, the covariance is (1/s^2 - 1) / 4 for s = 1 - 2p.
    inverse_square = np.maximum(1 + 4 * covariance.values * shots / (shots - 1), 0.25)
    logs = -np.log(inverse_square) / 2
    variances = 4 * covariance.variances / inverse_square**2
    if not clear.all():
        typical = float(np.median(logs[clear])) if clear.any() else 0.0
        logs[~clear] = typical
        variances[~clear] = typical**2
        warn(
            f"Physical qubits {np.array(qubits)[~clear].tolist()} read too poorly to show their "
            "preparation errors, so the median of the others stands in. Lay the circuit out on "
            "other qubits to avoid this."
        )
    # Two readouts lie between the first reading and the third.
    rise = (readings[:, 2] - readings[:, 0]) / 2 * (clear / first)[:, None]
    return _Estimates(logs, variances), average(rise)


def _pattern_frequencies(samples: CircuitOutcomes, qubits: int) -> Floats:
    """Shape (qubits, patterns). Reading k is bit k of a pattern's number."""
    packed = samples.bits.reshape(samples.shots, -1)
    counts = np.zeros(qubits << _READINGS)
    offsets = np.arange(qubits) << _READINGS
    for chunk in np.array_split(packed, 1 + packed.size // 2**20):
        readings = np.split(unpack_bits(chunk, _READINGS * qubits), _READINGS, axis=1)
        patterns = sum(bits << k for k, bits in enumerate(readings))
        counts += np.bincount((patterns + offsets).ravel(), minlength=len(counts))
    return counts.reshape(qubits, -1) / samples.shots
