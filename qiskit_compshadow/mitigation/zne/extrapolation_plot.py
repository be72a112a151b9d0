"""The plot of an extrapolation."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from qiskit.primitives.containers import PubResult

from ...common.arrays import Floats

_MOST_CURVES = 10
"""Matplotlib has so many colours, and more curves could not be told apart."""


def plot_extrapolation(
    result: PubResult, index: int | tuple[int, ...] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the values at each noise factor, the fitted curve, and the value at zero noise.

    Bars and bands are one std wide on each side. A value's reference circuit is drawn dotted, in
    the same colour, with a star at its ideal value. The diamond is the final value, which the
    reference may have moved off the curve.

    Args:
        result: One pub's, from a run at `resilience_level` 2 or with `zne_mitigation`.
        index: Which of its values to show, as in `result.data.evs[index]`. By default, all.
        ax: Where to draw. By default, in a new figure.
    """
    if not isinstance(result, PubResult):
        raise TypeError(
            f"This is a {type(result).__name__}. Give one pub's result, such as job.result()[0]."
        )
    zne = result.metadata.get("resilience", {}).get("zne", {})
    data = result.data
    if "curve" not in zne:
        raise ValueError(
            "The result has no extrapolation of CompShadowEstimator's. Run with resilience_level=2."
        )
    flat_indices = np.arange(data.size).reshape(data.shape)[() if index is None else index].ravel()
    if len(flat_indices) > _MOST_CURVES:
        raise ValueError(
            f"That is {len(flat_indices)} values, and a plot shows at most {_MOST_CURVES}. Choose "
            f"some with index, from the shape {data.shape}."
        )
    if ax is None:
        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    reference = result.metadata["resilience"].get("reference")
    has_references = False
    for flat_index in flat_indices:
        place = tuple(map(int, np.unravel_index(flat_index, data.shape)))
        curve_factors, evs, stds = (zne["curve"][name] for name in ("noise_factors", "evs", "stds"))
        name = f"{list(place)}: " if place else ""
        value = _with_std(data.evs[place], data.stds[place])
        [line] = ax.plot(
            curve_factors, evs[place], label=f"{name}{value}, {zne['extrapolator'][place]}"
        )
        colour = line.get_color()
        low = evs[place] - stds[place]
        high = evs[place] + stds[place]
        ax.fill_between(curve_factors, low, high, color=colour, alpha=0.2, linewidth=0)
        points = data.evs_noise_factors[place]
        bars = data.stds_noise_factors[place]
        ax.errorbar(zne["noise_factors"], points, bars, fmt="o", color=colour, markersize=4)
        ax.errorbar(0, data.evs[place], data.stds[place], fmt="D", color=colour, mfc="white")
        if reference is not None and np.isfinite(reference["ideal_evs"][place]):
            _draw_reference(ax, reference, place, zne["noise_factors"], colour)
            has_references = True
    if has_references:
        ax.plot([], [], "s:", color="grey", markersize=3, label="Reference circuit")
        ax.plot([], [], "*", color="grey", markersize=10, label="Its ideal value")
    ax.set(xlabel="Noise factor", ylabel="Expectation value")
    ax.legend(title="At zero noise")
    return ax


def _draw_reference(
    ax: Axes,
    reference: Mapping[str, Floats],
    place: tuple[int, ...],
    noise_factors: Sequence[float],
    colour: ColorType,
) -> None:
    """Draw the reference of one value: at zero noise, at each noise factor, and its ideal value."""
    values = [reference["evs"][place], *reference["evs_noise_factors"][place]]
    stds = [reference["stds"][place], *reference["stds_noise_factors"][place]]
    ax.errorbar([0, *noise_factors], values, stds, fmt="s:", color=colour, markersize=3, alpha=0.6)
    ax.plot(0, reference["ideal_evs"][place], "*", color=colour, markersize=10, alpha=0.6)


def _with_std(value: float, std: float) -> str:
    """A value and its std as text, both to the second digit of the std."""
    decimals = max(0, 1 - int(np.floor(np.log10(std)))) if std > 0 else 3
    return f"{value:.{decimals}f} ± {std:.{decimals}f}"
