"""The error of every method at equal total shots."""

from collections import defaultdict
from copy import copy
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...baselines import BASELINES, Problem, compshadow
from ...common.tables import format_table
from ...simulation.noise.clifford_sampler import CliffordSampler
from ...simulation.noise.readout_model import Readout
from ..devices import DEVICES, flawless, native, region, simulator
from ..plots import log_x, panels, shared_legend, style
from ..study import Row, Study, distinct, grid, select
from .workloads import WORKLOADS, workload

_SHOTS = 2**14
_STRATEGIES = ("auto", "single", "direct")
_METHODS = {name: compshadow({"strategy": name}) for name in _STRATEGIES} | BASELINES
_SUMMARY_PEERS = ("unmitigated", "TREX", "Runtime", "M3", "TPN", "unfolding")
_SUMMARY_SIZES = (4, 20, 50)
_CLEAR_LOSS = 0.8
"""Well over a standard error below 1, for a ratio of RMSEs from 40 and 100 repeats."""


def _errors(
    rng: np.random.Generator, device: str, name: str, qubits: int, method: str, repeats: int
) -> Row:
    """The state is prepared without error. Every later gate, wait and measurement is noisy."""
    backend = simulator(device)
    (circuit, observable, exact) = workload(name, device, qubits)
    problem = Problem(backend, flawless(native(circuit, backend)), observable)
    runs = _METHODS[method](problem, CliffordSampler(backend.noise, rng), _SHOTS, rng)
    values, stds, shots = zip(*islice(runs, repeats), strict=True)
    errors = np.array(values) - exact
    return {
        "rmse": np.sqrt(np.mean(errors**2)),
        "bias": errors.mean(),
        "rms_std": None if None in stds else np.sqrt(np.mean(np.square(stds))),
        "shots": max(shots),
    }


def _state_error(rng: np.random.Generator, device: str, name: str, qubits: int) -> Row:
    """The reverse: a noisy, scheduled state and a perfect readout."""
    backend = simulator(device)
    (circuit, observable, exact) = workload(name, device, qubits)
    noise = copy(backend.noise)
    noise.readout = Readout([np.eye(2)] * backend.num_qubits)
    problem = Problem(backend, native(circuit, backend, scheduled=True), observable)
    runs = _METHODS["direct"](problem, CliffordSampler(noise, rng), 16 * _SHOTS, rng)
    return {"exact": exact, "state_error": abs(next(runs).value - exact)}


def _repeats(case: Row, method: str, full: bool) -> int:
    """How many runs of `method` to make on one case of the benchmark."""
    # Where most shots are a new string, M3 and unfolding are slow, and their error is all bias.
    name = case["name"]
    device = case["device"]
    qubits = case["qubits"]
    readout = simulator(device).target["measure"]
    flips = sum(readout[qubit,].error for _, qubit in region(device, qubits))
    spread = flips > 1 if name == "ghz-z" else name in ("ghz-x", "string-order") and qubits >= 20
    if spread and method in ("M3", "unfolding"):
        return 2 if full else 1
    return (100 if method == "auto" else 40) if full else 4


def compute(study: Study) -> Any:
    """A row for each case, and one for each method on it."""
    if study.full:
        cases = [
            {"device": device, "name": name, "qubits": min(size, simulator(device).num_qubits)}
            for device in DEVICES
            for name, (_, sizes) in WORKLOADS.items()
            for size in sizes
        ]
    else:
        cases = grid(device=["Torino"], name=["ghz-x", "ghz-z", "ising"], qubits=(4, 20))
    points = [
        {**case, "method": method, "repeats": _repeats(case, method, study.full)}
        for case in cases
        for method in _METHODS
    ]
    return {"cases": study.map(_state_error, cases), "methods": study.map(_errors, points)}


def _by_method(data: Any, case: Row) -> dict[str, Row]:
    same = select(data["methods"], **{key: case[key] for key in ("device", "name", "qubits")})
    return {row["method"]: row for row in same}


