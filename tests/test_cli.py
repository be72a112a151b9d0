import json
import os
import re
import subprocess
import sys

import pytest
from distributed import LocalCluster

from qiskit_compshadow.cli import main
from qiskit_compshadow.experiments import catalog
from tests.helpers import SIGMAS


@pytest.mark.parametrize("backend", [[], ["--backend", "FakeManilaV2"], ["--backend", "armonk"]])
def test_the_demo(backend, capsys):
    assert main(["demo", *backend]) == 0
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


def test_a_worker_that_dies_gets_a_clear_error(monkeypatch, capsys):
    def run(kind, names, full, seed, executor, folder):
        yield executor.submit(os._exit, 1).result()

    monkeypatch.setattr(catalog, "run", run)
    assert main(["benchmark", "--workers", "1"]) == 1
    assert "fewer --workers" in capsys.readouterr().err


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
