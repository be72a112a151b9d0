"""PEA and PEC at the stand-in service, where the data waits for the learning."""

import numpy as np
import pytest

from qiskit_compshadow import IncompleteJobError
from qiskit_compshadow.execution import ibm_limits
from tests.helpers import PEA, PEC, assert_agrees, circuit_of, make_estimator

PULSES = ("sx", 0), ("rz", np.pi + 0.4, 0), ("sx", 0), ("rz", np.pi, 0)
CIRCUIT = circuit_of(2, *[*PULSES, ("cx", 0, 1)] * 2)
PUBS = [(CIRCUIT, "IZ", None, 0.08)]
EXACT = np.cos(0.4) ** 2


def make(cloud, resilience=PEC, **options):
    return make_estimator(cloud.backend(), resilience=resilience, **options)


@pytest.mark.parametrize("resilience", [PEA, PEC], ids=["pea", "pec"])
def test_the_service_takes_both_stages_at_the_planned_price(cloud, resilience):
    estimator = make(cloud, resilience, dynamical_decoupling={"enable": resilience is PEA})
    plan, job = estimator.plan(PUBS), estimator.run(PUBS)
    assert cloud.statuses() == ["Completed"] * plan.jobs == ["Completed"] * 2
    assert sum(map(cloud.executions, cloud.jobs)) == plan.total_shots
    assert plan.qpu_seconds == pytest.approx(cloud.bill(), rel=0.01)
    assert_agrees(job.result()[0].data, EXACT, most=0.08)


@pytest.mark.parametrize("fates", [["Failed"], ["Completed", "Failed"]], ids=["learning", "data"])
def test_either_stage_is_retried_in_another_process(cloud, fates, tmp_path):
    cloud.fates, path = list(fates), tmp_path / "job.json"
    with pytest.raises(IncompleteJobError) as caught:
        make(cloud).run(PUBS).result()
    caught.value.job.save(path)
    other = make(cloud)
    job = other.retry(other.load_job(path))
    job.save(tmp_path / "unread.json")
    [result] = job.result()
    assert_agrees(result.data, EXACT, most=0.08)
    assert sorted(cloud.statuses()) == ["Completed", "Completed", "Failed"]
    assert other.load_job(tmp_path / "unread.json").result()[0].data.evs == result.data.evs


def test_a_dry_run_prices_both_stages(cloud):
    estimator = make(cloud)
    job = estimator.run(PUBS, dry_run=True)
    assert np.isnan(job.result()[0].data.evs)
    assert job.usage() == pytest.approx(estimator.plan(PUBS).qpu_seconds, rel=0.01)
    assert cloud.bill() == 0


def test_each_stage_is_split_to_keep_within_the_limits(cloud, monkeypatch):
    monkeypatch.setattr(ibm_limits, "MAX_JOB_EXECUTIONS", 4000)
    cloud.most_executions = 4000
    assert_agrees(make(cloud).run(PUBS).result()[0].data, EXACT, most=0.08)
    assert len(cloud.jobs) > 2 and set(cloud.statuses()) == {"Completed"}
