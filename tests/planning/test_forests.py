from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.transpiler import InstructionProperties

from qiskit_compshadow import CompShadowEstimator, FakeZuchongzhi21, compression_circuit
from qiskit_compshadow.common.circuits import walk
from qiskit_compshadow.compression.forest import Forest
from qiskit_compshadow.experiments import devices
from qiskit_compshadow.planning.attenuation import forest_neg_log_fidelity
from qiskit_compshadow.planning.device import Device
from qiskit_compshadow.planning.forests.search import ForestConstraints, choose_forest
from tests.helpers import (
    assert_agrees,
    estimate,
    fake,
    flipped,
    ghz,
    line,
    line_device,
    make_target,
)
from tests.strategies import graphs, supports


def neg_log_fidelity(forest, device):
    return forest_neg_log_fidelity(forest, device).at()


def random_device(size, edges, seed, gate="cz", t1=5e-5):
    rng = np.random.default_rng(seed)
    errors = {edge: rng.choice([1.0, *rng.uniform(0.001, 0.02, 9)]) for edge in edges}
    return Device(make_target(size, edges, gate, rng.uniform(0.002, 0.1, size), errors, t1))


@given(
    st.data(), graphs(12, connected=False), st.integers(0, 1000), st.sampled_from([None, 1, 2, 3])
)
def test_chosen_forests_are_valid_and_auto_is_the_best(data, graph, seed, depth):
    device, support = random_device(*graph, seed), data.draw(supports(graph[0]))
    found = {
        s: choose_forest(device, support, ForestConstraints(s, max_depth=depth))
        for s in ("auto", "single")
    }
    found["quick"] = choose_forest(device, support, ForestConstraints("auto", max_depth=depth), 3)
    found["chain"] = choose_forest(
        device, support, ForestConstraints("single", None, None, depth, tuple(range(graph[0])))
    )
    for forest in found.values():
        assert list(forest.support) == support
        assert len(set(forest.qubits)) == len(forest.qubits)
        assert all(gate in device.links for gate in forest.cnots)
        assert forest.depth <= (depth or forest.depth)
    assert (
        neg_log_fidelity(found["auto"], device)
        <= neg_log_fidelity(Forest.direct(support), device) + 1e-9
    )
    if depth is None:
        assert (
            neg_log_fidelity(found["auto"], device)
            <= neg_log_fidelity(found["single"], device) + 1e-9
        )


def every_forest(size, device, support):
    for choice in product(*([None, *device.neighbours[q]] for q in range(size))):
        try:
            yield Forest.from_parents(dict(enumerate(choice)), support)
        except ValueError:
            continue


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
@pytest.mark.parametrize("seed", range(4))
def test_auto_comes_close_to_an_exhaustive_search(gate, seed):
    edges = [*line(6), (0, 3), (2, 5)]
    device, support = random_device(6, edges, seed, gate), [0, 1, 3, 4, 5][seed % 2 :]
    least = min(neg_log_fidelity(forest, device) for forest in every_forest(6, device, support))
    assert (
        neg_log_fidelity(choose_forest(device, support, ForestConstraints("auto")), device)
        <= 1.03 * least
    )


def planned(backend, circuit, observable, **options):
    [only] = CompShadowEstimator(backend, options).plan([(circuit, observable)]).circuits
    return only


@pytest.mark.parametrize("j", range(1, 16))
def test_the_chain_option_gives_the_papers_circuit(j):
    label = f"{j:04b}".replace("0", "I").replace("1", "Z")
    only = planned(FakeZuchongzhi21(), flipped(4), label, chain=True)
    assert list(only.cnots) == [qubits for _, qubits in walk(compression_circuit(4, j))]
    assert only.measured == (0,)


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
@pytest.mark.parametrize(
    ("options", "measured", "cnots", "depth"),
    [
        ({"chain": True}, 1, 5, 5),
        ({"readout_qubit": 2}, 1, 5, 3),
        ({"readout_qubit": "ancilla"}, 1, 6, 6),
        ({"strategy": "single", "max_depth": 1}, 3, 3, 1),
        ({"strategy": "single", "max_depth": 2}, 2, 4, 2),
        ({"strategy": "direct"}, 6, 0, 0),
    ],
)
def test_each_schedule_of_the_paper_is_an_option(gate, options, measured, cnots, depth):
    backend, circuit = line_device(7, gate), flipped(6, 0, 3, 4)
    only = planned(backend, circuit, "Z" * 6, **options)
    assert (len(only.measured), len(only.cnots), only.depth) == (measured, cnots, depth)
    if "readout_qubit" in options:
        assert only.measured == ({2: 2, "ancilla": 6}[options["readout_qubit"]],)
    assert_agrees(estimate(backend, circuit, "Z" * 6, **options).data, -1)


def test_the_readout_qubit_follows_the_layout():
    backend = fake("Torino")
    estimator = CompShadowEstimator(backend, {"readout_qubit": 2})
    [folded] = estimator.plan([(ghz(4), "XXXX")]).circuits
    direct = estimator.with_options(readout_qubit=None, strategy="direct")
    assert folded.measured == direct.plan([(ghz(4), "IZII")]).circuits[0].measured


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readout_qubit": 3}, "circuit has 3 qubits"),
        ({"readout_qubit": "ancilla"}, "all 3 are in use"),
        ({"readout_qubit": 0}, "No working couplers"),
        ({"readout_qubit": 0, "strategy": "direct"}, "adds no gates"),
        ({"readout_qubit": 0, "max_depth": 1}, "only one"),
    ],
)
def test_impossible_forests_are_refused(options, message):
    backend = line_device(3, errors={(0, 1): 1.0})
    with pytest.raises(ValueError, match=message):
        estimate(backend, flipped(3, 0), "ZZZ", **options)
    assert not backend.jobs


def test_missing_figures_are_filled_from_the_rest():
    target = make_target(3, line(3), readout=[0.01, 0.2, 0.03])
    target.update_instruction_properties("measure", (1,), None)
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(None, None))
    device = Device(target)
    assert device.readout[1] == pytest.approx(-np.log(1 - 2 * 0.02))
    assert device.links[0, 1] == device.links[1, 2]


def test_a_dead_qubit_does_not_relay():
    target = make_target(5, [(0, 1), (1, 2), (0, 3), (3, 4), (4, 2)])
    target.update_instruction_properties("sx", (1,), InstructionProperties(32e-9, 1.0))
    assert choose_forest(Device(target), [0, 2], ForestConstraints("single")).qubits == (0, 2, 3, 4)


@pytest.mark.parametrize("size", [8, 20, 50])
def test_depth_one_pairs_off_a_line_that_winds_through_a_lattice(size):
    device = Device(devices.simulator("Zuchongzhi").target)
    support = sorted(devices.line("Zuchongzhi", size))
    forest = choose_forest(device, support, ForestConstraints("single", max_depth=1))
    assert (len(forest.roots), forest.depth) == (size // 2, 1)
