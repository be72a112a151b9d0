"""A molecule's whole error: what gate noise leaves in its energy, and what entangled bases do."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from ...common.tables import format_table
from ...estimator import CompShadowEstimator
from ...simulation.fake_backends import fake_backend
from ...simulation.noise.simulator import NoisySimulator, add_noise
from ...simulation.noise.snapshot_noise import snapshot_simulator
from ...symmetry.shifting import symmetry_shift
from ..devices import start_of_line
from ..limit import ExactRun
from ..plots import panels
from ..study import Row, Study, distinct, grid, select
from . import ansatzes
from .kicked_ising import UnevenNoise
from .molecules import active_space

_CASES = {
    "H2, Givens": ("hydrogen_givens", 4),
    "H2, UCCSD": ("hydrogen_uccsd", 6),
    "LiH, small LUCJ": ("lithium_hydride_lucj", False),
    "LiH, LUCJ from CCSD": ("lithium_hydride_lucj", True),
}
_AT_OPTIMUM = {
    "H2, best UCCSD": ("uccsd_at_optimum", "H2 STO-3G"),
    "Stretched H2, best UCCSD": ("uccsd_at_optimum", "H2 stretched"),
    "LiH, best UCCSD": ("uccsd_at_optimum", "LiH"),
    "H3, best UCCSD": ("uccsd_at_optimum", "H3"),
}
_METHODS = {
    "Plain": "#f6c9a8",
    "Shifted": "#f08a4b",
    "Post-selected": "#1d4e89",
    "Shifted, level 2": "#c1121f",
}
_NOISES = "As reported", "Uneven Pauli", "Uneven and coherent"

_TORINO = "Torino"
_KINGSTON = "FakeKingston"
_CZS_ALONE = "0.4% on each CZ"
_CZ_ERROR = 0.004

_ANGLE = 0.1
"""The std of a free parameter, about as large as a molecule's best ones."""


def _errors(rng: np.random.Generator, case: str, noise: str, shots: int) -> Row:
    """In hartree. Each method's is that of its second run, which has learned from the first."""
    maker, argument = (_CASES | _AT_OPTIMUM)[case]
    ansatz, hamiltonian = getattr(ansatzes, maker)(argument)
    if noise == _KINGSTON:
        backend = snapshot_simulator(fake_backend("Kingston"))
    else:
        backend = start_of_line("Torino", ansatz.num_qubits)
    angles = np.random.default_rng(0).normal(0, _ANGLE, ansatz.num_parameters)  # For every noise.
    bound = ansatz.assign_parameters(angles)
    state = Statevector(transpile(bound, basis_gates=["u", "cx"], optimization_level=0))
    ideal = state.expectation_value(hamiltonian).real
    circuit = transpile(bound, backend, seed_transpiler=1)
    if noise == _CZS_ALONE:
        noisy = circuit.copy()
        model = depolarised_czs()
        backend = AerSimulator(noise_model=model)
    else:
        [noisy], model = add_noise([circuit], backend.noise)
    noisy.save_density_matrix(circuit.layout.final_index_layout())
    result = AerSimulator(method="density_matrix", noise_model=model).run(noisy).result()
    post_selected = _post_selected(result.data()["density_matrix"], hamiltonian, state)
    plain = hamiltonian.apply_layout(circuit.layout)
    shifted = symmetry_shift(hamiltonian, ansatz).apply_layout(circuit.layout)
    errors = {"Post-selected": (post_selected - ideal, 0.0)}
    runs = {"Plain": (plain, 1), "Shifted": (shifted, 1), "Shifted, level 2": (shifted, 2)}
    for method, (observable, level) in runs.items():
        options = {"total_shots": shots, "resilience_level": level, "calibration_max_age": 0}
        estimator = CompShadowEstimator(backend, options | {"seed": int(rng.integers(2**62))})
        for _ in range(2):
            data = estimator.run([(circuit, observable)]).result()[0].data
        errors[method] = float(data.evs) - ideal, float(data.stds)
    return {"czs": circuit.count_ops()["cz"], "errors": errors}


def depolarised_czs() -> NoiseModel:
    """The only Aer model that a benchmark folds gates under. A fold triples its error truly."""
    model = NoiseModel(["rz", "sx", "x", "cz"])
    model.add_all_qubit_quantum_error(depolarizing_error(_CZ_ERROR, 2), "cz")
    return model


