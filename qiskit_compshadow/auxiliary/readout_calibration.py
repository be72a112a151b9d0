"""The readout calibration, which shows how much of each parity survives a tail.

A tail is the gates and the measurements that are appended to a circuit. One of just CNOTs, called a
forest, is run on |0...0>, and the mean of a parity is its attenuation c. A tail with entangled
blocks is run after its own inverse. That mirror's mean m also has what the inverse loses on the
blocks. Both halves are taken to lose alike there, so c = m sqrt(r' / m'). Here m' is the mean of
the parity's bits in the blocks, and r' is theirs in the calibration of direct readout.

Words used here. An entangled *block* is a few qubits that are measured in an entangled basis. The
*roots* of a tail are its measured qubits, and *direct readout* is the tail with no gates. A
measurement *setting* is a tail with a basis for each qubit. A *request* is the shots that one
estimation task (a circuit and its Pauli terms) asks for. A task's *claim* on a calibration is the
square of the shots that the task alone would want for it. A *part* is one data circuit's
contribution to one pub. *Slopes* have the shape (values, parities): the derivative of each
estimated value by the mean of each calibrated parity.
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
"""The fewest shots are this times 1/c^2. That puts c eight stds from zero, so dividing is safe."""

_REFERENCE_CLAIM = 0.25
"""The share of a mirror's claim that is also laid on the calibration of direct readout. It is
(1/2)^2, as r' enters c at the power 1/2."""


class ReadoutCalibration(AuxiliaryMeasurement):
    """The calibration of one tail. All the settings that have the tail share it, in any task."""

    name = "readout"
    shared = False

    @classmethod
    def needs(cls, run: RunOutline) -> AuxiliaryNeeds:
        """Request one calibration for each tail of the run, sized by the tasks' summed claims.

        A tail with entangled blocks also needs a calibration of direct readout on its roots, which
        gives r'. A run that does not mitigate readout needs none.
        """
        if not run.options.mitigates:
            return AuxiliaryNeeds()
        claims: defaultdict[Tail, float] = defaultdict(float)
        served_settings: defaultdict[Tail, list[MeasurementSetting]] = defaultdict(list)
        # The tails of any task that is sized by a precision or a budget, and not by fixed shots for
        # each setting.
        tails_at_a_precision = set[Tail]()
        for request in run.requests:
            coverage = request.allocation.coverage
            sizes = request.allocation.calibration
            readout_share = _share_of_shot_noise(request)
            for tail, shots in zip(coverage.calibrations, sizes, strict=True):
                claims[tail] += request.squared_need(shots) * readout_share
            for setting in coverage.settings:
                served_settings[setting.tail].append(setting)
            if not request.fixed:
                tails_at_a_precision.update(coverage.calibrations)
        for tail in [tail for tail in claims if tail.blocks]:
            direct_tail = Forest.direct(tail.roots)
            claims[direct_tail] += _REFERENCE_CLAIM * claims[tail]
            served_settings[direct_tail] += served_settings[tail]
            if tail in tails_at_a_precision:
                tails_at_a_precision.add(direct_tail)
        requests = {
            cls(tail): _request(
                claim, served_settings[tail], tail not in tails_at_a_precision, run.options
            )
            for tail, claim in claims.items()
        }
        return AuxiliaryNeeds(requests.items())

    def contents(self, device: Device) -> TwirledContents:
        """The circuit to send: the tail in the Z basis, after its own inverse if it has blocks."""
        mirror = _mirror(self.tail, device) if self.tail.blocks else None
        return TwirledContents(self.tail, (Z_BASIS,) * len(self.tail.qubits), mirror)

    def identity(self, device: Device, options: CompShadowOptions) -> list[Any]:
        """What a stored calibration must match to be reused.

        That is the tail's gates, its measured qubits, and the qubits that save a pulse because
        their twirl layer already holds the Hadamard that their first gate needs.
        """
        pulse_saving_qubits = turned_qubits(self.tail, device)
        gates = self.tail.gates if self.tail.blocks else self.tail.cnots
        return [gates, self.tail.roots, sorted(pulse_saving_qubits)]


def _build_mirror(tail: Tail, device: Device) -> NativeStateCircuit:
    """The inverse of a tail with entangled blocks, as the state that its calibration prepares."""
    return NativeStateCircuit(mirror_circuit(tail, device), (), frozenset(tail.blocks))


_mirror = memoized(_build_mirror, 2**12)


def _share_of_shot_noise(request: TaskRequest) -> float:
    """The share of a task's shot noise that is due to readout, which scales the task's claims.

    A calibration is sized for values of 1, whose shots vary only through the readout, by 1/c^2 - 1.
    Gate noise that shrinks a value by exp(-rate) adds 1 - exp(-2 rate). Where that is mitigated,
    the data deserves more of the shots. The share is 1 if the task has no predicted decay, or if
    the user has fixed its shots.
    """
    if (decay := request.task.decay) is None or request.fixed:
        return 1.0
    readout_variance = max(float(request.allocation.coverage.overhead.max()) - 1, LEAST_NOISE)
    return readout_variance / (readout_variance - math.expm1(-2 * decay.rates.min()))


