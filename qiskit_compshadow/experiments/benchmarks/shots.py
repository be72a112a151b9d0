"""The shots that a wide parity needs, beside those of a perfect TREX."""

from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp

from ...baselines import Problem, compshadow
from ...common.tables import format_table
from ...simulation.noise.clifford_sampler import CliffordSampler
from ..devices import DEVICES, basis_state, line, simulator
from ..plots import panels
from ..study import Row, Study, distinct, grid, select

_SHOTS = 2**16
_STATES = 8


def _cost(rng: np.random.Generator, device: str, qubits: int, repeats: int) -> Row:
    """Shots times variance for a Z parity of random basis states, beside that of a perfect TREX."""
    backend = simulator(device)
    support = list(line(device, qubits))
    observable = SparsePauliOp.from_sparse_list([("Z" * qubits, support, 1)], backend.num_qubits)
    squares = []
    variances = []
    with_preparation = []
    for _ in range(min(_STATES, repeats // 4)):
        ones = [qubit for qubit in support if rng.integers(2)]
        problem = Problem(backend, basis_state(backend.num_qubits, ones), observable)
        runs = compshadow({})(problem, CliffordSampler(backend.noise, rng), _SHOTS, rng)
        for value, std, shots in islice(runs, max(4, repeats // _STATES)):
            squares.append(shots * (value - (-1) ** len(ones)) ** 2)
            variances.append(shots * (std or 0) ** 2)
        measuring = compshadow({"preparation_errors": "measure"})
        _, std, shots = next(measuring(problem, CliffordSampler(backend.noise, rng), _SHOTS, rng))
        with_preparation.append(shots * (std or 0) ** 2)
    signal = np.prod([1 - 2 * backend.target["measure"][qubit,].error for qubit in support])
    return {
        "perfect_trex": 4 * (1 - signal**2) / signal**2,
        "by_stds": np.mean(variances),
        "with_preparation": np.mean(with_preparation),
        "by_scatter": np.mean(squares),
        "by_scatter_sem": np.std(squares, ddof=1) / len(squares) ** 0.5,
    }


def compute(study: Study) -> Any:
    """Cost is total shots times variance, for Z on every qubit of random basis states."""
    if study.full:
        return study.map(_cost, grid(device=DEVICES, qubits=(4, 10, 20, 35, 50), repeats=[400]))
    return study.map(_cost, grid(device=["Torino", "Boston"], qubits=(10, 20), repeats=[8]))


def tabulate(rows: Any) -> str:
    """The widest cases."""
    header = (
        "Device", "Qubits", "Perfect TREX's cost", "Ours", "Gain", "Gain by scatter",
        "With preparation errors",
    )  # fmt: skip
    cells = []
    for row in (row for row in rows if row["qubits"] in (20, 50)):
        trex = row["perfect_trex"]
        ours = row["by_stds"]
        gain = trex / row["by_scatter"]
        spread = gain * row["by_scatter_sem"] / row["by_scatter"]
        figures = f"{trex:.4g}", f"{ours:.3g}", f"{trex / ours:.3g}", f"{gain:.3g} ± {spread:.2g}"
        measuring = f"{row['with_preparation'] / ours:.2f}x"
        cells.append((row["device"], row["qubits"], *figures, measuring))
    return format_table(header, cells)


def draw(rows: Any) -> Figure:
    """The gain against the weight of the parity."""
    figure, ax = panels(1, 1, width=6.5)
    for device in distinct(rows, "device"):
        of_device = select(rows, device=device)
        gains = [row["perfect_trex"] / row["by_stds"] for row in of_device]
        ax.plot([row["qubits"] for row in of_device], gains, marker="o", label=device)
    ax.axhline(1, color="0.3", linestyle="dashed", linewidth=1)
    ax.set(yscale="log", xlabel="Qubits in the parity", ylabel="TREX's shots / CompShadow's")
    ax.set_title("Shots saved for the same error, on simulated devices")
    ax.legend()
    return figure
