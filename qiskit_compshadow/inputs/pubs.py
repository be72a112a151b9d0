"""Estimator pubs, checked and copied.

A binding is one row of values for a circuit's parameters. A pub's observables and bindings are
broadcast against each other, and each pair gives one result.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from .observables import PauliSum, parse_observables


@dataclass(frozen=True)
class ParsedPub:
    """One pub, flattened.

    Attributes:
        circuit: The user's own object, which must not be changed.
        observables: Each observable once.
        values: Each binding once, with columns in the order of `circuit.parameters`.
        observable_index: The observable of each result, in the shape of the pub.
        binding_index: The binding of each result, in the shape of the pub.
        precision: None if neither the pub nor `run()` gave one.
        metadata: A copy of the circuit's.
    """

    circuit: QuantumCircuit
    observables: list[PauliSum]
    values: NDArray[np.float64]
    observable_index: NDArray[np.intp]
    binding_index: NDArray[np.intp]
    precision: float | None
    metadata: dict[Any, Any]

    @cached_property
    def constants(self) -> NDArray[np.float64]:
        """The identity's coefficient in each result, in the shape of the pub."""
        constants = np.array([observable.constant for observable in self.observables], dtype=float)
        return np.asarray(constants[self.observable_index])


def parse_pubs(pubs: Iterable[EstimatorPubLike], precision: float | None) -> list[ParsedPub]:
    """Check every pub, and say in any error which one is at fault."""
    _check_precision(precision)
    parsed_pubs = []
    for index, pub in enumerate(pubs):
        try:
            parsed_pubs.append(_parse(pub, precision))
        except ValueError as error:
            raise ValueError(f"Pub {index}: {error}") from error
        except TypeError as error:
            raise TypeError(f"Pub {index}: {error}") from error
    return parsed_pubs


def _check_precision(precision: Any) -> None:
    if precision is None:
        return
    if not isinstance(precision, Real):
        raise TypeError(f"The precision is {precision!r}; give a number, such as 0.01.")
    if not 0 < float(precision) < math.inf:
        raise ValueError(f"The precision is {precision}; give a finite number above 0.")


def _parse(pub: Any, default_precision: float | None) -> ParsedPub:
    """Check one pub, and note which observable and which binding each of its results has.

    Args:
        pub: An `EstimatorPub`, or a tuple (circuit, observables[, values[, precision]]).
        default_precision: The precision that `run()` was given, for a pub that has none.

    Raises:
        TypeError: If a part of the pub is of the wrong kind.
        ValueError: If a part is invalid, or the parts do not fit each other.
    """
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    if not isinstance(pub, Sequence) or not 2 <= len(pub) <= 4:
        raise ValueError(
            "A pub is a tuple (circuit, observables[, values[, precision]]), and run() takes a "
            "list of them: run([(circuit, observables)])."
        )
    circuit, observables, values, precision = (*pub, None, None)[:4]
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"A pub starts with a QuantumCircuit, not a {type(circuit).__name__}.")
    _check_precision(precision)
    precision = default_precision if precision is None else precision
    observable_shape, pauli_sums = parse_observables(observables)
    for observable in pauli_sums:
        if observable.num_qubits != circuit.num_qubits:
            raise ValueError(
                f"The observable has {observable.num_qubits} qubits and the circuit has "
                f"{circuit.num_qubits}. If the circuit was transpiled, pass "
                "observable.apply_layout(circuit.layout)."
            )
    value_array = _parse_values(circuit, values)
    binding_shape = value_array.shape[:-1]
    try:
        observable_index, binding_index = np.broadcast_arrays(
            np.arange(len(pauli_sums)).reshape(observable_shape),
            np.arange(math.prod(binding_shape)).reshape(binding_shape),
        )
    except ValueError:
        raise ValueError(
            f"Observables of shape {observable_shape} and parameter values of shape "
            f"{binding_shape} do not broadcast. For every pair, give the observables a trailing "
            "axis: [[a], [b]]."
        ) from None
    return ParsedPub(
        circuit=circuit,
        observables=pauli_sums,
        values=value_array.reshape(math.prod(binding_shape), circuit.num_parameters),
        observable_index=observable_index,
        binding_index=binding_index,
        precision=None if precision is None else float(precision),
        metadata=_snapshot(circuit.metadata),
    )


def _snapshot(metadata: dict[Any, Any]) -> dict[Any, Any]:
    try:
        return deepcopy(metadata)
    except TypeError:  # It holds something that cannot be copied, such as an open file.
        return dict(metadata)


def _check_shape(parameters: int, values: Any) -> None:
    """Raise ValueError unless the last axis of `values` has one entry for each parameter.

    With just one parameter, any shape that is not ragged is accepted.
    """
    try:
        shape = np.shape(values)
    except ValueError:
        raise ValueError(
            f"The parameter values are ragged. Give every row {parameters}, one for each parameter."
        ) from None
    # With one parameter, Qiskit takes a flat list to be a sweep of it.
    if parameters != 1 and shape[-1:] != (parameters,):
        raise ValueError(
            f"The circuit has {parameters} parameters, and the values have the shape {shape}. Give "
            f"{parameters} values along the last axis, in the order of circuit.parameters. A "
            "precision comes fourth: (circuit, observables, values, precision)."
        )


def _parse_values(circuit: QuantumCircuit, values: Any) -> NDArray[np.float64]:
    """The pub's parameter values, with a last axis in the order of `circuit.parameters`."""
    if values is not None and not isinstance(values, BindingsArray | Mapping):
        _check_shape(circuit.num_parameters, values)
        values = {tuple(circuit.parameters): values}
    if isinstance(values, Mapping) and any(map(np.iscomplexobj, values.values())):
        raise ValueError("A parameter value is complex; give real numbers.")
    bindings = BindingsArray.coerce(values)
    if bindings.num_parameters != circuit.num_parameters:
        raise ValueError(
            f"The circuit has {circuit.num_parameters} parameters and the pub has values for "
            f"{bindings.num_parameters}. Give one value each: (circuit, observables, values)."
        )
    array = bindings.as_array(circuit.parameters)
    if not np.isfinite(array).all():
        raise ValueError("A parameter value is NaN or infinite; give finite numbers.")
    return array
