"""Each qubit's chance p of starting in |1>, from repeated readings of it.

Misreads are independent and a wrong start is not, so the covariance of the first two readings is
about p. The readout also excites the qubit, at a rate x. If that strikes at a random time, half of
it shows in the same reading: the first covariance is then p + x/2, and that of the second and third
readings is p + 3x/2. Three halves of the one less half of the other leaves p, and cancels decay to
first order too. Each reading is first divided by its contrast, as the readings after a flip show.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, unpack_bits
from ..exceptions import warn
from ..transpiler.preparation import READINGS, READINGS_BEFORE_FLIP
from .samples import CircuitOutcomes
from .unseen import surprise_by_variance

_LEAST_CONTRAST = 0.3
"""A qubit whose readout has less says too little of its own start."""


class PreparationErrors(NamedTuple):
    """What the measurement found.

    Attributes:
        qubits: Physical, in ascending order.
        log_factors: For each, ln(1 - 2p). Noise can make a small p negative.
        variances: Of those.
        shots: Of the measurement.
        excitations: For each qubit, the chance x that a readout turns its 0 into a 1.
        excitation_variances: Of those.
    """

    qubits: Sequence[int]
    log_factors: Floats
    variances: Floats
    shots: int
    excitations: Floats
    excitation_variances: Floats

    @property
    def probabilities(self) -> dict[int, float]:
        """The p of each qubit."""
        return dict(zip(self.qubits, (-np.expm1(self.log_factors) / 2).tolist(), strict=True))

    @property
    def stds(self) -> dict[int, float]:
        """Of those. A qubit that has never started wrong still may."""
        unseen = surprise_by_variance(self.variances, 2 / self.shots)
        stds = np.exp(self.log_factors) * np.sqrt(self.variances + unseen**2) / 2
        return dict(zip(self.qubits, stds.tolist(), strict=True))


def estimate_preparation(outcomes: CircuitOutcomes, qubits: Sequence[int]) -> PreparationErrors:
    """Read the outcomes of the circuit that `repeated_readout` builds."""
    shots, frequencies = outcomes.shots, _pattern_frequencies(outcomes, len(qubits))
    readings = np.arange(2**READINGS)[:, None] >> np.arange(READINGS) & 1
    means = frequencies @ readings
    first, second = (means[:, READINGS_BEFORE_FLIP + k] - means[:, k] for k in (0, 1))
    clear = np.minimum(first, second) > _LEAST_CONTRAST
    first, second = np.where(clear, first, 1), np.where(clear, second, 1)
    contrast = np.column_stack([first, second, second**2 / first])
    centred = (readings[None, :, :3] - means[:, None, :3]) / contrast[:, None]
    by_pattern = centred[..., 1] * (1.5 * centred[..., 0] - 0.5 * centred[..., 2])
    mean, variance = _average(by_pattern, frequencies, shots)
    # Two readouts lie between the first reading and the third.
    rise = (readings[:, 2] - readings[:, 0]) / 2 * (clear / first)[:, None]
    # In units of the contrast, the covariance is (1/s^2 - 1) / 4 for s = 1 - 2p.
    inverse_square = np.maximum(1 + 4 * mean * shots / (shots - 1), 0.25)
    logs, variances = -np.log(inverse_square) / 2, 4 * variance / inverse_square**2
    if not clear.all():
        typical = float(np.median(logs[clear])) if clear.any() else 0.0
        logs[~clear], variances[~clear] = typical, typical**2
        warn(
            f"Physical qubits {np.array(qubits)[~clear].tolist()} read too poorly to show their "
            "preparation errors, so the median of the others stands in. Lay the circuit out on "
            "other qubits to avoid this."
        )
    return PreparationErrors(qubits, logs, variances, shots, *_average(rise, frequencies, shots))


def _average(by_pattern: Floats, frequencies: Floats, shots: int) -> tuple[Floats, Floats]:
    """Each qubit's mean of something that depends on its readings, and the variance of that."""
    mean = (frequencies * by_pattern).sum(axis=1)
    variance = (frequencies * (by_pattern - mean[:, None]) ** 2).sum(axis=1) / (shots - 1)
    return mean, variance


def _pattern_frequencies(outcomes: CircuitOutcomes, qubits: int) -> Floats:
    """Shape (qubits, patterns). Reading k is bit k of a pattern's number."""
    packed = outcomes.bits.reshape(outcomes.shots, -1)
    counts, offsets = np.zeros(qubits << READINGS), np.arange(qubits) << READINGS
    for chunk in np.array_split(packed, 1 + packed.size // 2**20):
        bits = unpack_bits(chunk, READINGS * qubits)
        patterns = sum(own << k for k, own in enumerate(np.split(bits, READINGS, axis=1)))
        counts += np.bincount((patterns + offsets).ravel(), minlength=len(counts))
    return counts.reshape(qubits, -1) / outcomes.shots
