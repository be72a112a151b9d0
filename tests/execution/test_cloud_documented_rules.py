"""Rules from IBM's documentation: the stand-in service keeps each, and we keep clear of each."""

import base64
import json
import math
import zlib

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qpy
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime import RuntimeJobFailureError, Sampler
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

from qiskit_compshadow import CompShadowWarning
from qiskit_compshadow.runs.job import record_of
from tests.cloud import Cloud
from tests.helpers import PEC, circuit_of, flipped, make_estimator


def test_the_gap_to_the_calibration_is_that_between_a_jobs_chunks(cloud, tmp_path):
    cloud.chunk_pause = 2000
    estimator = make_estimator(cloud.backend(), preparation_errors="ignore")
    job = estimator.run([(flipped(1, 0), "Z")], precision=0.05)
    with pytest.warns(CompShadowWarning, match="taken 2000 s apart"):
        gap = job.result().metadata["calibration_gap_seconds"]
    assert len(cloud.jobs) == 1 and gap == pytest.approx(2000, abs=1)
    job.save(tmp_path / "job.json")
    with pytest.warns(CompShadowWarning, match="taken 2000 s apart"):
        assert estimator.load_job(tmp_path / "job.json").result().metadata == job.result().metadata


def test_calibrations_and_data_take_turns_within_a_long_job(cloud):
    estimator = make_estimator(cloud.backend(), preparation_errors="measure", total_shots=60_000)
    job = estimator.run([(flipped(1, 0), "Z")])
    [sent] = record_of(job).sampler_jobs
    order = [sets.circuit for sets in sent.ranges]
    assert order[:9] == [0, 1, 2] * 3
    assert job.result().metadata["calibration_gap_seconds"] < cloud.bill() / 4
    assert job.result()[0].data.evs == pytest.approx(-1, abs=0.02)


def dynamic(write):
    circuit = QuantumCircuit(QuantumRegister(2, "q"), ClassicalRegister(2), ClassicalRegister(40))
    circuit.sx(0)
    circuit.measure(0, 0)
    write(circuit)
    circuit.x(0)
    return circuit


def within_an_if(inner):
    def write(circuit):
        with circuit.if_test((0, 1)):
            inner(circuit)

    return write


def x_if(condition):
    def write(circuit):
        with circuit.if_test(condition(circuit)):
            circuit.x(1)

    return write


def for_loop(circuit):
    with circuit.for_loop(range(2)):
        circuit.x(1)


def while_loop(circuit):
    with circuit.while_loop((1, 1)):
        circuit.x(1)


def switch(circuit):
    with circuit.switch(circuit.clbits[0]) as case, case(1):
        circuit.x(1)


FORBIDDEN = {
    "inside another": within_an_if(x_if(lambda circuit: (1, 0))),
    "measure inside": within_an_if(lambda circuit: circuit.measure(1, 1)),
    "reset inside": within_an_if(lambda circuit: circuit.reset(1)),
    "40 bits": x_if(lambda circuit: (circuit.cregs[1], 3)),
    "40 bits at once": x_if(lambda circuit: expr.equal(circuit.cregs[1], 3)),
    "arithmetic": x_if(lambda circuit: expr.equal(expr.add(circuit.cregs[0], 1), 2)),
    "for loop": for_loop,
    "while.loop": while_loop,
    "switch": switch,
}
REMEDIES = {
    "joined conditions": x_if(lambda circuit: expr.logic_and(*circuit.clbits[:2])),
    "one bit of a wide register": x_if(lambda circuit: (circuit.cregs[1][35], 0)),
    "the same as an expression": x_if(lambda circuit: expr.index(circuit.cregs[1], 35)),
}


@pytest.mark.parametrize("words", FORBIDDEN)
def test_a_dynamic_circuit_that_ibm_forbids_is_not_sent(cloud, words):
    circuit, backend = dynamic(FORBIDDEN[words]), cloud.backend()
    with pytest.raises(ValueError, match=words):
        make_estimator(backend).run([(circuit, "ZZ")])
    assert not cloud.jobs
    with pytest.raises(RuntimeJobFailureError):
        Sampler(backend).run([circuit]).result()


