"""What the applications share: their result, their checks and the numbering of qubits."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from random import Random
from typing import Any, Generic, TypeVar

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from ..estimator import CompShadowEstimator, spawn_generator
from ..exceptions import warn

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Estimate(Generic[_Value]):
    """A measured quantity.

    Attributes:
        value: A number, or for `populations` an array.
        std: Its standard error, from shots, calibration and any random choice of shadows.
        shots: Every shot that it took, calibration included.
    """

    value: _Value
    std: _Value
    shots: int


class Subject:
    """A circuit to be measured. Its qubits keep the numbers that they had before transpilation.

    Attributes:
        places: The circuit's own index of each qubit.
    """

    def __init__(self, estimator: CompShadowEstimator, circuit: QuantumCircuit) -> None:
        if not isinstance(estimator, CompShadowEstimator):
            raise TypeError(
                f"The estimator is a {type(estimator).__name__}; give a CompShadowEstimator. For a "
                "noiseless run, use CompShadowEstimator(AerSimulator())."
            )
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"The circuit is a {type(circuit).__name__}; give a QuantumCircuit.")
        if circuit.num_parameters:
            raise ValueError("The circuit has unbound parameters; call assign_parameters first.")
        if not circuit.num_qubits:
            raise ValueError("The circuit has no qubits; give it at least one.")
        self._width = circuit.num_qubits
        layout = circuit.layout
        self.places: list[int] = layout.final_index_layout() if layout else [*range(self._width)]

    def select(self, qubits: Iterable[int] | int, name: str = "qubits") -> list[int]:
        """Check a list of qubits, and give their places."""
        chosen = list(qubits) if isinstance(qubits, Iterable) else [qubits]
        count = len(self.places)
        known = all(isinstance(qubit, Integral) and 0 <= qubit < count for qubit in chosen)
        if not chosen or not known or len(set(chosen)) < len(chosen):
            raise ValueError(
                f"{name} is {chosen}; give distinct indices from 0 to {count - 1}, at least one, "
                "as they were before any transpilation."
            )
        return [self.places[qubit] for qubit in chosen]

    def observable(self, terms: Iterable[tuple[str, list[int], float]]) -> SparseObservable:
        """A sum of (letters, places, coefficient)."""
        return SparseObservable.from_sparse_list(list(terms), self._width)


def on_the_prepared_state(estimator: CompShadowEstimator) -> CompShadowEstimator:
    """The estimator, unless its level would extrapolate to a state that was never made.

    One whose `resilience.zne_mitigation` is set has asked for that in so many words.
    """
    if not estimator.options.extrapolates or estimator.options.resilience.zne_mitigation:
        return estimator
    warn(
        "This measures the state that the noisy circuit makes, so the extrapolation of "
        "resilience_level=2 is left out. Use level 1, or set resilience.zne_mitigation=True to "
        "extrapolate to the noiseless circuit."
    )
    return without_extrapolation(estimator)


def without_extrapolation(estimator: CompShadowEstimator, **changes: Any) -> CompShadowEstimator:
    """A copy that leaves gate noise in, with these options changed."""
    level = min(estimator.options.resilience_level, 1)
    return estimator.with_options(
        resilience_level=level,
        resilience={"zne_mitigation": False, "pec_mitigation": False},
        **changes,
    )


def for_whole_sums(estimator: CompShadowEstimator) -> CompShadowEstimator:
    """A copy for a sum of sampled terms. The caller judges its std, with that of the sample."""
    copy = estimator.with_options(adaptive=False, precision_scope="observable")
    copy.options = copy.options.without_top_up()
    return copy


def check_fraction(name: str, value: Any) -> None:
    """Raise ValueError unless `value` lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value!r}; give a number between 0 and 1.")


def randomness(estimator: CompShadowEstimator) -> Random:
    """A generator of integers of any size, which follows the estimator's seed."""
    return Random(int(spawn_generator(estimator).integers(2**63)))
