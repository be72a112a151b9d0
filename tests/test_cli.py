import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest
from distributed import LocalCluster

from qiskit_compshadow.cli import main
from qiskit_compshadow.experiments import catalog
from tests.helpers import SIGMAS


@pytest.mark.parametrize("backend", [None, "FakeZuchongzhi21", "FakeManilaV2", "armonk"])
def test_the_demo(backend, capsys):
    assert main(["demo", *(["--backend", backend] if backend else [])]) == 0
    last = re.search(r"their sum.*", capsys.readouterr().out).group()
    exact, raw, raw_std, value, std = map(float, re.findall(r"[+-]?\d\.\d+", last))
    assert abs(value - exact) < SIGMAS * std
    assert abs(raw - exact) > SIGMAS * raw_std


def test_an_unknown_backend(capsys):
    assert main(["demo", "--backend", "turin"]) == 1
    assert re.search("no fake backend 'turin'.*torino", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["reproduce", "fig9"], "none of comparison"),
        (["benchmark", "--workers", "0"], "at least 1"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("out", "reason"), [("file", "it is a file"), ("file/results", "")])
def test_a_folder_that_cannot_be_written(out, reason, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "crosstalk", "--out", str(tmp_path / out)]) == 1
    message = capsys.readouterr().err
    assert re.search(f"cannot be written to .*: {reason}.*--out", message)
    assert "Errno" not in message


@pytest.mark.parametrize(
    ("package", "extra", "arguments"),
    [("stim", "benchmark", []), ("distributed", "dask", ["--scheduler", "unused"])],
)
def test_a_missing_extra_gets_its_pip_command(
    package, extra, arguments, tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(sys.modules, package, None)
    for module in ("simulation.noise.clifford_sampler", "experiments.benchmarks.shots"):
        monkeypatch.delitem(sys.modules, f"qiskit_compshadow.{module}", raising=False)
    assert main(["benchmark", "shots", "--out", str(tmp_path), *arguments]) == 1
    assert f'pip install "qiskit-compshadow[{extra}]"' in capsys.readouterr().err


INTERRUPTED = """
import signal, sys, time
from pathlib import Path

def task(rng, folder, number):
    with open(Path(folder, "started"), "a") as log:
        print(number, file=log)
    while number and Path(folder, "slow").exists():
        time.sleep(0.05)
    return {}

if __name__ == "__main__":
    from qiskit_compshadow.cli import main
    from qiskit_compshadow.experiments import catalog, study

    def run(kind, names, full, seed, executor, folder, *inputs):
        points = study.grid(folder=[str(folder)], number=range(8))
        yield study.Study("test", full, seed, executor, folder).map(task, points)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    catalog.run = run
    sys.exit(main(["benchmark", "--workers", "1", "--out", sys.argv[1]]))
"""


@pytest.mark.skipif(os.name != "posix", reason="It signals a process group, as a terminal does.")
def test_ctrl_c_does_not_wait_for_tasks_and_the_work_resumes(tmp_path):
    (tmp_path / "script.py").write_text(INTERRUPTED)
    (tmp_path / "slow").touch()
    command, journal = (
        [sys.executable, tmp_path / "script.py", tmp_path],
        tmp_path / ".test.journal",
    )
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        try:
            while process.poll() is None and not (journal.exists() and journal.read_text()):
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)
            message = process.communicate(timeout=30)[1]  # The tasks would never end.
        finally:
            (tmp_path / "slow").unlink()
    assert (process.returncode, "resumes" in message, "Traceback" in message) == (130, True, False)
    subprocess.run(command, check=True, capture_output=True)
    started = (tmp_path / "started").read_text().split()
    assert (started.count("0"), len(set(started))) == (1, 8)


def test_a_worker_that_dies_gets_a_clear_error(monkeypatch, capsys):
    def run(kind, names, full, seed, executor, folder, *inputs):
        yield executor.submit(os._exit, 1).result()

    monkeypatch.setattr(catalog, "run", run)
    assert main(["benchmark", "--workers", "1"]) == 1
    assert "fewer --workers" in capsys.readouterr().err


@pytest.mark.slow
def test_local_processes_and_dask_give_the_same_numbers(tmp_path):
    command = [sys.executable, "-m", "qiskit_compshadow", "reproduce", "crosstalk", "--out"]
    subprocess.run([*command, tmp_path / "local", "--workers", "1"], check=True)
    with LocalCluster(
        n_workers=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        address = cluster.scheduler_address
        assert main([*command[3:], str(tmp_path / "dask"), "--scheduler", address]) == 0
        assert cluster.scheduler.n_tasks == 3
    local, dask = (
        json.loads((tmp_path / d / "crosstalk.json").read_text()) for d in ("local", "dask")
    )
    assert local == dask
    assert sorted(path.name for path in (tmp_path / "dask").iterdir()) == [
        "crosstalk.json",
        "crosstalk.png",
    ]
    # With exact matrices and no crosstalk, TPN is exact.
    tpn = [row["mean"] for row in local["data"] if row["method"] == "TPN"]
    assert tpn[0] < 1e-12 < 0.01 < tpn[-1]
