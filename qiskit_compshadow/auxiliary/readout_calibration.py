"""The readout calibration, which shows how much of each parity survives a tail.

A tail is the gates and the measurements that are appended to a circuit. One of just CNOTs, called a
forest, is run on |0...0>, and the mean of a parity is its attenuation c. A tail with entangled
blocks is run after its own inverse. That mirror's mean m also has what the inverse loses on the
blocks. Both halves are taken to lose alike there, so c = m sqrt(r' / m'). Here m' is the mean of
the parity's bits in the blocks, and r' is theirs in the calibration of direct readout.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import TINY, Bytes, Floats, Indices, row_maxima, unpack_bits
from ..common.caching import memoized
from ..common.grouping import grouped
from ..compression.forest import Forest
from ..compression.tail import Tail
from ..estimation.corrections import Correction, TermFactors
from ..estimation.recipe import CircuitContribution, EstimationRecipe
from ..estimation.samples import CircuitOutcomes
from ..estimation.variance_allowances import SIGMAS, rare_shift_of_means
from ..inputs.states import NativeStateCircuit
from ..options import CompShadowOptions
from ..planning.auxiliary import (
    AuxiliaryMeasurement,
    AuxiliaryNeeds,
    AuxiliaryRequest,
    RunOutline,
    TwirledContents,
)
from ..planning.device import Device
from ..planning.requests import TaskRequest
from ..planning.sharing.allocation import LEAST_NOISE
from ..planning.sharing.settings import Z_BASIS, MeasurementSetting, overhead
from ..planning.sharing.twirl_choice import FEWEST_SHOTS, MINOR_SHARE
from ..transpiler.native import mirror_circuit, turned_qubits

_LEAST_SHOTS = 64
"""Times 1/c^2. This puts a factor eight stds from zero, so that dividing by it is safe."""

_REFERENCE_CLAIM = 0.25
"""A mirror's on the calibration of direct readout. That counts at the power 1/2."""


class ReadoutCalibration(AuxiliaryMeasurement):
    """The calibration of one tail. All the settings that have the tail share it, in any task."""

    name = "readout"
    shared = False

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """A calibration for each tail, as large as the allocations of the tasks want it."""
        if not run.options.mitigates:
            return AuxiliaryNeeds()
        claims: defaultdict[Tail, float] = defaultdict(float)
        served: defaultdict[Tail, list[MeasurementSetting]] = defaultdict(list)
        at_a_precision = set[Tail]()
        for request in run.requests:
            coverage = request.allocation.coverage
            sizes = request.allocation.calibration
            readouts_share = _share_of_shot_noise(request)
            for tail, shots in zip(coverage.calibrations, sizes, strict=True):
                claims[tail] += request.squared_need(shots) * readouts_share
            for setting in coverage.settings:
                served[setting.tail].append(setting)
            if not request.fixed:
                at_a_precision.update(coverage.calibrations)
        for tail in [tail for tail in claims if tail.blocks]:
            direct = Forest.direct(tail.roots)
            claims[direct] += _REFERENCE_CLAIM * claims[tail]
            served[direct] += served[tail]
            if tail in at_a_precision:
                at_a_precision.add(direct)
        requests = {
            cls(tail): _request(claim, served[tail], tail not in at_a_precision, run.options)
            for tail, claim in claims.items()
        }
        return AuxiliaryNeeds(requests.items())

    def contents(self, device: Device) -> TwirledContents:
        """The tail, in the Z basis."""
        mirror = _mirror(self.tail, device) if self.tail.blocks else None
        return TwirledContents(self.tail, (Z_BASIS,) * len(self.tail.qubits), mirror)

    def identity(self, device: Device, options: CompShadowOptions) -> list[Any]:
        """The gates, the measured qubits, and the qubits that save a pulse."""
        turned = turned_qubits(self.tail, device)
        gates = self.tail.gates if self.tail.blocks else self.tail.cnots
        return [gates, self.tail.roots, sorted(turned)]


def _build_mirror(tail: Tail, device: Device) -> NativeStateCircuit:
    return NativeStateCircuit(mirror_circuit(tail, device), (), frozenset(tail.blocks))


_mirror = memoized(_build_mirror, 2**12)


def _share_of_shot_noise(request: TaskRequest) -> float:
    """A calibration is sized for values of 1, whose shots vary only through the readout. Gate noise
    makes them vary too, and where that is mitigated the data deserves more of the shots.
    """
    if (decay := request.task.decay) is None or request.fixed:
        return 1.0
    of_readout = max(float(request.allocation.coverage.overhead.max()) - 1, LEAST_NOISE)
    return of_readout / (of_readout - math.expm1(-2 * decay.rates.min()))


def _request(
    claim: float, served: list[MeasurementSetting], fixed: bool, options: CompShadowOptions
) -> AuxiliaryRequest:
    """The size of one calibration, which the `served` measurement settings share.

    `claim` is the sum of their squared needs, so its root is the best number of shots. A weak
    signal raises the least number.
    """
    weakest = float(overhead(max(setting.neg_log_fidelities.max() for setting in served)))
    return AuxiliaryRequest(
        shots=round(math.sqrt(claim), 6),  # So that shots that were given whole stay whole.
        least_shots=FEWEST_SHOTS if fixed else _LEAST_SHOTS * min(weakest, options.max_overhead),
        fixed=fixed,
        design=max(setting.design for setting in served),
        # What its twirl leaves is the same in all that it serves, and does not average out.
        least_share=MINOR_SHARE if len(served) > 1 else 0,
    )


