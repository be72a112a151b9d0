"""Steers circuits round the faults of Aer, whether it is called directly or through a sampler.

Aer binds parameters itself, which is quick, but it takes those of a controlled rotation to be zero
and cannot work out the noise of a swept delay. So only its plain rotations are left for it to
bind. It also crashes on some multiplexers, which are therefore written out. And it spoils Kraus
errors when a call changes its method from one circuit to the next.

A piece (`PubPiece`) is one circuit with some of its parameter sets, and a row is one parameter set.
"""

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CircuitInstruction, Instruction, Measure, ParameterExpression, Reset
from qiskit.circuit.classical.expr import Expr

from ..common.circuits import REGISTER, replace_steps, walk
from ..common.optional import is_instance, is_snapshot
from ..common.pieces import PubPiece, SamplerPubTuple
from ..noise_models.aer_errors import quantum_errors, simulator_of
from ..noise_models.fingerprints import users_noise_model

INDEPENDENT_SHOTS = 2048
"""The most shots for a row that shares its call. Aer seeds row i and shot k with 2113 i + k."""

_BOUND_BY_AER = {"rx", "ry", "rz", "r", "p", "u", "u1", "u2", "u3", "rxx", "ryy", "rzz", "rzx"}


def runs_on_aer(backend: Any) -> bool:
    """Whether this is an Aer simulator, or a fake backend that passes its options to one."""
    options = getattr(backend, "options", None)
    return all(hasattr(options, name) for name in ("noise_model", "method", "fusion_enable"))


def check_delays(circuits: Iterable[QuantumCircuit]) -> None:
    """Raise ValueError for a delay that only a device's scheduler can give a length."""
    for circuit in {id(circuit): circuit for circuit in circuits}.values():
        if "delay" not in circuit.count_ops() and not circuit.has_control_flow_op():
            continue
        if any(s.name == "delay" and isinstance(s.params[0], Expr) for s, _ in walk(circuit)):
            raise ValueError(
                "A delay's length is a stretch or an expression, which only a real device "
                "resolves. For a simulator, give the delay a number or a Parameter."
            )


def with_plain_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with IBM's mid-circuit measurements and resets as the plain ones that Aer has."""
    if circuit.has_control_flow_op():
        names = {step.name for step, _ in walk(circuit)}
    else:
        names = set(circuit.count_ops())
    if not any(name.startswith(("measure_", "reset_")) for name in names):
        return circuit
    return replace_steps(circuit, _plain_measurement)


def _plain_measurement(step: CircuitInstruction) -> Instruction | QuantumCircuit | None:
    """What replaces one of IBM's mid-circuit measurements or resets, or None for any other step."""
    if step.name.startswith("measure_reset"):
        measure_and_reset = QuantumCircuit(1, 1)
        measure_and_reset.measure(0, 0)
        measure_and_reset.reset(0)
        return measure_and_reset
    if step.name.startswith("measure_"):
        return Measure()
    return Reset() if step.name.startswith("reset_") else None


def safe_for_aer(pieces: Iterable[PubPiece]) -> Iterator[PubPiece]:
    """Rewrite pieces so that Aer runs them correctly.

    IBM's mid-circuit measurements become plain ones, and multiplexers are decomposed. Parameters
    that Aer cannot bind are bound here, which splits a piece into one for each distinct row of
    their values. The new pieces together ask for the same shots as `pieces`.
    """
    # By the id of a circuit: the circuit, which is held so that its id is not reused, its rewritten
    # form, and the columns of the parameters to bind here.
    rewrites: dict[int, tuple[QuantumCircuit, QuantumCircuit, list[int]]] = {}
    for piece in pieces:
        if id(piece.circuit) not in rewrites:
            safe_circuit = write_out(with_plain_measurements(piece.circuit), {"multiplexer"})
            rewrites[id(piece.circuit)] = (
                piece.circuit,
                safe_circuit,
                _columns_to_bind(safe_circuit),
            )
        _, circuit, columns = rewrites[id(piece.circuit)]
        if not columns:
            yield replace(piece, circuit=circuit)
            continue
        parameters = list(circuit.parameters)
        distinct_values, groups = np.unique(piece.values[:, columns], axis=0, return_inverse=True)
        groups = groups.ravel()  # NumPy 2.0.0 gives a column.
        # For each distinct row of values, the indices of the piece's rows that have it.
        rows_by_group = np.split(
            np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]
        )
        for values, rows in zip(distinct_values, rows_by_group, strict=True):
            bound_circuit = circuit.assign_parameters(
                {parameters[column]: value for column, value in zip(columns, values, strict=True)}
            )
            part = piece.rows(rows)
            yield replace(
                part, circuit=bound_circuit, values=np.delete(part.values, columns, axis=1)
            )


def mixes_methods(source: Any, pieces: Sequence[PubPiece]) -> bool:
    """Whether a call of these pieces, to a simulator or its sampler, must start with `leading_pub`.

    Left to choose, Aer takes a state vector for some circuits and a density matrix for others. If
    a state vector comes first, the density matrices silently get wrong errors. `source` is the
    simulator or the sampler.
    """
    simulator = simulator_of(source)
    if len(pieces) < 2:
        return False
    if is_instance(simulator, "qiskit.providers.fake_provider", "GenericBackendV2"):
        return True  # It is Aer underneath, with relaxation.
    if getattr(simulator.options, "method", None) != "automatic":
        return False
    if hasattr(simulator, "may_leave_method_open"):
        return simulator.may_leave_method_open([piece.circuit for piece in pieces])
    return is_snapshot(simulator) or bool(quantum_errors(users_noise_model(source)))


def leading_pub(shots: int) -> SamplerPubTuple:
    """A one-qubit pub to put first in a call, so that no state vector precedes a density matrix.

    If Aer chooses a density matrix for any circuit of the call, it does for this one. The pub's
    bits mean nothing.
    """
    circuit = QuantumCircuit(QuantumRegister(1, "q"), ClassicalRegister(1, REGISTER))
    circuit.measure(0, 0)
    return circuit, np.empty((1, 0)), shots


def _columns_to_bind(circuit: QuantumCircuit) -> list[int]:
    """The indices of the parameters that Aer cannot bind, as it does not know their gates."""
    unsafe_parameters = {
        parameter
        for step, _ in walk(circuit)
        if step.name not in _BOUND_BY_AER
        for value in step.params
        if isinstance(value, ParameterExpression)
        for parameter in value.parameters
    }
    return [i for i, parameter in enumerate(circuit.parameters) if parameter in unsafe_parameters]


def write_out(circuit: QuantumCircuit, names: Set[str]) -> QuantumCircuit:
    """Decompose the gates that have these names into `u` and `cx`, inside control flow too.

    The given circuit is not changed, and may be returned itself if it has no such gate.
    """
    if names.isdisjoint(circuit.count_ops()) and not circuit.has_control_flow_op():
        return circuit

    def in_u_and_cx(step: CircuitInstruction) -> QuantumCircuit:
        gates = transpile(step.operation.definition, basis_gates=["u", "cx"], optimization_level=0)
        gates.global_phase = 0
        return gates

    return replace_steps(circuit, lambda step: in_u_and_cx(step) if step.name in names else None)
