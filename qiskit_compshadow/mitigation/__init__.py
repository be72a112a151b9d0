"""Gate mitigation: noise scalers, and combiners.

A noise scaler turns each estimation task into variants that have more noise or less. A combiner
turns the values of the variants into one. Level 2 is folding and then extrapolation. PEA is Pauli
insertion and then extrapolation. PEC is Pauli insertion alone, as its one variant has no noise.
Reference circuits go through the same scaler and combiners, whichever those are.

To add a scaler or a combiner, write its module and list it here. No other stage names one.
"""

from ..estimation.combiner import Combiner
from .folding.gate_folding import GateFolding
from .insertion.pauli_insertion import PauliInsertion
from .predicted_bias import BiasAllowance
from .scaler import NoiseScaler
from .unscaled import NoScaling
from .zne.extrapolation import Extrapolation

SCALERS: list[NoiseScaler] = [PauliInsertion(), GateFolding(), NoScaling()]
"""A run takes the first that its options choose."""

COMBINERS: list[type[Combiner]] = [Extrapolation, BiasAllowance]
"""A run takes all that its options choose, and applies them in this order."""
