"""The file of what an estimator has learned of its observables."""

import os
from collections.abc import Iterable
from typing import Self

from pydantic import Field
from scipy.sparse import csr_array

from ..inputs.observables import PauliString
from ..planning.sharing.history import HistorySubject, SettingMoments
from ..planning.sharing.portable_history import PortableHistory, ReadTerms
from . import files
from .schema import Saved, SavedArray

_KIND = "learning"
_VERSION = 1


class _Setting(Saved):
    terms: SavedArray
    neg_log_fidelities: SavedArray = Field(alias="penalties")
    calibration: int
    shots: float
    means: SavedArray
    variances: SavedArray
    covariance: SavedArray | None

    @classmethod
    def of(cls, read: ReadTerms) -> Self:
        terms, neg_log_fidelities, moments, calibration = read
        return cls(
            terms=terms,
            neg_log_fidelities=neg_log_fidelities,
            calibration=calibration,
            **moments._asdict(),
        )

    def restore(self) -> ReadTerms:
        moments = SettingMoments(self.shots, self.means, self.variances, self.covariance)
        return ReadTerms(self.terms, self.neg_log_fidelities, moments, self.calibration)


class _History(Saved):
    key: str
    labels: tuple[PauliString, ...]
    weights: tuple[SavedArray, SavedArray, SavedArray]
    whole: bool
    mitigated: bool
    settings: list[_Setting]
    information: SavedArray
    means: SavedArray
    squares: SavedArray
    correction: SavedArray
    calibration_ratios: list[SavedArray]

    @classmethod
    def of(cls, history: PortableHistory) -> Self:
        """Pack what has been learned of some observables."""
        subject = history.subject
        return cls(
            key=subject.key,
            labels=subject.labels,
            weights=(subject.weights.data, subject.weights.indices, subject.weights.indptr),
            whole=subject.whole,
            mitigated=subject.mitigated,
            settings=list(map(_Setting.of, history.settings)),
            information=history.information,
            means=history.means,
            squares=history.squares,
            correction=history.correction,
            calibration_ratios=history.calibration_ratios,
        )

    def restore(self) -> PortableHistory:
        """Unpack what has been learned of some observables."""
        weights = csr_array(self.weights, shape=(len(self.correction), len(self.labels)))
        return PortableHistory(
            subject=HistorySubject(self.key, self.labels, weights, self.whole, self.mitigated),
            settings=[setting.restore() for setting in self.settings],
            information=self.information,
            means=self.means,
            squares=self.squares,
            correction=self.correction,
            calibration_ratios=self.calibration_ratios,
        )


class _File(Saved):
    histories: list[_History]


def save_learning(histories: Iterable[PortableHistory], path: str | os.PathLike[str]) -> None:
    """Write them. They hold on any backend."""
    files.save(path, _KIND, _VERSION, _File(histories=list(map(_History.of, histories))))


def load_learning(path: str | os.PathLike[str]) -> list[PortableHistory]:
    """Read them."""
    content = files.load(path, _KIND, _File)
    with files.restoring(path):
        return [history.restore() for history in content.histories]
