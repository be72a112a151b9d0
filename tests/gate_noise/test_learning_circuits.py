"""The circuits that a layer's noise is learned from."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qiskit_compshadow.gate_noise.learning_circuits import (
    learning_bases,
    learning_twirl,
    through_layer,
)
from qiskit_compshadow.gate_noise.models import LayerGate, UniqueLayer
from qiskit_compshadow.gate_noise.paulis import LETTERS

ENTANGLERS = pytest.mark.parametrize("name", ["cx", "cz", "ecr"])
DIRECTIONS = pytest.mark.parametrize("pair", [(0, 1), (1, 0)])


def layer_of(name, pair):
    return UniqueLayer((LayerGate(pair, name, ""),), (0, 1, 2), ((0, 1), (1, 2)))


def pauli(letters):
    return Pauli("".join(LETTERS[letter] for letter in letters[::-1]))


@ENTANGLERS
@DIRECTIONS
def test_each_pauli_has_the_image_and_the_sign_that_qiskit_gives_it(name, pair):
    letters = np.array(list(product(range(4), repeat=3)), dtype=np.uint8).T
    images, signs = through_layer(layer_of(name, pair), letters)
    gate = QuantumCircuit(3)
    getattr(gate, name)(*pair)
    for before, after, sign in zip(letters.T, images.T, signs, strict=True):
        assert pauli(before).evolve(gate, frame="s") == sign * pauli(after)


@given(st.sets(st.sampled_from(list(combinations(range(7), 2))), min_size=1))
def test_every_coupler_is_prepared_in_all_nine_pairs_of_bases(couplers):
    layer = UniqueLayer((), tuple(range(7)), tuple(sorted(couplers)))
    prepared = learning_bases(layer, 2).prepared
    for first, second in couplers:
        pairs = set(zip(prepared[first], prepared[second], strict=True))
        assert pairs == set(product((1, 2, 3), repeat=2))


@ENTANGLERS
@DIRECTIONS
def test_with_no_noise_an_even_depth_reads_all_zeros_in_every_basis(name, pair):
    twirl, values = learning_twirl(layer_of(name, pair), 4)
    assert len(values) == 9
    assert twirl.circuit.count_ops()[name] == 4
    for of_basis in values:
        state = Statevector(twirl.circuit.assign_parameters(of_basis))
        assert state.probabilities()[0] == pytest.approx(1)
