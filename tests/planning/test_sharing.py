"""Overlapping settings, the split of coefficients, and whole parameter sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.sparse import csr_array

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.common.arrays import make_masks
from qiskit_compshadow.compression.forest import Forest
from qiskit_compshadow.compression.readout_twirl import balanced_design, outcome_flips
from qiskit_compshadow.experiments.benchmarks.molecules import molecule
from qiskit_compshadow.inputs.observables import PauliString
from qiskit_compshadow.planning.attenuation import ParityNegLogFidelity
from qiskit_compshadow.planning.sharing.allocation import ShotShares, prior
from qiskit_compshadow.planning.sharing.coverage import TermCoverage
from qiskit_compshadow.planning.sharing.goal import PrecisionGoal
from qiskit_compshadow.planning.sharing.settings import TermBasisTable
from qiskit_compshadow.planning.sharing.variance import CorrelatedTerms
from tests.helpers import Recorder, line_device

LETTERS = st.lists(st.integers(0, 3), min_size=5, max_size=5).filter(any).map(tuple)


def table_of(rows):
    terms = [
        PauliString(*zip(*((q, b) for q, b in enumerate(row) if b), strict=True)) for row in rows
    ]
    return terms, TermBasisTable(
        terms, lambda tree: ParityNegLogFidelity(0.01 * (1 + tree.root), 0, 0)
    )


def overlapping(rng):
    """Every term on three qubits, in every setting."""
    _, table = table_of(list(np.ndindex(4, 4, 4))[1:])
    bases = [dict(enumerate(np.add(own, 1))) for own in np.ndindex(3, 3, 3)]
    coverage = TermCoverage([table.setting(Forest.direct(range(3)), own) for own in bases], 63)
    return PrecisionGoal(csr_array(rng.normal(size=(1, 63)) ** 3), True), coverage


def chain(size, bonds, field=0):
    terms = [(2 * letter, [q, q + 1], 1) for q in range(size - 1) for letter in bonds]
    fields = [("X", [q], field) for q in range(size) if field]
    return SparsePauliOp.from_sparse_list(terms + fields, size)


@given(st.sets(LETTERS, max_size=40), LETTERS, st.lists(st.booleans(), min_size=4, max_size=4))
def test_a_setting_reads_just_the_terms_that_are_made_of_its_trees(rows, wanted, joins):
    bases = {qubit: basis or 1 for qubit, basis in enumerate(wanted)}
    terms, table = table_of(sorted({*rows, tuple(bases.values())}))
    parents = {q + 1: q if joined else None for q, joined in enumerate(joins)}
    forest = Forest.from_parents({0: None, **parents}, range(5))
    expected = {}
    for index, term in enumerate(terms):
        trees = [i for i, tree in enumerate(forest.trees) if set(tree.support) & set(term.qubits)]
        whole = sum(len(forest.trees[i].support) for i in trees) == len(term.qubits)
        if whole and term.bases == tuple(bases[qubit] for qubit in term.qubits):
            expected[index] = trees
    setting = table.setting(forest, bases)
    assert setting.terms.tolist() == list(expected)
    assert (setting.masks == make_masks(list(expected.values()), len(forest.roots))).all()


def test_the_shares_are_those_of_a_general_optimiser(rng):
    goal, coverage = overlapping(rng)
    model, one = prior(goal, coverage, np.inf), np.ones(1)

    def variance(roots):
        return np.log(model.breakdown(roots**2 / (roots @ roots), one).observables[0])

    shares = ShotShares.even(goal, coverage).improved(model, 80).settings
    assert variance(shares**0.5) == pytest.approx(minimize(variance, np.ones(27)).fun, abs=2e-3)


def test_the_split_of_correlated_terms_adds_up_and_reaches_the_least_squares_solution(rng):
    goal, coverage = overlapping(rng)
    shots = rng.uniform(1, 50, 27)
    blocks = [np.cov(rng.normal(size=(7, 12))) + 0.1 * np.eye(7) for _ in shots]
    covariance = block_diag(*blocks)
    variances = covariance.diagonal()
    model = CorrelatedTerms(goal, coverage, variances, csr_array(covariance - np.diag(variances)))
    adding, wanted = np.eye(63)[coverage.term], goal.weights.toarray()[0]
    for _ in range(60):
        model.breakdown(shots, np.ones(1))
        split = model.split(shots).toarray()[0]
        np.testing.assert_allclose(split @ adding, wanted, rtol=1e-10)
    information = shots[coverage.setting, None] * np.linalg.inv(covariance) @ adding
    exact = information @ np.linalg.solve(adding.T @ information, wanted)
    np.testing.assert_allclose(split, exact, atol=1e-6)


@pytest.mark.parametrize("size", [2, 4, 8])
def test_a_small_design_flips_every_root_half_of_the_time(size, rng):
    forest = Forest.from_parents({0: None, 1: 0, 2: 1, 3: None, 4: None, 5: 4}, range(6))
    flips = outcome_flips(forest, balanced_design(forest, size, lambda qubit: (), rng))
    assert flips.sum(axis=0).tolist() == [size // 2] * 3


@pytest.mark.parametrize(
    "make", [lambda: molecule("H2"), lambda: chain(12, "XYZ"), lambda: chain(12, "Z", 1)]
)
@pytest.mark.parametrize("budget", [None, 10**5, 10**6])
def test_a_hamiltonian_goes_out_in_few_full_sets(make, budget):
    observable = make()
    backend = line_device(observable.num_qubits, readout=0.01)
    estimator = CompShadowEstimator(backend, {"total_shots": budget})
    plan = estimator.plan([(QuantumCircuit(observable.num_qubits), observable)])
    assert plan.parameter_sets <= 2 * 32 * len(observable.group_commuting(qubit_wise=True))
    assert plan.total_shots >= 32 * plan.parameter_sets
    assert plan.calibration_shots < 0.3 * plan.total_shots


def test_the_bases_of_a_forest_share_one_circuit():
    recorder = Recorder()
    estimator = CompShadowEstimator(line_device(4, readout=0.01), sampler=recorder)
    estimator.run([(QuantumCircuit(4), chain(4, "XYZ"))]).result()
    assert len(recorder.jobs[0]) == 2  # The data, and its calibration.


def test_overlap_beats_the_best_shots_for_disjoint_groups():
    observable = molecule("H2")
    observable = observable[(observable.paulis.x | observable.paulis.z).any(axis=1)]
    options = {"total_shots": 10**6, "resilience_level": 0}
    plan = CompShadowEstimator(line_device(8), options).plan([(QuantumCircuit(8), observable)])
    groups = observable.group_commuting(qubit_wise=True)
    disjoint = sum(np.linalg.norm(group.coeffs) for group in groups) ** 2
    assert plan.stds[0] ** 2 * plan.total_shots < 0.5 * disjoint
    assert sum(len(circuit.terms) for circuit in plan.circuits) > 2 * len(observable)


def test_many_observables_beside_one_bad_readout():
    terms, device = list(molecule("LiH").paulis[1:]), line_device(12, readout=[0.03] * 11 + [0.45])
    plan = CompShadowEstimator(device).plan([(QuantumCircuit(12), terms)])
    # It takes 3.3 million if the settings of observables that are ahead keep their shots, and
    # more if only the 200 noisiest terms are tried with a forest.
    assert plan.total_shots < 2.8e6


def test_a_coarse_precision_of_an_observable_is_not_rounded_up_to_full_sets():
    estimator = CompShadowEstimator(line_device(8), {"precision_scope": "observable"})
    plan = estimator.plan([(QuantumCircuit(8), molecule("H2"))], precision=0.1)
    assert plan.stds[0] == pytest.approx(0.1, rel=0.1)
