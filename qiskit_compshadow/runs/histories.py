"""Keeps what runs have shown of their observables."""

from collections.abc import Mapping, Sequence
from threading import Lock

from cachetools import FIFOCache

from ..planning.sharing.history import ObservableHistory, SweepFeedback, updated_history
from ..planning.sharing.observables import KEPT_OBSERVABLES


class HistoryStore:
    """The history of each set of observables, by its key. Threads may share it."""

    def __init__(self) -> None:
        self._kept: FIFOCache[str, ObservableHistory] = FIFOCache(KEPT_OBSERVABLES)
        self._lock = Lock()

    def add(self, feedback: Mapping[str, Sequence[SweepFeedback]]) -> None:
        """Take in what one run has shown."""
        with self._lock:
            for key, sweeps in feedback.items():
                self._kept[key] = updated_history(self._kept.get(key), sweeps)

    def snapshot(self) -> dict[str, ObservableHistory]:
        """All of them, as they are now."""
        with self._lock:
            return dict(self._kept)
