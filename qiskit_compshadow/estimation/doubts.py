"""Warns of values that may be off by more than their stds, for a cause that the run has seen."""

from __future__ import annotations

import numpy as np

from ..common.arrays import Floats
from ..exceptions import warn
from .preparation import PreparationErrors

PRECISION_SLACK = 1.2
"""A std within this factor of the precision meets it. A std is itself only an estimate."""

_BIAS_IN_STDS = 2
"""A smaller bias than this hides in the scatter that a std already stands for."""

_SIGMAS = 3


def warn_of_missed_precision(pub: int, stds: Floats, precision: float) -> None:
    """Warn if a whole observable's std is above the precision that it was promised."""
    if (largest := stds.max(initial=0)) > PRECISION_SLACK * precision:
        warn(
            f"In pub {pub}, a std is {largest:.2g}, and the precision asked was {precision:g}. Its "
            "terms move together, or the device is noisier than planned for. stds is right. Ask "
            "for a finer precision, or run the pub again, as an adaptive estimator learns its size."
        )


def warn_of_excitation(pub: int, stds: Floats, slopes: Floats, errors: PreparationErrors) -> None:
    """Warn if the readout excites so much that the measured preparation errors are in doubt.

    `slopes` has shape (values, qubits): how each value moves with each qubit's ln(1 - 2p).
    """
    if bias := _largest_bias(stds, slopes, errors.excitations, errors.excitation_variances):
        warn(
            f"The readout turns a 0 into a 1 with a chance of {errors.excitations.mean():.2%}. "
            "Preparation errors are told from that by assuming that half of it shows in the same "
            f"reading. If not, a value of pub {pub} is off by up to {bias:.2g}, which is not in "
            "stds. Compare with preparation_errors='ignore'."
        )


def warn_of_wrong_starts(pub: int, stds: Floats, slopes: Floats, errors: PreparationErrors) -> None:
    """Warn if extrapolated values may still hold a sizeable error from qubits that start in |1>."""
    if bias := _largest_bias(stds, slopes, errors.log_factors, errors.variances):
        warn(
            "Qubits that start in |1> cannot be amplified, so their error stays in the "
            f"extrapolated values. In pub {pub} it may be about {bias:.2g}, which is not in stds."
        )


def _largest_bias(stds: Floats, slopes: Floats, shifts: Floats, variances: Floats) -> float:
    """The most that these measured shifts move a value, where that is both real and large."""
    biases, noise = np.abs(slopes @ shifts), np.hypot.reduce(slopes * np.sqrt(variances), axis=1)
    telling = (biases > _BIAS_IN_STDS * stds) & (biases > _SIGMAS * noise)
    return float(biases[telling].max(initial=0))
