"""Turns a schedule into blocks to run, and the recipe that reads their bits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..compression.forest import Forest
from ..compression.twirl import Paulis, balanced_design, repeat_design
from ..estimation.calibration import Calibration, Stamp
from ..estimation.recipe import Pending, PubRecipe, Read, Recipe
from ..estimation.samples import make_masks
from ..inputs.pubs import Pub
from ..options import CompShadowOptions
from ..planning.device import Device
from ..planning.planner import Schedule, Task, target_precision
from ..planning.rounding import Layout
from ..transpiler.templates import TemplateBuilder, layer_rows
from .program import Block


class Assembly(NamedTuple):
    """A run that is ready to be split into jobs.

    Attributes:
        blocks: Data and calibrations.
        families: For each forest, the indices of its blocks, with any calibration first.
        recipe: How to read them.
    """

    blocks: list[Block]
    families: list[list[int]]
    recipe: Recipe


def pads(options: CompShadowOptions) -> bool:
    """Whether tails get delays. Runtime's gate twirling lays gates out in layers of its own."""
    return not options.twirling.enable_gates


def assemble(
    pubs: Sequence[Pub],
    schedule: Schedule,
    stored: Mapping[Forest, Calibration | None],
    stamp: Callable[[Forest], Stamp],
    builder: TemplateBuilder,
    options: CompShadowOptions,
    rng: np.random.Generator,
) -> Assembly:
    """Build the circuits of `schedule`, and draw their twirls."""
    uses = [(task.request.state, task.group.forest) for task in schedule.tasks]
    pad = pads(options)
    templates = builder.build([*uses, *((None, f) for f in schedule.calibrations)], pad)
    draw = _twirler(builder.device, rng)
    turned = {forest: builder.turned(forest, pad) for forest in {forest for _, forest in uses}}
    blocks: list[Block] = []
    families: defaultdict[Forest, list[int]] = defaultdict(list)
    sources: dict[Forest, Pending | Calibration] = {}
    for forest, layout in schedule.calibrations.items():
        sources[forest] = Pending(len(blocks), stamp(forest))
        families[forest].append(len(blocks))
        bases = layer_rows(forest, (1,) * len(forest.qubits), turned[forest])
        paulis = draw(forest, layout, 1)
        blocks.append(
            Block(templates[None, forest], forest, bases, np.empty((1, 0)), paulis, layout)
        )
    sources.update((f, found) for f in schedule.reused if (found := stored[f]) is not None)
    place = {forest: index for index, forest in enumerate(sources)}
    reads: list[list[Read]] = [[] for _ in pubs]
    for task, use in zip(schedule.tasks, uses, strict=True):
        forest, values = task.group.forest, task.request.values
        reads[task.request.pub].append(_read(task, len(blocks), place.get(forest)))
        families[forest].append(len(blocks))
        paulis = draw(forest, task.layout, len(values))
        bases = layer_rows(forest, task.group.bases, turned[forest])
        blocks.append(Block(templates[use], forest, bases, values, paulis, task.layout))
    recipes = [
        PubRecipe(pub.constants, own, target_precision(pub.precision, options), pub.metadata)
        for pub, own in zip(pubs, reads, strict=True)
    ]
    return Assembly(blocks, list(families.values()), Recipe(recipes, list(sources.values())))


def _twirler(device: Device, rng: np.random.Generator) -> Callable[[Forest, Layout, int], Paulis]:
    designs: dict[tuple[Forest, int], Paulis] = {}

    def draw(forest: Forest, layout: Layout, bindings: int) -> Paulis:
        count = bindings * layout.repeats
        if layout.kind == "none":
            return np.zeros((count * layout.size, len(forest.qubits)), dtype=np.uint8)
        if layout.kind != "balanced":
            return repeat_design(np.zeros((layout.size, len(forest.qubits)), np.uint8), count, rng)
        if (forest, layout.size) not in designs:
            designs[forest, layout.size] = balanced_design(
                forest, layout.size, lambda qubit: device.neighbours.get(qubit, ()), rng
            )
        return repeat_design(designs[forest, layout.size], count, rng)

    return draw


def _read(task: Task, block: int, calibration: int | None) -> Read:
    request, group = task.request, task.group
    by_term = request.weights_by_term
    spans = [np.arange(by_term.indptr[term], by_term.indptr[term + 1]) for term in group.terms]
    entries = np.concatenate(spans)
    observables, rows = np.unique(by_term.indices[entries], return_inverse=True)
    columns = np.repeat(np.arange(len(spans)), list(map(len, spans)))
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(len(observables) + 1))
    weights = csr_array(
        (by_term.data[entries[order]], columns[order], starts), shape=(len(observables), len(spans))
    )
    return Read(
        block,
        calibration,
        request.cells[:, observables],
        weights,
        make_masks(group.roots, len(group.forest.roots)),
        tuple(str(request.labels[term]) for term in group.terms),
        group.forest.roots,
    )
