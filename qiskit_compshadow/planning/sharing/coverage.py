"""Which measurement settings read which Pauli terms.

A setting is one way to measure: a basis for each qubit, and a tail, which is Clifford gates and the
qubits that are measured after them. A setting reads a term if the term's value is a parity of the
measured bits. A reading is one term in one setting. Noise multiplies a reading's mean by an
attenuation c. Settings with the same tail share one calibration, which measures c.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats, Indices
from .settings import MeasurementSetting, overhead


class CalibratedParities(NamedTuple):
    """Each pair of a term and a calibration that serves it, which is one calibrated parity.

    Readings of one term that have one calibration share a parity in it, and so its shot noise.

    Attributes:
        of_reading: For each reading, the index of its pair.
        reading: For each pair, one of its readings.
        calibration: For each pair, an index into `TermCoverage.calibrations`.
    """

    of_reading: Indices
    reading: Indices
    calibration: Indices


class TermCoverage:
    """Settings that read every term between them. A reading is one term in one setting.

    Attributes:
        settings: Their readings are numbered in order.
        num_terms: How many terms there are.
        term: For each reading, the index of its term.
        setting: For each reading, the index of its setting.
        overhead: For each reading, its predicted 1/c^2.
        starts: The first reading of each setting, and then the number of readings.
        calibrations: The tails that calibrate the settings, each once.
        calibration: For each setting, an index into `calibrations`.
    """

    def __init__(self, settings: Sequence[MeasurementSetting], num_terms: int) -> None:
        """Number the readings of `settings`, and list the distinct tails that need calibrating."""
        self.settings = list(settings)
        self.num_terms = num_terms
        sizes = [len(setting.terms) for setting in settings]
        self.term: Indices = np.concatenate([setting.terms for setting in settings])
        self.setting: Indices = np.repeat(np.arange(len(sizes)), sizes)
        self.overhead = overhead(
            np.concatenate([setting.neg_log_fidelities for setting in settings])
        )
        self.starts: Indices = np.cumsum([0, *sizes])
        tails = [setting.tail for setting in settings]
        self.calibrations = list(dict.fromkeys(tails))
        place = {tail: index for index, tail in enumerate(self.calibrations)}
        self.calibration: Indices = np.array([place[tail] for tail in tails])

    def subset(self, keep: np.ndarray) -> TermCoverage:
        """The coverage of just the settings that are marked in the boolean array `keep`."""
        kept_settings = list(compress(self.settings, keep))
        return self if keep.all() else TermCoverage(kept_settings, self.num_terms)

    def needed(self, shots: Floats, least: float) -> np.ndarray:
        """Mark the settings that have at least `least` shots, and enough others to read every term.

        The settings below `least` are dropped from the smallest up, but one stays if it is the last
        that reads some term.

        Args:
            shots: For each setting, its shots or its share of them.
            least: The threshold, in the same unit as `shots`.

        Returns:
            For each setting, whether to keep it.
        """
        keep = shots >= least
        settings_per_term = np.bincount(self.term, minlength=self.num_terms)
        smallest_first = np.argsort(shots, kind="stable")
        for small_setting in smallest_first[: len(shots) - keep.sum()]:
            terms = self.settings[small_setting].terms
            if settings_per_term[terms].min() == 1:
                keep[small_setting] = True
            else:
                settings_per_term[terms] -= 1
        return keep

    def reads(self, settings: Indices, terms: Indices) -> np.ndarray:
        """For each i, whether setting number `settings[i]` reads term number `terms[i]`."""
        # Each pair of a setting and a term is coded as one integer, for a binary search.
        readings = self.setting * self.num_terms + self.term  # In ascending order.
        asked_pairs = settings * self.num_terms + terms
        return (
            readings[np.searchsorted(readings, asked_pairs).clip(max=len(readings) - 1)]
            == asked_pairs
        )

    def by_setting(self, values: Floats | Indices) -> csr_array:
        """A value for each reading, as a matrix of shape (settings, terms)."""
        return csr_array((values, self.term, self.starts), (len(self.settings), self.num_terms))

    def by_term(self, values: Floats) -> csr_array:
        """A value for each reading, as a matrix of shape (terms, readings)."""
        order, starts = self._term_order
        return csr_array((values[order], order, starts), (self.num_terms, len(self.term)))

    def term_sums(self, values: Floats) -> Floats:
        """Add up a value for each reading, term by term."""
        return np.bincount(self.term, values, self.num_terms).astype(float)

    @cached_property
    def _term_order(self) -> tuple[Indices, Indices]:
        """The readings sorted by term, and the place in that order where each term starts."""
        order = self.by_setting(np.arange(len(self.term))).tocsc().data
        return order, np.searchsorted(self.term[order], np.arange(self.num_terms + 1))

    @cached_property
    def calibrated_parities(self) -> CalibratedParities:
        """Each pair of a term and a calibration that serves it."""
        calibration = self.calibration[self.setting]
        pairs = calibration * self.num_terms + self.term
        _, reading, of_reading = np.unique(pairs, return_index=True, return_inverse=True)
        return CalibratedParities(of_reading, reading, calibration[reading])
