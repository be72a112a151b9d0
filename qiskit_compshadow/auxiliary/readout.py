"""The readout calibration: a tail on |0...0>, which shows how much of each parity survives it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..common.arrays import TINY, Floats, row_maxima, unpack_bits
from ..compression.tail import Tail
from ..estimation.corrections import Correction, TermFactors
from ..estimation.recipe import CircuitContribution
from ..estimation.samples import CircuitOutcomes
from ..estimation.unseen import SIGMAS, surprise
from ..options import CompShadowOptions
from ..planning.auxiliary import (
    AuxiliaryMeasurement,
    AuxiliaryNeeds,
    AuxiliaryRequest,
    RunOutline,
    TwirledContents,
)
from ..planning.device import Device
from ..planning.requests import SweepRequest
from ..planning.sharing.allocation import LEAST_NOISE
from ..planning.sharing.settings import Z_BASIS, MeasurementSetting, overhead
from ..planning.sharing.twirls import FEWEST_SHOTS, MINOR_SHARE
from ..transpiler.native import turned_qubits

_LEAST_SHOTS = 64
"""Times 1/c^2. This puts a factor eight stds from zero, so that dividing by it is safe."""


class ReadoutCalibration(AuxiliaryMeasurement):
    """That of one tail. All the settings that have the tail share it, in any sweep."""

    name, shared = "readout", False

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """One for each tail, as large as the allocations of the sweeps want it."""
        if not run.options.mitigates:
            return AuxiliaryNeeds()
        claims: defaultdict[Tail, float] = defaultdict(float)
        served: defaultdict[Tail, list[MeasurementSetting]] = defaultdict(list)
        at_a_precision = set[Tail]()
        for request in run.requests:
            coverage, sizes = request.allocation.coverage, request.allocation.calibration
            readouts_share = _share_of_shot_noise(request)
            for tail, shots in zip(coverage.calibrations, sizes, strict=True):
                claims[tail] += request.squared_need(shots) * readouts_share
            for setting in coverage.settings:
                served[setting.tail.calibration].append(setting)
            if not request.fixed:
                at_a_precision.update(coverage.calibrations)
        requests = {
            cls(tail): _request(claim, served[tail], tail not in at_a_precision, run.options)
            for tail, claim in claims.items()
        }
        return AuxiliaryNeeds(requests.items())

    def contents(self, device: Device) -> TwirledContents:
        """The tail, in the Z basis."""
        return TwirledContents(self.tail, (Z_BASIS,) * len(self.tail.qubits))

    def identity(self, device: Device, options: CompShadowOptions) -> list[Any]:
        """The gates, the measured qubits, and the qubits that save a pulse."""
        turned = turned_qubits(self.tail, device)
        return [self.tail.cnots, self.tail.roots, sorted(turned)]


def _share_of_shot_noise(request: SweepRequest) -> float:
    """A calibration is sized for values of 1, whose shots vary only through the readout. Gate noise
    makes them vary too, and where that is mitigated the data deserves more of the shots.
    """
    if (decay := request.sweep.decay) is None or request.fixed:
        return 1.0
    of_readout = max(float(request.allocation.coverage.overhead.max()) - 1, LEAST_NOISE)
    return of_readout / (of_readout - math.expm1(-2 * decay.rates.min()))


def _request(
    claim: float, served: list[MeasurementSetting], fixed: bool, options: CompShadowOptions
) -> AuxiliaryRequest:
    weakest = float(overhead(max(setting.penalties.max() for setting in served)))
    return AuxiliaryRequest(
        shots=round(math.sqrt(claim), 6),  # So that shots that were given whole stay whole.
        least_shots=FEWEST_SHOTS if fixed else _LEAST_SHOTS * min(weakest, options.max_overhead),
        fixed=fixed,
        design=max(setting.design for setting in served),
        # What its twirl leaves is the same in all that it serves, and does not average out.
        least_share=MINOR_SHARE if len(served) > 1 else 0,
    )


class ReadoutCorrection(Correction):
    """Divides each term by c, its mean in the calibration. Those means are the parameters."""

    factors_name = "calibration_factors"

    def __init__(
        self, samples: CircuitOutcomes, qubits: Sequence[int], served: Sequence[CircuitContribution]
    ) -> None:
        self._samples, self._roots = samples, np.array(served[0].roots)
        masks = dict.fromkeys(mask.tobytes() for part in served for mask in part.masks)
        place = {mask: index for index, mask in enumerate(masks)}
        self._columns = {
            part: np.array([place[mask.tobytes()] for mask in part.masks]) for part in served
        }
        self._masks = np.frombuffer(b"".join(masks), dtype=np.uint8).reshape(len(masks), -1)
        [self._mean], [variance], _ = samples.measure(self._masks, None)
        mean, self._std = self._mean, np.sqrt(variance)
        # 1/c, less the bias that the noise in c gives to its inverse. This is Beale's estimator.
        self._gain = mean / np.maximum(mean**2 + variance, TINY)
        # 1/c again, kept finite where c is lost in its own noise.
        floor = np.maximum(self._std, 1 / samples.shots)
        self._slope = np.where(mean < 0, -1, 1) / np.maximum(np.abs(mean), floor)
        self._surprise = surprise(mean, samples.shots)

    def factors(self, part: CircuitContribution) -> TermFactors:
        """It shows c, and multiplies by 1/c."""
        columns = self._columns[part]
        return TermFactors(self._mean[columns], self._gain[columns], self._slope[columns])

    def factor_stds(self, part: CircuitContribution) -> Floats:
        """That of each c."""
        return np.hypot(self._std, self._surprise)[self._columns[part]]

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """Each term moves with its own c alone."""
        columns = np.concatenate([self._columns[part] for part in parts])
        entries = -self._slope[columns], columns, np.arange(len(columns) + 1)
        return csr_array(entries, shape=(len(columns), len(self._masks)))

    def variances(self, slopes: csr_array) -> Floats:
        """Taken shot by shot, since the parities share their shots."""
        _, [variances], _ = self._samples.measure(self._masks, slopes)
        return variances

    def covariance(self, slopes: csr_array) -> Floats:
        """The same as a matrix."""
        return self._samples.covariance(0, self._masks, slopes)

    def surprises(self, slopes: csr_array) -> Floats:
        """The most that one more misread of one parity could do."""
        return row_maxima(slopes, np.abs(slopes.data) * self._surprise[slopes.indices])

    def lost_qubits(self) -> set[int]:
        """The roots of each parity whose c cannot be told from zero."""
        lost = np.abs(self._mean) <= SIGMAS * self._std
        bits = unpack_bits(self._masks[lost], len(self._roots)).any(axis=0)
        return set(self._roots[bits].tolist())
