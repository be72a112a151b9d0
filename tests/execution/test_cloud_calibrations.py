"""On hardware a calibration is never quietly older than its data."""

import time

import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_compshadow import CompShadowEstimator, CompShadowOptions, CompShadowWarning
from tests.helpers import assert_agrees, flipped

PUBS = [(flipped(2, 0), "ZZ", None, 0.1)]


def calibrated(mode, **options):
    estimator = CompShadowEstimator(mode, {"seed": 1, **options})
    estimator.run(PUBS).result()
    return estimator


def reuses(estimator):
    return estimator.plan(PUBS).calibration_shots == 0


@pytest.mark.parametrize(("kind", "reused"), [(None, False), (Batch, False), (Session, True)])
def test_by_default_only_a_session_reuses(cloud, kind, reused):
    assert reuses(calibrated(kind(cloud.backend()) if kind else cloud.backend())) == reused


def test_setting_the_age_even_to_its_default_asks_for_reuse(cloud):
    estimator = calibrated(cloud.backend())
    assert reuses(estimator.with_options(calibration_max_age=1800).with_options(seed=2))
    assert not reuses(estimator.with_options(seed=2))
    estimator.options = CompShadowOptions(calibration_max_age=1800)
    assert reuses(estimator)


def test_loaded_calibrations_are_reused_but_only_for_their_calibration_id(cloud, tmp_path):
    calibrated(cloud.backend()).save_calibrations(tmp_path / "calibrations.json")
    for chosen, reused in ((None, True), ("other", False)):
        estimator = CompShadowEstimator(cloud.backend(calibration_id=chosen))
        estimator.load_calibrations(tmp_path / "calibrations.json")
        assert reuses(estimator) == reused


def test_a_device_that_reports_new_errors_is_calibrated_again(cloud):
    estimator = calibrated(Session(cloud.backend()))
    assert reuses(estimator)
    cloud.faults["backend_configuration"] = [RequestsApiError("no route")]
    plan = estimator.plan(PUBS)
    assert plan.calibration_shots and "no calibration is reused" in plan.notes[0]
    for entry in (entry for qubit in cloud.properties["qubits"] for entry in qubit):
        entry["value"] *= 1.1 if entry["name"] == "readout_error" else 1
    assert not reuses(estimator)


def test_data_that_waited_in_the_queue_warns_of_its_gap(cloud, tmp_path):
    estimator = calibrated(cloud.backend(), calibration_max_age=600)
    assert estimator.run(PUBS).result().metadata["calibration_gap_seconds"] < 600
    cloud.queue_seconds = 7200
    job = estimator.run(PUBS)
    with pytest.warns(CompShadowWarning, match=r"72\d\d s apart.*limit is 600 s"):
        result = job.result()
    first, last = cloud.jobs["job0"], cloud.jobs["job2"]
    gap = pytest.approx(last["start"] + sum(last["item_seconds"]) - first["start"], abs=1e-4)
    assert result.metadata["calibration_gap_seconds"] == gap
    assert_agrees(result[0].data, -1, most=0.08)
    job.save(tmp_path / "job.json")
    with pytest.warns(CompShadowWarning, match="limit is 600 s"):
        loaded = CompShadowEstimator(AerSimulator()).load_job(tmp_path / "job.json").result()
    assert loaded.metadata["calibration_gap_seconds"] == gap


def test_a_gap_that_cannot_be_known_is_said_to_be(cloud):
    job = calibrated(Session(cloud.backend())).run(PUBS)
    cloud.faults["job_metadata"], cloud.times_chunks = [RequestsApiError("no route")], False
    with pytest.warns(CompShadowWarning, match="could not be checked"):
        assert job.result().metadata["calibration_gap_seconds"] is None


def test_a_calibrations_age_counts_from_when_it_ran(cloud, monkeypatch):
    cloud.queue_seconds = 7200
    estimator = CompShadowEstimator(cloud.backend(), {"calibration_max_age": 600, "seed": 1})
    assert estimator.run(PUBS).result().metadata["calibration_gap_seconds"] < 1
    for wait, reused in ((500, True), (700, False)):
        monkeypatch.setattr(time, "time", lambda wait=wait: cloud.jobs["job0"]["start"] + wait)
        assert reuses(estimator) == reused