def _request(
    claim: float, served: list[MeasurementSetting], fixed: bool, options: CompShadowOptions
) -> AuxiliaryRequest:
    """The size of one calibration, and how to twirl it.

    Args:
        claim: The sum of the tasks' claims. Its root is the best number of shots.
        served: The measurement settings that share the calibration. The term with the weakest
            signal among them sets the least number of shots.
        fixed: Whether the user has fixed the shots of all those settings.
        options: Its `max_overhead` limits how far a weak signal raises the least number.
    """
    largest_overhead = float(overhead(max(setting.neg_log_fidelities.max() for setting in served)))
    return AuxiliaryRequest(
        shots=round(math.sqrt(claim), 6),  # So that shots that were given whole stay whole.
        least_shots=FEWEST_SHOTS
        if fixed
        else _LEAST_SHOTS * min(largest_overhead, options.max_overhead),
        fixed=fixed,
        design=max(setting.design for setting in served),
        # The error that the calibration's finite twirl leaves is the same in every setting that it
        # serves, and does not average out. So a shared calibration is twirled as a large circuit.
        least_share=MINOR_SHARE if len(served) > 1 else 0,
    )


class ReadoutCorrection(Correction):
    """Divides each term by its attenuation c, as one calibration has measured it.

    The parameters that it estimates are the means of the calibration's parities.
    """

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
            served: The data circuits that end in the tail that was calibrated.
            referring: If it calibrates direct readout: the data circuits in entangled bases that
                take their r' from it. The module's docstring has that formula.
        """
        self._samples = samples
        self._roots = np.array([*served, *referring][0].roots)
        column_of_mask: dict[bytes, int] = {}

        def columns(masks: Bytes) -> Indices:
            """Each mask's index among the distinct parities. A new mask gets the next index."""
            return np.array(
                [column_of_mask.setdefault(mask.tobytes(), len(column_of_mask)) for mask in masks]
            )

        self._columns = {part: columns(part.masks) for part in served}
        # For each part with blocks: the column of the parity of each term's bits in the blocks, and
        # the power of that parity's mean in 1/c = (1/m) m'^(1/2) r'^(-1/2).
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
        """This calibration's share of the correction of each term in one data circuit.

        For a forest, the factor shown to the user is c and the multiplier is 1/c. With entangled
        blocks, 1/c = (1/m) sqrt(m') / sqrt(r') comes from two calibrations. The mirror's gives
        (1/m) sqrt(m'), and that of direct readout gives 1 / sqrt(r').
        """
        attenuation = multiplier = slope = np.ones(len(part.masks))
        if (columns := self._columns.get(part)) is not None:
            attenuation = self._mean[columns]
            multiplier = self._multiplier[columns]
            slope = self._finite_inverse[columns]
        if part not in self._in_blocks:
            return TermFactors(shown=attenuation, multiplier=multiplier, slope=slope)
        columns, power = self._in_blocks[part]
        # sqrt(m') in a mirror's calibration, and 1 / sqrt(r') in that of direct readout.
        block_factor = np.abs(self._finite_inverse[columns]) ** -power
        # To second order, noise of relative variance v biases a mean's k-th power by a share
        # k (k - 1) v / 2. In a mirror the same noise is also in 1/m, which adds -k v.
        bias = power * (power - 1) / 2 - max(power, 0)
        relative_variance = np.minimum((self._std * self._finite_inverse)[columns] ** 2, 1)
        return TermFactors(
            shown=attenuation / block_factor,
            multiplier=multiplier * block_factor * (1 - bias * relative_variance),
            slope=slope * block_factor,
        )

    def factor_stds(self, part: CircuitContribution) -> Floats:
        """The std of each term's calibration factor."""
        return np.hypot(self._std, self._rare_shifts)[self._columns[part]]

    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """The derivative of ln(each term's multiplier) by the mean of each calibrated parity.

        A mean that enters the multiplier at the power k gives k / mean. A term's own parity has k =
        -1, and the parity of its bits in any entangled blocks has k = 1/2 or -1/2.

        Returns:
            Shape (the terms of each part in turn, parities).
        """
        rows = []
        columns = []
        derivatives = []
        first_row = 0
        for part in parts:
            for parity_columns, power in (
                (self._columns.get(part), -1),
                self._in_blocks.get(part, (None, 0)),
            ):
                if parity_columns is not None:
                    rows.append(first_row + np.arange(len(parity_columns)))
                    columns.append(parity_columns)
                    derivatives.append(power * self._finite_inverse[parity_columns])
            first_row += len(part.masks)
        places = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(derivatives), places), shape=(first_row, len(self._masks)))

    def variances(self, slopes: csr_array) -> Floats:
        """The variance that the calibration's noise adds to each value.

        It is taken shot by shot, since the parities share their shots and so are correlated.
        """
        _, [variances], _ = self._samples.measure(self._masks, slopes)
        return variances

    def loadings(self, slopes: csr_array) -> Floats:
        """Shape (values, errors): how each of the calibration's errors moves each value."""
        return self._samples.loadings(0, self._masks, slopes)

    def rare_outcome_shifts(self, slopes: csr_array) -> Floats:
        """The most that one more misread of one parity could move each value."""
        return row_maxima(slopes, np.abs(slopes.data) * self._rare_shifts[slopes.indices])

    def lost_qubits(self) -> set[int]:
        """The measured qubits of each parity whose c cannot be told from zero."""
        is_lost = np.abs(self._mean) <= SIGMAS * self._std
        bits = unpack_bits(self._masks[is_lost], len(self._roots)).any(axis=0)
        return set(self._roots[bits].tolist())
