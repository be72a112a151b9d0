"""The part of the whole-error benchmark in which gate noise is nearly all of the error."""

from functools import partial
from importlib.util import find_spec
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from ...baselines import Method, compshadow
from ...baselines.absorbing import absorbed
from ...baselines.runtime_estimator import (
    learn_as_runtime_does,
    runtime_estimator,
    runtime_with_layer_noise,
)
from ...common.tables import format_table
from ...estimator import CompShadowEstimator
from ..devices import start_of_line
from ..scheduling import SchedulingSampler
from ..study import Row, Study, distinct, grid, select
from ..workers import local_processes
from .kicked_ising import STEPS, deep_problem, kicked_ising

_PEA = {"zne_mitigation": True, "zne": {"amplifier": "pea"}}
_PEC = {"pec_mitigation": True, "pec": {"max_overhead": None}}
_OURS = {
    "Level 1": compshadow({}),
    "Level 2": compshadow({"resilience_level": 2}),
    "PEA": compshadow({"resilience": _PEA}),
    "PEC": compshadow({"resilience": _PEC}),
}
_RUNTIMES = "Runtime 2", "Runtime PEA", "Runtime PEC"
_COLOURS = "#f6c9a8", "#f08a4b", "#c1121f", "#6b0f1a", "#48a9d6", "#1d4e89", "#10263f", "#6a994e"

_SHOTS = {8: 50_000, 50: 200_000}
"""By the qubits. Each twirl of the shorter chain is a simulation of a density matrix."""

_ABSORBED_TERMS = 30
"""More change the value by less than 0.003."""


def _settings(method: str, qubits: int, wide: bool) -> list[dict[str, Any]]:
    """The settings that a method is tried with. It has none if it cannot run, or is PEC again."""
    clifford = qubits > 12
    if method in ("Runtime PEA", "Runtime PEC") and not find_spec("qiskit_noise_learning"):
        return []
    if method == "Absorption" and (clifford or not find_spec("qiskit_addon_pna")):
        return []
    # Nothing is left of the widest observable at Runtime's default factors.
    factors = [[1, 2, 3], [1, 1.5, 2]] if clifford and wide else [[1, 3, 5]]
    if method == "Runtime 2":
        return [{"noise_factors": each, "twirl_gates": not clifford} for each in factors]
    return [{"noise_factors": each} for each in factors] if method == "Runtime PEA" else [{}]


def _method(name: str, setting: dict[str, Any]) -> Method:
    if name in _OURS:
        return _OURS[name]
    if name == "Absorption":
        return partial(absorbed, terms=_ABSORBED_TERMS)
    if name == "Runtime 2":
        return partial(runtime_estimator, level=2, **setting)
    return partial(runtime_with_layer_noise, **setting)


def _errors(
    rng: np.random.Generator,
    qubits: int,
    wide: bool,
    method: str,
    setting: dict[str, Any],
    shots: int,
    repeats: int,
) -> Row:
    """One method's error on the kicked Ising chain, over `repeats` runs of `shots` each."""
    problem, ideal = deep_problem(qubits, wide)
    sampler = SchedulingSampler(problem.backend, rng, clifford=qubits > 12)
    runs = _method(method, setting)(problem, sampler, shots, rng)
    values, stds, spent = np.transpose(list(islice(runs, repeats)))
    return {
        "ideal": ideal,
        "mean": values.mean(),
        "rmse": np.sqrt(np.mean((values - ideal) ** 2)),
        "rms_score": np.sqrt(np.mean(((values - ideal) / stds) ** 2)),
        "spent": spent.max(),
    }


