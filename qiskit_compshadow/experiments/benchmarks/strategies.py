"""The plans of "auto" and of "direct" for large molecules, as they would be sent."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...common.tables import format_table
from ...estimator import CompShadowEstimator
from ..devices import simulator
from ..plots import panels, shared_legend
from ..study import Row, Study, distinct, grid, select
from .molecules import hartree_fock_circuit, molecule

_BUDGET = 10**7
_MODES = {"default": {}, "budget": {"total_shots": _BUDGET}}


def _plans(rng: np.random.Generator, name: str, device: str) -> Row:
    """The shots and the stds that "auto" and "direct" plan for one molecule on one device."""
    hamiltonian = molecule(name)
    pubs = [(hartree_fock_circuit(name), hamiltonian)]
    estimator = CompShadowEstimator(simulator(device), {"progress": False})
    row: Row = {"qubits": hamiltonian.num_qubits, "terms": len(hamiltonian)}
    for mode, options in _MODES.items():
        auto, direct = (
            estimator.with_options(strategy=strategy, **options).plan(pubs)
            for strategy in ("auto", "direct")
        )
        row[mode] = {
            "shots": [auto.total_shots, direct.total_shots],
            "stds": [float(auto.stds[0]), float(direct.stds[0])],
            "gain": auto.gain,
        }
    return row


def compute(study: Study) -> Any:
    """Each molecule is in its Hartree-Fock state. Nothing is sampled."""
    if not study.full:
        return study.map(_plans, grid(name=["H2", "LiH"], device=["Torino"]))
    names = "N2 6-31G", "H2O 6-31G", "N2", "H2O"  # The longest work starts first.
    rows = study.map(
        _plans, grid(name=names, device=("Torino", "Sherbrooke", "Kingston", "Boston"))
    )
    return sorted(rows, key=lambda row: row["qubits"])


def _cost_ratio(plans: Row) -> float:
    auto, direct = np.multiply(plans["shots"], np.square(plans["stds"]))
    return float(direct / auto)


def tabulate(rows: Any) -> str:
    """Each pair of figures is that of "auto", and then that of "direct"."""
    header = "Molecule (qubits)", "Device", "Shots", "Std", "Gain", "Std in 10⁷ shots", "Gain"
    cells = [
        (
            f"{row['name']} ({row['qubits']})" if row["device"] == rows[0]["device"] else "",
            row["device"],
            "{:,} / {:,}".format(*row["default"]["shots"]),
            "{:.3g} / {:.3g}".format(*row["default"]["stds"]),
            f"{row['default']['gain']:.2f}",
            "{:.3g} / {:.3g}".format(*row["budget"]["stds"]),
            f"{row['budget']['gain']:.2f}",
        )
        for row in rows
    ]
    plans = [row[mode] for row in rows for mode in _MODES]
    mismatch = max(abs(plan["gain"] / _cost_ratio(plan) - 1) for plan in plans)
    return (
        f"{format_table(header, cells)}\n\nThe least ratio of the costs is "
        f"{min(map(_cost_ratio, plans)):.3f}, and `plan.gain` is within {mismatch:.1%} of each."
    )


def draw(rows: Any) -> Figure:
    """The ratio of the costs against the width."""
    figure, axes = panels(1, 2, sharey=True)
    for ax, mode, title in zip(axes, _MODES, ("Default precision", "10⁷ shots"), strict=True):
        for device in distinct(rows, "device"):
            of_device = select(rows, device=device)
            ratios = [_cost_ratio(row[mode]) for row in of_device]
            ax.plot([row["qubits"] for row in of_device], ratios, marker="o", label=device)
        ax.axhline(1, color="0.3", linestyle="dashed", linewidth=1)
        ax.set(title=title, xlabel="Qubits of the molecule", xticks=distinct(rows, "qubits"))
    axes[0].set_ylabel('Cost of "direct" over that of "auto"')
    shared_legend(figure, axes[0])
    return figure
