import json
import os
import sys

import numpy as np
import pytest
from support import slow_if

import swa_jax as swa
from swa_jax._cli import main

OWN = """
import swa_jax as swa
print("Chatter")

def fun(x):
    return (x["a"] - 1) ** 2 + x["b"] ** 2

problem = swa.Problem(fun, {"a": -2, "b": 0.5}, 2)

def make():
    return problem
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


@pytest.mark.parametrize(
    ("name", "method", "measure"), [("SF3", "adaptive", "error"), ("mf1", "Classic", "IGD of rows")]
)
@slow_if(lambda method, **_: method == "Classic")
def test_a_bundled_problem_is_solved_summarised_and_drawn(capsys, tmp_path, name, method, measure):
    picture = tmp_path / "picture.png"
    main(f"{name} --dim 3 --seeds 2 --max-evals 2e3 --method {method} --plot {picture}".split())
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == f"{name.upper()}, shifted, 3 variables, 2 seeds"
    assert lines[1].startswith(measure)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["mine:problem", "mine:make", "mine.py:problem"])
def test_a_users_problem_is_reported_as_json(own, capsys, name):
    main([name, "--method", "steepest-descent", "--seeds", "3", "--budget", "900", "--json"])
    report = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose([report["x"]["a"], report["fun"]], [[1] * 3, [0.25] * 3], atol=1e-6)
    assert report["success"] == [True] * 3 and max(report["num_evals"]) <= 900


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ("--patience 300", "STALLED"),
        ("--max-seconds 0.5", "STOPPED"),
        ("--target 1e-8", "TARGET_REACHED"),
    ],
)
def test_a_limit_ends_runs_that_would_take_days(capsys, limit, status):
    main(f"SF3 --dim 3 --seeds 2 --max-evals 2e9 --json {limit}".split())
    assert json.loads(capsys.readouterr().out)["status"] == [swa.Status[status]] * 2


@pytest.mark.slow
def test_many_long_runs_are_swept(own, capsys, monkeypatch):
    monkeypatch.setattr("swa_jax._cli.solve", None)
    main(["mine:problem", "--method=steepest-descent", "--seeds=30", "--budget=2e4", "--json"])
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["fun"], [0.25] * 30, atol=1e-6)


def test_many_short_runs_are_swept_and_timed_apart_from_their_compilation(own, capsys, monkeypatch):
    monkeypatch.setattr("swa_jax._cli.solve", None)
    main(["mine:problem", "--seeds=700", "--budget=400", "--json"])
    report = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(report["fun"], [0.25] * 700, atol=1e-6)
    assert report["method"] == "streams" and report["compile_seconds"] > 0


def test_a_missed_target_is_a_failure(own):
    with pytest.raises(SystemExit, match="1"):
        main(["mine:problem", "--method", "steepest-descent", "--seeds", "3", "--target", "0"])


def report_of(capture, name, *words):
    main([name, "--method=steepest-descent", "--seeds=3", "--budget=900", "--json", *words])
    return json.loads(capture.readouterr().out)


@pytest.mark.parametrize("name", ["mine.py", "json.py"])
def test_a_file_is_solved_whatever_other_module_has_its_name(own, capsys, tmp_path, name):
    report_of(capsys, "mine:problem")
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / name).write_text(OWN.replace("0.5", "1.5"))
    assert report_of(capsys, f"other/{name}:problem")["fun"] == pytest.approx([2.25] * 3)
    assert sys.modules["json"] is json


def test_a_negative_target_may_have_an_exponent(own, capsys, tmp_path):
    (tmp_path / "low.py").write_text(OWN.replace("return (x", "return -1 + (x"))
    report = report_of(capsys, "low.py:problem", "--target", "-1e-3")
    assert report["status"] == [swa.Status.TARGET_REACHED] * 3 and max(report["fun"]) <= -1e-3


def test_what_the_objective_prints_does_not_spoil_the_json(own, capfd, tmp_path):
    chatter = 'print("Traced"); jax.debug.print("Called"); os.write(1, b"Native"); return (x'
    (tmp_path / "loud.py").write_text("import jax, os" + OWN.replace("return (x", chatter))
    assert report_of(capfd, "loud.py:problem")["success"] == [True] * 3
    os.write(1, b"Restored")
    assert capfd.readouterr().out == "Restored"


def test_the_list_and_the_help_are_complete(capsys):
    main(["--list"])
    lines = capsys.readouterr().out.splitlines()
    assert tuple(line.split()[0] for line in lines[1:]) == swa.problems.names()
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "module:name" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Name a problem"),
        ("SF9", "Choose from SF1"),
        ("SF1 --seeds 0", "--seeds must be"),
        ("SF1 --patience 0", "patience must be"),
        ("SF1 --max-seconds -1", "max_seconds must be"),
        ("SF1 --plot nowhere/a.png", "cannot write"),
        ("absent:problem", "No module named 'absent'"),
        ("nowhere/mine.py:problem", "There is no file"),
        ("mine:absent", "is missing"),
        ("mine:fun", "is a function"),
        ("mine:problem --dim 3", "bundled problems"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(own, capsys, line, message):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert message in capsys.readouterr().err


def test_a_short_run_takes_streams_and_stops_once_confirmed(own, capsys):
    main(["mine:problem", "--seeds", "2", "--confirmations", "3", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["method"] == "streams" and report["confirmations"] == [3, 3]
    assert report["status"] == [swa.Status.CONFIRMED] * 2
