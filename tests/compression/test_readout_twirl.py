from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

from qiskit_compshadow.compression.forest import Forest
from qiskit_compshadow.compression.readout_twirl import (
    balanced_design,
    design_size,
    outcome_flips,
    repeat_design,
)
from tests.strategies import forests


def design_for(forest, seed, roots=None, neighbours=lambda qubit: ()):
    rng = np.random.default_rng(seed)
    size = design_size(len(forest.qubits), roots or len(forest.roots))
    return repeat_design(balanced_design(forest, size, neighbours, rng), 1, rng)


def is_uniform(values, kinds):
    counts = Counter(map(tuple, np.column_stack(values)))
    return len(counts) == kinds and len(set(counts.values())) == 1


@given(forests(), st.integers(0, 1000))
def test_every_gate_and_measurement_is_twirled_exactly(case, seed):
    forest = case[-1]
    wires = dict(zip(forest.qubits, design_for(forest, seed).T, strict=True))
    for control, target in forest.cnots:
        assert is_uniform([wires[control], wires[target]], 16)
        wires[target] = wires[target] ^ (wires[control] & 1)
        wires[control] = wires[control] ^ (wires[target] & 2)
    assert all(is_uniform([wire], 4) for wire in wires.values())


@pytest.mark.parametrize("size", [3, 8, 10, 32])
def test_pairs_and_triples_of_readout_errors_cancel(size):
    forest = Forest.direct(range(size))
    flips = outcome_flips(forest, design_for(forest, size)).astype(int)
    for weight in (1, 2, 3):
        for chosen in combinations(range(size), weight):
            assert (flips[:, chosen].sum(axis=1) % 2).mean() == 0.5


def test_neighbours_differ_when_vectors_run_out():
    forest = Forest.direct(range(60))
    flips = outcome_flips(forest, design_for(forest, 0, 2, lambda q: (q - 1, q - 15)))
    assert len(flips) == 16
    for step in (1, 15):
        assert ((flips[:, step:] ^ flips[:, :-step]).mean(axis=0) == 0.5).all()


@given(forests(), st.integers(0, 1000))
def test_erratum_5_the_correction_is_the_pauli_carried_forwards(case, seed):
    size, _, _, forest = case
    circuit = QuantumCircuit(size)
    for gate in forest.cnots:
        circuit.cx(*gate)
    layer = np.zeros(size, dtype=np.uint8)
    layer[list(forest.qubits)] = design_for(forest, seed)[0]
    carried = Pauli((layer >> 1, layer & 1)).evolve(circuit, frame="s")
    [flips] = outcome_flips(forest, layer[None, forest.qubits])
    assert flips.tolist() == carried.x[list(forest.roots)].tolist()


def test_a_qubit_with_no_root_is_refused():
    with pytest.raises(ValueError, match="no path to a root"):
        Forest.from_parents({0: None, 1: 2, 2: 1}, [0, 1])
