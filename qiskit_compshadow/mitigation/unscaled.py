"""The noise scaler of a run that leaves its gate noise as it is."""

from collections.abc import Sequence

from ..inputs.tasks import EstimationTask
from ..options import CompShadowOptions
from .refusal import MethodRefusalError
from .scaler import NoiseScaler, ScalerSetup


class NoScaling(NoiseScaler):
    """Gives each task as its own only variant."""

    name = "none"

    def is_chosen(self, options: CompShadowOptions) -> bool:
        """Always, so it comes last among the scalers."""
        return True

    def variants(
        self, tasks: Sequence[EstimationTask], factors: Sequence[float] | None, setup: ScalerSetup
    ) -> list[list[EstimationTask]]:
        """See `NoiseScaler.variants`."""
        if factors is not None:
            raise MethodRefusalError("A combiner wants noise factors. Choose a noise scaler too.")
        return [[task] for task in tasks]
