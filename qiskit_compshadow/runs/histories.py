"""Keeps what runs have shown of their observables.

A history is what earlier runs measured of some observables, such as the means and variances of
their terms, by which later runs share out their shots. Its subject says which observables those
are, and has a key that names them. A `PortableHistory` is the form that is tied to no device.
"""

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
        """Update the histories with what one run measured, which `feedback` gives by their keys.

        Each updated history becomes the newest, and so the last to be dropped from a full store.
        """
        with self._lock:
            for key, tasks in feedback.items():
                stored_history = self._kept.pop(key, None)
                earlier_history = tasks[0].earlier
                if isinstance(stored_history, ObservableHistory) and stored_history.subject.fits(
                    tasks[0].subject
                ):
                    earlier_history = (
                        stored_history  # Another run may have ended since this one was planned.
                    )
                self._kept[key] = updated_history(earlier_history, tasks)

    def load(self, histories: Iterable[PortableHistory]) -> None:
        """Store `histories`, each in place of any stored history of the same observables."""
        with self._lock:
            for history in histories:
                self._kept.pop(history.subject.key, None)
                self._kept[history.subject.key] = history

    def all(self) -> list[PortableHistory]:
        """Every stored history in its portable form, the oldest first."""
        with self._lock:
            return list(map(PortableHistory.of, self._kept.values()))

    def find(self, subject: HistorySubject) -> _Kept | None:
        """The history of the same observables, or else the latest of any with the same terms."""
        with self._lock:
            exact_match = self._kept.get(subject.key)
            candidates = [exact_match] if exact_match else reversed(list(self._kept.values()))
            return next(
                (history for history in candidates if history.subject.has_terms_of(subject)), None
            )