def _post_selected(noisy: DensityMatrix, hamiltonian: SparsePauliOp, ideal: Statevector) -> float:
    """The exact energy of the part of the noisy state that has the ideal one's electrons."""
    half = noisy.num_qubits // 2
    down, up = np.bitwise_count(np.divmod(np.arange(4**half), 2**half))
    sector = up * (half + 1) + down
    kept = np.isin(sector, sector[ideal.probabilities() > 1e-16])
    part = noisy.data[np.ix_(kept, kept)]
    return float((np.trace(part @ hamiltonian.to_matrix()[np.ix_(kept, kept)]) / part.trace()).real)


def _bias(rng: np.random.Generator, orbitals: int, noise: str, strategy: str) -> Row:
    """The bias of H2's ground-state energy, with the twirls of a run and no shot noise."""
    hamiltonian = active_space("H2", range(orbitals))
    backend = start_of_line("Kingston", 2 * orbitals)
    if noise != _NOISES[0]:
        backend = NoisySimulator(noise, UnevenNoise(backend.noise, coherent=noise == _NOISES[2]))
    energies, states = np.linalg.eigh(hamiltonian.to_matrix())
    options = {"total_shots": 10**6, "strategy": strategy}
    blank = QuantumCircuit(2 * orbitals)
    state = Statevector(states[:, 0])
    value = ExactRun(backend, blank, hamiltonian, options, rng, state).value()
    return {"bias": value - energies[0]}


def compute(study: Study) -> Any:
    """LUCJ is left out where ffsim is not installed."""
    cases = [case for case in _CASES if "LUCJ" not in case or find_spec("ffsim")]
    points = grid(case=cases[1:2], noise=[_TORINO], shots=[5000])
    if study.full:
        points = grid(case=cases[::-1], noise=[_CZS_ALONE, _TORINO], shots=[10**6])
        points += grid(case=list(_AT_OPTIMUM)[::-1], noise=[_KINGSTON], shots=[10**6])
    biases = grid(orbitals=[3 if study.full else 2], noise=_NOISES, strategy=("auto", "direct"))
    return {"ansatzes": study.map(_errors, points)[::-1], "biases": study.map(_bias, biases)}


def tabulate(data: Any) -> str:
    """The tables of the errors and the biases, in millihartree."""

    def shown(error: float, std: float) -> str:
        return f"{1000 * error:+.1f}" + (f" ± {1000 * std:.1f}" if std > 0 else "")

    def cells(row: Row) -> list[str]:
        errors = row["errors"]
        cut = f"{errors['Plain'][0] / abs(errors['Shifted'][0]):.1f}x"
        return [row["case"], row["czs"], row["noise"], *(shown(*errors[m]) for m in _METHODS), cut]

    biases = [
        (noise, *(f"{1000 * row['bias']:+.3f}" for row in select(data["biases"], noise=noise)))
        for noise in _NOISES
    ]
    header = "Ansatz", "CZs", "Noise", *_METHODS, "Plain over shifted"
    first = format_table(header, list(map(cells, data["ansatzes"])))
    return f"{first}\n\n{format_table(('Noise', 'Entangled bases', 'Direct readout'), biases)}"


def draw(data: Any) -> Figure:
    """A group of bars for each ansatz, in a panel for each device."""
    titles = {
        _KINGSTON: "UCCSD at its optimum, on FakeKingston",
        _TORINO: "Other ansatzes, on a simulated line of Torino",
    }
    shown = [noise for noise in titles if select(data["ansatzes"], noise=noise)]
    figure, axes = panels(len(shown), 1, width=8)
    for noise, ax in zip(shown, np.atleast_1d(axes), strict=True):
        rows = select(data["ansatzes"], noise=noise)
        for place, (method, colour) in enumerate(_METHODS.items()):
            errors, stds = 1000 * np.transpose([row["errors"][method] for row in rows])
            places = np.arange(len(rows)) + 0.2 * (place - 1.5)
            ax.bar(places, errors, 0.19, yerr=stds, label=method, color=colour)
        ax.set_xticks(range(len(rows)), distinct(rows, "case"))
        ax.set(ylabel="Error from the ideal energy, in millihartree", title=titles[noise])
        ax.legend()
    return figure
