"""Runtime's real client, against an in-process service. Nothing here reaches IBM."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import Batch, Sampler, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_compshadow import CompShadowEstimator, CompShadowWarning, IncompleteJobError
from qiskit_compshadow.common.circuits import walk
from tests.helpers import assert_agrees, fake, flipped, ghz

pytestmark = pytest.mark.usefixtures("offline")

PUBS = [(flipped(3, 0), ["ZZZ", "ZZI"], None, 0.05)]
EXACT = [-1, 1]


def make(mode=None, **options):
    return CompShadowEstimator(mode, {"seed": 1, **options})


def test_job_mode_with_mixed_precisions_is_one_job(cloud):
    circuit = flipped(1, 0)
    circuit.metadata = {1: object}
    job = make(cloud.backend()).run([*PUBS, (circuit, "Z", None, 0.01)])
    assert job.job_ids == ["job0"]
    result = job.result()
    assert_agrees(result[0].data, EXACT, most=0.055)
    assert_agrees(result[1].data, -1, most=0.01)
    assert result[1].metadata["circuit_metadata"] == {1: object}
    assert result.metadata["total_shots"] == cloud.executions("job0")
    assert cloud.jobs["job0"]["session_id"] is None
    assert job.status() == "DONE"
    assert job.status() == JobStatus.DONE


@pytest.mark.parametrize(("kind", "name"), [(Batch, "batch"), (Session, "dedicated")])
@pytest.mark.parametrize("given", ["mode", "nothing", "backend"])
def test_results_are_read_after_the_block_has_ended(cloud, kind, name, given):
    backend = cloud.backend()
    with kind(backend) as mode:
        estimator = make({"mode": mode, "nothing": None, "backend": backend}[given])
        job = estimator.run(PUBS)
    assert (estimator.mode, estimator.backend) == (mode, backend)
    assert (cloud.sessions, cloud.jobs["job0"]["session_id"]) == ([name], "session1")
    assert_agrees(job.result()[0].data, EXACT)


@pytest.mark.parametrize("kind", [Batch, Session])
def test_a_local_batch_or_session(kind):
    with kind(fake("ManilaV2")):
        job = make().run(PUBS)
    assert_agrees(job.result()[0].data, EXACT)


def test_a_runtime_sampler_of_the_users_own(cloud):
    estimator = CompShadowEstimator(sampler=Sampler(cloud.backend()), options={"seed": 1})
    assert_agrees(estimator.run(PUBS).result()[0].data, EXACT)


@pytest.mark.usefixtures("small_jobs")
def test_a_split_run_has_few_jobs_and_calibrates_in_each(cloud):
    job = make(cloud.backend(), strategy="direct", preparation_errors="ignore").run(PUBS)
    result = job.result()
    assert_agrees(result[0].data, EXACT, most=0.08)
    shots = cloud.jobs["job0"]["program"].shots
    assert 2 < len(job.job_ids) <= -(-result.metadata["total_shots"] // (600 // shots * shots)) + 1
    for job_id in job.job_ids:
        assert cloud.executions(job_id) <= 600
        calibration, data = cloud.jobs[job_id]["program"].items
        assert abs(calibration.size() - data.size()) <= 2
        assert (calibration.circuit.count_ops().get("x"), data.circuit.count_ops()["x"]) == (
            None,
            1,
        )


@pytest.mark.usefixtures("small_jobs")
def test_a_failed_job_is_the_only_one_sent_again(cloud):
    cloud.fates = ["Completed", "Failed"]
    estimator = make(cloud.backend())
    job = estimator.run(PUBS)
    sent = job.job_ids
    with pytest.raises(
        IncompleteJobError, match=r"job 2 gave no data.*job0, job1.*retry"
    ) as caught:
        job.result()
    assert (caught.value.job, caught.value.job_ids, job.status()) == (job, sent, "ERROR")
    assert pickle.loads(pickle.dumps(caught.value)).job_ids == sent
    cloud.unreachable = set(sent)  # What has been collected is never asked for again.
    assert_agrees(estimator.retry(job).result()[0].data, EXACT)
    assert job.job_ids == [sent[0], f"job{len(sent)}", *sent[2:]]


def test_a_lost_connection_is_not_a_failed_job(cloud):
    estimator = make(cloud.backend())
    job = estimator.run(PUBS)
    cloud.unreachable = {"job0"}
    with pytest.raises(IncompleteJobError, match="connection lost"):
        job.result()
    cloud.unreachable = set()
    assert_agrees(estimator.retry(job).result()[0].data, EXACT)
    assert list(cloud.jobs) == ["job0"]


@pytest.mark.usefixtures("small_jobs")
@pytest.mark.parametrize("fault", [RequestsApiError("refused"), KeyboardInterrupt()])
def test_submission_that_fails_halfway_is_finished_in_a_new_batch(cloud, fault, tmp_path):
    cloud.fates = ["Completed", fault]
    expected = KeyboardInterrupt if isinstance(fault, KeyboardInterrupt) else IncompleteJobError
    with Batch(cloud.backend()), pytest.raises(expected, match="job0") as caught:
        make(environment={"job_tags": ["mine"]}).run(PUBS)
    caught.value.job.save(tmp_path / "job.json")
    with Batch(cloud.backend()):
        estimator = make()
        job = estimator.retry(estimator.load_job(tmp_path / "job.json"))
    assert_agrees(job.result()[0].data, EXACT)
    assert job.job_ids == list(cloud.jobs)
    assert [sent["session_id"] for sent in cloud.jobs.values()][:2] == ["session1", "session2"]
    assert all(sent["job_tags"][0] == "mine" for sent in cloud.jobs.values())


@pytest.mark.usefixtures("small_jobs")
def test_timeout_and_cancel_keep_what_has_finished(cloud):
    cloud.fates = ["Completed", "Running", "Queued"]
    estimator = make(cloud.backend(), strategy="direct")
    job = estimator.run(PUBS)
    count = len(job.job_ids)
    with pytest.raises(TimeoutError, match="RUNNING"):
        job.result(timeout=0.01)
    assert (job.running(), job.in_final_state()) == (True, False)
    assert (job.cancel(), job.cancelled(), job.cancel()) == (True, True, False)
    assert [sent["status"] for sent in cloud.jobs.values()][:3] == ["Completed", *["Cancelled"] * 2]
    with pytest.raises(IncompleteJobError, match="cancelled"):
        job.result()
    assert_agrees(estimator.retry(job).result(timeout=30)[0].data, EXACT, most=0.08)
    assert len(cloud.jobs) == count + 2


@pytest.mark.usefixtures("small_jobs")
def test_recovery_by_id_gives_the_same_values(cloud, tmp_path):
    cloud.fates = ["Queued"] * 20
    job = make(cloud.backend()).run(PUBS)
    assert job.status() == "QUEUED"
    job.save(tmp_path / "job.json")
    for sent in cloud.jobs.values():
        sent["status"] = "Completed"
    loaded = CompShadowEstimator(cloud.backend()).load_job(tmp_path / "job.json")
    assert (loaded.job_id(), loaded.job_ids) == (job.job_id(), list(cloud.jobs))
    for field in ("evs", "stds"):
        np.testing.assert_array_equal(loaded.result()[0].data[field], job.result()[0].data[field])
    with pytest.raises(ValueError, match="job is for"):
        CompShadowEstimator(fake("Torino")).load_job(tmp_path / "job.json")


def test_retrying_with_an_old_calibration_warns(cloud):
    estimator = make(cloud.backend(), calibration_max_age=600)
    estimator.run(PUBS).result()
    cloud.fates = ["Failed"]
    job = estimator.run(PUBS)
    estimator.options.calibration_max_age = 1e-6
    with pytest.warns(CompShadowWarning, match="s old"):
        estimator.retry(job)


def wires(circuit):
    found = {}
    for step, qubits in walk(circuit):
        for qubit in qubits:
            if step.name != "rz":
                found.setdefault(qubit, []).append((step.name, *step.params))
    return found


@pytest.mark.parametrize("strategy", ["single", "direct"])
@pytest.mark.parametrize(
    "options",
    [
        {"dynamical_decoupling": {"enable": True, "sequence_type": "XY4"}},
        {"dynamical_decoupling": {"enable": True, "scheduling_method": "asap"}},
        {"twirling": {"enable_gates": True}},
        {"twirling": {"enable_gates": True}, "dynamical_decoupling": {"enable": True}},
    ],
    ids=["xy4", "asap", "twirled", "both"],
)
def test_sampler_options_leave_data_and_calibration_alike(cloud, options, strategy):
    circuit = ghz(5)
    job = make(cloud.backend(), strategy=strategy, preparation_errors="ignore", **options).run(
        [(circuit, "IZZZZ")], precision=0.03
    )
    calibration, data = (item.circuit for item in cloud.jobs["job0"]["program"].items)
    if "twirling" in options:
        assert data.num_parameters > 3 * 5 + calibration.num_parameters
    else:
        assert data.count_ops()["x"] > 4
    whole, tails = wires(data), wires(calibration)
    forest = [qubit for qubit, tail in tails.items() if ("sx",) in tail]
    assert len(forest) == 4
    for qubit in forest:
        assert whole[qubit][-len(tails[qubit]) :] == tails[qubit]
    result = job.result()
    assert result.metadata["total_shots"] == cloud.executions("job0")
    # The state's own gates cost it a few per cent.
    assert result[0].data.evs == pytest.approx(0.95, abs=0.03 + 4.5 * result[0].data.stds)


def test_sampler_options_work_on_a_fake_backend():
    estimator = make(fake("ManilaV2"), dynamical_decoupling={"enable": True})
    assert_agrees(estimator.run(PUBS).result()[0].data, EXACT)


def test_what_the_service_would_refuse_is_never_sent(cloud):
    backend = cloud.backend()
    backend.target.add_instruction(RZZGate(Parameter("angle")), {(0, 1): None})
    circuit = QuantumCircuit(2, 1)
    circuit.rzz(Parameter("a"), 0, 1)
    with pytest.raises(ValueError, match=r"\[0, pi/2\]"):
        make(backend).run([*PUBS, (circuit, "ZZ", [[0.1], [-3]])])
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(ValueError, match="control flow"):
        make(backend, dynamical_decoupling={"enable": True}).run([*PUBS, (circuit, "ZZ")])
    assert not cloud.jobs
