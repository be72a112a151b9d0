"""The reading half of an auxiliary measurement. `planning/auxiliary.py` has the sending half.

An auxiliary measurement is a circuit that is run only to correct the data, and a calibration is its
shots. A shared measurement corrects every data circuit. Any other corrects the circuits that end in
one tail, which is the gates before the measurements.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from scipy.sparse import csr_array

from ..common.arrays import Floats
from ..planning.auxiliary import AuxiliaryMeasurement
from .recipe import CircuitContribution, EstimationRecipe
from .samples import CircuitOutcomes


class TermFactors(NamedTuple):
    """For each term of one data circuit.

    Attributes:
        shown: The factor that the result's metadata gives.
        multiplier: What its mean is multiplied by.
        slope: The multiplier to use in error bars. It may leave out a small allowance for bias.
    """

    shown: Floats
    multiplier: Floats
    slope: Floats


class TermDecays(NamedTuple):
    """How gate noise shrinks each term of one data circuit, at a noise factor of 1.

    Attributes:
        rates: A term is multiplied by about exp(-rate).
        variances: Of that rate, between the term's paths through the circuit.
    """

    rates: Floats
    variances: Floats


class Correction(ABC):
    """What one measurement says of the data that it serves.

    It estimates some parameters, and from those a factor for each term. `slopes` always has the
    shape (values, parameters), and says how the values move with the parameters.

    Attributes:
        factors_name: The key of its factors in a pub's metadata.
    """

    factors_name: ClassVar[str]

    @abstractmethod
    def __init__(
        self, samples: CircuitOutcomes, qubits: Sequence[int], served: Sequence[CircuitContribution]
    ) -> None:
        """Read the shots. Only a shared measurement is told the `qubits` of its tail."""

    @classmethod
    def read_all(
        cls, name: str, recipe: EstimationRecipe, shots: Sequence[CircuitOutcomes]
    ) -> dict[int, Self]:
        """Build the corrections of one kind of auxiliary measurement.

        By default each shared measurement of the kind gives one. A subclass may instead read
        several measurements as one.

        Args:
            name: The name of the kind.
            recipe: Lists the run's measurements, and the data circuits that they serve.
            shots: The outcomes of each of `recipe.calibrations`.

        Returns:
            Each correction, by the index of its calibration.
        """
        served = [part for pub in recipe.pubs for part in pub.contributions]
        sources = recipe.shared.get(name, ())
        return {index: cls(shots[index], qubits, served) for index, qubits in sources}

    @abstractmethod
    def factors(self, part: CircuitContribution) -> TermFactors:
        """The factor for each term of one data circuit."""

    @abstractmethod
    def sensitivities(self, parts: Sequence[CircuitContribution]) -> csr_array:
        """Shape (the terms of each circuit in turn, parameters): the slope of ln(multiplier)."""

    @abstractmethod
    def variances(self, slopes: csr_array) -> Floats:
        """The variance that the measurement's noise adds to each value."""

    @abstractmethod
    def loadings(self, slopes: csr_array) -> Floats:
        """Shape (values, errors): how one std of each independent error moves each value."""

    @abstractmethod
    def rare_outcome_shifts(self, slopes: csr_array) -> Floats:
        """How far one shot of an outcome that has seldom been seen could move each value."""

    def decays(self, part: CircuitContribution) -> TermDecays | None:
        """The decay of each term of one data circuit, if it has measured their gate noise."""
        return None

    def lost_qubits(self) -> set[int]:
        """The measured qubits of any term whose factor is lost in its own noise."""
        return set()

    def metadata(self) -> dict[str, Any]:
        """The entries that this correction adds to the run's metadata."""
        return {}

    def warnings(self, pub: int, stds: Floats, slopes: Floats, to_ideal: bool) -> list[str]:
        """Why a pub's values may be off by more than `stds`. Only a shared measurement is asked.

        Args:
            pub: The index of the pub.
            stds: The std of each value.
            slopes: How the values of its least noisy variant move, in the user's units.
            to_ideal: Whether gate noise is mitigated, so that the ideal values are expected.
        """
        return []


AuxiliaryKinds = Mapping[type[AuxiliaryMeasurement], type[Correction]]
"""The two halves of each kind."""
