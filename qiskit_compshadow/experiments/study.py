"""Runs an experiment's tasks on an executor, with their own seeds and a journal to resume from.

A task is a function that measures one case of an experiment, and a point is the dict of keyword
arguments for one call of it. A row is a dict of results and the labels that identify them. The
journal is a file with a line of JSON for each finished call.
"""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..common.hashing import digest
from ..exceptions import CompShadowWarning

Row = dict[str, Any]
Found = Iterator[tuple[float, Row]]
"""What a task of `Study.average` yields: numbers, each with the labels that identify it."""

Task = Callable[..., Any]
"""A module-level function of `rng` and keywords. Its keywords and its result must suit JSON."""


def grid(**axes: Iterable[Any]) -> list[Row]:
    """Every combination of the axes' values."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows in which every given key has the given value."""
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """The values under `key`, in order of first appearance."""
    return list(dict.fromkeys(row[key] for row in rows))


def rms(values: Any) -> Any:
    """The root mean square along the last axis."""
    return np.sqrt(np.mean(np.square(values), axis=-1))


def mean_and_sem(values: Sequence[float]) -> Row:
    """The mean of repeats, and its standard error."""
    return {"mean": np.mean(values), "sem": np.std(values, ddof=1) / len(values) ** 0.5}


class Study:
    """One run of one experiment.

    Attributes:
        full: Whether this is the full mode, or the quick one.
        journal: The file of finished tasks.
        hamiltonians: The user's operators, by name, to be measured in place of the built-in ones.
    """

    def __init__(
        self,
        name: str,
        full: bool,
        seed: int,
        executor: Executor,
        folder: Path,
        hamiltonians: Mapping[str, Any] | None = None,
    ) -> None:
        """Set up the run, and load the results in any journal that an interrupted run has left.

        Args:
            name: The experiment's name, for its journal and its progress bar.
            full: Whether to use the sizes of the docs, and not the quick ones.
            seed: The seed from which each task's own is derived.
            executor: Runs the tasks.
            folder: Holds the journal.
            hamiltonians: The user's operators, by name.
        """
        self.hamiltonians = dict(hamiltonians or {})
        self._name = name
        self._seed = seed
        self._executor = executor
        self.full = full
        self.journal = folder / f".{name}.journal"
        self._finished = _read_journal(self.journal)

    @property
    def repeats(self) -> int:
        """How often a figure repeats each of its points."""
        return 100 if self.full else 3

    def map(self, task: Task, points: Sequence[Row], executor: Executor | None = None) -> list[Row]:
        """Run `task`, which returns a dict, at each point, and join the point with its result."""
        results = self._run(task, points, executor)
        return [{**point, **result} for point, result in zip(points, results, strict=True)]

    def _run(self, task: Task, points: Sequence[Row], executor: Executor | None) -> list[Any]:
        """Call `task` at each point that has no result in the journal yet, and record the results.

        A call's key is a hash of the study's seed, the task's name and the point. The key is also
        the call's seed, so results do not depend on the executor or the order. Only results from
        the same release of the package are reused. An error cancels the calls that have not
        started.

        Args:
            task: The function to call.
            points: The keywords of each call. They must differ, if only in a "repeat" entry.
            executor: Runs the calls, or None for the study's own.

        Returns:
            Each point's result as it reads back from JSON, in the order of `points`.
        """
        name = f"{task.__module__.rpartition('.')[2]}.{task.__name__}"
        release = version("qiskit-compshadow")
        point_of_key = {digest([self._seed, name, point]): point for point in points}
        futures = {
            (executor or self._executor).submit(_perform, task, point, int(key, 16)): key
            for key, point in point_of_key.items()
            if (release, key) not in self._finished
        }
        already_done = len(point_of_key) - len(futures)
        try:
            with (
                tqdm(
                    desc=self._name, total=len(point_of_key), initial=already_done, mininterval=1
                ) as bar,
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
        return [self._finished[release, key] for key in point_of_key]

    def average(self, task: Task, points: Iterable[Row]) -> list[Row]:
        """Run `task` `repeats` times at each point, and average each number that it yields.

        The task yields pairs (number, labels), where the dict of labels tells the number from the
        others of the same call.

        Returns:
            A row for each point and set of labels. It holds both, with the "mean" over the repeats
                and its standard error, "sem".
        """
        repeated_points = [{**point, "repeat": n} for point in points for n in range(self.repeats)]
        numbers = defaultdict(list)
        for point, outcome in zip(
            repeated_points, self._run(task, repeated_points, None), strict=True
        ):
            for number, labels in outcome:
                numbers[tuple((_keywords(point) | labels).items())].append(number)
        return [{**dict(key), **mean_and_sem(values)} for key, values in numbers.items()]


def _keywords(point: Row) -> Row:
    """A point without its "repeat" entry, which serves only to give each repeat its own seed."""
    return {key: value for key, value in point.items() if key != "repeat"}


def _perform(task: Task, point: Row, seed: int) -> Any:
    """Call a task in a worker, and return its dict, or a list of all that it yields."""
    with warnings.catch_warnings():
        # Experiments push methods past their limits on purpose, and their errors then show it.
        warnings.simplefilter("ignore", CompShadowWarning)
        result = task(np.random.default_rng(seed), **_keywords(point))
        return result if isinstance(result, Mapping) else list(result)


def _read_journal(path: Path) -> dict[tuple[str, str], Any]:
    """The results in a journal, by (package version, key of the call). It may not exist yet."""
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            release, key, result = json.loads(line)
        except (ValueError, TypeError):
            continue  # A damaged line only means that its task runs again.
        finished[release, key] = result
    return finished