def _summary_row(data: Any, label: str, cases: list[Row]) -> list[str]:
    """Medians over the devices: our RMSE, each peer's over ours, and the state's own error."""
    by_case = [_by_method(data, case) for case in cases]
    ours = np.array([rows["auto"]["rmse"] for rows in by_case])
    ratios = [np.median([rows[peer]["rmse"] for rows in by_case] / ours) for peer in _SUMMARY_PEERS]
    return [
        label,
        f"{np.median(ours):#.2g}",
        *(f"{ratio:.{int(ratio < 9.95)}f}x" for ratio in ratios),
        f"{np.median([case['state_error'] for case in cases]):#.2g}",
    ]


def tabulate(data: Any) -> str:
    """A row for each workload, and the extremes that its medians hide."""
    groups = defaultdict(list)
    costs = []
    margins = []
    losses = []
    for case in data["cases"]:
        name = case["name"]
        qubits = case["qubits"]
        rows = _by_method(data, case)
        if not name.startswith("ghz"):
            groups[name].append(case)
        elif qubits in _SUMMARY_SIZES:
            groups[f"{name}, {qubits} qubits"].append(case)
        cost = {ours: rows[ours]["shots"] * rows[ours]["rms_std"] ** 2 for ours in _STRATEGIES}
        costs.append(cost["auto"] / min(cost["single"], cost["direct"]))
        ours = rows["auto"]["rmse"]
        if name == "ghz-x" and qubits >= 20:
            margins.append(rows["M3"]["rmse"] / ours)
        best_peer = min(BASELINES, key=lambda peer: rows[peer]["rmse"])
        where = f"{best_peer}, on {name} with {qubits} qubits of {case['device']}"
        losses.append((rows[best_peer]["rmse"] / ours, where))
    cells = [_summary_row(data, label, cases) for label, cases in groups.items()]
    header = "Workload", "Our RMSE", *_SUMMARY_PEERS, "State's error"
    clear = sum(ratio < _CLEAR_LOSS for ratio, _ in losses)
    (least, where) = min(losses)
    return (
        f"{format_table(header, cells)}\n\n"
        f"- In {clear} of the {len(losses)} cases, some peer's RMSE is below {_CLEAR_LOSS} of "
        f"ours. The lowest is {least:.2f}: {where}.\n"
        f"- On ghz-x from 20 qubits up, M3's RMSE is at least {min(margins):.1f} times ours.\n"
        f'- "auto" needs at most {max(costs):.2f} times the shots of the better of "single" and '
        '"direct".'
    )


def draw(data: Any) -> Figure:
    """For each device: the two GHZ parities against their size, and the other workloads."""
    devices = distinct(data["cases"], "device")
    figure, axes = panels(3, len(devices), 3.2 if devices[1:] else 7, sharey=True, squeeze=False)
    for device, column in zip(devices, axes.T, strict=True):
        for place, method in enumerate(_METHODS):
            rows = select(data["methods"], device=device, method=method)
            look = {**style(method), "zorder": 20 - place, "linewidth": 1 + (method == "auto")}
            for ax, name in zip(column, ("ghz-x", "ghz-z"), strict=False):
                curve = select(rows, name=name)
                widths, errors = ([row[key] for row in curve] for key in ("qubits", "rmse"))
                ax.plot(widths, errors, label=method, **look)
                ax.set(title=f"{device}: {name}", xlabel="Qubits", yscale="log")
                log_x(ax, distinct(curve, "qubits"))
            others = [row for row in rows if not row["name"].startswith("ghz")]
            places = np.arange(len(others)) + (place - len(_METHODS) / 2) / 15
            column[2].plot(places, [row["rmse"] for row in others], linestyle="none", **look)
        labels = [f"{row['name']} {row['qubits']}" for row in others]
        column[2].set_xticks(range(len(labels)), labels, rotation=35, ha="right")
        column[2].set_ylim(3e-4, 10)
    for ax in axes[:, 0]:
        ax.set_ylabel(f"Readout-stage RMSE, {_SHOTS:,} shots")
    shared_legend(figure, axes[0, 0])
    return figure
