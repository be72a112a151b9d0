import pytest

from qiskit_compshadow.execution import ibm_limits, submission
from tests.cloud import Cloud


@pytest.fixture
def cloud(offline, monkeypatch):
    monkeypatch.setattr(submission, "POLL_SECONDS", 0.002)
    return Cloud()


@pytest.fixture
def small_jobs(cloud, monkeypatch):
    monkeypatch.setattr(ibm_limits, "MAX_JOB_EXECUTIONS", 600)
    cloud.most_executions = 600
