from concurrent.futures import ThreadPoolExecutor

import pytest

from qiskit_compshadow.experiments.study import Study, grid

CALLS, FAULTS = [], set()


def draw(rng, size):
    if size in FAULTS:
        raise KeyboardInterrupt
    CALLS.append(size)
    yield rng.normal(size), {"kind": "normal"}


def average(folder, seed=1, sizes=(0, 10, 20)):
    CALLS.clear()
    folder.mkdir(exist_ok=True)
    with ThreadPoolExecutor(1) as executor:
        return Study("test", False, seed, executor, folder).average(draw, grid(size=sizes))


def test_a_point_has_its_own_random_numbers(tmp_path):
    rows = average(tmp_path / "a")
    assert [(row["size"], row["kind"], round(row["mean"], -1)) for row in rows] == [
        (size, "normal", size) for size in (0, 10, 20)
    ]
    assert len({row["sem"] for row in rows} - {0}) == 3
    assert average(tmp_path / "b", sizes=[20]) == rows[2:]
    assert average(tmp_path / "a", seed=2) != rows


def test_an_interrupted_study_resumes_with_the_same_numbers(tmp_path):
    whole = average(tmp_path / "whole")
    average(tmp_path / "cut", sizes=[0])
    FAULTS.add(20)
    with pytest.raises(KeyboardInterrupt):
        average(tmp_path / "cut")
    FAULTS.clear()
    journal = tmp_path / "cut" / ".test.journal"
    journal.write_bytes(journal.read_bytes() + b'\n["0.1.0", "ab')
    assert average(tmp_path / "cut") == whole
    assert 0 not in CALLS
    assert CALLS.count(20) == 3
    assert (average(tmp_path / "cut"), CALLS) == (whole, [])
