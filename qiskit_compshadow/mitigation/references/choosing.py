"""Chooses the reference circuits of a task, and which of its values each one serves.

A task is some observables of one pub, at some bindings. A reference is the task's circuit under a
rounding, which moves its angles to Clifford ones. Each term then has one Pauli path, and an ideal
value of 1, -1 or 0. A reference covers an observable if some term of that has a value.

Tracking says how much of a term in the user's own circuit goes by the reference's path, and so
meets the same errors. It is the square of that path's amplitude: 1 for a Clifford circuit, and near
0 for one that is far from Clifford.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import TINY, Floats, Indices
from ...gate_noise.clifford_angles import MovableAngles
from ...gate_noise.clifford_paths import CliffordPaths, clifford_paths, rounding_for_term
from ...gate_noise.nearest_clifford import nearest_roundings
from ...inputs.tasks import EstimationTask

_NEAREST = 4
"""The nearest rounding is tried at so many bindings, spread evenly. Each reference that is kept
takes as many circuits as the task itself."""
_FOR_TERMS = 2
"""The most further roundings that are sought for observables which those do not cover."""
_WORTHWHILE_TRACKING = 0.05
"""A further nearest rounding must raise the mean tracking of the task's values by this."""


class Reference(NamedTuple):
    """One reference of a task.

    Attributes:
        rounding: The angles of its circuit.
        bindings: The indices of the task's bindings that it serves.
        observables: The indices of the observables that it serves at each of those.
        paths: Those of all the task's terms, with amplitudes at all its bindings.
    """

    rounding: Floats
    bindings: Indices
    observables: Indices
    paths: CliffordPaths

    def mean_over_terms(self, task: EstimationTask, by_term: Floats) -> Floats:
        """Shape (its bindings, its observables): the mean over the terms that have a value.

        `by_term` has the shape of `paths.amplitudes`. A term counts by its coefficient's size.
        """
        sizes = abs(task.weights[self.observables]).multiply(np.abs(self.paths.values)).tocsr()
        return (sizes @ by_term[self.bindings].T).T / sizes.sum(axis=1)


def choose_references(task: EstimationTask, circuit: MovableAngles) -> list[Reference]:
    """A few references for the task, whose `circuit` has movable angles. No value has two.

    A value has none if no rounding that was tried covers its observable.

    Raises:
        NoCliffordFormError: If a gate of the circuit has no Clifford angles near its own.
    """
    angles = circuit.at(task.values)
    candidates = nearest_references(task, circuit, angles)
    served_bindings = np.zeros(task.weights.shape[0])
    for candidate in candidates:
        served_bindings[candidate.observables] += len(candidate.bindings)
    is_wanting = (2 * served_bindings < len(angles)) & (np.diff(task.weights.indptr) > 0)
    references = []
    is_taken = np.zeros(len(is_wanting), dtype=bool)
    is_tried = is_taken.copy()
    for _ in range(_FOR_TERMS):
        if not (untried := np.flatnonzero(is_wanting & ~is_taken & ~is_tried)).size:
            break
        is_tried[untried[0]] = True
        heaviest_term = abs(task.weights[untried[:1]]).argmax()
        middle_angles = angles[len(angles) // 2]
        rounding = rounding_for_term(circuit, middle_angles, task.letters[:, heaviest_term])
        if rounding is not None:
            paths = clifford_paths(circuit, rounding, angles, task.letters)
            observables = np.flatnonzero(_covers(task, paths) & is_wanting & ~is_taken)
            is_taken[observables] = True
            references.append(Reference(rounding, np.arange(len(angles)), observables, paths))
    nearest = [
        candidate._replace(observables=candidate.observables[~is_taken[candidate.observables]])
        for candidate in candidates
    ]
    return [reference for reference in (*nearest, *references) if len(reference.observables)]


def nearest_references(
    task: EstimationTask, circuit: MovableAngles, angles: Floats
) -> list[Reference]:
    """Share the bindings among the roundings nearest to a few of them, by which tracks each best.

    `angles` has the movable angles of the task's `circuit` at each binding. Each reference serves
    all the observables that it covers, which may be none.
    """
    sampled = np.unique(np.linspace(0, len(angles) - 1, _NEAREST).round().astype(int))
    roundings = np.unique(nearest_roundings(circuit, angles[sampled]), axis=0)
    paths = [clifford_paths(circuit, rounding, angles, task.letters) for rounding in roundings]
    # A term's share of its observable, averaged over the observables.
    sizes = abs(task.weights)
    importance = (1 / (sizes.sum(axis=1) + TINY)) @ sizes / sizes.shape[0]
    # A term of value 0 still shows which rounding is nearest, where no term has another.
    scores = np.array(
        [each.amplitudes**2 @ (importance * (np.abs(each.values) + 1e-3)) for each in paths]
    )
    kept = [int(scores.mean(axis=1).argmax())]
    while True:
        gains = np.maximum(scores - scores[kept].max(axis=0), 0).mean(axis=1)
        if gains.max() < _WORTHWHILE_TRACKING * importance.sum() + TINY:
            break
        kept.append(int(gains.argmax()))
    best = np.array(kept)[scores[kept].argmax(axis=0)]
    return [
        Reference(
            rounding=roundings[index],
            bindings=np.flatnonzero(best == index),
            observables=np.flatnonzero(_covers(task, paths[index])),
            paths=paths[index],
        )
        for index in np.unique(best)
    ]


def _covers(task: EstimationTask, paths: CliffordPaths) -> np.ndarray:
    """For each observable, whether any of its terms has a value under the rounding of `paths`."""
    return abs(task.weights) @ np.abs(paths.values) > 0
