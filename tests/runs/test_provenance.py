"""The record of what made a result."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
import qiskit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator

import qiskit_compshadow
from qiskit_compshadow import CompShadowEstimator, CompShadowOptions
from qiskit_compshadow.experiments.benchmarks.kicked_ising import kicked_ising
from tests.cloud import Cloud
from tests.helpers import PEC, fake, ghz, make_estimator

PUBS = [(kicked_ising(3, [0.3] * 2), ["ZZZ", "IXI"], None, 0.04)]


def provenance_of(job):
    """As it reads back from strict JSON."""
    return json.loads(json.dumps(job.result().metadata["provenance"], allow_nan=False))


def assert_repeats(backend, job):
    again = CompShadowEstimator(backend, provenance_of(job)["options"]).run(PUBS)
    for name in ("evs", "stds"):
        np.testing.assert_array_equal(again.result()[0].data[name], job.result()[0].data[name])


def test_it_names_the_versions_the_options_the_device_and_its_errors(tmp_path):
    backend = fake("Torino")
    estimator = make_estimator(backend, resilience_level=2, calibration_max_age=float("inf"))
    job = estimator.run([(ghz(3), "XXX")])
    found = provenance_of(job)
    assert found == job.result().metadata["provenance"]
    assert found["versions"]["qiskit"] == qiskit.__version__
    assert found["versions"]["qiskit-compshadow"] == qiskit_compshadow.__version__
    assert found["options"].keys() == CompShadowOptions.model_fields.keys()
    assert CompShadowOptions.coerce(found["options"]) == estimator.options
    assert (found["seed"], found["method"], found["backend"]) == (11, "level 2", "fake_torino")
    assert found["simulated"]
    assert found["job_ids"] == job.job_ids
    assert (datetime.now(UTC) - datetime.fromisoformat(found["submitted"])).total_seconds() < 600
    calibrated = datetime.fromisoformat(found["calibration_date"])
    assert calibrated == backend.properties().last_update_date.replace(microsecond=0)
    [[first, second, third]] = found["layouts"]
    assert {first, second, third, *found["measured_qubits"]} <= set(found["physical_qubits"])
    errors = found["reported_errors"]
    assert errors["cz"][f"{first} {second}"] == backend.target["cz"][first, second].error
    assert errors["measure"][str(third)] == backend.target["measure"][third,].error
    job.save(tmp_path / "job.json")
    assert provenance_of(make_estimator(AerSimulator()).load_job(tmp_path / "job.json")) == found


@pytest.mark.parametrize(
    "options", [{"seed": None}, {"seed": 3, "resilience_level": 3}, {"resilience": PEC}]
)
def test_the_recorded_options_repeat_a_run(options):
    backend = fake("ManilaV2")
    assert_repeats(backend, make_estimator(backend, **options).run(PUBS))


def test_they_repeat_a_later_run_and_a_copys_run_that_use_nothing_earlier():
    backend = fake("ManilaV2")
    estimator = make_estimator(backend, calibration_max_age=0, adaptive=False)
    jobs = [estimator.run(PUBS), estimator.run(PUBS), estimator.with_options().run(PUBS)]
    assert len({provenance_of(job)["seed"] for job in jobs}) == 3
    for job in jobs:
        assert provenance_of(job)["estimator_seed"] == 11
        assert not provenance_of(job)["uses_earlier_runs"]
        assert_repeats(backend, job)


def test_a_run_that_rests_on_earlier_ones_says_so():
    estimator = make_estimator(fake("ManilaV2"))
    estimator.run(PUBS).result()
    assert provenance_of(estimator.run(PUBS))["uses_earlier_runs"]


def test_a_model_that_the_user_gave_is_recorded_and_taken_again(rng):
    backend = fake("ManilaV2")
    estimator = make_estimator(backend, resilience=PEC)
    estimator.options.resilience.layer_noise_model = [
        (
            layer,
            PauliLindbladMap.from_sparse_list(
                [("XZ", [0, 1], rng.uniform(0, 0.02)), ("Y", [1], 0.01)], len(layer.qubits)
            ),
        )
        for layer in estimator.find_unique_layers(PUBS)
    ]
    assert_repeats(backend, estimator.run(PUBS))
    with pytest.raises(ValueError, match="not a recorded layer"):
        estimator.options.resilience.layer_noise_model = [{"qubits": [0]}]


def test_at_ibm_it_has_the_jobs_and_their_times_and_nothing_of_the_account(offline):
    cloud = Cloud()
    found = provenance_of(make_estimator(cloud.backend()).run(PUBS))
    assert found["job_ids"] == list(cloud.jobs)
    assert found["submitted"] <= found["finished"] >= found["started"]
    assert found["calibration_date"]
    assert not found["simulated"]
    assert "crn" not in json.dumps(found)
