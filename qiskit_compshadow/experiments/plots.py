"""What the experiments' plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .study import Row, distinct, select

_STYLES = {
    "auto": ("#c1121f", "o"),
    "CompShadow, balanced": ("#c1121f", "o"),
    "single": ("#f08a4b", "s"),
    "CompShadow": ("#f08a4b", "s"),
    "direct": ("#7b2cbf", "D"),
    "depth 1, balanced": ("#1d4e89", "x"),
    "depth 1": ("#48a9d6", "v"),
    "TREX": ("#1d4e89", "^"),
    "Runtime": ("#48a9d6", "v"),
    "model-free": ("#8d6e63", "<"),
    "TPN": ("#2a9d8f", ">"),
    "M3": ("#6a994e", "P"),
    "unfolding": ("#c9a227", "X"),
    "unmitigated": ("#8a8a8a", "."),
}


def style(method: str) -> dict[str, Any]:
    """A method's colour and marker, which are the same in every plot."""
    if method not in _STYLES:
        return {"marker": "o", "markersize": 4}
    return {"color": _STYLES[method][0], "marker": _STYLES[method][1], "markersize": 4}


def panels(rows: int, columns: int, width: float = 4.2, **shared: Any) -> tuple[Figure, Any]:
    """A figure that needs no display, and its axes."""
    figure = Figure(figsize=(width * columns, 3.4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **shared)
    for ax in np.ravel(axes):
        ax.grid(alpha=0.25)
    return figure, axes


def curves(ax: Axes, rows: Sequence[Row], x: str, by: str = "method") -> None:
    """Plot each row's "mean" against its entry `x`, with a band of one standard error, "sem".

    Rows that have the same value under the key `by` make one curve.
    """
    for name in distinct(rows, by):
        of_line = select(rows, **{by: name})
        xs, mean, sem = (np.array([row[key] for row in of_line]) for key in (x, "mean", "sem"))
        [curve] = ax.plot(xs, mean, label=str(name), **style(name))
        low = np.maximum(mean - sem, mean / 10)  # On a log scale a band must stay above zero.
        ax.fill_between(xs, low, mean + sem, color=curve.get_color(), alpha=0.2, linewidth=0)


def log_x(ax: Axes, ticks: Sequence[int]) -> None:
    """A logarithmic x axis with just these ticks. Over a short range the usual ones collide."""
    ax.set_xscale("log")
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)


def errors_from_zero(ax: Axes) -> None:
    """A logarithmic axis of errors that is linear below 0.001, so that exact methods show."""
    ax.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set_ylim(-1e-4, 1.5 * ax.dataLim.y1)
    ax.set_ylabel("Mean error")


def shared_legend(figure: Figure, ax: Axes) -> None:
    """Put the legend of one panel under them all."""
    handles, labels = ax.get_legend_handles_labels()
    columns = min(len(labels), int(figure.get_figwidth() / 1.5))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
