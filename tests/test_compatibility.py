"""What a release offered, every later one offers."""

import json
import shutil

import pytest
import surface
from helpers import DATA, case

import ocp

RELEASED = json.loads((DATA / "surface-f90d355.json").read_text())


def test_names_and_keywords():
    assert set(RELEASED["python"]) - set(surface.python_surface()) == set()


def test_flags():
    assert set(RELEASED["flags"]) - set(surface.flag_surface()) == set()


@pytest.mark.parametrize("command", surface.RUNS)
def test_json_keys(command):
    assert set(RELEASED[command]) - surface.json_surface(command) == set()


def test_a_version_1_scan_folder_resumes(tmp_path):
    record = shutil.copytree(DATA / "scan-version-1", tmp_path / "scan") / "points.jsonl"
    header, *rows = record.read_text().splitlines(keepends=True)
    record.write_text(header + "".join(rows[:-1]))
    vary = {"A": [100, 200, 300], "beta": [0.3, 0.5]}
    *kept, solved = ocp.scan(case("ebola"), vary, out=record.parent).points
    *before, last = map(json.loads, rows)
    assert [(p.objective, p.seconds) for p in kept] == [
        (row["objective"], row["seconds"]) for row in before
    ]
    assert solved.objective == pytest.approx(last["objective"], rel=1e-6)
