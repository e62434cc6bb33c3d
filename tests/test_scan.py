"""Scans: their results, their record, and their workers."""

import contextlib
import dataclasses
import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import case, edited, problem

import ocp
from ocp.studies.scan import anchored_job
from ocp.studies.scan_design import partial_rank_correlations
from ocp.studies.scan_point import PointSolver

SCAN_EBOLA = [sys.executable, "-m", "ocp", "scan", "ebola", "--vary"]

WEIGHTS = {"A": np.linspace(100, 300, 24)}


def outcomes(scan):
    return [(point.parameters, point.status, point.objective) for point in scan.points]


@pytest.fixture(scope="module")
def local():
    return ocp.scan(case("ebola"), WEIGHTS, jobs=1)


def test_a_grid_against_the_closed_form():
    model = problem("T", {"x": ("x0", "u")}, {"u": {}}, "x^2 + u^2", parameters={"T": 1, "x0": 1})
    frame = ocp.scan(model, {"T": [1, 2, 3], "x0": [1, 5]}, jobs=1).to_frame()
    assert set(frame.status) == {"optimal"}
    assert list(frame.objective) == pytest.approx(list(frame.x0**2 * np.tanh(frame["T"])), rel=1e-6)


def test_a_failed_point_is_a_row_with_its_reason():
    model = edited("ebola", parameters__cap=0.3, states__I__max="cap", controls__u__max=0.1)
    invalid, infeasible, fine = ocp.scan(model, {"cap": [0.01, 0.2, 0.5]}, jobs=1).points
    assert (invalid.status, infeasible.status, fine.status) == ("failed", "infeasible", "optimal")
    assert "outside its bounds" in invalid.message


def test_a_latin_hypercube_is_seeded_and_stratified():
    first, second = (
        ocp.scan(case("ebola"), {"A": (100, 300), "mu": (0.02, 0.04)}, samples=10, seed=3, jobs=1)
        for _ in range(2)
    )
    assert outcomes(first) == outcomes(second)
    assert sorted((first.to_frame().A - 100) // 20) == list(range(10))
    assert first.prcc["A"] > 0.5 > -0.5 > first.prcc["mu"]


def test_partial_rank_correlation_against_the_formula_for_two_inputs():
    from scipy.stats import spearmanr

    values = np.random.default_rng(0).random((40, 2))
    outcome = np.exp(values[:, 0]) - 3 * values[:, 1] ** 2
    r = spearmanr(np.column_stack([values, outcome])).statistic
    expected = (r[0, 2] - r[0, 1] * r[1, 2]) / np.sqrt((1 - r[0, 1] ** 2) * (1 - r[1, 2] ** 2))
    assert partial_rank_correlations(values, outcome)[0] == pytest.approx(expected)


@pytest.mark.slow
def test_a_killed_scan_resumes_without_loss_or_repetition(tmp_path):
    command = [*SCAN_EBOLA, "A=100:300:40", "--jobs", "1", "--out", tmp_path, "--json"]
    record = tmp_path / "points.jsonl"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            record.exists() and record.read_bytes().count(b"\n") > 5
        ):
            time.sleep(0.01)
        process.kill()
    before = record.read_bytes()
    assert 5 < before.count(b"\n") < 41
    record.write_bytes(before + b'{"index": 39, "param')
    points = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["points"]
    assert record.read_bytes().startswith(before)
    assert sorted(
        json.loads(line)["index"] for line in record.read_text().splitlines()[1:]
    ) == list(range(40))
    assert [point["status"] for point in points] == ["optimal"] * 40


def test_another_models_results_are_never_mixed_in(tmp_path):
    ocp.scan(case("ebola"), {"A": [100]}, out=tmp_path)
    before = (tmp_path / "points.jsonl").read_bytes()
    with pytest.raises(ocp.InputError, match="another scan"):
        ocp.scan(case("ebola").with_parameters(beta=0.5), {"A": [100]}, out=tmp_path)
    assert (tmp_path / "points.jsonl").read_bytes() == before


def test_too_large_a_scan_is_refused():
    with pytest.raises(ocp.InputError, match="above the limit"):
        ocp.scan(case("ebola"), {"A": range(1000), "mu": range(1000)})


