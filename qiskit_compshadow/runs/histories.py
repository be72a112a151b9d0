"""Keeps what runs have shown of their observables."""

from collections.abc import Iterable, Mapping, Sequence
from threading import Lock

from cachetools import FIFOCache

from ..planning.sharing.history import (
    HistorySubject,
    ObservableHistory,
    TaskFeedback,
    updated_history,
)
from ..planning.sharing.observable_planner import KEPT_OBSERVABLES
from ..planning.sharing.portable_history import PortableHistory

_Kept = ObservableHistory | PortableHistory


class HistoryStore:
    """The history of each set of observables, on any device. Threads may share it."""

    def __init__(self, histories: Iterable[PortableHistory] = ()) -> None:
        self._kept: FIFOCache[str, _Kept] = FIFOCache(KEPT_OBSERVABLES)
        self._lock = Lock()
        self.load(histories)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.all(),)

    def add(self, feedback: Mapping[str, Sequence[TaskFeedback]]) -> None:
        """Take in what one run has shown."""
        with self._lock:
            for key, tasks in feedback.items():
                kept = self._kept.pop(key, None)
                earlier = tasks[0].earlier
                if isinstance(kept, ObservableHistory) and kept.subject.fits(tasks[0].subject):
                    earlier = kept  # Another run may have ended since this one was planned.
                self._kept[key] = updated_history(earlier, tasks)

    def load(self, histories: Iterable[PortableHistory]) -> None:
        """Keep these, in place of any of the same observables."""
        with self._lock:
            for history in histories:
                self._kept.pop(history.subject.key, None)
                self._kept[history.subject.key] = history

    def all(self) -> list[PortableHistory]:
        """Every one, the oldest first."""
        with self._lock:
            return list(map(PortableHistory.of, self._kept.values()))

    def find(self, subject: HistorySubject) -> _Kept | None:
        """The history of the same observables, or else the latest of any with the same terms."""
        with self._lock:
            same = self._kept.get(subject.key)
            candidates = [same] if same else reversed(list(self._kept.values()))
            return next((old for old in candidates if old.subject.has_terms_of(subject)), None)
