"""Runs an experiment's tasks on an executor, with seeds of their own and a journal to resume from."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..exceptions import CompShadowWarning
from ..storage.files import digest

Row = dict[str, Any]
Task = Callable[..., Mapping[str, Any]]
"""A module-level function of `rng` and keywords. Its keywords and its result must suit JSON."""


def grid(**axes: Iterable[Any]) -> list[Row]:
    """Every combination of the axes' values."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """The values under `key`, in order of first appearance."""
    return list(dict.fromkeys(row[key] for row in rows))


class Study:
    """One run of one experiment.

    Attributes:
        full: Whether this is the full mode, or the quick one.
        journal: The file of finished tasks.
    """

    def __init__(self, name: str, full: bool, seed: int, executor: Executor, folder: Path) -> None:
        self._name, self._seed, self._executor = name, seed, executor
        self.full, self.journal = full, folder / f".{name}.journal"
        self._finished = _read_journal(self.journal)

    def map(self, task: Task, points: Iterable[Row], executor: Executor | None = None) -> list[Row]:
        """Run `task` at each point, and return each point joined with its result.

        A task's random numbers follow from the seed and its point alone, so neither the executor
        nor an interruption changes them.
        """
        name = f"{task.__module__.rpartition('.')[2]}.{task.__name__}"
        release = version("qiskit-compshadow")
        keyed = {digest([self._seed, name, point]): point for point in points}
        futures = {
            (executor or self._executor).submit(_perform, task, point, int(key, 16)): key
            for key, point in keyed.items()
            if (release, key) not in self._finished
        }
        start = len(keyed) - len(futures)
        try:
            with (
                tqdm(desc=self._name, total=len(keyed), initial=start, mininterval=1) as bar,
                self.journal.open("a", encoding="utf-8") as journal,
            ):
                for future in as_completed(futures):
                    # The newline comes first, to end a line that an interruption has cut.
                    entry = json.dumps([release, futures[future], future.result()])
                    print("\n" + entry, end="", file=journal, flush=True)
                    self._finished[release, futures[future]] = json.loads(entry)[2]
                    bar.update()
        finally:
            for future in futures:
                future.cancel()
        return [{**point, **self._finished[release, key]} for key, point in keyed.items()]


def _perform(task: Task, point: Row, seed: int) -> Mapping[str, Any]:
    with warnings.catch_warnings():
        # Experiments push methods past their limits on purpose, and their errors then show it.
        warnings.simplefilter("ignore", CompShadowWarning)
        return task(np.random.default_rng(seed), **point)


def _read_journal(path: Path) -> dict[tuple[str, str], Row]:
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            release, key, result = json.loads(line)
        except (ValueError, TypeError):
            continue  # A damaged line only means that its task runs again.
        finished[release, key] = result
    return finished
