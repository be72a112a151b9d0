"""The plot of a check of a device.

A check measures parities of known value in a first and a second run. It reads each both directly
and *compressed* by CNOTs onto one qubit. A parity's *attenuation* is the share of its signal that a
calibration shows to survive the readout.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .findings import Findings, Measured, ParityFinding

_LOOKS: dict[bool, dict[str, Any]] = {
    False: {"color": "#1d4e89", "marker": "o"},
    True: {"color": "#c1121f", "marker": "s"},
}
_NAMES = {False: "direct", True: "compressed"}


def draw_findings(findings: Findings, title: str) -> Figure:
    """Draw a check's findings in four panels, with error bars of one std.

    Three panels go by the parity's weight: the measured value over the known one, the attenuation
    beside its prediction, and the change in the attenuation between the two runs. The fourth has
    each qubit's preparation error and readout excitation.
    """
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    (value_ax, attenuation_ax), (change_ax, qubit_ax) = figure.subplots(2, 2)
    for compressed in (False, True):
        first, second = (_parities(run, compressed) for run in (findings.first, findings.second))
        # Small sideways offsets keep the points of one weight from hiding each other.
        positions = np.arange(len(first)) + (0.12 if compressed else -0.12)
        style = _LOOKS[compressed]
        label = _NAMES[compressed]
        _points(value_ax, positions - 0.04, list(map(_relative_value, first)), label=label, **style)
        _points(value_ax, positions + 0.04, list(map(_relative_value, second)), **style)
        _points(attenuation_ax, positions, [p.attenuation for p in first], label=label, **style)
        predictions = [parity.predicted for parity in first]
        attenuation_ax.plot(
            positions, predictions, "--", color=style["color"], label="as predicted"
        )
        _points(change_ax, positions, list(map(_change, first, second)), label=label, **style)
    weights = [str(len(parity.qubits)) for parity in _parities(findings.first, True)]
    for ax in (value_ax, attenuation_ax, change_ax):
        ax.set_xticks(range(len(weights)), weights)
        ax.set_xlabel("Qubits in the parity")
        ax.legend()
    value_ax.set(title="Known values, in two runs", ylabel="Measured over known")
    value_ax.axhline(1, color="0.4", linewidth=1)
    attenuation_ax.set(title="Readout and gate errors", ylabel="Share of the signal that is kept")
    change_ax.set(title="Two calibrations", ylabel="Second less first")
    change_ax.axhline(0, color="0.4", linewidth=1)
    _draw_qubits(qubit_ax, findings)
    figure.suptitle(title)
    return figure


def _parities(findings: Sequence[ParityFinding], compressed: bool) -> list[ParityFinding]:
    """The compressed or the direct findings of the parities that are measured both ways.

    Those parities start from the check's first qubit. The other one-qubit terms are left out.
    """
    first = findings[0].qubits[0]
    return [item for item in findings if item.compressed == compressed and item.qubits[0] == first]


def _relative_value(parity: ParityFinding) -> Measured:
    return Measured(parity.measured.value / parity.known, parity.measured.std / abs(parity.known))


def _change(first: ParityFinding, second: ParityFinding) -> Measured:
    std = np.hypot(first.attenuation.std, second.attenuation.std)
    return Measured(second.attenuation.value - first.attenuation.value, std)


def _points(ax: Axes, places: Any, numbers: Any, **looks: Any) -> None:
    """Plot `numbers`, which are pairs of a value and its std, as points with error bars."""
    values, stds = np.transpose(numbers)
    ax.errorbar(places, values, stds, linestyle="none", markersize=4, capsize=2, **looks)
    ax.grid(alpha=0.25)


def _draw_qubits(ax: Axes, findings: Findings) -> None:
    """Plot each qubit's preparation error and readout excitation, in per cent."""
    ax.set_title("Preparation errors and readout excitation")
    if not findings.qubits:
        ax.text(0.5, 0.5, "The device cannot read a qubit twice.", ha="center")
        ax.set_axis_off()
        return
    places = np.arange(len(findings.qubits))
    starts = 100 * np.array([finding.wrong_start for finding in findings.qubits])
    excitations = 100 * np.array([finding.excitation for finding in findings.qubits])
    _points(ax, places - 0.15, starts, label="starts in 1", color="#2a9d8f", marker="o")
    _points(
        ax, places + 0.15, excitations, label="excited by a readout", color="#c9a227", marker="s"
    )
    ax.axhline(0, color="0.4", linewidth=1)
    ax.set_xticks(places, [str(finding.qubit) for finding in findings.qubits], rotation=90)
    ax.set(xlabel="Physical qubit", ylabel="Chance, in %")
    ax.legend()