@pytest.mark.slow
def test_processes_work_from_an_unguarded_script_under_spawn(local, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import json, multiprocessing, numpy, ocp\n"
        "multiprocessing.set_start_method('spawn')\n"
        "scan = ocp.scan(ocp.load('ebola'), {'A': numpy.linspace(100, 300, 24)}, jobs=2)\n"
        "print(json.dumps([point.objective for point in scan.points]))\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, check=True).stdout
    assert json.loads(printed) == [point.objective for point in local.points]


@pytest.mark.slow
def test_a_scan_survives_the_death_of_a_local_worker(local):
    import psutil

    def kill_a_worker(done, _total):
        if done == 4:
            next(
                p for p in psutil.Process().children() if "LokyProcess" in " ".join(p.cmdline())
            ).kill()

    assert outcomes(ocp.scan(case("ebola"), WEIGHTS, jobs=2, progress=kill_a_worker)) == outcomes(
        local
    )


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers, on loopback."""
    from distributed import Client

    file, processes = tmp_path / "scheduler.json", []

    def start(*words):
        command = [
            sys.executable,
            "-m",
            "dask",
            *words,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        ]
        processes.append(
            subprocess.Popen(
                command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "2", "--no-nanny")
        with Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_scheduler_that_is_not_there_is_bad_input():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{reserved.getsockname()[1]}", "127.0.0.1:port"):
            with pytest.raises(ocp.InputError, match="cannot connect"):
                ocp.scan(case("ebola"), WEIGHTS, scheduler=address)


@pytest.mark.slow
def test_a_dask_cluster_as_its_workers_die_age_and_leave(cluster, local, monkeypatch):
    client, worker = cluster
    scan = ocp.scan(
        case("ebola"),
        WEIGHTS,
        scheduler=client.scheduler.address,
        progress=lambda done, _: done == 8 and worker.kill(),
    )
    assert len(client.nthreads()) == 1
    assert outcomes(scan) == outcomes(local)

    client.run(exec, "import ocp; ocp.__version__ = '0.0.1'", {})
    with pytest.raises(ocp.InputError, match=r"a worker has ocp 0\.0\.1"):
        ocp.scan(case("ebola"), {"A": [100]}, scheduler=client.scheduler.address)

    client.retire_workers(list(client.nthreads()), close_workers=True)
    monkeypatch.setattr("ocp.studies.scan_workers._WAIT_FOR_WORKERS", 0.5)
    with pytest.warns(ocp.ModelWarning), pytest.raises(ocp.InputError, match="has no workers"):
        ocp.scan(case("ebola"), {"A": [100]}, scheduler=client.scheduler.address)


def test_a_point_that_timed_out_is_tried_again(tmp_path):
    first = ocp.scan(case("ebola"), {"A": [100, 300]}, out=tmp_path, time_limit=1e-6)
    assert ["time limit" in point.message for point in first.points] == [True] * 2
    again = ocp.scan(case("ebola"), {"A": [100, 300]}, out=tmp_path)
    assert [point.status for point in again.points] == ["optimal"] * 2
    assert again.points[0].peak == pytest.approx(
        ocp.solve(case("ebola").with_parameters(A=100)).to_frame().I.max(), rel=1e-3
    )
    assert [panel.get_ylabel() for panel in again.plot().axes[:3]] == [
        "optimal $J$",
        "peak of $I$",
        "$u$",
    ]


def test_the_time_limit_reaches_a_warm_started_point():
    job = dataclasses.replace(anchored_job(case("ebola"), {}, 1e-6, None), time_limit=1e-6)
    assert job.anchor
    assert PointSolver(job).solve({"A": 150}).timed_out


@pytest.mark.skipif(sys.platform == "win32", reason="there the idle timeout ends them")
@pytest.mark.slow
def test_the_workers_of_a_killed_scan_end():
    import psutil

    command = [*SCAN_EBOLA, "A=100:300:9999", "--jobs", "2"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        workers = []
        while len(workers) < 2 and process.poll() is None:
            time.sleep(0.1)
            workers = [
                p
                for p in psutil.Process(process.pid).children()
                if "LokyProcess" in " ".join(p.cmdline())
            ]
        time.sleep(1)
        process.kill()

    def alive(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() != psutil.STATUS_ZOMBIE
        return False

    for _ in range(300):
        time.sleep(0.1 * any(map(alive, workers)))
    assert [alive(worker) for worker in workers] == [False] * 2
