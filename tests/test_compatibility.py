"""What a release offered, every later one offers."""

import json
import shutil

import pytest
import surface
from helpers import DATA, case

import ocp

RELEASES = [json.loads(path.read_text()) for path in sorted(DATA.glob("surface-*.json"))]


def released(part):
    return {item for release in RELEASES for item in release.get(part, ())}


def test_both_releases_are_pinned():
    assert len(RELEASES) == 2


def test_names_and_keywords():
    assert released("python") - set(surface.python_surface()) == set()


def test_flags():
    assert released("flags") - set(surface.flag_surface()) == set()


@pytest.mark.parametrize("command", surface.RUNS)
def test_json_keys(command):
    assert released(command) - surface.json_surface(command) == set()


def resumed(folder, model, vary, tmp_path):
    """Take the last point out of a released scan folder, and scan again."""
    record = shutil.copytree(DATA / folder, tmp_path / "scan") / "points.jsonl"
    header, *rows = record.read_text().splitlines(keepends=True)
    record.write_text(header + "".join(rows[:-1]))
    *kept, solved = ocp.scan(model, vary, out=record.parent).points
    *before, last = map(json.loads, rows)
    assert [(p.objective, p.seconds) for p in kept] == [
        (row["objective"], row["seconds"]) for row in before
    ]
    return solved.objective, last["objective"]


def test_a_scan_folder_of_f90d355_resumes(tmp_path):
    vary = {"A": [100, 200, 300], "beta": [0.3, 0.5]}
    now, then = resumed("scan-version-1", case("ebola"), vary, tmp_path)
    assert now == pytest.approx(then, rel=1e-6)


def test_a_scan_folder_of_7ffb899_resumes(tmp_path):
    model = ocp.load(DATA / "closure-7ffb899.toml")
    now, then = resumed("scan-7ffb899", model, {"beta": [0.4, 0.45, 0.5]}, tmp_path)
    assert now == pytest.approx(then, rel=1e-6)


def test_a_solution_of_7ffb899_opens_whole():
    saved = json.loads((DATA / "solution-7ffb899.json").read_text())
    solution = ocp.load_solution(DATA / "solution-7ffb899.json")
    again = json.loads(json.dumps(solution.to_dict()))
    assert set(saved) - set(again) == {"format_version", "model", "curves"}
    assert all(again[key] == value for key, value in saved.items() if key in again)
    frame = solution.to_frame()
    assert list(frame) == ["t", "S", "I", "u", "lambda_S", "lambda_I", "start"]
    replayed = ocp.simulate(solution.problem, controls=frame)
    assert replayed.objective == pytest.approx(saved["objective"], rel=1e-6)
    assert list(ocp.sensitivity(solution)) == ["beta"]