@pytest.mark.parametrize("remedy", REMEDIES)
def test_and_one_that_follows_the_advice_is_taken(cloud, remedy):
    make_estimator(cloud.backend()).run([(dynamic(REMEDIES[remedy]), "ZZ")], precision=0.2)
    assert cloud.statuses() == ["Completed"]


def stretched():
    circuit = circuit_of(3, ("sx", 0), ("cx", 0, 1))
    circuit.delay(circuit.add_stretch("wait"), 2)
    circuit.barrier()
    circuit.cx(1, 2)
    return circuit


def test_a_circuit_with_stretches_is_sent_untwirled_or_not_at_all(cloud):
    pubs = [(stretched(), "ZZZ", None, 0.2)]
    with pytest.raises(ValueError, match="delay"):
        make_estimator(cloud.backend(), resilience=PEC).run(pubs)
    with pytest.warns(CompShadowWarning, match="would change how long its stretches are"):
        make_estimator(cloud.backend(), resilience_level=2).run(pubs)
    make_estimator(cloud.backend(), resilience_level=2, twirling={"enable_gates": False}).run(pubs)
    assert cloud.statuses() == ["Completed"] * 2


def test_the_service_refuses_a_stretch_between_the_barriers_of_a_twirl(cloud):
    circuit = stretched()
    circuit.barrier(label="L0")
    circuit.measure_all()
    Sampler(cloud.backend()).run([circuit])
    assert cloud.statuses() == ["Failed"]


def test_usage_in_seconds_outlives_the_field_that_held_it(cloud):
    cloud.units_per_second, cloud.itemises = 1 / 60, True
    job = make_estimator(cloud.backend()).run([(flipped(1), "Z")], precision=0.2)
    assert job.usage() == pytest.approx(cloud.bill())
    assert job.usage(resource_units=True) == pytest.approx(cloud.bill() / 60)


def test_a_running_job_that_gives_only_resource_units_has_unknown_seconds(cloud):
    cloud.units_per_second, cloud.fates = 1 / 60, ["Running"]
    job = make_estimator(cloud.backend()).run([(flipped(1), "Z")], precision=0.2)
    with pytest.warns(CompShadowWarning, match="resource_units=True"):
        assert math.isnan(job.usage(partial=True))
    assert job.usage(partial=True, resource_units=True) == pytest.approx(1 / 60)


def test_runtimes_other_options_reach_the_service(cloud):
    options = {
        "execution": {"scheduler_timing": True, "stretch_values": True},
        "environment": {"image": "runtime:1.0"},
    }
    make_estimator(cloud.backend(), **options).run([(flipped(1), "Z")], precision=0.2)
    [job] = cloud.jobs.values()
    sent = job["model"].options
    assert (sent.scheduler_timing, sent.stretch_values, job["image"]) == (True, True, "runtime:1.0")


def test_a_mid_circuit_measure_is_saved_in_the_oldest_qpy(offline, tmp_path):
    cloud, circuit = Cloud("Boston"), QuantumCircuit(1, 1)
    circuit.append(MidCircuitMeasure(), [0], [0])
    circuit.x(0)
    cloud.fates, estimator = (
        ["Failed"],
        make_estimator(cloud.backend(), preparation_errors="ignore"),
    )
    estimator.run([(circuit, "Z")], precision=0.1).save(tmp_path / "job.json")
    text = json.loads((tmp_path / "job.json").read_text())["content"]["circuits"]
    assert zlib.decompress(base64.b64decode(text))[len("QISKIT")] == qpy.QPY_COMPATIBILITY_VERSION
    result = estimator.retry(estimator.load_job(tmp_path / "job.json")).result()
    np.testing.assert_allclose(result[0].data.evs, -1, atol=0.15)
