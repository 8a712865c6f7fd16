import pytest

from swa_jax._cli import main


@pytest.mark.parametrize(("name", "measure"), [("SF3", "error"), ("mf1", "IGD of rows")])
def test_a_bundled_problem_is_solved_and_summarised(capsys, name, measure):
    main([name, "--dim", "3", "--seeds", "2", "--max-evals", "2e3"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == f"{name.upper()}, shifted, 3 variables, 2 seeds"
    assert lines[1].startswith(measure)


def test_a_mistake_gets_a_message_and_no_traceback(capsys):
    with pytest.raises(SystemExit):
        main(["SF9"])
    assert "Choose from SF1" in capsys.readouterr().err
