"""The interface of a combiner, which turns the values of a task's variants into fewer values.

`mitigation/` has the implementations. Combiners chain: each gets the values that the one before it
gave, with their covariance. So no combiner may take its inputs to be independent.

A task is some observables of one pub, at some bindings. A variant is a copy of a task whose gate
noise a noise scaler has multiplied by a noise factor. A value is one entry of a pub's `evs`, and
its unit is its largest coefficient.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..common.arrays import Floats
from ..inputs.pubs import ParsedPub
from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions


class VariantValues(NamedTuple):
    """A pub's flattened values in each variant, less the identity, and each in its own unit.

    Attributes:
        values: Shape (values, variants).
        covariance: Shape (values, variants, variants).
    """

    values: Floats
    covariance: Floats

    def of_variants(self, variants: slice) -> Self:
        """The values of just these variants."""
        return type(self)(self.values[:, variants], self.covariance[:, variants, variants])


class PubFacts(NamedTuple):
    """What a combiner may know of a pub. The last four arrays have the shape (values, variants).

    Attributes:
        pub: The index of the pub, for messages.
        constants: The identity's part of each value, in the pub's own shape.
        units: The unit of each value, which is its largest coefficient.
        summed_sizes: The sum of the sizes of the coefficients that are measured, in that unit.
        summed_squares: The sum of their squares.
        measured_rates: Gate noise of the factor 1 multiplies a value by about exp(-rate), by what
            the run has measured of that noise. NaN where it has measured nothing.
        measured_spreads: The std of that rate between the value's parts, over the rate itself.
    """

    pub: int
    constants: Floats
    units: Floats
    summed_sizes: Floats
    summed_squares: Floats
    measured_rates: Floats
    measured_spreads: Floats

    @property
    def bounds(self) -> Floats:
        """The largest size that each value can have, in its unit."""
        return self.summed_sizes.min(axis=1)

    @property
    def norms(self) -> Floats:
        """The root of the sum of each value's squared coefficients, in its unit."""
        return np.sqrt(self.summed_squares.max(axis=1))

    @property
    def decay_rates(self) -> Floats:
        """The measured rate of each value, which is the same in every variant of one circuit."""
        return self.measured_rates[:, 0]

    @property
    def decay_spreads(self) -> Floats:
        """The measured spread of each value's rate."""
        return self.measured_spreads[:, 0]

    def of_variants(self, variants: slice) -> Self:
        """The facts of just these variants."""
        pub, constants, units, *by_variant = self
        return type(self)(pub, constants, units, *(each[:, variants] for each in by_variant))

    def as_evs(self, values: Floats) -> Floats:
        """Values of shape (values, ...), in the pub's shape and units, and with the identity."""
        trailing_axes = tuple(range(1 - values.ndim, 0))
        return self.as_stds(values) + np.expand_dims(self.constants, trailing_axes)

    def as_stds(self, stds: Floats) -> Floats:
        """Stds of shape (values, ...), in the pub's shape and units."""
        in_users_units = (stds.T * self.units).T
        return in_users_units.reshape((*self.constants.shape, *stds.shape[1:]))


class Combination(NamedTuple):
    """What a combiner makes of one pub. The last of a chain gives one output for each value.

    Attributes:
        values: Shape (values, outputs), in the units of the inputs.
        jacobian: Shape (values, outputs, variants): how each output moves with each input.
        model_variance: Shape (values, outputs): the allowance for an error that no shots reduce.
        model_error_advice: For a warning: what that allowance is for, and how to make it smaller.
        fields: Further arrays for the pub's `data`.
        metadata: Further entries for the pub's metadata.
        warnings: Why the values may be off by more than their stds.
    """

    values: Floats
    jacobian: Floats
    model_variance: Floats
    model_error_advice: str = "The rest allows for the method's own error, and no shots reduce it."
    fields: Mapping[str, Floats] = {}
    metadata: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()


class Combiner(ABC):
    """The class plans a run. An instance holds the settings of one pub, and reads its values.

    A subclass is a dataclass of plain data, which a job file holds under the class's `name`.

    Attributes:
        name: Identifies the class in job files.
        noise_factors: The noise factor of each variant that it takes.
        branches: Chains of other combiners that it applies itself, each to some of its variants.
    """

    name: ClassVar[str]
    noise_factors: tuple[float, ...]
    branches: tuple[tuple["Combiner", ...], ...] = ()

    @classmethod
    def is_chosen(cls, options: CompShadowOptions) -> bool:
        """Whether a run with these options has this combiner in its chain."""
        return False

    @classmethod
    def wanted_factors(
        cls, tasks: Sequence[EstimationTask], options: CompShadowOptions
    ) -> Sequence[float] | None:
        """The noise factors at which to run one pub's tasks, or None to leave that to others."""
        return None

    @classmethod
    def with_costs(
        cls,
        variants: list[list[EstimationTask]],
        factors: Sequence[float],
        options: CompShadowOptions,
    ) -> list[list[EstimationTask]]:
        """The variants, each with a `cost` that counts how this combiner magnifies its noise.

        Args:
            variants: For each task of one pub, its variants.
            factors: The noise factors that the scaler was asked for.
            options: The run's options.
        """
        return variants

    @classmethod
    def for_pub(
        cls, pub: ParsedPub, variants: Sequence[EstimationTask], options: CompShadowOptions
    ) -> Self:
        """The settings that read one pub. A pub that measures nothing has no `variants`."""
        return cls()

    @abstractmethod
    def combine(self, inputs: VariantValues, facts: PubFacts) -> Combination:
        """Combine the variants of each of a pub's values."""

    def run_metadata(self) -> dict[str, Any]:
        """Further entries for the metadata of the whole run. Only its first pub is asked."""
        return {}
