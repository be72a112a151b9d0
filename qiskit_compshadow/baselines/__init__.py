"""The methods that CompShadow is compared with. Each is a `Method`."""

from functools import partial

from . import matrix_corrections
from .problem import Method, Outcome, Problem, compshadow
from .runtime_estimator import runtime_estimator
from .trex import textbook_trex
from .untwirled import corrected, unmitigated

MODEL_FREE = {"strategy": "direct", "twirling": {"design": "random"}}
"""The paper's model-free method is direct readout under 4n random twirls."""

BASELINES: dict[str, Method] = {
    "unmitigated": unmitigated,
    "TPN": partial(corrected, matrix_corrections.tensor_product),
    "M3": partial(corrected, matrix_corrections.m3),
    "unfolding": partial(corrected, matrix_corrections.unfold),
    "model-free": compshadow(MODEL_FREE),
    "TREX": textbook_trex,
    "Runtime": runtime_estimator,
}

__all__ = ["BASELINES", "MODEL_FREE", "Method", "Outcome", "Problem", "compshadow"]
