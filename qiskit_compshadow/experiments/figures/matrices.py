"""The joint readout matrices of the Zuchongzhi model. They are synthetic."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..plots import panels
from ..study import Study
from .methods import model


def compute(study: Study) -> Any:
    """Each matrix, indexed [read, prepared]."""
    readout = model().noise.readout
    return [{"qubits": n, "matrix": readout.matrix(range(n)).tolist()} for n in (1, 2, 3, 6)]


def draw(rows: Any) -> Figure:
    """Draw each readout matrix as a heat map, on one logarithmic colour scale."""
    figure, axes = panels(1, len(rows), width=3.4)
    for ax, row in zip(axes, rows, strict=True):
        image = ax.imshow(np.maximum(row["matrix"], 1e-5), norm=LogNorm(1e-5, 1))
        title = f"Qubits 0 to {row['qubits'] - 1}" if row["qubits"] > 1 else "Qubit 0"
        ax.set(title=title, xlabel="Prepared", ylabel="Read")
        ax.locator_params(integer=True)
        ax.grid(False)
    figure.colorbar(image, ax=axes, label="Probability (synthetic)", shrink=0.8)
    return figure
