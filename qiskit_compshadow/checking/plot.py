"""The plot of a check."""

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
    """Four panels, with error bars of one std."""
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    (values, attenuations), (changes, qubits) = figure.subplots(2, 2)
    for compressed in (False, True):
        first, second = (_parities(run, compressed) for run in (findings.first, findings.second))
        places = np.arange(len(first)) + (0.12 if compressed else -0.12)
        looks = _LOOKS[compressed]
        label = _NAMES[compressed]
        _points(values, places - 0.04, list(map(_relative_value, first)), label=label, **looks)
        _points(values, places + 0.04, list(map(_relative_value, second)), **looks)
        _points(attenuations, places, [p.attenuation for p in first], label=label, **looks)
        predicted = [parity.predicted for parity in first]
        attenuations.plot(places, predicted, "--", color=looks["color"], label="as predicted")
        _points(changes, places, list(map(_change, first, second)), label=label, **looks)
    weights = [str(len(parity.qubits)) for parity in _parities(findings.first, True)]
    for ax in (values, attenuations, changes):
        ax.set_xticks(range(len(weights)), weights)
        ax.set_xlabel("Qubits in the parity")
        ax.legend()
    values.set(title="Known values, in two runs", ylabel="Measured over known")
    values.axhline(1, color="0.4", linewidth=1)
    attenuations.set(title="Readout and gate errors", ylabel="Share of the signal that is kept")
    changes.set(title="Two calibrations", ylabel="Second less first")
    changes.axhline(0, color="0.4", linewidth=1)
    _draw_qubits(qubits, findings)
    figure.suptitle(title)
    return figure


def _parities(findings: Sequence[ParityFinding], compressed: bool) -> list[ParityFinding]:
    """The parities that start from the first qubit, and so are measured both ways."""
    first = findings[0].qubits[0]
    return [item for item in findings if item.compressed == compressed and item.qubits[0] == first]


def _relative_value(parity: ParityFinding) -> Measured:
    return Measured(parity.measured.value / parity.known, parity.measured.std / abs(parity.known))


def _change(first: ParityFinding, second: ParityFinding) -> Measured:
    std = np.hypot(first.attenuation.std, second.attenuation.std)
    return Measured(second.attenuation.value - first.attenuation.value, std)


def _points(ax: Axes, places: Any, numbers: Any, **looks: Any) -> None:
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
