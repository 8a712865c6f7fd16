"""The manual's code runs, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import ROOT, slow_if

import swa_jax as swa

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

SLOW = (
    "api",
    "batches",
    "constraints",
    "derivatives",
    "fitting",
    "fronts",
    "noise",
    "start",
    "sweeps",
)


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda p: p.stem)
@slow_if(lambda page: page.stem in SLOW)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    """Each page goes on with the README's problem. Each block asserts what it claims."""
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(code(PAGES[0]), names)
        np.testing.assert_allclose(names["result"].x, names["centre"], atol=1e-3)
        with jax.enable_x64("jax_enable_x64" in code(page)):  # This overrides the page's setting.
            exec(compile(code(page), page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_every_export():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in swa.__all__ if f"`{name}" not in text] == []


USES_THE_MOVE = """
import jax, numpy as np, swa_jax as swa

problem, centre, asked = swa.Problem(swa.External(), -3, 3, shape=3), np.array([1, -1, 0.5]), []
state = swa.init(jax.random.key(0), problem, swa.{}(), max_evals=2_000)
while not state.done:
    asked.extend(x := swa.ask(state, problem))
    z = x - centre  # The minima are the corners of a cube round the centre, which is a maximum.
    state = swa.tell(state, problem, fun=((z**2 - 1) ** 2).sum(axis=1), grad=4 * z * (z**2 - 1))
print(np.abs(asked - centre).max(axis=1).min())
"""


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["Streams", "Adaptive"])
def test_a_move_that_learns_is_added_by_one_file_and_one_list_as_the_manual_says(tmp_path, preset):
    def distance_to_the_middle():
        command = [sys.executable, "-c", USES_THE_MOVE.format(preset)]
        return float(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    search = shutil.copytree(ROOT / "swa_jax", tmp_path / "swa_jax") / "_search"
    assert distance_to_the_middle() > 1e-2
    (search / "moves/middle.py").write_text(code(ROOT / "docs/contributing.md"))
    listed = r"from swa_jax._search.moves.middle import Middle\n\1Middle: 1.0,"
    file = search / f"{preset.lower()}.py"
    file.write_text(re.sub(r"(?ms)^(MOVES: .*?\n)(?=\})", listed, file.read_text()))
    assert distance_to_the_middle() < 1e-4