class ReadoutCorrection(Correction):
    """Divides each term by its c. The parameters are the means of the calibration's parities."""

    factors_name = "calibration_factors"

    def __init__(
        self,
        samples: CircuitOutcomes,
        qubits: Sequence[int],
        served: Sequence[CircuitContribution],
        referring: Sequence[CircuitContribution] = (),
    ) -> None:
        """Measure the mean of every parity that the data needs of this calibration.

        Args:
            samples: The calibration's shots.
            qubits: Not used, as only a measurement that all the data shares is told its qubits.
            served: The data circuits that end in the same gates and measurements as it does.
            referring: If it calibrates direct readout: the data circuits in entangled bases that
                take their r' from it. The module's docstring has that formula.
        """
        self._samples = samples
        self._roots = np.array([*served, *referring][0].roots)
        column_of_mask: dict[bytes, int] = {}

        def columns(masks: Bytes) -> Indices:
            return np.array(
                [column_of_mask.setdefault(mask.tobytes(), len(column_of_mask)) for mask in masks]
            )

        self._columns = {part: columns(part.masks) for part in served}
        # For each term, the parity of its bits in the blocks, and the power of that in its 1/c.
        self._in_blocks = {
            part: (columns(part.masks & part.blocks.mask), power)
            for parts, power in ((served, 0.5), (referring, -0.5))
            for part in parts
            if part.blocks is not None
        }
        self._masks = np.frombuffer(b"".join(column_of_mask), dtype=np.uint8).reshape(
            len(column_of_mask), -1
        )
        [self._mean], [variance], _ = samples.measure(self._masks, weights=None)
        mean = self._mean
        self._std = np.sqrt(variance)
        # 1/c, less the bias that the noise in c gives to its inverse. This is Beale's estimator.
        self._multiplier = mean / np.maximum(mean**2 + variance, TINY)
        # 1/c again, kept finite where c is lost in its own noise.
        floor = np.maximum(self._std, 1 / samples.shots)
        self._finite_inverse = np.where(mean < 0, -1, 1) / np.maximum(np.abs(mean), floor)
        self._rare_shifts = rare_shift_of_means(mean, samples.shots)

    @classmethod
    def read_all(
        cls, name: str, recipe: EstimationRecipe, shots: Sequence[CircuitOutcomes]
    ) -> dict[int, Self]:
        """A correction for each calibrated tail, by its index among the recipe's calibrations."""
        parts = [part for pub in recipe.pubs for part in pub.contributions]
        served = grouped(parts, lambda part: part.calibration)
        referring = grouped(parts, lambda part: part.blocks and part.blocks.reference)
        return {
            index: cls(shots[index], (), served.get(index, ()), referring.get(index, ()))
            for index in sorted(index for index in {*served, *referring} if index is not None)
        }

    def factors(self, part: CircuitContribution) -> TermFactors:
        """It shows c, and multiplies by 1/c."""
        shown = multiplier = slope = np.ones(len(part.masks))
        if (columns := self._columns.get(part)) is not None:
            shown = self._mean[columns]
            multiplier = self._multiplier[columns]
            slope = self._finite_inverse[columns]
        if part not in self._in_blocks:
            return TermFactors(shown, multiplier, slope)
        columns, power = self._in_blocks[part]
        root = np.abs(self._finite_inverse[columns]) ** -power
        # Noise biases a root. In a mirror that noise is also part of the whole parity's.
        bias = power * (power - 1) / 2 - max(power, 0)
        squared_noise = np.minimum((self._std * self._finite_inverse)[columns] ** 2, 1)
        return TermFactors(
            shown / root, multiplier * root * (1 - bias * squared_noise), slope * root
        )

    def factor_stds(self, part: CircuitContribution) -> Floats:
        """The std of each term's calibration factor."""
        return np.hypot(self._std, self._rare_shifts)[self._columns[part]]

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """Each term moves with its own parity, and with that of its bits in any blocks."""
        rows = []
        columns = []
        powers = []
        start = 0
        for part in parts:
            for used, power in (
                (self._columns.get(part), -1),
                self._in_blocks.get(part, (None, 0)),
            ):
                if used is not None:
                    rows.append(start + np.arange(len(used)))
                    columns.append(used)
                    powers.append(power * self._finite_inverse[used])
            start += len(part.masks)
        places = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(powers), places), shape=(start, len(self._masks)))

    def variances(self, slopes: csr_array) -> Floats:
        """Taken shot by shot, since the parities share their shots."""
        _, [variances], _ = self._samples.measure(self._masks, slopes)
        return variances

    def covariance(self, slopes: csr_array) -> Floats:
        """Shape (values, values): the covariance that its noise adds."""
        return self._samples.covariance(0, self._masks, slopes)

    def rare_outcome_shifts(self, slopes: csr_array) -> Floats:
        """The most that one more misread of one parity could do."""
        return row_maxima(slopes, np.abs(slopes.data) * self._rare_shifts[slopes.indices])

    def lost_qubits(self) -> set[int]:
        """The roots of each parity whose c cannot be told from zero."""
        lost = np.abs(self._mean) <= SIGMAS * self._std
        bits = unpack_bits(self._masks[lost], len(self._roots)).any(axis=0)
        return set(self._roots[bits].tolist())
