"""Circuits that Runtime rewrites, or whose gates it restricts."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_compshadow import CompShadowEstimator
from qiskit_compshadow.runs.job import record_of
from tests.cloud import Cloud
from tests.helpers import circuit_of, flipped, ghz, make_estimator

TWIRLED = {"enable_gates": True}


@pytest.fixture
def fractional(offline):
    cloud = Cloud("FractionalBackend")
    backend = cloud.backend()
    backend.options.use_fractional_gates = True
    assert "rzz" in backend.target
    return cloud, backend


def sent(cloud):
    return [item.circuit for job in cloud.jobs.values() for item in job["program"].items]


def assert_near(data, exact):
    """The user's own gates are noisy here, by about 0.02."""
    np.testing.assert_array_less(np.abs(data.evs - exact), 0.03 + 4.5 * data.stds)


def test_fractional_gates_take_any_angle(fractional):
    cloud, backend = fractional
    circuit, angles = QuantumCircuit(2), np.array([0.7, -0.7, 2.5, -4.0, 9.0])
    circuit.h([0, 1])
    circuit.cp(Parameter("a"), 0, 1)
    [result] = make_estimator(backend).run([(circuit, ["IX"], angles[:, None])]).result()
    assert_near(result.data, (1 + np.cos(angles)) / 2)
    assert any("rzz" in circuit.count_ops() for circuit in sent(cloud))


def test_gate_twirling_brings_in_no_rzz_and_keeps_the_users(fractional):
    cloud, backend = fractional
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.ry(0.6, 1)
    circuit.cx(0, 1)
    estimator = make_estimator(backend, twirling=TWIRLED)
    assert_near(estimator.run([(circuit, "IX")]).result()[0].data, np.cos(0.6))
    assert not any("rzz" in circuit.count_ops() for circuit in sent(cloud))
    circuit = circuit_of(2, ("sx", 0), ("rzz", 1.0, 0, 1))
    assert_near(estimator.run([(circuit, "IX")]).result()[0].data, np.sin(1.0))
    assert any("rzz" in circuit.count_ops() for circuit in sent(cloud))


def test_decoupling_pulses_an_idle_neighbour_alike_in_data_and_calibration(cloud):
    circuit = flipped(5, 0)
    circuit.delay(16000, 0)
    options = {"dynamical_decoupling": {"enable": True}, "readout_qubit": 0}
    CompShadowEstimator(cloud.backend(), options).run([(circuit, "IIZZZ")], precision=0.1)
    during_the_fold = []
    for own in sent(cloud):
        start = max(i for i, step in enumerate(own.data) if step.name == "barrier")
        idle = [step for step in own.data[start + 1 :] if step.qubits == (own.qubits[3],)]
        during_the_fold.append([(step.name, step.params) for step in idle])
    calibration, data = during_the_fold
    assert calibration == data
    assert ("x", []) in data


def test_a_job_whose_gates_runtime_was_to_twirl_is_retried_so(cloud):
    """0.2.0 left that to Runtime, and its saved jobs have the option."""
    cloud.fates, estimator = ["Failed"], make_estimator(cloud.backend())
    job = estimator.run([(ghz(3), "XXX", None, 0.03)])
    twirling = {**TWIRLED, "num_randomizations": 1, "strategy": "active-circuit"}
    record_of(job).sampler_options["twirling"] = twirling
    assert_near(estimator.retry(job).result()[0].data, 1)
    assert any(hasattr(item, "samplex") for item in cloud.jobs["job1"]["program"].items)


@pytest.mark.parametrize("twirling", [{}, {"enable_gates": False}])
def test_level_2_twirls_gates_on_hardware_and_can_be_retried(twirling, cloud, tmp_path):
    cloud.fates = ["Failed"]
    estimator = make_estimator(cloud.backend(), resilience_level=2, twirling=twirling)
    pubs = [(ghz(3), "XXX", None, 0.03)]
    plan, job = estimator.plan(pubs), estimator.run(pubs)
    job.save(tmp_path / "job.json")
    other = make_estimator(cloud.backend())
    result = other.retry(other.load_job(tmp_path / "job.json")).result()
    assert_near(result[0].data, 1)
    assert plan.jobs == 1 == len(cloud.jobs) - 1
    assert plan.total_shots == result.metadata["total_shots"] == cloud.executions("job1")
    items = cloud.jobs["job1"]["program"].items
    in_tail = items[0].circuit.num_parameters
    assert any(item.circuit.num_parameters > in_tail for item in items) == (not twirling)
    # On hardware preparation errors are measured too, and no pulse may come before that.
    assert len(result.metadata["preparation_errors"]) == 3
    readings = items[-1].circuit
    for qubit in result.metadata["preparation_errors"]:
        steps = [step.name for step in readings.data if step.qubits == (readings.qubits[qubit],)]
        assert steps[:3] == ["measure"] * 3
