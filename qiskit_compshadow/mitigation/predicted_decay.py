"""Predicts how much of each task's signal gate noise will leave."""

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


def predicted_decays(
    pubs: Sequence[ParsedPub], tasks: Sequence[EstimationTask], errors: GateErrors
) -> tuple[Floats, ...]:
    """The share of each value that gate noise leaves, from tasks whose noise is not yet scaled."""
    decays = [np.ones(pub.constants.shape) for pub in pubs]
    for task in tasks:
        decay = task.decay or _decay_of(task, errors)
        kept = np.exp(-decay.rates) if decay.known else np.nan
        decays[task.pub].reshape(-1)[task.result_indices] = kept
    return tuple(decays)


def _decay_of(task: EstimationTask, errors: GateErrors) -> Decay:
    return Decay.of(paths_of(task, errors), task.weights, errors.complete)


def _cost_of_rewriting(task: EstimationTask, decay: Decay, errors: GateErrors) -> Iterator[str]:
    """What a native circuit has lost, if some of its gates were rewritten to be twirled."""
    given = task.state.as_given
    sent = task.state.circuit
    if given is None or sent.num_nonlocal_gates() <= given.num_nonlocal_gates():
        return
    entanglers = {step.name for step, qubits in walk(given) if len(qubits) > 1}
    names = sorted(entanglers.difference(sent.count_ops()))
    note = (
        f"The {names} gates of pub {task.pub} are rewritten so that they can be twirled: "
        f"{given.num_nonlocal_gates()} two-qubit gates become {sent.num_nonlocal_gates()}."
    )
    if decay.known and given.parameters == sent.parameters and not given.has_control_flow_op():
        as_given = replace(task, state=replace(task.state, circuit=given, twirl=None))
        note += (
            f" Gate noise then leaves {np.exp(-decay.rates.max()):.2g} of the signal, in place of "
            f"{np.exp(-_decay_of(as_given, errors).rates.max()):.2g}."
        )
    if "rzz" in names:
        note += " Level 2 keeps an rzz as it is."
    yield note
