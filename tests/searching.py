"""What the seeded searches for silently wrong values share."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from qiskit_compshadow import CompShadowWarning

SILENT_STDS = 4
"""A true error bar is passed this far once in 16,000 values."""


class Trial(NamedTuple):
    """One case of a search.

    Attributes:
        seed: Repeats it.
        kind: The group that it is reported in.
        error: The value less the exact one. It is NaN if the run was refused.
        std: The value's error bar.
        excuse: The first warning or the refusal, or "" if there was neither.
    """

    seed: int
    kind: str
    error: float
    std: float
    excuse: str

    @property
    def is_silently_wrong(self):
        return not self.excuse and not abs(self.error) <= SILENT_STDS * self.std + 1e-9


def judge(seed, kind, estimator, pub, exact):
    """Run a pub of one value, and compare it with `exact`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompShadowWarning)
        try:
            job = estimator.run([pub])
        except np.linalg.LinAlgError:  # It is a ValueError, but a fault and no refusal.
            raise
        except ValueError as refusal:
            return Trial(seed, kind, np.nan, np.nan, str(refusal))
        data = job.result()[0].data
    excuse = str(caught[0].message) if caught else ""
    return Trial(seed, kind, float(data.evs - exact), float(data.stds), excuse)


def report(trials):
    """Print a row for each kind of case, the commonest excuses, and each silent error."""
    groups = {kind: [] for kind in sorted({trial.kind for trial in trials})}
    for trial in trials:
        groups[trial.kind].append(trial)
    print(f"{'':24} cases  silent  excused  median error  median std  rms error/std")
    for kind, group in (groups | {"all": trials}).items():
        plain = [trial for trial in group if not trial.excuse]
        scores = [trial.error / trial.std for trial in plain] or [np.nan]
        silent = sum(trial.is_silently_wrong for trial in group)
        print(
            f"{kind:24} {len(group):5} {silent:7} {len(group) - len(plain):8} "
            f"{np.median([abs(trial.error) for trial in plain] or [np.nan]):13.4f} "
            f"{np.median([trial.std for trial in plain] or [np.nan]):11.4f} "
            f"{np.sqrt(np.mean(np.square(scores))):14.2f}"
        )
    excuses = Counter(trial.excuse[:60] for trial in trials if trial.excuse)
    for excuse, count in excuses.most_common(12):
        print(f"{count:4} {excuse}")
    for trial in trials:
        if trial.is_silently_wrong:
            print(trial)