def _seconds(rng: np.random.Generator, estimator: str, method: str, qubits: int) -> Row:
    """A run on Aer as a user would make it, with as many shots for ours as Runtime's takes."""
    from qiskit_ibm_runtime import Estimator

    model = NoiseModel()
    resilience = _PEA if method == "PEA" else _PEC
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cz")
    backend = AerSimulator(noise_model=model)
    circuit = kicked_ising(qubits, [0.3] * STEPS)
    pubs = [(circuit, "Z" * qubits)]
    learning = 8192
    each = 4096
    start = perf_counter()
    if estimator == "CompShadow":
        shots = learning + each * (4 if method == "PEA" else 2)
        CompShadowEstimator(backend, {"total_shots": shots, "resilience": resilience}).run(
            pubs
        ).result()
    else:
        within_shots = {**resilience, "pec": {"noise_gain": 0, "max_overhead": 1}}
        theirs = Estimator(backend, {"default_shots": each, "resilience": within_shots})
        layers = theirs.find_unique_layers(pubs)
        device = start_of_line("Kingston", qubits)
        maps = learn_as_runtime_does(layers, device, backend, learning, rng)
        theirs.options.resilience.layer_noise_model = list(zip(layers, maps, strict=True))
        theirs.options.simulator.layer_noise_model = []
        theirs.run(pubs).result()
    return {"seconds": perf_counter() - start}


def compute(study: Study) -> dict[str, list[Row]]:
    """Every method gets the same total shots, calibration and learning included."""
    cases = grid(qubits=_SHOTS, wide=(True, False)) if study.full else grid(qubits=[4], wide=[True])
    points = [
        {
            **case,
            "method": method,
            "setting": setting,
            "shots": _SHOTS.get(case["qubits"], 16_000),
            "repeats": 10 if study.full else 1,
        }
        for case in cases
        for method in (*_OURS, *_RUNTIMES, "Absorption")
        for setting in _settings(method, **case)
    ]
    errors = study.map(_errors, points)
    timed = []
    if study.full and find_spec("qiskit_noise_learning"):
        timed = grid(method=("PEA", "PEC"), estimator=("CompShadow", "Runtime"), qubits=[5])
    with local_processes(1, fresh=True) as alone:
        return {"deep": errors, "times": study.map(_seconds, timed, alone)}


def _best(rows: list[Row]) -> dict[tuple[int, bool], dict[str, Row]]:
    """For each case, each method at its best setting."""
    best: dict[tuple[int, bool], dict[str, Row]] = {}
    for row in rows:
        of_case = best.setdefault((row["qubits"], row["wide"]), {})
        if row["rmse"] <= of_case.get(row["method"], row)["rmse"]:
            of_case[row["method"]] = row
    return best


def _name(qubits: int, wide: bool) -> str:
    return f"Z on {'all' if wide else 'one'} of {qubits}"


def tabulate(data: Any) -> str:
    """The rms errors, the truth of the error bars, and the times."""
    best = _best(data["deep"])
    header = "Method", *(_name(*case) for case in best)

    def across(method: str) -> list[str]:
        found = (of_case.get(method) for of_case in best.values())
        return [f"{row['rmse']:.3f} ({row['rms_score']:.2g})" if row else "" for row in found]

    def lead(of_case: dict[str, Row]) -> str:
        ours, theirs = (
            [of_case[m]["rmse"] for m in side if m in of_case] for side in (_OURS, _RUNTIMES)
        )
        return f"{min(ours) / min(theirs):.2f}"

    rows = [("Ideal value", *(f"{of_case['PEC']['ideal']:.3f}" for of_case in best.values()))]
    rows += [(method, *across(method)) for method in distinct(data["deep"], "method")]
    rows.append(("Our best over Runtime's best", *map(lead, best.values())))
    times = []
    for method in distinct(data["times"], "method"):
        ours, theirs = (row["seconds"] for row in select(data["times"], method=method))
        times.append((method, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"))
    timing = format_table(("On Aer", "Our seconds", "Runtime's", "Ratio"), times) if times else ""
    return f"{format_table(header, rows)}\n\n{timing}".strip()


def draw(data: Any, ax: Axes) -> None:
    """A group of bars for each case."""
    best = _best(data["deep"])
    for place, method in enumerate(distinct(data["deep"], "method")):
        errors = [of_case.get(method, {}).get("rmse", 0) for of_case in best.values()]
        places = np.arange(len(best)) + 0.105 * (place - 3.5)
        ax.bar(places, errors, 0.1, label=method, color=_COLOURS[place])
    ax.set_xticks(range(len(best)), [_name(*case) for case in best])
    ax.set(yscale="log", ylabel="Rms error from the ideal value")
    ax.set_title("A kicked Ising chain, under noise that the target does not report")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
