"""Predicts how much of each task's signal gate noise will leave.

A task is some observables of one pub, at some bindings of its parameters. A path is one sequence of
Paulis that a term can take backwards through the circuit, and the errors on it shrink the term.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Floats, ceil_div
from ..common.circuits import by_parameter, walk
from ..gate_noise.decay import Decay
from ..gate_noise.errors import GateErrors
from ..gate_noise.layers import cut_into_layers
from ..gate_noise.paths import Paths, follow_paths
from ..gate_noise.paulis import Columns
from ..inputs.pubs import ParsedPub
from ..inputs.tasks import EstimationTask

_BINDINGS = 8
"""A decay is predicted from so many of a task's bindings, spread evenly."""


def some_bindings(task: EstimationTask) -> Columns:
    """The values of each parameter, at a few of the task's bindings."""
    stride = ceil_div(len(task.values), _BINDINGS)
    return by_parameter(task.state.circuit, task.values[::stride])


def paths_of(task: EstimationTask, errors: GateErrors, keep_letters: bool = False) -> Paths:
    """The Pauli paths of the task's terms, back through its circuit. See `follow_paths`."""
    twirl = task.state.twirl
    layers = cut_into_layers(task.state.circuit) if twirl is None else twirl.layers
    dressed = None if twirl is None else twirl.qubits
    return follow_paths(layers, some_bindings(task), task.letters, errors, dressed, keep_letters)


def with_decay(task: EstimationTask, paths: Paths, errors: GateErrors) -> EstimationTask:
    """The task with the decay that `paths` predict, and a note of any gates that were added."""
    decay = Decay.of(paths, task.weights, errors.complete)
    return replace(task, decay=decay, notes=tuple(_cost_of_rewriting(task, decay, errors)))


def with_any_decay(task: EstimationTask, errors: GateErrors) -> EstimationTask:
    """The task with its predicted decay, unless its noise scaler has given it one."""
    return task if task.decay else replace(task, decay=_decay_of(task, errors))


def predicted_decays(
    pubs: Sequence[ParsedPub], tasks: Sequence[EstimationTask], errors: GateErrors
) -> tuple[Floats, ...]:
    """For each pub, in its own shape, the share of each value that gate noise will leave.

    The noise of `tasks` must not have been scaled yet. The share is NaN where nothing is known of
    the errors, and 1 for a value that no task measures.
    """
    decays = [np.ones(pub.constants.shape) for pub in pubs]
    for task in tasks:
        decay = task.decay or _decay_of(task, errors)
        signal_left = np.exp(-decay.rates) if decay.known else np.nan
        decays[task.pub].reshape(-1)[task.result_indices] = signal_left
    return tuple(decays)


def _decay_of(task: EstimationTask, errors: GateErrors) -> Decay:
    return Decay.of(paths_of(task, errors), task.weights, errors.complete)


def _cost_of_rewriting(task: EstimationTask, decay: Decay, errors: GateErrors) -> Iterator[str]:
    """Yield a note if rewriting a native circuit for its twirl has added two-qubit gates.

    The note gives both counts of gates. Where it can be predicted, it also compares the signal that
    is left under `decay` with what the user's own circuit would have kept.
    """
    given_circuit = task.state.as_given
    sent_circuit = task.state.circuit
    if (
        given_circuit is None
        or sent_circuit.num_nonlocal_gates() <= given_circuit.num_nonlocal_gates()
    ):
        return
    entanglers = {step.name for step, qubits in walk(given_circuit) if len(qubits) > 1}
    rewritten_names = sorted(entanglers.difference(sent_circuit.count_ops()))
    note = (
        f"The {rewritten_names} gates of pub {task.pub} are rewritten so that they can be twirled: "
        f"{given_circuit.num_nonlocal_gates()} two-qubit gates become "
        f"{sent_circuit.num_nonlocal_gates()}."
    )
    if (
        decay.known
        and given_circuit.parameters == sent_circuit.parameters
        and not given_circuit.has_control_flow_op()
    ):
        as_given = replace(task, state=replace(task.state, circuit=given_circuit, twirl=None))
        note += (
            f" Gate noise then leaves {np.exp(-decay.rates.max()):.2g} of the signal, in place of "
            f"{np.exp(-_decay_of(as_given, errors).rates.max()):.2g}."
        )
    if "rzz" in rewritten_names:
        note += " Level 2 keeps an rzz as it is."
    yield note
